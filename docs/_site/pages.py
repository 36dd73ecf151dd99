"""Turns the manual's files into the notebooks that MyST-NB runs.

A page stays plain Markdown, which also reads well in a repository. Its `python` fences run in
order, as one script would. A `py` fence is only shown.
"""

import re

import nbformat
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

_KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}
_SET_UP = """
import functools, tqdm.auto, warnings
tqdm.auto.tqdm = functools.partial(tqdm.auto.tqdm, disable=True)
warnings.formatwarning = lambda message, kind, *_, **__: f"{kind.__name__}: {message}\\n"
%config InlineBackend.rc = {"figure.dpi": 90}
"""
_AS_A_SCRIPT = 'get_ipython().ast_node_interactivity = "none"  # show only what is printed'


def from_markdown(text):
    parts = re.split(r"^```python\n(.*?)\n```$", text, flags=re.DOTALL | re.MULTILINE)
    cells = [(new_code_cell if i % 2 else new_markdown_cell)(one) for i, one in enumerate(parts)]
    if len(cells) == 1:
        return new_notebook(cells=cells, metadata={"mystnb": {"execution_mode": "off"}})
    cells.insert(1, _hidden(_SET_UP + _AS_A_SCRIPT))
    return new_notebook(cells=cells, metadata={"kernelspec": _KERNEL})


def from_notebook(text):
    """A notebook at the small size that the metadata of its first code cell gives."""
    notebook = nbformat.reads(text, as_version=4)
    [sizes] = [cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", ())]
    sizes.source += f"\n\n# The manual runs this notebook at a small size:\n{sizes.metadata.small}"
    notebook.cells.insert(1, _hidden(_SET_UP))
    return notebook


def _hidden(code):
    return new_code_cell(code, metadata={"tags": ["remove-cell"]})

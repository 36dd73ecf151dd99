"""Sphinx's settings. `make docs` runs the code of every page, and writes build/site."""

import os
import sys
from pathlib import Path

import qmdask

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE / "_site"))
os.environ["PYTHONPATH"] = str(HERE.parent / "examples")  # for the kernels that run the pages

project, release = "qmdask", qmdask.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "mathml"]
exclude_patterns = ["_site", "**/.ipynb_checkpoints"]

myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
nb_custom_formats = {".md": "pages.from_markdown", ".ipynb": "pages.from_notebook"}
nb_execution_mode, nb_execution_timeout, nb_execution_in_temp = "force", 600, True
nb_execution_raise_on_error = nb_execution_show_tb = nb_merge_streams = True
nb_ipywidgets_js = {}  # it would come from the network

add_module_names, autodoc_typehints, autodoc_member_order = False, "none", "bysource"
default_role, napoleon_use_ivar, toc_object_entries_show_parents = "py:obj", True, "hide"

html_theme, html_title = "furo", f"qmdask {release}"
html_static_path, html_css_files = ["_site/site.css"], ["site.css"]
html_math_renderer = "mathml"
html_show_copyright = html_copy_source = False
html_show_search_summary = False  # a browser does not let the search fetch pages from a disk

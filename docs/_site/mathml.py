"""A Sphinx extension that typesets formulas as MathML, so that a browser needs no script."""

from docutils import nodes
from latex2mathml.converter import convert


def _typeset(writer, node):
    is_block = isinstance(node, nodes.math_block)
    formula = convert(node.astext(), display="block" if is_block else "inline")
    writer.body.append(f'<div class="formula">{formula}</div>' if is_block else formula)
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (_typeset, None), (_typeset, None))
    return {"parallel_read_safe": True, "parallel_write_safe": True}

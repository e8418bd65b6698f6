"""Run each page's Python blocks, and typeset formulas without a script or a server."""

import re

import nbformat
from docutils import nodes
from latex2mathml.converter import convert

_BLOCK = re.compile(r"^```python\n(.*?)\n```$", re.DOTALL | re.MULTILINE)
_KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}


def read_page(text):
    """The page as a notebook, whose cells alternate between prose and code."""
    kinds = nbformat.v4.new_markdown_cell, nbformat.v4.new_code_cell
    cells = [kinds[at % 2](part) for at, part in enumerate(_BLOCK.split(text)) if part.strip()]
    return nbformat.v4.new_notebook(cells=cells, metadata={"kernelspec": _KERNEL})


def _inline_formula(writer, node):
    writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def _displayed_formula(writer, node):
    writer.body.append(f'<div class="formula">{convert(node.astext(), display="block")}</div>')
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (_inline_formula, None), (_displayed_formula, None))
    return {"parallel_read_safe": True, "parallel_write_safe": True}

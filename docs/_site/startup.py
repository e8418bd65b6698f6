"""What a page's kernel runs first, so that its output reads as in a notebook of your own."""

import warnings

from IPython import get_ipython

warnings.formatwarning = lambda message, category, *_, **__: f"{category.__name__}: {message}\n"
_shell = get_ipython()
_shell.ast_node_interactivity = "all"
_shell.display_formatter.ipython_display_formatter.for_type_by_name(
    "matplotlib.axes._axes", "Axes", lambda axes: None
)

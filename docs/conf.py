"""Build with: python -m sphinx -W docs build/site"""

import spillpanel

project = "spillpanel"
author = "The spillpanel developers"
release = spillpanel.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
default_role = "literal"
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_use_ivar = True
html_show_copyright = False
html_theme_options = {"page_width": "1150px", "description": "Spillovers through networks"}


def without_constructor(app, what, name, member, options, signature, returns):
    """Results and models come from fit() and from_*(), so their constructors are not public."""
    if what == "class" and member not in (
        spillpanel.Panel,
        spillpanel.Connectedness,
        spillpanel.Raw,
    ):
        return "", returns
    return None


def setup(app):
    app.connect("autodoc-process-signature", without_constructor)

"""Build with: python -m sphinx -W docs build/site"""

import os
import sys
from pathlib import Path

import spillpanel

SITE = Path(__file__).parent / "_site"
sys.path.insert(0, str(SITE))
# The pages' kernels inherit these.
os.environ |= {
    "PYTHONSTARTUP": str(SITE / "startup.py"),
    "MPLBACKEND": "module://matplotlib_inline.backend_inline",
    "TQDM_DISABLE": "1",
}

project = "spillpanel"
author = "The spillpanel developers"
release = spillpanel.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton", "pages"]
exclude_patterns = ["**/.ipynb_checkpoints"]
myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]
# Pages run when the site is built. Notebooks are stored with their output, and the tests run them.
nb_custom_formats = {".md": "pages.read_page"}
nb_execution_mode = "auto"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_timeout = 600
nb_merge_streams = True
default_role = "literal"
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_use_ivar = True
html_theme = "furo"
html_title = f"spillpanel {release}"
html_math_renderer = "mathml"
html_static_path = ["_site/static"]
html_css_files = ["site.css"]
html_show_copyright = False
html_copy_source = False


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

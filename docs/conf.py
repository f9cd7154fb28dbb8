"""Settings of the documentation site, which `make docs` builds. Its own parts are in site/."""

import sys
from pathlib import Path

import dolfinx_el

sys.path.insert(0, str(Path(__file__).parent / "site"))

project = "dolfinx_el"
author = "The dolfinx_el developers"
version = release = dolfinx_el.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "myst_nb",
    "sphinx-mathjax-offline",
    "navigation",
    "gallery",
    "reference",
]

myst_enable_extensions = ["attrs_block", "dollarmath"]
myst_heading_anchors = 3
smartquotes_action = "D"  # dashes only: the quotes in docstrings are Python's

nb_execution_mode = "off"  # scripts/notebooks.py has run the demos
nb_merge_streams = True
nb_output_stderr = "remove"  # progress bars

default_role = "literal"
add_module_names = False
autodoc_default_options = {"members": True, "inherited-members": True}
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_typehints = "none"
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["site/static"]
html_css_files = ["site.css"]
html_copy_source = False
html_show_copyright = False

"""Sphinx's settings for `make docs`. Nothing here or in the built site uses the network."""

import sys
from pathlib import Path

import risnet

sys.path.append(str(Path(__file__).parent / "_extensions"))

project, release = "risnet", risnet.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "equations",
    "public_names",
]

myst_heading_anchors = 3
myst_fence_as_directive = ["math"]
smartquotes_action = "D"  # Dashes alone: a prime is no quote.
highlight_language = "none"

default_role = "py:obj"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
autodoc_member_order = "bysource"
python_use_unqualified_type_names = True
napoleon_use_ivar = True
napoleon_use_param = False
napoleon_use_keyword = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"risnet {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_math_renderer = "svg"
html_show_copyright = html_copy_source = False

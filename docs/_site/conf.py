"""Sphinx's settings for the manual. `scripts/manual` builds it."""

import sys
from pathlib import Path

import jemto

sys.path.insert(0, str(Path(__file__).parent))

project, release = "jemto", jemto.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "pages", "reference"]
exclude_patterns = ["_site"]
default_role = "literal"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"
html_theme, html_title = "furo", f"jemto {release}"
html_static_path, html_css_files = ["static"], ["manual.css"]
html_math_renderer = "mathml"
html_show_copyright = html_copy_source = False

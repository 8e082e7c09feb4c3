# SPDX-License-Identifier: MIT
"""Sphinx settings for the manual."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent))

project = "dolfinx_multiphase"
copyright = "2026, the dolfinx_multiphase developers"
extensions = [
    "demo_pages",
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
maximum_signature_line_length = 100
napoleon_use_ivar = True

# The tables need a wider page than the theme's own.
html_theme_options = {"page_width": "1200px", "sidebar_width": "270px", "body_max_width": "none"}
html_static_path = ["static"]

# SPDX-License-Identifier: MIT
"""Sphinx settings for the manual."""

project = "dolfinx_multiphase"
copyright = "2026, the dolfinx_multiphase developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.mathjax"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 2
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
napoleon_use_ivar = True

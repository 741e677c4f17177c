"""Settings for Sphinx, which `make docs` runs."""

from tbframe import __version__

project, release, author = "tbframe", __version__, "the tbframe project"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]
default_role = "py:obj"
myst_heading_anchors = 3
templates_path = ["templates"]
exclude_patterns = ["templates"]

autodoc_typehints = "none"  # The docstrings give each type in words.
autodoc_member_order = "bysource"
numpydoc_show_class_members = False

html_theme = "pydata_sphinx_theme"
html_title = "tbframe"
html_show_copyright = html_show_sourcelink = False
html_theme_options = {"navigation_with_keys": False}

"""Sphinx settings: ``sphinx-build -W docs docs/_build``."""

import otcate

project = "otcate"
release = otcate.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
default_role = "literal"
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_default_options = {
    "members": True,
    "inherited-members": "BaseEstimator",
}
napoleon_use_ivar = True
html_show_copyright = False


def skip_scikit_learns_methods(app, what, name, member, skip, options):
    """Leave inherited methods to scikit-learn's own manual."""
    return str(getattr(member, "__module__", "")).startswith("sklearn") or None


def setup(app):
    app.connect("autodoc-skip-member", skip_scikit_learns_methods)

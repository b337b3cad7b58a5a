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


def skip_methods(app, what, name, member, skip, options):
    """Leave out scikit-learn's methods, and those that only build a result."""
    is_inherited = str(getattr(member, "__module__", "")).startswith("sklearn")
    return is_inherited or name in ("of", "join") or None


def setup(app):
    app.connect("autodoc-skip-member", skip_methods)

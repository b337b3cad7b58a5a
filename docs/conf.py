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
    "exclude-members": ",".join(
        f"set_{method}_request"
        for method in ("fit", "predict", "score", "transform", "inverse_transform")
    ),
}
napoleon_use_ivar = True
html_show_copyright = False

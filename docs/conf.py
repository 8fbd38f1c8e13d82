import coxnn

project = "coxnn"
release = coxnn.__version__
copyright = "2026, the coxnn developers"

extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.autosummary"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
templates_path = ["templates"]
exclude_patterns = ["templates"]
html_theme = "furo"
numpydoc_show_class_members = False
autodoc_typehints = "none"
# scikit-learn's own docstrings link into its manual, which this build does not fetch.
autodoc_default_options = {
    "exclude-members": "get_metadata_routing, set_fit_request, set_score_request, set_split_request"
}

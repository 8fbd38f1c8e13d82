import logging
import re
import warnings
from collections import defaultdict

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.collections import PathCollection
from matplotlib.patches import FancyArrow
from sphinx_gallery.scrapers import matplotlib_scraper

import coxnn

project = "coxnn"
release = coxnn.__version__
copyright = "2026, the coxnn developers"

extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_gallery.gen_gallery",
]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
templates_path = ["templates"]
exclude_patterns = ["examples", "templates"]
html_theme = "furo"
numpydoc_show_class_members = False
autodoc_typehints = "none"
# scikit-learn's own docstrings link into its manual, which this build does not fetch.
autodoc_default_options = {
    "exclude-members": "get_metadata_routing, set_fit_request, set_score_request, set_split_request"
}

# The build is also the test of the examples. It fails on a UserWarning, on an empty plot, and on
# the assertions about results that each script has in its sphinx_gallery_start_ignore blocks.
warnings.simplefilter("error", UserWarning)
logging.getLogger("shap").setLevel(logging.WARNING)  # The theme turns on all INFO messages.


def is_curve(line):
    values = np.asarray(line.get_ydata(), dtype=float)
    return len(values) > 2 and np.isfinite(values).all() and np.ptp(values) > 0


def shows_data(ax):
    """Whether it has a curve, intervals, the dots of a beeswarm, or the arrows of a waterfall."""
    intervals = any(c.get_paths() for c in ax.collections if not isinstance(c, PathCollection))
    dots = sum(len(c.get_offsets()) for c in ax.collections if isinstance(c, PathCollection))
    arrows = sum(isinstance(patch, FancyArrow) for patch in ax.patches)
    return any(map(is_curve, ax.lines)) or intervals or dots > 2 or arrows > 1


def checked_figures(*arguments):
    for number in plt.get_fignums():
        panels = defaultdict(list)  # Twin axes are one panel.
        for ax in plt.figure(number).axes:
            if ax.get_label() != "<colorbar>":
                panels[ax.get_position().bounds].append(ax)
        for axes in panels.values():
            assert any(map(shows_data, axes)), f"A panel of figure {number} shows no data."
    return matplotlib_scraper(*arguments)


sphinx_gallery_conf = {
    "examples_dirs": "examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$",
    "run_stale_examples": True,  # An unchanged script must still run on changed code.
    "image_scrapers": [checked_figures],
    "within_subsection_order": lambda name: (name != "demo.py", name),
    "capture_repr": (),
    "download_all_examples": False,
    "remove_config_comments": True,
    "write_computation_times": False,
}
suppress_warnings = ["config.cache"]  # Sphinx cannot pickle the functions above.


def link_to_gallery(app, name, source):
    """A link to a script works in the repository. On the site it leads to the script's page."""
    source[0] = re.sub(r"\]\(examples/(\w+)\.py\)", r"](gallery/\1.rst)", source[0])


def setup(app):
    app.connect("source-read", link_to_gallery)

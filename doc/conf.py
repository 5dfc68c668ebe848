"""Sphinx settings. The build needs no network, and `architecture.rst` gives its commands."""

import doctest
import re

import skminmax

project = "skminmax"
author = "The skminmax developers"
copyright = author
version = release = skminmax.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.doctest",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build", "_templates", "figures"]
templates_path = ["_templates"]
default_role = "literal"

autodoc_typehints = "none"
numpydoc_show_class_members = False
doctest_default_flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "auto_examples",
    "ignore_pattern": r"quickstart\.py",
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "write_computation_times": False,
    "capture_repr": (),
    "show_signature": False,
}

html_theme = "pydata_sphinx_theme"
html_title = f"skminmax {version}"
html_show_sourcelink = False
html_sidebars = {"**": ["contents"]}
html_theme_options = {"navbar_center": [], "footer_end": [], "footer_start": ["copyright"]}


def skip_routing(app, what, name, member, skip, options):
    """scikit-learn adds these methods to each estimator, with links into its own manual."""
    return True if re.fullmatch(r"set_\w+_request|get_metadata_routing", name) else None


def escape_shapes(app, what, name, member, options, lines):
    """In a shape such as (n_features_in_,), the last underscore would make a link."""
    lines[:] = [re.sub(r"(shape \(\w+)_,", r"\1\\_,", line) for line in lines]


def setup(app):
    app.connect("autodoc-process-docstring", escape_shapes)
    app.connect("autodoc-skip-member", skip_routing)

"""Sphinx's settings. `make doc` builds the manual, and runs the gallery."""

import re

from skcovprec import __version__ as release  # noqa: F401

project = "skcovprec"
html_theme = "furo"
html_show_copyright = False
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
myst_enable_extensions = ["deflist"]
myst_heading_anchors = 3
default_role = "literal"

autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_default_options = {
    "members": True,
    # What scikit-learn supplies is in its own manual.
    "inherited-members": (
        "BaseEstimator, RegressorMixin, ClassifierMixin, Kernel, _MetadataRequester, ValueError"
    ),
    "exclude-members": "set_fit_request, set_predict_request, set_score_request",
}
napoleon_use_ivar = True
napoleon_use_rtype = False

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "within_subsection_order": "FileNameSortKey",
    "min_reported_time": 1e9,
    "ignore_pattern": r"fill_gaps\.py",  # The demo, which runs the command.
    "download_all_examples": False,
    "write_computation_times": False,
}


def escape_plain_text(app, what, name, obj, options, lines):
    """Docstrings use bars for norms, and end fitted attributes in an underscore."""
    for k, line in enumerate(lines):
        if not line.lstrip().startswith((">>>", "...", "|")) and "`" not in line:
            lines[k] = re.sub(r"(?<=[a-z])_(?=[ ,.:]|$)", r"\\_", line).replace("|", r"\|")


def setup(app):
    app.connect("autodoc-process-docstring", escape_plain_text, priority=600)

"""The settings of the manual. Build it with `./run sphinx-build -W -c docs . build/site`.

Sphinx reads from the repository's root, so a relative link means the same on GitHub and in the built site.
"""

import sys
from pathlib import Path

import rbocp

DOCS = Path(__file__).parent
sys.path.insert(0, str(DOCS / "extensions"))

project = "rbocp"
author = "The rbocp developers"
copyright = "2026 The rbocp developers"
release = rbocp.__version__

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "mathml",
    "notebook_outputs",
    "plain_names",
]
root_doc = "docs/index"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md", "notebooks/*.ipynb"]
exclude_patterns = [".*", "build"]

# A reference that leads nowhere is a warning. Python's own exceptions have no page here.
nitpicky = True
nitpick_ignore_regex = [("py:exc", "(Attribute|Import|Index|Key|OS|Type|Value)Error")]

myst_enable_extensions = ["dollarmath", "html_image"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # `notebook_outputs` runs them.

# The docstrings give the types in words. Annotations would name modules that are not public.
autodoc_typehints = "none"
autodoc_preserve_defaults = True
autodoc_member_order = "bysource"
napoleon_google_docstring = False
napoleon_use_param = False
napoleon_use_rtype = False
napoleon_custom_sections = [("Attributes", "params_style")]
default_role = "literal"
smartquotes_action = "D"  # Dashes only, since the quotes in a docstring are Python's.
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"rbocp {release}"
html_math_renderer = "mathml"
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_copy_source = False
templates_path = ["templates"]
html_additional_pages = {"index": "forward.html"}

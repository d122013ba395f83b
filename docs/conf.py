"""Sphinx's settings. Build the manual with: sphinx-build -W docs docs/_build"""

from __future__ import annotations

import os
import re
from typing import Any

import gpanel

project = "gpanel"
author = "The gpanel developers"
copyright = author
release = version = gpanel.__version__

extensions = ["myst_nb", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx-mathjax-offline"]
exclude_patterns = ["_build", "published", "**/.ipynb_checkpoints"]
templates_path = ["_templates"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4

nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_timeout = 300
nb_merge_streams = True
os.environ["TQDM_DISABLE"] = "1"  # progress bars mean nothing on a page
os.environ["MPLBACKEND"] = "module://matplotlib_inline.backend_inline"  # any other would leave the figures out

autodoc_member_order = "bysource"
autodoc_typehints = "none"
numpydoc_class_members_toctree = False
numpydoc_show_class_members = False
add_module_names = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"gpanel {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]

# The hidden cell keeps the name of the kernel's temporary file out of the warnings that a page shows.
_AS_NOTEBOOK = """---
file_format: mystnb
kernelspec: {name: python3, display_name: Python}
---
```{code-cell} ipython3
:tags: [remove-cell]
import warnings
warnings.formatwarning = lambda message, category, *_, **__: f"{category.__name__}: {message}\\n"
```
"""


def run_examples(app: Any, name: str, source: list[str]) -> None:
    """Run a page's Python blocks, and show their output and figures. The page itself stays plain Markdown."""
    if app.env.doc2path(name).suffix == ".md" and "```python\n" in source[0]:
        source[0] = _AS_NOTEBOOK + re.sub(r"^```python$", "```{code-cell} ipython3", source[0], flags=re.MULTILINE)


def setup(app: Any) -> None:
    app.connect("source-read", run_examples)

"""Sphinx's settings for `make docs`.

The source folder is the repository's root, so that a page's relative links work both there and on the site.
"""

from __future__ import annotations

import inspect
import re
import shutil
import sys
from pathlib import Path
from typing import Any

from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.util import logging

import bayes_mex

sys.path.insert(0, str(Path(__file__).parent))
import interface
import links

# The sidebar. A page that it lacks fails the build.
NAVIGATION = {
    "Guide": "docs/choosing docs/data docs/fitting docs/checks docs/effects docs/comparison docs/reporting "
    "docs/command docs/from-r-and-spreg",
    "Models": "docs/cross-section docs/network docs/panels docs/transformed docs/multilevel docs/counts docs/moran "
    "docs/distributions",
    "Worked analyses": "notebooks/first_posterior notebooks/choosing_a_network notebooks/peer_effects "
    "notebooks/dynamic_panel notebooks/transformed_panel notebooks/regional_effects notebooks/disease_map "
    "notebooks/spatial_priors",
    "Reference": "docs/reference/data docs/reference/models docs/reference/results docs/reference/comparing "
    "docs/reference/dependence docs/reference/distributions docs/reference/studies",
    "Accuracy and speed": "docs/validation docs/replications docs/benchmarks docs/studies",
    "Development": "CONTRIBUTING docs/architecture tests/reference/README bayes_mex/data/bundled/README",
}
# How users write each module. Other classes are only ever returned, and are shown without one.
PREFIXES = {"bayes_mex.": "bm.", "bayes_mex.data.datasets.": "bm.datasets.", "bayes_mex.studies.": "studies."}

project, release = "bayes_mex", bayes_mex.__version__
author = "The bayes_mex developers"
copyright = f"2026, {author}"
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/**", "notebooks/*.ipynb"]
include_patterns += ["tests/reference/README.md", "bayes_mex/data/bundled/README.md"]
exclude_patterns = [".*", "build"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_heading_anchors = 4
nb_execution_mode = "off"
highlight_language = "text"
smartquotes_action = "D"  # dashes only: the quotes in docstrings are those of code
default_role = "literal"
autodoc_default_options = {"members": True, "undoc-members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_param = napoleon_use_rtype = napoleon_attr_annotations = False
maximum_signature_line_length = 400

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["style.css"]
html_css_files = ["style.css"]
html_copy_source = html_use_index = html_domain_indices = False
html_theme_options = {"top_of_page_buttons": []}

_log = logging.getLogger(__name__)
_released = interface.released()
_shown: set[Any] = set()
_class: list[type] = []


def _add_navigation(app: Sphinx, page: str, source: list[str]) -> None:
    if page == root_doc:
        for caption, pages in NAVIGATION.items():
            lines = ["", "```{toctree}", ":hidden:", f":caption: {caption}", "", *pages.split(), "```", ""]
            source[0] += "\n".join(lines)


def _note_shown(app: Sphinx, what: str, name: str, thing: Any, options: Any, lines: list[str]) -> None:
    _shown.add(interface.bare(thing))
    if inspect.isclass(thing):
        _class[:] = [thing]


def _keep_mathematics(app: Sphinx, what: str, name: str, thing: Any, options: Any, lines: list[str]) -> None:
    """Raise exponents. And in reStructuredText, the y_ of y_-i would be a link, and |x| a substitution."""
    signs = re.compile(r"(`[^`]*`)|((?<=\w)_(?!\w)|\|)")
    for at, line in enumerate(lines):
        if line.lstrip().startswith(">>>"):
            break
        line = signs.sub(lambda found: found[1] or f"\\{found[2]}", line)
        lines[at] = re.sub(r"\^\{([^}]+)\}", r"\\ :sup:`\1`", line)


def _skip_plumbing(app: Sphinx, what: str, name: str, thing: Any, skip: bool, options: Any) -> bool:
    """Autodoc does not say whose member this is, but it asks just after it has read that class's docstring."""
    return skip or (what != "module" and name not in interface.members(_class[0]))


def _shorten_prefixes(app: Sphinx, doctree: Any) -> None:
    for node in list(doctree.findall(addnodes.desc_addname)):
        prefix = PREFIXES.get(node.astext(), "")
        node.replace_self(addnodes.desc_addname(prefix, prefix))


def _check_reference(app: Sphinx, env: BuildEnvironment) -> None:
    for name in interface.undocumented(_released):
        _log.warning(f"{name} is public, and has no docstring")
    classes = filter(inspect.isclass, _released)
    things = [*_released, *(member for cls in classes for member in interface.members(cls).values())]
    for thing in set(map(interface.bare, things)) - _shown:
        _log.warning(
            f"{getattr(thing, '__qualname__', thing)} is public, and docs/reference does not show it"
        )


def _finish(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")
        for fault in links.faults(Path(app.outdir)):
            _log.warning(fault)


def setup(app: Sphinx) -> None:
    app.connect("source-read", _add_navigation)
    app.connect("autodoc-process-docstring", _note_shown)
    app.connect("autodoc-process-docstring", _keep_mathematics)
    app.connect("autodoc-skip-member", _skip_plumbing)
    app.connect("doctree-read", _shorten_prefixes)
    app.connect("env-check-consistency", _check_reference)
    app.connect("build-finished", _finish)

"""Warnings, which fail the build, for a public name or an argument that the reference does not explain."""

import dataclasses
import inspect
import re
from typing import Any

from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.util import logging

import risnet

_LOG = logging.getLogger(__name__)


def _check_listed(app: Sphinx, environment: BuildEnvironment) -> None:
    domain = environment.domains.python_domain
    for module in risnet, risnet.baselines:
        for name in (f"{module.__name__}.{name}" for name in module.__all__):
            if name not in domain.objects:
                _LOG.warning("%s is public, and not in the API reference", name)


def _check_explained(app: Sphinx, kind: str, name: str, thing: Any, options: Any, lines: list[str]) -> None:
    words = set(re.findall(r"\w+", " ".join(lines).replace("\\", "")))
    if not words:
        _LOG.warning("%s has no docstring", name)
    # A scenario inherits its fields, and they are explained where they are defined.
    elif kind in ("function", "class") and not dataclasses.is_dataclass(thing):
        for argument in inspect.signature(thing).parameters.keys() - words:
            _LOG.warning("the docstring of %s does not explain %s", name, argument)


def setup(app: Sphinx) -> None:
    app.connect("env-check-consistency", _check_listed)
    app.connect("autodoc-process-docstring", _check_explained)

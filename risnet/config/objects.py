"""The objects that a config names."""

import inspect
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from hydra.errors import InstantiationException
from hydra.utils import get_object, instantiate

from risnet.config.compose import Config
from risnet.core.errors import InputError, UnknownOptionError, check_choice
from risnet.estimators.adapter import as_estimator
from risnet.estimators.base import Estimator
from risnet.io.checkpoints import check_kind, checkpoint_path, read_checkpoint

_DTYPES = {"complex64": torch.complex64, "complex128": torch.complex128}


def _literal(value: Any) -> Any:
    """A composed config is already resolved, so a `${` that is left belongs to a file's name."""
    if isinstance(value, dict):
        return {key: _literal(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_literal(item) for item in value]
    return Path(value) if isinstance(value, str) and "${" in value else value


def _unknown(option: str, name: str, node: Config) -> UnknownOptionError:
    """The refusal of an `option` of the target of that `name`, and of any other that it does not take."""
    parameters = inspect.signature(get_object(name)).parameters.values()
    known = [x.name for x in parameters if x.kind not in (x.VAR_KEYWORD, x.VAR_POSITIONAL)]
    given = [key for key in node if key != option and key[0] != "_"] * (node.get("_target_") == name)
    if any(x.kind == x.VAR_KEYWORD for x in parameters):
        known = list(dict.fromkeys(known + given))
    unknown = ", ".join(repr(key) for key in (option, *given) if key not in known)
    error = UnknownOptionError(f"unknown option {unknown} for {name}: it takes {', '.join(known) or 'none'}")
    error.option = option
    return error


def built(node: Config) -> Any:
    """Hydra's `instantiate`, with the error of a bad option in place of Hydra's wrapper around it."""
    if "" not in sys.path:  # A user's module may be in the current folder. Last, it shadows nothing.
        sys.path.append("")
    try:
        return instantiate(_literal(node), _convert_="all")
    except InstantiationException as error:
        cause, first_line = error.__cause__, str(error).splitlines()[0]
        target = re.search("'(.*?)'", first_line)
        name = target[1] if target else node.get("_target_")
        if cause is None or first_line.startswith("Error locating"):
            raise InputError(
                f"cannot import {name}: {(cause or error).__cause__ or cause or error}"
            ) from None
        if isinstance(cause, TypeError) and (
            key := re.search("unexpected keyword argument '(.*?)'", str(cause))
        ):
            raise _unknown(key[1], str(name), node) from None
        if isinstance(cause, TypeError) and (keys := re.search("missing .* required .*?: (.*)", str(cause))):
            raise InputError(f"{name} needs a value for {keys[1]}") from None
        raise cause from None


def build(node: Any) -> Any:
    """What a node's `_target_` returns when it is called with the node's other keys."""
    if not isinstance(node, dict) or not isinstance(node.get("_target_"), str):
        raise InputError(f"expected a config with a _target_, not {node!r}")
    return built(node)


def target_of(node: Config) -> Any:
    """The class or function that a node names."""
    return build({"_target_": node.get("_target_"), "_partial_": True}).func


def build_estimator(node: Config, name: str = "the estimator") -> Estimator:
    return as_estimator(build(node), name).eval()


def with_checkpoint(estimator: Config, checkpoint: str | None, overrides: Sequence[str] = ()) -> Config:
    """An estimator's config with a command's `checkpoint=` applied.

    If it names the checkpoint's own estimator, any option that is typed or changed must agree with that.
    """
    if checkpoint is None:
        return estimator
    if "checkpoint" in estimator:
        return {**estimator, "checkpoint": checkpoint}
    target, record = target_of(estimator), read_checkpoint(checkpoint_path(checkpoint))["risnet"]
    kind = str(getattr(target, "kind", estimator["_target_"]))
    # The names of message passing say that it is untrained, as that of an oracle does.
    check_kind(
        record["kind"], "oracle" if estimator.get("oracle") else kind.replace("message_passing", "algorithm1")
    )
    node, typed = {"_target_": "risnet.load_checkpoint", "checkpoint": checkpoint}, " ".join(overrides)
    defaults = {key: x.default for key, x in inspect.signature(target).parameters.items()}
    for key, value in estimator.items():
        if key == "_target_" or (value == defaults.get(key) and f"estimator.{key}=" not in typed):
            continue
        if key in ("compile", "chunk", "mend"):
            node[key] = value
        elif value != (trained := record["settings"].get(key)):
            raise InputError(f"the checkpoint has estimator.{key}={trained}, not {value}: leave that out")
    return node


def dtype_named(name: str) -> torch.dtype:
    check_choice("dtype", name, _DTYPES)
    return _DTYPES[name]

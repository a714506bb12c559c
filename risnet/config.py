"""Hydra configs: composing them from a command line, and building the objects they name."""

import inspect
import os
import pkgutil
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from hydra import compose, initialize_config_dir
from hydra.errors import (
    ConfigCompositionException,
    HydraException,
    MissingConfigException,
    OverrideParseException,
)
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from risnet.errors import InputError, check_choice

Config = dict[str, Any]

# A wheel carries conf/ inside the package; a checkout has it beside.
_PACKAGE = Path(__file__).resolve().parent
CONFIG_DIR = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
_PATH_KEYS = ("input", "output", "output_dir", "checkpoint", "path")
_OPEN_KEYS = ("methods.", "cases", "trainer.", "hydra", "published")
_NEVER_NULL = ("estimator", "scenario", "trainer", "input", "output_dir", "scenario.path")
_DTYPES = {"complex64": torch.complex64, "complex128": torch.complex128}


def choices(group: str) -> list[str]:
    """The options of a config group."""
    return sorted(file.stem for file in (CONFIG_DIR / group).glob("*.yaml"))


def _explain(error: Exception, command: str) -> str:
    text = str(error).strip()
    if isinstance(error, MissingConfigException) and error.missing_cfg_file:
        group, _, name = error.missing_cfg_file.rpartition("/")
        return f"unknown {group} {name!r}: choose from {', '.join(choices(group) or error.options or ())}"
    if isinstance(error, ConfigCompositionException) and (
        key := re.match(r"Could not override '(.*?)'", text)
    ):
        return f"unknown option {key[1]!r}: `risnet {command} --help` lists the options"
    if isinstance(error, OverrideParseException):
        return f"cannot read the option {error.override!r}: write key=value, and a list as [1,2]"
    if "Ambiguous value" in text:
        return f"{text.splitlines()[0]}: write a list as [1,2]"
    return text.splitlines()[0]


def load_config(command: str, overrides: Sequence[str] = ()) -> Config:
    """The plain config of a command under Hydra overrides.

    File names bypass Hydra's grammar, which rejects spaces, brackets and accents.
    """
    paths: list[tuple[str, str]] = []
    passed = []
    for override in overrides:
        key, equals, value = override.partition("=")
        if not equals and not key.startswith("~"):
            raise InputError(
                f"cannot read the option {override!r}: write key=value (`risnet {command} --help`)"
            )
        if override == "experiment=null":
            continue
        needed = key in _NEVER_NULL or (key == "output" and command in ("simulate", "demo"))
        if (needed and value == "null") or (key.startswith("~") and not key.startswith("~cases.")):
            raise InputError(f"{key.lstrip('~')} needs a value (`risnet {command} --help`)")
        if key.lstrip("+").rpartition(".")[2] in _PATH_KEYS and value != "null":
            if not value:
                raise InputError(f"{key} is empty: give a file name")
            quoted = len(value) > 1 and value[0] == value[-1] and value[0] in "'\""
            paths.append((key.lstrip("+"), os.path.expanduser(value[1:-1] if quoted else value)))
            override = f"{key}=path"
        if key.startswith("+") and not key.lstrip("+").startswith(_OPEN_KEYS):
            override = override.lstrip("+")  # Anywhere else a new key would be ignored in silence.
        passed.append(f"++{override}" if command == "train" and key.startswith("trainer.") else override)
    try:
        with initialize_config_dir(str(CONFIG_DIR), version_base="1.3"):
            composed = compose(command, passed)
        if missing := sorted(OmegaConf.missing_keys(composed)):
            raise InputError(
                f"give {' and '.join(f'{key}=...' for key in missing)} (`risnet {command} --help`)"
            )
        config: Any = OmegaConf.to_container(composed, resolve=True)
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(_explain(error, command)) from None
    for key, value in paths:
        *parents, leaf = key.split(".")
        node = config
        for parent in parents:
            node = node[parent]
        node[leaf] = value
    return config


def target_of(node: Any) -> Any:
    """The class or function that a config node names in `_target_`."""
    if not isinstance(node, dict) or not isinstance(node.get("_target_"), str):
        raise InputError(f"expected a config with a _target_, not {node!r}")
    if "" not in sys.path:  # As `python -m` does, but last, so that it shadows nothing.
        sys.path.append("")
    try:
        return pkgutil.resolve_name(node["_target_"])
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"cannot import {node['_target_']}: {error}") from None


def built(value: Any) -> Any:
    """`value`, with every node in it that has a `_target_` built."""
    if isinstance(value, list):
        return [built(item) for item in value]
    return build(value) if isinstance(value, dict) and "_target_" in value else value


def build(node: Config) -> Any:
    """Call a node's `_target_` with its other keys. Nested nodes with a `_target_` are built first."""
    target = target_of(node)
    arguments = {key: built(value) for key, value in node.items() if key != "_target_"}
    try:
        inspect.signature(target).bind(**arguments)
    except TypeError as error:
        raise InputError(f"unknown or missing option for {node['_target_']}: {error}") from None
    return target(**arguments)


def with_checkpoint(estimator: Config, checkpoint: str | None) -> Config:
    """An estimator's config with a command's `checkpoint=` applied."""
    if checkpoint is None:
        return estimator
    if "checkpoint" not in estimator:
        raise InputError("checkpoint= needs estimator=unfolded, which loads any trained estimator")
    return {**estimator, "checkpoint": checkpoint}


def dtype_named(name: str) -> torch.dtype:
    check_choice("dtype", name, _DTYPES)
    return _DTYPES[name]

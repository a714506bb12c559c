"""A command line as a plain config, by Hydra's `compose`.

What is done around it is what Hydra has no setting for: file names outside its grammar, one-line
errors, and refusing a new key that nothing would read.
"""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_dir
from hydra.errors import (
    ConfigCompositionException,
    HydraException,
    MissingConfigException,
    OverrideParseException,
)
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from risnet.config import own
from risnet.core.errors import InputError

Config = dict[str, Any]

# A wheel carries conf/ inside the package; a checkout has it beside.
_PACKAGE = Path(__file__).resolve().parents[1]
CONFIG_DIR = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
_GROUPS = ("scenario", "estimator", "experiment", "trainer")
_OPEN_KEYS = ("methods.", "cases", "trainer.", "hydra", "published", "estimator@methods.")
_NEVER_NULL = (
    "estimator",
    "scenario",
    "trainer",
    "input",
    "output_dir",
    "scenario.path",
    "names",
    "scenario.names",
    "axes",
    "scenario.axes",
)


def folder_of(group: str, command: str) -> str:
    """Where in conf/ a command's choices for a group lie. Training has experiments of its own."""
    return "experiment/train" if (group, command) == ("experiment", "train") else group


def _option(group: str, command: str, choice: str) -> str:
    """What Hydra calls that choice."""
    return f"{folder_of(group, command)}/{choice}".partition("/")[2]


def choices(group: str) -> list[str]:
    """The options of a config group."""
    return sorted(file.stem for file in (CONFIG_DIR / group).glob("*.yaml"))


def _defaults_of(key: str, command: str) -> list[str]:
    """What a command chooses for `key` unless told otherwise; nothing if it has no such choice."""
    listed = own.read_yaml(CONFIG_DIR / f"{command}.yaml").get("defaults", ())
    return [x[key] for x in listed if isinstance(x, dict) and key in x]


def _owners(key: str, command: str) -> str:
    """The advice to name a choice that has this option, if another one of its group has it."""
    group, _, name = key.partition(".")
    if _defaults_of("scenario", command) and group in own.read_yaml(CONFIG_DIR / "scenario" / "file.yaml"):
        return f"a scenario's is scenario.{key}. "
    if group not in ("estimator", "scenario") or not _defaults_of(group, command):
        return ""
    found = [x for x in choices(group) if name in own.read_yaml(CONFIG_DIR / group / f"{x}.yaml")]
    return f"it needs {' or '.join(f'{group}={x}' for x in found)}. " if found else ""


def _explain(error: Exception, command: str) -> str:
    text = str(error).strip()
    if isinstance(error, MissingConfigException) and error.missing_cfg_file:
        group, _, name = error.missing_cfg_file.rpartition("/")
        known = ", ".join(choices(group) or error.options or ())
        remedy = f"choose from {known}" if known else "in an experiment, write `scenario: NAME`"
        return f"unknown {group.partition('/')[0]} {name!r}: {remedy}"
    if isinstance(error, ConfigCompositionException) and (
        key := re.match(r"Could not override '(.*?)'", text)
    ):
        advice = f"{_owners(key[1], command)}`risnet {command} --help` lists the options"
        return f"unknown option {key[1]!r}: {advice}"
    if isinstance(error, OverrideParseException):
        return f"cannot read the option {error.override!r}: write key=value, and a list as [1,2]"
    if "Ambiguous value" in text:
        return f"{text.splitlines()[0]}: write a list as [1,2]"
    return text.splitlines()[0]


def _own_choice(key: str, file: str, command: str) -> str:
    """A user's file as a choice for `key`. Without `_target_` or `defaults`, it extends the default."""
    path, group = Path(_file_name(file)), key.partition("@")[0]
    if not path.exists() and path.stem in choices(folder_of(group, command)) and path.name == file:
        return _option(group, command, path.stem)
    options = own.read_yaml(path)
    defaults = options.pop("defaults", None) or []
    defaults = defaults if isinstance(defaults, list) else [defaults]
    if group == "experiment":
        if isinstance(scenario := options.get("scenario"), str):
            del options["scenario"]
            defaults.append(
                {
                    "override /scenario": _own_choice("scenario", scenario, command)
                    if own.is_file(scenario)
                    else scenario
                }
            )
        if "name" in (known := load_config(command)):
            options.setdefault("name", path.stem)
        own.check_experiment(options, known, path, command)
    elif not defaults and "_target_" not in options:
        defaults = _defaults_of(key, command)
    return own.as_choice(group, options | {"defaults": defaults})


def _is_own_estimator(override: str) -> bool:
    return override == "estimator=own" or (override.startswith("estimator=") and own.is_file(override))


def _file_name(value: str) -> str:
    quoted = len(value) > 1 and value[0] == value[-1] and value[0] in "'\""
    return os.path.expanduser(value[1:-1] if quoted else value)


def load_config(command: str, overrides: Sequence[str] = ()) -> Config:
    """The plain config of a command under Hydra overrides.

    File names bypass Hydra's grammar, which rejects spaces, brackets and accents.
    """
    paths: list[tuple[str, str]] = []
    passed = []
    open_keys = (*_OPEN_KEYS, "estimator.") if any(map(_is_own_estimator, overrides)) else _OPEN_KEYS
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
        if key.lstrip("+").rpartition(".")[2] in own.PATH_KEYS and value != "null":
            if not value:
                raise InputError(f"{key} is empty: give a file name")
            paths.append((key.lstrip("+"), _file_name(value)))
            override = f"{key}=path"
        elif key.lstrip("+").partition("@")[0] in _GROUPS and own.is_file(value):
            passed.append(f"{key}={_own_choice(key.lstrip('+'), value, command)}")
            continue
        elif key.lstrip("+") == "experiment":
            override = f"{key}={_option('experiment', command, value)}"
        elif name := re.fullmatch(r"\+*((?:scenario\.)?(?:names|axes))\.\w+", key):
            # Setting the parent refuses it where nothing would read it.
            passed += [f"{name[1]}={{}}", f"++{key.lstrip('+')}=null"]
            paths += [(key.lstrip("+"), _file_name(value))] * (value != "null")
            continue
        elif equals and command != "replica" and key != "values":  # Those are printed back as they are.
            override = f"{key}={own.whole_numbers(value)}"
        if key.startswith("+") and not key.lstrip("+").startswith(open_keys):
            override = override.lstrip("+")  # Anywhere else a new key would be ignored in silence.
        passed.append(f"++{override}" if command == "train" and key.startswith("trainer.") else override)
    if (
        command in ("estimate", "train")
        and "checkpoint" in dict(paths)
        and not any(x.startswith("estimator=") for x in passed)
    ):
        passed.insert(0, "estimator=unfolded")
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

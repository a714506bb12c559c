"""A user's own YAML file as one more choice of a config group."""

import hashlib
import math
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml
from hydra.core.config_store import ConfigStore
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from risnet.core.errors import InputError
from risnet.io.text import read_lines

PATH_KEYS = ("input", "output", "output_dir", "checkpoint", "path", "site", "save", "resume", "add")
# What word processors and web pages put in place of spaces, minus signs and quotes.
_PLAIN = str.maketrans("\u00a0\u2212\u2018\u2019\u201c\u201d", " -''\"\"", "\u200b\ufeff")
# A comment in another code page reads as these, which YAML forbids.
_PLAIN |= dict.fromkeys(range(0x80, 0xA0))


def is_file(choice: str) -> bool:
    return re.search(r"\.ya?ml['\"]?$", choice, re.IGNORECASE) is not None


def whole_numbers(text: str) -> str:
    """`text` with values such as 1e3 written as integers. 1.0 stays, which to Lightning is not 1."""

    def whole(number: re.Match[str]) -> str:
        value = float(number[0])
        return str(int(value)) if value.is_integer() and value < 1e15 else number[0]

    return re.sub(r"(?:^|(?<=[\[,: ]))\d+\.?\d*[eE]\+?\d\d?(?=[\],}\s]|$)", whole, text)


def _plain(node: Any, key: Any = None) -> Any:
    """`node` as the command line would read it."""
    if isinstance(node, dict):
        return {str(name): _plain(value, name) for name, value in node.items()}
    if isinstance(node, list):
        return [_plain(value) for value in node]
    if node is not None and key in PATH_KEYS:
        return os.path.expanduser(str(node))
    return math.inf if node == "inf" else node


def read_yaml(path: Path) -> dict[str, Any]:
    """The options in a file."""
    text = "".join(line.rstrip() + "\n" for line in read_lines(path)).translate(_PLAIN).expandtabs(2)
    try:
        if not isinstance(yaml.safe_load(text), dict):
            raise InputError(
                f"{path} must hold options, one `key: value` a line, with a space after the colon"
            )
        return dict(_plain(OmegaConf.to_container(OmegaConf.create(whole_numbers(text)))))
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else "?"
        raise InputError(f"{path}, line {line}: {error.problem}") from None
    except (yaml.YAMLError, OmegaConfBaseException) as error:
        raise InputError(f"{path} is not valid YAML: {str(error).splitlines()[0]}") from None


def files_with(option: str, overrides: Sequence[str]) -> list[str]:
    """Those of the YAML files on a command line that set an `option`, at any depth."""
    files = (Path(x.partition("=")[2].strip("'\"")).expanduser() for x in overrides if is_file(x))
    return [str(file) for file in files if file.is_file() and f"'{option}': " in repr(read_yaml(file))]


def check_experiment(
    options: dict[str, Any], known: dict[str, Any], path: Path, command: str, prefix: str = ""
) -> None:
    """Refuse an option that the `known` config lacks, which would be ignored, or one left empty."""
    for key, value in options.items():
        name, usual = prefix + key, known.get(key)
        if key not in known and not (
            prefix == "methods." and isinstance(value, dict) and "_target_" in value
        ):
            raise InputError(f"{path}: unknown option {name!r}: `risnet {command} --help` lists the options")
        if (isinstance(usual, dict) and not isinstance(value, dict)) or (value is None and usual is not None):
            raise InputError(
                f"{path}: {name} needs {'options below it' if isinstance(usual, dict) else 'a value'}"
            )
        if name in ("rate", "methods") and isinstance(usual, dict):
            check_experiment(value, usual, path, command, f"{name}.")


def as_choice(group: str, options: dict[str, Any]) -> str:
    """Hand `options` to Hydra, and return their name in `group`."""
    name = f"own_{hashlib.sha256(repr(options).encode()).hexdigest()[:12]}"
    if isinstance(defaults := options.get("defaults"), list) and "_self_" not in defaults:
        overrides = [x for x in defaults if isinstance(x, dict) and any(k.startswith("override ") for k in x)]
        options = options | {"defaults": [*(x for x in defaults if x not in overrides), "_self_", *overrides]}
    ConfigStore.instance().store(name, options, group, "_global_" if group == "experiment" else None)
    return name

"""A user's own YAML file as one more choice of a config group."""

import hashlib
import re
from pathlib import Path
from typing import Any

import yaml
from hydra.core.config_store import ConfigStore
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from risnet.core.errors import InputError
from risnet.io.text import read_lines

# What word processors and web pages put in place of spaces, minus signs and quotes.
_PLAIN = str.maketrans("\u00a0\u2212\u2018\u2019\u201c\u201d", " -''\"\"", "\u200b\ufeff")


def is_file(choice: str) -> bool:
    return re.search(r"\.ya?ml['\"]?$", choice, re.IGNORECASE) is not None


def whole_numbers(node: Any) -> Any:
    """`node` with floats such as 1e3 as ints."""
    if isinstance(node, dict):
        return {key: whole_numbers(value) for key, value in node.items()}
    if isinstance(node, list):
        return [whole_numbers(value) for value in node]
    return int(node) if isinstance(node, float) and node.is_integer() and abs(node) < 1e15 else node


def read_yaml(path: Path) -> dict[str, Any]:
    """The options in a file."""
    text = "".join(line.rstrip() + "\n" for line in read_lines(path)).translate(_PLAIN).expandtabs(2)
    try:
        if not isinstance(yaml.safe_load(text), dict):
            raise InputError(
                f"{path} must hold options, one `key: value` a line, with a space after the colon"
            )
        return dict(whole_numbers(OmegaConf.to_container(OmegaConf.create(text))))
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else "?"
        raise InputError(f"{path}, line {line}: {error.problem}") from None
    except (yaml.YAMLError, OmegaConfBaseException) as error:
        raise InputError(f"{path} is not valid YAML: {str(error).splitlines()[0]}") from None


def as_choice(group: str, options: dict[str, Any]) -> str:
    """Hand `options` to Hydra, and return their name in `group`."""
    name = f"own_{hashlib.sha256(repr(options).encode()).hexdigest()[:12]}"
    if isinstance(defaults := options.get("defaults"), list) and "_self_" not in defaults:
        overrides = [x for x in defaults if isinstance(x, dict) and any(k.startswith("override ") for k in x)]
        options = options | {"defaults": [*(x for x in defaults if x not in overrides), "_self_", *overrides]}
    ConfigStore.instance().store(name, options, group, "_global_" if group == "experiment" else None)
    return name

"""The `risnet` command: dispatch, help, and errors as single messages."""

import importlib
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from risnet import __version__
from risnet.config import CONFIG_DIR, choices, load_config
from risnet.devices import keep_freed_memory
from risnet.errors import InputError

# Each command's summary and examples. Its code is risnet.commands.NAME, loaded when it runs.
COMMANDS = {
    "demo": ("Simulate, estimate, print a table and save a plot.", [""]),
    "simulate": (
        "Write a problem file with its true channels.",
        ["scenario=rician draws=16 output=p.npz", "scenario.phases=random scenario.T=60 output=p.mat"],
    ),
    "estimate": (
        "Estimate the channels of a .npz or .mat file with Y, X, H_bar and ris_shape.",
        [
            "input=p.mat output=r.npz",
            "input=p.mat estimator=structured",
            "input=p.npz estimator.layers=500 device=cpu",
        ],
    ),
    "train": (
        "Train an unfolded estimator, with a comparison in TensorBoard.",
        [
            "output_dir=outputs/mine noise_range_db=[80,110]",
            "scenario=prior estimator.layers=10 estimator.damping=0.7",
        ],
    ),
    "sweep": (
        "Compare estimators over a parameter, or run one of the paper's experiments.",
        [
            "experiment=fig8 draws=100 workers=2",
            "estimators=[algorithm1,structured] parameter=T values=[20,35,50]",
        ],
    ),
    "replica": (
        "Print the replica bound, or the shortest pilots that reach an error.",
        ["noise_var=[10,100] T=[40,60]", "K=100 M=128 M_grid=160 L_grid=50 noise_var=0 target_db=-50"],
    ),
    "bench": (
        "Measure time and memory against NumPy and against the matrix products alone.",
        ["sizes=[fig5] device=cpu"],
    ),
}


def _overview() -> str:
    lines = [f"  {name:<10}{summary}" for name, (summary, _) in COMMANDS.items()]
    return "\n".join([
        "Cascaded channel estimation through a reconfigurable intelligent surface.",
        "", "usage: risnet COMMAND [key=value ...]", "", *lines, "",
        "`risnet COMMAND --help` lists a command's options.",
    ])  # fmt: skip


def _options(name: str, indent: str = "") -> list[str]:
    """The commented options in conf/NAME.yaml, after those of the file that it extends."""
    text = (CONFIG_DIR / f"{name}.yaml").read_text(encoding="utf-8")
    defaults = re.search(r"^defaults:\n(?:  - .*\n)+", text, flags=re.MULTILINE)
    lines = text.replace(defaults[0] if defaults else "", "").splitlines()
    own = [line for line in lines if not line.startswith(("_target_", "# @package"))]
    parent = re.search(r"^  - ([a-z]\w*)$", defaults[0], flags=re.MULTILINE) if defaults else None
    replaced = {line.partition(":")[0] for line in own}
    inherited = _options(f"{name.partition('/')[0]}/{parent[1]}") if parent else []
    kept = [line for line in inherited if line.partition(":")[0] not in replaced and not line.startswith("#")]
    return [indent + line for line in (*own, *kept)]


def _help(command: str, arguments: Sequence[str]) -> str:
    summary, examples = COMMANDS[command]
    lines = [summary, "", f"usage: risnet {command} [key=value ...]", ""]
    lines += [f"  risnet {command} {example}".rstrip() for example in examples]
    lines += ["", "Options (??? is required):", *_options(command, "  ")]
    picked = dict(argument.partition("=")[::2] for argument in arguments)
    text = (CONFIG_DIR / f"{command}.yaml").read_text(encoding="utf-8")
    for group, default in re.findall(r"^  - (\w+): (\w+)$", text, flags=re.MULTILINE):
        choice = picked[group] if picked.get(group) in choices(group) else default
        lines += ["", f"{group}={' | '.join(choices(group))}"]
        if choice != "null" and group != "experiment":
            lines += [
                f"  Options of {group}={choice}, set as {group}.NAME=VALUE:",
                *_options(f"{group}/{choice}", "    "),
            ]
    return "\n".join(lines)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _run(arguments: list[str]) -> None:
    command, *overrides = arguments or ["--help"]
    if command in ("--help", "-h", "help"):
        print(_help(overrides[0], ()) if overrides and overrides[0] in COMMANDS else _overview())
    elif command == "--version":
        print(f"risnet {__version__}")
    elif command not in COMMANDS:
        raise InputError(f"unknown command {command!r}: choose from {', '.join(COMMANDS)}")
    elif {"--help", "-h"} & set(overrides):
        print(_help(command, overrides))
    else:
        if {"--multirun", "-m"} & set(overrides):
            raise InputError(
                "--multirun is not used: `risnet sweep workers=N` spreads work with Hydra's launchers"
            )
        for_hydra = [
            x for x in overrides if command == "sweep" and x.lstrip("+").startswith(("hydra/", "hydra."))
        ]
        config = load_config(command, [x for x in overrides if x not in for_hydra])
        module = importlib.import_module(f"risnet.commands.{command}")
        keep_freed_memory()
        module.run(config, *([overrides, for_hydra] if command == "sweep" else []))


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit status."""
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            _run(list(sys.argv[1:] if arguments is None else arguments))
        except InputError as error:
            print(f"error: {error}", file=sys.stderr)
            return 2
        except (MemoryError, RuntimeError) as error:
            if isinstance(error, RuntimeError) and not re.search("out of memory|allocate memory", str(error)):
                raise
            print(
                "error: out of memory: use smaller sizes, fewer draws or a smaller estimator.chunk",
                file=sys.stderr,
            )
            return 2
        except OSError as error:
            if error.filename is None:
                raise
            print(f"error: {error.filename}: {error.strerror}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            print("interrupted", file=sys.stderr)
            return 130
    return 0

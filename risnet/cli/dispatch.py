"""The `risnet` command: dispatch, and errors as single messages."""

import importlib
import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from risnet import __version__
from risnet.cli.help import COMMANDS, command_help, overview
from risnet.core.errors import InputError, UnknownOptionError
from risnet.core.interrupts import Interrupted, signals_interrupt


def _run(arguments: list[str]) -> int:
    command, *overrides = arguments or ["--help"]
    if command in ("--help", "-h", "help"):
        print(command_help(overrides[0], ()) if overrides and overrides[0] in COMMANDS else overview())
    elif command == "--version":
        print(f"risnet {__version__}")
    elif command not in COMMANDS:
        raise InputError(f"unknown command {command!r}: choose from {', '.join(COMMANDS)}")
    elif {"--help", "-h"} & set(overrides):
        print(command_help(command, overrides))
    else:
        if {"--multirun", "-m"} & set(overrides):
            raise InputError(
                "--multirun is not used: `risnet sweep workers=N` spreads work with Hydra's launchers"
            )
        from risnet.core.devices import keep_freed_memory  # PyTorch is slow to import.

        keep_freed_memory()
        try:
            return importlib.import_module(f"risnet.cli.{command}").run(overrides) or 0
        except UnknownOptionError as error:
            from risnet.config.own import files_with

            raise InputError(": ".join([*files_with(error.option, overrides)[:1], str(error)])) from None
    return 0


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit status."""
    shown: set[str] = set()

    def show_once(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            print(f"warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = show_once
        try:
            with signals_interrupt():
                status = _run(list(sys.argv[1:] if arguments is None else arguments))
                print(end="", flush=True)
                return status
        except InputError as error:
            print(f"error: {error}", file=sys.stderr)
            return 2
        except (MemoryError, RuntimeError) as error:
            if isinstance(error, RuntimeError) and not re.search("out of memory|allocate memory", str(error)):
                raise
            print(
                "error: out of memory: use smaller sizes, fewer draws or threads, or a lower estimator.chunk",
                file=sys.stderr,
            )
            return 2
        except BrokenPipeError:  # As under `| head`. Python would fail again in flushing at its exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        except OSError as error:
            if error.filename is None:
                raise
            print(f"error: {error.filename}: {error.strerror}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            print("interrupted", file=sys.stderr)
            return 130
        except Interrupted as error:
            print(f"interrupted{': ' * bool(error.kept)}{error.kept}", file=sys.stderr)
            return 128 + error.number

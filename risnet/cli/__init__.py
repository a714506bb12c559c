"""The command line. Each command is a module with `run(overrides)`."""

from risnet.cli.dispatch import main

__all__ = ["main"]

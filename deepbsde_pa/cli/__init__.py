"""The `deepbsde-pa` command."""

import sys
from importlib import import_module
from typing import Any


def main(arguments: list[str] | None = None) -> None:
    try:  # Importing takes a second, and Ctrl-C may come in it.
        from deepbsde_pa.cli.commands import run
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        sys.exit(130)
    run(arguments)


def __getattr__(name: str) -> Any:
    if name != "app":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return import_module(f"{__name__}.commands").app


from_the_shell = main  # The name that installed copies of the command call.

"""The `deepbsde-pa` command."""

import sys


def main(arguments: list[str] | None = None) -> None:
    try:  # Importing takes a second, and Ctrl-C may come in it.
        from deepbsde_pa.cli.commands import run
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        sys.exit(130)
    run(arguments)

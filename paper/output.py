"""How every script of this folder is run, and how it writes its table or figure."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import deepbsde_pa as dp
from deepbsde_pa.cli.options import Out, Seed
from deepbsde_pa.cli.terminal import NOT_CONVERGED, exit_statuses, progress_display, say
from deepbsde_pa.core.atomic import replacing
from deepbsde_pa.reports.tables import write_latex, write_records
from deepbsde_pa.store.folder import claim
from deepbsde_pa.workers import cores
from paper.runs import OURS, Runs

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WORKERS = min(cores(), 4)  # Each takes over 1 GiB.
QUICK_NOTICE = "Quick run: a reduced budget, not a reproduction"
HAN_E = "Han–E with a net for each step"
LABELS = {
    "_algorithm1": f"{HAN_E}, under the weights that Algorithm 1 found",
    "": f"{HAN_E}, under the published weights",
    "_optimized": "Our default solver, under the weights that our search found",
}
"""What made each version of a table or a figure, by the suffix of its files."""


def all_contracts(runs: Runs) -> Iterator[tuple[str, dp.Result]]:
    """The ten-knot equilibria, each with the suffix of its files."""
    return zip(LABELS, (runs.optimized(), runs.published(), runs.optimized(OURS)), strict=True)


def save_figure(runs: Runs, figure: Figure, name: str, title: str = "") -> None:
    heading = ". ".join(filter(None, [title, QUICK_NOTICE if runs.quick else ""]))
    if heading:
        figure.suptitle(heading, fontsize=10, color="firebrick" if runs.quick else "black")
    with replacing(runs.out / f"{name}.png") as draft:
        figure.savefig(draft, dpi=70 if runs.quick else 200)
    figure.set_layout_engine("none")  # It has been laid out, which is half the work.
    with replacing(runs.out / f"{name}.pdf") as draft:
        figure.savefig(draft, metadata={"CreationDate": None})


def save_table(
    runs: Runs, name: str, records: Sequence[Mapping[str, Any]], caption: str, **latex: Any
) -> None:
    note = {"note": QUICK_NOTICE} if runs.quick else {}
    write_records(runs.out / f"{name}.csv", [{**record, **note} for record in records])
    write_latex(runs.out / f"{name}.tex", records, " ".join([caption, *note.values()]), **latex)


def run_script(make: Callable[[Runs], None]) -> None:
    """The command line of a script whose work is `make`."""

    def command(
        out: Out = Path("runs/paper"),
        quick: Annotated[bool, typer.Option("--quick", help="A reduced budget, for CI.")] = False,
        seed: Seed = 0,
        resume: Annotated[
            bool, typer.Option("--resume", help="Go on after a break; this is also the default.")
        ] = False,
        workers: Annotated[
            int, typer.Option(min=1, help="Processes that train for `python -m paper`.")
        ] = _WORKERS,
    ) -> None:
        ours = (out / "cache").is_dir()
        with claim(out, may_exist=ours, hint="an empty one"), progress_display() as progress:
            (out / "cache").mkdir(exist_ok=True)
            make(runs := Runs(out, quick, seed, progress, workers))
        say(f"Wrote {out}")
        if unfinished := runs.unconverged():
            say(f"These runs did not converge: {', '.join(unfinished)}")
            sys.exit(NOT_CONVERGED)

    command.__doc__ = sys.modules[make.__module__].__doc__
    app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)
    app.command()(command)
    dp.configure_tensorflow()
    with exit_statuses():
        app()

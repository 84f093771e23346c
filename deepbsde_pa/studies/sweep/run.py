"""Runs a sweep into a folder, with a checkpoint after every case."""

from __future__ import annotations

import shutil
from collections.abc import Sequence
from contextlib import closing
from functools import partial
from pathlib import Path

from deepbsde_pa.core.progress import Progress
from deepbsde_pa.core.result import Cause
from deepbsde_pa.reports.tables import write_records
from deepbsde_pa.store import migrate
from deepbsde_pa.store.checkpoint import Checkpoint, digest
from deepbsde_pa.store.writer import Writer
from deepbsde_pa.studies.sweep.cases import Case, Row, run_case
from deepbsde_pa.studies.sweep.cluster import on_dask
from deepbsde_pa.workers import DIED, run_jobs


def run_sweep(
    cases: Sequence[Case], checkpoint: Path, workers: int, scheduler: str | None, progress: Progress
) -> list[Row]:
    """Runs the cases that the checkpoint lacks, and writes the table and the plot beside it."""
    folder, first = checkpoint.parent, cases[0]
    (writer := Writer(folder, "sweep")).refuse_clashes(("sweep.csv", "sensitivity.png"))
    job = {
        **{name: table for name, table in first.tables.items() if name != "market"},
        "solver": {k: v for k, v in first.tables["solver"].items() if k != "time_limit"},
        "discount_rate": first.tables["market"]["discount_rate"],
        "command": "sweep",
        "--vary or --seeds": digest(
            [[list(case.changes.items()), case.seed, *case.moved_along()] for case in cases]
        ),
        "free steps": first.free_steps,
        "--solver": first.solver,
        "--optimize": first.optimize,
    }
    store, scratch = Checkpoint(checkpoint, job), folder / ".cases"
    if (saved := store.load()) is None:
        shutil.rmtree(scratch, ignore_errors=True)
        store.save({}, {})
    stored = {key: migrate.sweep_row(row) for key, row in (saved[0] if saved else {}).items()}
    done = {key: row for key, row in stored.items() if _is_final(row)}
    scratch.mkdir(exist_ok=True)
    if remaining := {index: case for index, case in enumerate(cases) if str(index) not in done}:
        progress("sweep", len(done), len(cases), "starting")
        jobs = {  # Searches keep checkpoints, but a cluster's workers touch no disk.
            index: partial(run_case, case, None if scheduler else str(scratch / f"{index}.npz"))
            for index, case in remaining.items()
        }
        if scheduler:
            rows = on_dask(jobs, scheduler, lambda note: progress("waiting", 0, 0, note))
        elif first.solver == "grid":  # It compiles nothing, so its processes may stay.
            rows = run_jobs(jobs, workers, per_process=None)
        else:
            rows = run_jobs(jobs, workers)
        with closing(rows):
            for index, row in rows:
                done[str(index)] = row = row or cases[index].row("failed", DIED)
                store.save(done, {})
                progress("sweep", len(done), len(cases), row["status"])
    table = [done[str(index)] for index in range(len(cases))]
    with writer.replacing() as draft:
        write_records(draft / "sweep.csv", table)

    def draw(draft: Path) -> None:
        from deepbsde_pa.reports.plots.studies import sensitivity

        sensitivity(table, list(first.changes)).savefig(draft / "sensitivity.png", dpi=130)

    writer.add_figures(draw)
    shutil.rmtree(scratch, ignore_errors=True)
    return table


def _is_final(row: Row) -> bool:
    """A failure may have been the machine's, and a time limit may be longer now."""
    return row["status"] != "failed" and Cause.OUT_OF_TIME not in row["causes"].split()

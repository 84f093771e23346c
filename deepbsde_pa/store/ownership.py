"""Which files of a folder the package wrote. Only those may ever be replaced or removed."""

from __future__ import annotations

import hashlib
import json
from contextlib import suppress
from pathlib import Path

import numpy as np

from deepbsde_pa.core.atomic import DAMAGE

RECORD = ".deepbsde-pa.json"
CHECKPOINT = "checkpoint.npz"
_MARKETS = "RECGame(", "RegulatedGame("
Record = dict[str, dict[str, str | None]]
"""For each kind of run in a folder, the names of its files and their digests, if known."""


def digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def read_record(folder: Path) -> Record:
    """A folder of format 1 has none, and nor has a copy without hidden files."""
    with suppress(*DAMAGE, AttributeError):
        record = json.loads((folder / RECORD).read_bytes())
        return {  # A name with a folder in it would reach outside.
            kind: {name: mark for name, mark in files.items() if Path(name).name == name}
            for kind, files in record.items()
        }
    found = {"run": _run_files(folder), **_other_files(folder)}
    return {kind: dict.fromkeys(names) for kind, names in found.items() if names}


def checkpoint_command(path: Path) -> str | None:
    """The command that wrote a checkpoint; None if it is no checkpoint of ours."""
    with suppress(*DAMAGE), np.load(path, allow_pickle=False) as file:
        return str(json.loads(file["header"].item())["job"]["command"])
    with suppress(OSError), path.open("rb") as raw:  # Damaged, but it still begins as ours do.
        start = raw.read(40)
        return "damaged" if start[:2] + start[30:] == b"PKheader.npy" else None
    return None


def _header(path: Path) -> str:
    with suppress(OSError), path.open(encoding="utf-8-sig", errors="replace") as file:
        return file.readline(2**16)
    return ""


def _run_files(folder: Path) -> list[str]:
    """What the run that `summary.json` and `run.json` describe must have written."""
    names = []
    with suppress(*DAMAGE):
        summary = json.loads((folder / "summary.json").read_bytes())
        if {"format_version", "status", "solver"} <= {*summary}:
            names.append("summary.json")
    with suppress(*DAMAGE):
        run = json.loads((folder / "run.json").read_bytes())
        if {"problem", "solver_status", "versions"} <= {*run}:
            nets = not names or summary["solver"] not in ("grid", "lsmc")
            names += ["run.json", "paths.npz", "overview.png", "report.html"]
            names += ["training.csv"] * _header(folder / "training.csv").startswith("step,")
            names += ["model.keras"] * nets + ["market.toml"] * run["problem"].startswith(_MARKETS)
            if run["optimizer"]:
                names += ["search.csv", "samples.csv"] + ["surrogate.keras"] * nets
            if _header(folder / "training_history.csv").startswith("step,loss_function,"):
                names += ["config.json", "training_history.csv"] * ("market.toml" not in names)
    return names


def _other_files(folder: Path) -> dict[str, list[str]]:
    """Tables are known by their headers, and the rest by the table that they come with."""

    def starts(name: str, columns: str) -> bool:
        return _header(folder / name).startswith(columns)

    compare = []
    for name, first in (("comparison", "solver"), ("searches", "search")):
        compare += [f"{name}.csv", f"{name}.tex"] * starts(f"{name}.csv", f"{first},seed,seconds,")
    swept = "seed,status,reason" in _header(folder / "sweep.csv")
    return {
        "compare": compare and [*compare, "curves.csv", "comparison.png"],
        "sweep": ["sweep.csv", "sensitivity.png"] * swept,
        "league": ["league.csv", "league.tex", "league_runs.csv", "league.png"]
        * starts("league.csv", "problem,solver,y0_error,"),
        "finite": ["finite.csv", "finite.png"] * starts("finite.csv", "firms,"),
    }

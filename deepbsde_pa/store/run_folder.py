"""Run folders: all that a run found, in formats that hold no code. docs/files.md lists them."""

from __future__ import annotations

import json
import platform
import shutil
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from deepbsde_pa.core.atomic import DAMAGE, write_arrays, write_text
from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.paths import OPTIONAL_BY_NODE, OPTIONAL_TOTALS, Paths
from deepbsde_pa.core.problem import FBSDE
from deepbsde_pa.core.result import FORMAT_VERSION, Equilibrium, History
from deepbsde_pa.reports.report import run_report
from deepbsde_pa.reports.tables import write_csv
from deepbsde_pa.store.folder import claim
from deepbsde_pa.store.market_text import market_text
from deepbsde_pa.store.ownership import CHECKPOINT, checkpoint_command, read_record
from deepbsde_pa.store.writer import Writer
from deepbsde_pa.verification.hooks import hooks_of

SOLVE_FILES = ("summary.json", "run.json", "training.csv", "paths.npz", "model.keras")
SEARCH_FILES = ("search.csv", "samples.csv", "surrogate.keras")
BASELINE_FILES = ("config.json", "training_history.csv")
FIGURES = ("overview.png", "report.html")
_LIBRARIES = ("deepbsde-pa", "tensorflow", "keras", "numpy", "scipy")


def run_writer(folder: Path) -> Writer:
    return Writer(folder, "run", outdates=("finite",))


def refuse_clashes(folder: Path, problem: FBSDE | None, more: Sequence[str] = ()) -> None:
    """Overwriting is for an earlier run, not for a user's own file that shares a name with ours."""
    market = ["market.toml"] if hooks_of(problem).source() else []
    run_writer(folder).refuse_clashes([*SOLVE_FILES, *FIGURES, *market, *more])


def save_result(result: Equilibrium, folder: Path, *, overwrite: bool, draw: bool = True) -> Path:
    with claim(folder, may_exist=overwrite, hint="overwrite=True"):
        refuse_clashes(folder, result.problem, SEARCH_FILES if result.search else ())
        write_run(result, folder, draw=draw)
    return folder


def write_run(
    result: Equilibrium,
    folder: Path,
    write_more: Callable[[Path], None] | None = None,
    draw: bool = True,
) -> None:
    """Writes a result into a folder that the caller has claimed, and only then draws it."""
    with run_writer(folder).replacing() as scratch:
        write_json(scratch / "summary.json", result.summary() | {"format_version": FORMAT_VERSION})
        write_json(scratch / "run.json", _provenance(result))
        if market := hooks_of(result.problem).source(result):
            write_text(scratch / "market.toml", market_text(market))
        arrays = _arrays("paths", result.paths) | _arrays("means", result.means)
        write_arrays(scratch / "paths.npz", arrays)
        _write_history(scratch / "training.csv", result.training.history)
        _save_model(scratch / "model.keras", result.model)
        if result.search:
            _write_history(scratch / "search.csv", result.search.convergence.history)
            _write_history(scratch / "samples.csv", result.search.samples)
            _save_model(scratch / "surrogate.keras", result.search.surrogate)
        if write_more:
            write_more(scratch)
        if source := result.folder:  # A result that was read from a folder holds only part of it.
            record = read_record(source)
            for name in {*record.get("run", ()), *record.get("finite", ())} - {*FIGURES}:
                if (source / name).exists() and not (scratch / name).exists():
                    shutil.copy(source / name, scratch)
    if not result.search and checkpoint_command(folder / CHECKPOINT) == "optimize":
        with suppress(OSError):  # It belonged to the run that this one has replaced.
            (folder / CHECKPOINT).unlink()
    if draw:
        write_report(result, folder)


def write_report(result: Equilibrium, folder: Path) -> bool:
    """Draws `overview.png` and `report.html`, or warns that it cannot."""

    def draw(scratch: Path) -> None:
        from deepbsde_pa.reports.plots.overview import overview_pictures, price_picture

        image, panels = overview_pictures(result)
        (scratch / "overview.png").write_bytes(image)
        write_text(scratch / "report.html", run_report(result, price_picture(result), panels))

    return run_writer(folder).add_figures(draw)


def write_divergence(folder: Path, solver: str, message: str) -> None:
    """Records a run without a result, unless that would replace one that has."""
    summary = {"format_version": FORMAT_VERSION, "status": "diverged", "solver": solver}
    if not (folder / "summary.json").exists():
        with run_writer(folder).replacing(keep=True) as scratch:
            write_json(scratch / "summary.json", summary | {"message": message})


def write_json(path: Path, content: Any) -> None:
    write_text(path, json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False) + "\n")


def versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for name in _LIBRARIES:
        found[name] = next((d.version for d in metadata.distributions(name=name)), "unknown")
    return found


def _provenance(result: Equilibrium) -> dict[str, Any]:
    return {
        "problem": repr(result.problem),
        "state_names": result.state_names,
        "solver_status": result.training.status,
        "seed": result.seed,
        "solver": result.settings.model_dump(),
        "optimizer": result.search.settings.model_dump() if result.search else None,
        "versions": versions(),
        "marks": _method_averages(result),
    }


def _method_averages(result: Equilibrium) -> Any:
    """What `load_result` knows a problem by, if the folder does not hold it as a market."""
    if result.problem is None and result.folder:
        with suppress(*DAMAGE):
            return json.loads((result.folder / "run.json").read_bytes()).get("marks")
    if result.problem and result.model is not None and not hooks_of(result.problem).source():
        from deepbsde_pa.verification.identity import method_averages

        with suppress(InputError):
            return method_averages(result.problem, result)
    return None


def _arrays(prefix: str, paths: Paths) -> dict[str, np.ndarray]:
    fields = {name: getattr(paths, name) for name in ("t", "x", "y", "z", "mismatch", "agent_cost")}
    fields |= {f"controls.{name}": values for name, values in paths.controls.items()}
    fields |= {f"by_scenario.{name}": values for name, values in paths.by_scenario.items()}
    fields |= {"scenarios": np.array(paths.scenarios)} if paths.scenarios > 1 else {}
    optional = {
        name: getattr(paths, name) for name in ("price", *OPTIONAL_BY_NODE, *OPTIONAL_TOTALS)
    }
    fields |= {name: values for name, values in optional.items() if values is not None}
    return {f"{prefix}.{name}": values for name, values in fields.items()}


def _save_model(path: Path, model: Any) -> None:
    if model is not None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # Between Keras and NumPy.
            model.save(path)


def _write_history(path: Path, history: History) -> None:
    if history:
        write_csv(path, history, zip(*history.values(), strict=True))

"""Run folders: all that a run found, in formats that hold no code. docs/files.md lists them."""

from __future__ import annotations

import csv
import json
import platform
import warnings
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.paths import Paths
from deepbsde_pa.core.result import FORMAT_VERSION, History, Result
from deepbsde_pa.files.folder import claim, staging
from deepbsde_pa.files.market_file import market_text
from deepbsde_pa.files.text import write_text
from deepbsde_pa.problems.rec import RECGame

if TYPE_CHECKING:
    import keras

RUN_FILES = (
    "summary.json",
    "run.json",
    "market.toml",
    "training.csv",
    "search.csv",
    "samples.csv",
    "paths.npz",
    "model.keras",
    "surrogate.keras",
    "overview.png",
)
_LIBRARIES = ("deepbsde-pa", "tensorflow", "keras", "numpy", "scipy")


def save_result(result: Result, folder: Path, *, overwrite: bool) -> Path:
    with claim(folder, may_exist=overwrite, hint="overwrite=True"):
        write_run(result, folder)
    return folder


def write_run(result: Result, folder: Path) -> None:
    """Writes a result into a folder that the caller has claimed."""
    with staging(folder, RUN_FILES) as scratch:
        write_json(scratch / "summary.json", result.summary())
        write_json(scratch / "run.json", _provenance(result))
        if isinstance(result.problem, RECGame):
            market = result.problem.market.replace(solver=result.settings)
            if result.search:
                market = market.replace(optimizer=result.search.settings)
            write_text(scratch / "market.toml", market_text(market.with_weights(result.weights)))
        arrays = _arrays("paths", result.paths) | _arrays("means", result.means)
        np.savez(scratch / "paths.npz", allow_pickle=False, **arrays)
        write_csv(scratch / "training.csv", result.training.history)
        _save_model(scratch / "model.keras", result.model)
        if result.search:
            write_csv(scratch / "search.csv", result.search.convergence.history)
            write_csv(scratch / "samples.csv", result.search.samples)
            _save_model(scratch / "surrogate.keras", result.search.surrogate)
        result.plot().savefig(scratch / "overview.png", dpi=110)


def write_divergence(folder: Path, solver: str, message: str) -> None:
    """Records a run without a result, unless that would replace one that has."""
    summary = {"format_version": FORMAT_VERSION, "status": "diverged", "solver": solver}
    if not (folder / "summary.json").exists():
        write_json(folder / "summary.json", summary | {"message": message})


def write_json(path: Path, content: Any) -> None:
    write_text(path, json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False) + "\n")


def write_csv(path: Path, history: History) -> None:
    if history:
        with path.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows([history, *zip(*history.values(), strict=True)])


def load_model(path: str | Path) -> keras.Model:
    """Loads a `.keras` file of a run folder. It runs no code from the file."""
    if not Path(path).is_file():
        raise InputError(f"{path}: no such file")
    import keras

    import deepbsde_pa.networks  # noqa: F401  (registers the classes)

    try:
        return keras.saving.load_model(path, safe_mode=True)
    except Exception as error:
        raise InputError(f"{path}: is not a model that can be loaded: {error}") from error


def versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for name in _LIBRARIES:
        found[name] = next((d.version for d in metadata.distributions(name=name)), "unknown")
    return found


def _provenance(result: Result) -> dict[str, Any]:
    return {
        "problem": repr(result.problem),
        "state_names": result.problem.state_names,
        "seed": result.seed,
        "solver": result.settings.model_dump(),
        "optimizer": result.search.settings.model_dump() if result.search else None,
        "versions": versions(),
    }


def _arrays(prefix: str, paths: Paths) -> dict[str, np.ndarray]:
    fields = {name: getattr(paths, name) for name in ("t", "x", "y", "z", "mismatch", "agent_cost")}
    fields |= {f"controls.{name}": values for name, values in paths.controls.items()}
    if paths.price is not None:
        fields["price"] = paths.price
    return {f"{prefix}.{name}": values for name, values in fields.items()}


def _save_model(path: Path, model: Any) -> None:
    if model is not None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # Between Keras and NumPy.
            model.save(path)

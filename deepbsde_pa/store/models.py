"""Opens the Keras models of a run folder."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.result import Equilibrium
from deepbsde_pa.runtime import load_keras
from deepbsde_pa.store import migrate

if TYPE_CHECKING:
    import keras


def load_model(path: str | Path) -> keras.Model:
    """Loads a `.keras` file of a run folder. It runs no code from the file."""
    if not Path(path).is_file():
        raise InputError(f"{path}: no such file")
    load_keras()
    import deepbsde_pa.networks  # noqa: F401  (registers the classes)

    try:
        return migrate.model(Path(path))
    except Exception as error:
        raise InputError(f"{path}: is not a model that can be loaded: {error}") from error


def model_of(result: Equilibrium) -> Any:
    """Its nets, also if they are still in its folder; or None."""
    if result.model is None and result.folder and (result.folder / "model.keras").exists():
        return load_model(result.folder / "model.keras")
    return result.model

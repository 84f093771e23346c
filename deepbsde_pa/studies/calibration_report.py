"""The outcome of `calibrate`, as text, and as the files that it adds to a run folder."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from deepbsde_pa.inputs.prices import FIGURES
from deepbsde_pa.reports.labels import Reader
from deepbsde_pa.reports.readable import Table, aligned, fit, headline
from deepbsde_pa.reports.tables import write_records
from deepbsde_pa.store.run_folder import write_json

FILES = "calibration.json", "calibration.csv", "calibration.png"


def record(result: Any, observed: np.ndarray, factors: Any, errors: Any) -> dict[str, Any]:
    """What a fitted result's diagnostics hold. `observed` is [figures, periods]."""
    model = result.prices, result.price_stds
    data = [
        {"figure": FIGURES[figure], "period": period + 1}
        | {"observed": float(observed[figure, period]), "model": model[figure][period]}
        for figure, period in np.argwhere(np.isfinite(observed)).tolist()
    ]
    return {"factors": factors, "errors": errors, "data": data}


def as_text(found: Any) -> str:
    read = Reader(found.result.summary(), "+/-")
    warned = Table("Warnings", [[warning] for warning in found.result.warnings])
    return aligned([headline(read), *fit(read), warned])


def write(found: Any, folder: Path) -> None:
    fields = {"status": found.status, "message": found.result.training.message}
    fields |= {"factors": found.factors, "errors": found.errors, "solves": found.solves}
    write_json(folder / "calibration.json", fields)
    write_records(folder / "calibration.csv", found.result.diagnostics["calibration"]["data"])
    try:
        found.plot().savefig(folder / "calibration.png", dpi=130)
    except Exception as error:  # The fit must not be lost for its figure.
        warnings.warn(f"calibration.png was not written. {error!s:.300}", stacklevel=2)

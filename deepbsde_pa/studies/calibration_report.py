"""The outcome of `calibrate`, as text, and as the files that it adds to a run folder."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from deepbsde_pa.core.rounding import rounded, with_error
from deepbsde_pa.inputs.prices import FIGURES
from deepbsde_pa.reports.labels import Reader
from deepbsde_pa.reports.readable import Table, aligned, headline
from deepbsde_pa.reports.tables import write_records
from deepbsde_pa.store.run_folder import write_json

FILES = "calibration.json", "calibration.csv", "calibration.png"


def _rows(found: Any) -> list[dict[str, Any]]:
    model = found.result.prices, found.result.price_stds
    return [
        {"figure": FIGURES[figure], "period": period + 1}
        | {"observed": float(found.observed[figure, period]), "model": model[figure][period]}
        for figure, period in np.argwhere(np.isfinite(found.observed)).tolist()
    ]


def as_text(found: Any) -> str:
    read = Reader(found.result.summary(), "+/-")
    factors = [
        [
            key,
            with_error(factor, error)
            if (error := found.errors[key])
            else f"{rounded(factor)}, not determined",
        ]
        for key, factor in found.factors.items()
    ]
    prices = [
        [
            f"{row['figure']}, {read.period_name(row['period'] - 1)}",
            rounded(row["observed"]),
            read.of_period(row["figure"], row["period"] - 1),
        ]
        for row in _rows(found)
    ]
    return aligned(
        [
            headline(read),
            Table("Factors", factors),
            Table("Model against data", [["", "observed", "model"], *prices]),
            Table("Warnings", [[warning] for warning in found.result.warnings]),
        ]
    )


def write(found: Any, folder: Path) -> None:
    record = {"status": found.status, "message": found.result.training.message}
    record |= {"factors": found.factors, "errors": found.errors, "solves": found.solves}
    write_json(folder / "calibration.json", record)
    write_records(folder / "calibration.csv", _rows(found))
    try:
        found.plot().savefig(folder / "calibration.png", dpi=130)
    except Exception as error:  # The fit must not be lost for its figure.
        warnings.warn(f"calibration.png was not written. {error!s:.300}", stacklevel=2)

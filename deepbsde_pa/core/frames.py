"""Results and paths as pandas tables."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from deepbsde_pa.core.errors import InputError

Row = dict[str, Any]


def summary_frame(
    summary: Mapping[str, Any], table: str, search: Mapping[str, Any] | None
) -> pd.DataFrame:
    """See `Result.to_frame`. `search` is the history of one."""
    if table == "periods":
        return pd.DataFrame([_period(summary, index) for index in range(len(summary["periods"]))])
    if table == "populations":
        return pd.DataFrame([_population(summary, k) for k in range(len(summary["populations"]))])
    if table != "search":
        raise InputError(f'table: must be "periods", "populations" or "search" (got {table!r:.40})')
    if search is None:
        raise InputError("this result is of `solve`; only one of `optimize` has a search")
    frame = pd.DataFrame(search).astype({"round": int})
    # Only the last row is of a full solve.
    frame["loss_error"] = np.nan
    frame.loc[len(frame) - 1, "loss_error"] = _number(
        (summary["errors"] or {}).get("principal_loss")
    )
    return frame


def _period(summary: Mapping[str, Any], index: int) -> Row:
    period, errors = summary["periods"][index], summary["errors"] or {}
    row: Row = {"period": index + 1}
    if (year := summary.get("market", {}).get("first_year")) is not None:
        row["year"] = year + index
    bars = {"price": errors.get("prices"), "price_std": errors.get("price_stds")}
    bars |= errors.get("periods") or {}
    for name, value in period.items():
        if isinstance(value, int | float) and name != "smoothing":
            row[name] = value
            if name in bars:
                row[f"{name}_error"] = _number(bar[index] if (bar := bars[name]) else None)
    return row


def _population(summary: Mapping[str, Any], k: int) -> Row:
    own, errors = summary["populations"][k], summary["errors"] or {}
    row = {"population": own["name"], "share": (summary["shares"] or {k: np.nan})[k]}
    y0, y_rms = np.reshape(summary["y0"], np.shape(summary["y_rms"])), summary["y_rms"]
    bars = np.broadcast_to(errors.get("each_y0") or _number(errors.get("y0")), y0.shape)
    for i in range(len(y0)):
        tag = f"_{i}" * (len(y0) > 1)
        row |= {f"y0{tag}": y0[i, k], f"y0{tag}_error": bars[i, k]}
        row[f"y_rms{tag}"] = y_rms[i][k]
        row[f"y_rms{tag}_error"] = errors["y_rms"][i][k] if errors.get("y_rms") else np.nan
    final = _number(own.get("terminal_cost"))
    premium, payment = own["risk_premium"], own["expected_payment"]
    row |= {"running_cost": own["running_cost"] - final - premium, "terminal_cost": final}
    row |= {"expected_penalty": own["expected_penalty"] + payment}
    row |= {"risk_premium": premium, "expected_payment": payment}
    row["cost"] = own["running_cost"] + own["expected_penalty"]
    row["cost_error"] = errors["costs"][k] if errors.get("costs") else np.nan
    if "exited" in errors:
        row |= {
            "exited": own["exited"],
            "exited_error": _number(errors["exited"] and errors["exited"][k]),
        }
    row |= {name: own[name] for name in ("terminal_mean", "terminal_std")}
    row |= {f"terminal_p{level}": value for level, value in own["terminal_percentiles"].items()}
    return row | {f"total_{name}": total for name, total in own["control_totals"].items()}


def _number(value: float | None) -> float:
    return np.nan if value is None else value


def tidy_frame(
    labels: Mapping[str, np.ndarray], names: list[str], values: list[tuple[str, np.ndarray]]
) -> pd.DataFrame:
    """A row for each entry of the `values`, [nodes, K, N], which the `labels` broadcast against."""
    shape = values[0][1].shape
    columns = {name: np.broadcast_to(label, shape).ravel() for name, label in labels.items()}
    for name, field in values:
        free = name
        while free in columns:  # A control may share its name with a state.
            free += "_"
        columns[free] = field.ravel()
    frame = pd.DataFrame(columns)
    frame["population"] = pd.Categorical(
        np.array(names, object)[frame["population"]], [*dict.fromkeys(names)]
    )
    return frame

"""Figures of many runs: finite markets and sweeps."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.figure import Figure

from deepbsde_pa.reports.plots.style import BLUE, INK, literal, panels


def finite_market_errors(rows: Sequence[Mapping[str, float]]) -> Figure:
    firms, errors, spreads = (
        np.array([row[key] for row in rows]) for key in ("firms", "price_error", "standard_error")
    )
    with panels(1, 1, size=(5, 3.5)) as (figure, (axes,)):
        axes.errorbar(firms, errors, spreads, fmt="o", color=INK, capsize=3, label="Simulated")
        axes.plot(
            firms, np.mean(errors * firms**0.5) / firms**0.5, color=BLUE, label=r"$c/\sqrt{N}$"
        )
        axes.set(xscale="log", yscale="log" if errors.all() else "linear")
        axes.set(xlabel="Firms $N$", ylabel="Relative error of the price")
        axes.legend()
    return figure


def sensitivity(rows: Sequence[Mapping[str, Any]], keys: Sequence[str]) -> Figure:
    """Each outcome against each varied key. A line joins means over seeds and other keys.

    A case that did not converge is a cross, and is left out of the means.
    """
    table = pd.DataFrame([row for row in rows if "principal_loss" in row])
    outcomes = {"principal_loss": "Principal's loss", "total_weight": "Total weight"}
    if len(table) and table["principal_loss"].isna().all():  # There is no regulator.
        del outcomes["principal_loss"]
    prices = [name for name in table if re.fullmatch(r"price_\d+", name)][:4]
    outcomes |= {name: f"Price in period {name[6:]}" for name in prices}
    keys = keys or ["seed"]
    with panels(len(keys), len(outcomes), size=(3.6, 2.8)) as (figure, all_axes):
        cells = ((key, *outcome) for key in keys for outcome in outcomes.items())
        for axes, (key, name, label) in zip(all_axes, cells, strict=True):
            if len(table):
                x, good = table[key], table["status"] == "converged"
                if not pd.api.types.is_numeric_dtype(x):
                    x = x.map(lambda value: literal(str(value))[:24])
                axes.plot(x[good], table[name][good], "o", color=INK, ms=3.5, alpha=0.6)
                axes.plot(x[~good], table[name][~good], "x", color="firebrick")
                sns.lineplot(x=x[good], y=table[name][good], errorbar=None, color=BLUE, ax=axes)
            axes.set(xlabel=literal(key), ylabel=label)
        if failed := sum(row["status"] != "converged" for row in rows):
            figure.suptitle(
                f"{failed} of {len(rows)} cases failed or did not converge", color="firebrick"
            )
    return figure

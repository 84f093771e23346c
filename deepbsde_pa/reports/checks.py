"""A run's diagnostics, each with a line on what it means."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

_GRID = "The grid solver is an independent method; this should be within the error bar."
_KNOWN = "Against the solution that the problem states."
_DIAGNOSTICS = {
    "clearing_residual": (
        "net trade at the reported price",
        ".2%",
        "Purchases should net to zero. This is the most that is left, over a firm's usual trade.",
    ),
    "price_drift": (
        "drift of the price",
        ".2%",
        "The discounted average price's range inside a period. For a certificate it should be 0.",
    ),
    "price_martingale_gap": (
        "foreseeable change of the price",
        ".2%",
        "No change of the price inside a period should be foreseeable from its level.",
    ),
    "price_gap": (
        "price less realised value",
        "+.2%",
        "A certificate should cost what it turns out to be worth at the deadline, on average.",
    ),
    "price_minus_grid": ("price less the grid's", "+.1e", _GRID),
    "loss_minus_grid": ("loss less the grid's", "+.1e", _GRID),
    "percentiles_from_grid": (
        "percentiles from the grid's",
        ".1e",
        "The largest distance of a percentile of the final inventory from the grid solver's.",
    ),
    "exact_y0": ("exact Y0", ".6g", "From the solution that the problem states."),
    "y0_error": ("error of Y0", "+.3%", _KNOWN),
    "y_path_error": ("error of Y along paths", ".2%", _KNOWN),
    "z_error": ("error of Z along paths", ".1%", _KNOWN),
    "social_cost": (
        "average cost under the planner",
        ".6g",
        "The least that cooperation can reach.",
    ),
    "equilibrium_cost": ("average cost in the game", ".6g", "When each agent acts for itself."),
    "price_of_anarchy": ("price of anarchy", ".4f", "The game's cost over the planner's."),
    "price_of_anarchy_error": ("its error", ".2g", "From the error bars of those two costs."),
    "loss_above_first_best": (
        "loss above the first best",
        ".2e",
        "The most that any other contract could gain for the principal.",
    ),
    "reservation_gap": (
        "agent's cost less its reservation",
        "+.1e",
        "The certainty equivalent of what fresh paths cost and are paid. It should be zero.",
    ),
    "reservation_gap_se": ("its standard error", ".1e", "From the spread between batches."),
    "best_contract_loss": ("loss of the best of all contracts", ".6g", "No family can beat it."),
    "share_of_best_contract": (
        "share of the attainable gain",
        ".1%",
        "What these choices gain, over what the best of all contracts would.",
    ),
    "terminal_loss": (
        "terminal loss on fresh paths",
        ".2e",
        "The mean square by which Y misses its terminal condition. A kink keeps it above zero.",
    ),
    "terminal_mismatch": ("its root, relative to Y", ".2%", "The same, as a share of Y's size."),
}


def check_rows(diagnostics: Mapping[str, Any]) -> list[list[str]]:
    """A label, a value and its meaning. Of a figure for each period, the largest is given."""
    rows = []
    if (share := diagnostics.get("exploitability_share")) is not None:
        kind = "exact" if diagnostics["exploitability_method"] == "grid" else "a lower bound"
        meaning = (
            "What one agent saves by deviating while all others stay. In equilibrium it is zero."
        )
        rows.append(["exploitability", f"{share:.2%} of an agent's cost ({kind})", meaning])
    for key, (label, spec, meaning) in _DIAGNOSTICS.items():
        if diagnostics.get(key) is not None:
            rows.append([label, format(max(np.ravel(diagnostics[key]), key=abs), spec), meaning])
    return rows

"""Writes a market as its file."""

from __future__ import annotations

from typing import Any

import tomli_w

PYTHON_UTILITY = "a Python function"


def market_text(market: Any) -> str:
    """That of a `Market`, with its defaults written out."""
    tables = market.model_dump(by_alias=True, exclude_none=True)
    tables["market"] = market.market.model_dump(exclude_defaults=True)
    if not tables["market"]:
        del tables["market"]
    for table, period in zip(tables["period"], market.periods, strict=True):
        if "steps" not in period.model_fields_set:  # Written out, they would be fixed.
            del table["steps"]
    if market.principal and callable(market.principal.utility):
        # Reading this back fails by name, where leaving it out would silently mean "linear".
        tables["principal"]["utility"] = PYTHON_UTILITY
    return tomli_w.dumps(tables)

"""The words and numbers of a summary, as people read them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from deepbsde_pa.core.rounding import with_error


class Reader:
    """Gives a summary's figures with their error bars, which `sign` joins them to."""

    def __init__(self, summary: Mapping[str, Any], sign: str) -> None:
        self.summary, self.sign = summary, sign
        self.periods, self.populations = summary["periods"], summary["populations"]
        errors, labels = summary.get("errors") or {}, summary.get("market", {})
        self.whole = errors.get("y0") is not None
        """Whether the error bars cover more than sampling."""
        # A run that was cut short is much further off than its sampling alone would suggest.
        sampling = (
            errors.get("parts", {}).get("sampling", {}) if summary["status"] == "converged" else {}
        )
        self.errors = errors if self.whole else sampling
        self.is_best_contract = "observed" in summary["diagnostics"]
        self.is_market = "delivered" in self.periods[0]
        self.title, self.first_year = labels.get("title", ""), labels.get("first_year")
        self.firms, self.note = labels.get("firms"), labels.get("note", "")
        self.units = {"certificates": "", "money": "", **labels.get("units", {})}
        both = all(self.units.values())
        self.units["price"] = (
            "/".join((self.units["money"], self.units["certificates"]))
            if both
            else self.units["money"]
        )

    def figure(self, name: str) -> str:
        """One of the summary's own numbers."""
        return with_error(self.summary[name], self.errors.get(name), self.sign)

    def of_period(self, name: str, index: int, percent: bool = False, times: float = 1) -> str:
        bars = {"price": self.errors.get("prices"), "price_std": self.errors.get("price_stds")}
        bar = (bars | self.errors.get("periods", {})).get(name)
        value, error = times * self.periods[index][name], bar and bar[index] and times * bar[index]
        if percent:
            return f"{with_error(100 * value, error and max(100 * error, 0.01), self.sign)}%"
        # What is next to nothing beside the other periods' is shown as that.
        least = 1e-5 * times * max(abs(period[name]) for period in self.periods)
        return with_error(value, error and max(error, least), self.sign)

    def of_population(self, name: str, *place: int) -> str:
        """`y0` or `y_rms`, by component and population."""
        shape, bar = (
            np.shape(self.summary["y_rms"]),
            self.errors.get(f"each_{name}") or self.errors.get(name),
        )
        error = None if bar is None else np.broadcast_to(bar, shape)[place]
        return with_error(np.reshape(self.summary[name], shape)[place], error, self.sign)

    def period_name(self, index: int) -> str:
        return str(index + 1 if self.first_year is None else self.first_year + index)

    def heading(self, words: str, unit: str) -> str:
        return f"{words} ({self.units[unit]})" if self.units.get(unit) else words

    def amount(self, text: str, unit: str) -> str:
        return f"{text} {self.units.get(unit, '')}".rstrip()

    def state(self, component: int) -> str:
        names, count = self.summary.get("state_names", ()), len(self.summary["y_rms"])
        return names[component] if component < len(names) else f"x{component}" if count > 1 else "X"


def plain(value: Any) -> str:
    """An input, with all its digits."""
    if isinstance(value, list | tuple):
        return ", ".join(
            f"({plain(v)})" if isinstance(v, list | tuple) else plain(v) for v in value
        )
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:,.8g}" if isinstance(value, int | float) else str(value)

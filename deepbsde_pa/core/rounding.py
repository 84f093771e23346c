"""A figure as people read it: to the digits that its error leaves."""

from __future__ import annotations

import math


def rounded(value: float, error: float | None = None, digits: int = 4) -> str:
    """To the second digit of `error`, or without one to so many `digits`."""
    if not (math.isfinite(value) and (value or error)):
        return f"{value:g}"
    place = _magnitude(error) - 1 if error else _magnitude(value) - digits + 1
    if -9 <= place < 9:
        return f"{round(value, -place) + 0.0:,.{max(-place, 0)}f}"
    return f"{value:.{max(_magnitude(value or 10.0**place) - place, 0)}e}"


def with_error(value: float, error: float | None, sign: str = "+/-") -> str:
    if error and error < 1e-13 * abs(value):  # It is the arithmetic's own rounding.
        error = None
    return f"{rounded(value, error)} {sign} {rounded(error, error)}" if error else rounded(value)


def _magnitude(value: float) -> int:
    return math.floor(math.log10(abs(value)))

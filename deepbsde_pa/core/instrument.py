"""Bounded numbers that a principal may choose."""

from __future__ import annotations

from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, model_validator

from deepbsde_pa.core.validated import NonNegative, Validated

MAX_ENTRIES = 200


def _nested(values: Any) -> Any:
    return tuple(map(_nested, values)) if isinstance(values, list) else values


def _numbers(given: Any) -> Any:
    """A float, or tuples of them in the shape of an array."""
    try:
        values: Any = np.asarray(given)
        values = None if values.dtype.kind == "b" else values.astype(float)
    except (TypeError, ValueError):
        values = None
    if values is None or not (0 < values.size <= MAX_ENTRIES and np.isfinite(values).all()):
        wanted = f"a finite number, or a list of up to {MAX_ENTRIES}"
        raise ValueError(f"must be {wanted} (got {given!r:.60})")
    return _nested(values.tolist())


Numbers = Annotated[Any, BeforeValidator(_numbers)]


class Instrument(Validated):
    """A parameter of a game, such as a tax, a bonus rate or the place of a knot.

    Attributes:
        value: What `solve` uses, and where `optimize` starts: a number, or a list of any shape.
        low: The least that the principal may choose: one number, or one for each entry.
        high: The most. Where it equals `low`, the instrument is fixed.
        times: Makes it a schedule, with an entry of `value` for each of these times. Straight
            lines join them, and it is flat before the first and after the last. A single number
            stands for all the times.
    """

    value: Numbers
    low: Numbers
    high: Numbers
    times: tuple[NonNegative, ...] | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (times := self.times) is not None:
            if not times or np.any(np.diff(times) <= 0):
                raise ValueError("times: must increase")
            if np.ndim(self.value) and len(self.value) != len(times):
                raise ValueError(f"value has {len(self.value)} entries but times has {len(times)}")
        try:
            value, low, high = self.arrays()
        except ValueError:
            raise ValueError("low and high must each be a number, or have value's shape") from None
        if (wrong := (value < low) | (value > high)).any():
            got = ", ".join(f"{entries[wrong][0]:g}" for entries in (low, value, high))
            raise ValueError(f"needs low <= value <= high (got {got})")
        return self

    def arrays(self) -> list[np.ndarray]:
        """`value`, `low` and `high`, in one shape."""
        shape = np.shape(self.value) or ((len(self.times),) if self.times else ())
        return [np.broadcast_to(entries, shape) for entries in (self.value, self.low, self.high)]

    @property
    def entries(self) -> Any:
        """`value` as results give it: a float, or a list."""
        return self.arrays()[0].tolist()

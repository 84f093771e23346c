"""What an agent may choose: the controls' names and bounds, and which of them is traded."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from deepbsde_pa.core.boundary import interval
from deepbsde_pa.core.errors import InputError


@dataclass(frozen=True)
class Controls:
    names: tuple[str, ...]
    low: np.ndarray
    """[control_dim, 1, 1]; −∞ where there is no bound."""
    high: np.ndarray
    traded: int | None

    @classmethod
    def of(cls, count: Any, bounds: Any, names: Any, traded: Any) -> Controls:
        """From the arguments of `ControlGame`, checked."""
        for key, given in (("bounds", bounds), ("control_names", names)):
            if given is not None and not isinstance(given, list | tuple | np.ndarray):
                raise InputError(f"{key}: must be a list with one entry for each control")
        pairs = None if bounds is None else [interval("bounds", pair) for pair in bounds]
        if count is None:
            count = len(names if names is not None else pairs if pairs is not None else [0])
        if not isinstance(count, Integral) or isinstance(count, bool) or count < 1:
            raise InputError(f"control_dim: must be a whole number, 1 or more (got {count!r})")
        size = int(count)
        if names is None:
            names = ["control"] if size == 1 else [f"control_{i + 1}" for i in range(size)]
        if len(names) != size or len({name for name in names if isinstance(name, str)}) != size:
            raise InputError(f"control_names: must be {size} different names")
        if pairs is not None and len(pairs) != size:
            raise InputError(f"bounds: has {len(pairs)} entries, but there are {size} control(s)")
        low, high = np.transpose(pairs or [(-np.inf, np.inf)] * size)[..., None, None]
        return cls(tuple(names), low, high, _traded(traded, [*names], low, high))

    @property
    def bounded(self) -> np.ndarray:
        """[control_dim]"""
        return np.ravel(np.isfinite(self.low) | np.isfinite(self.high))

    def starts(self) -> list[np.ndarray]:
        """Where a minimiser may begin: nearest to zero, or else well inside the bounds."""
        low, high = np.nan_to_num([self.low, self.high], posinf=0, neginf=0)
        closed = np.isfinite(self.low), np.isfinite(self.high)
        sides = [closed[0] & closed[1], closed[1]]
        inside = np.select(sides, [(low + high) / 2, high - 1], low + 1)
        return [np.clip(0, self.low, self.high), inside]


def _traded(traded: Any, names: list[str], low: np.ndarray, high: np.ndarray) -> int | None:
    if traded is None:
        return None
    index = names.index(traded) if isinstance(traded, str) and traded in names else traded
    if not isinstance(index, Integral) or isinstance(index, bool) or index not in range(len(names)):
        raise InputError(f"traded: must be the index or the name of one of {', '.join(names)}")
    if not low[int(index)] < 0 < high[int(index)]:
        raise InputError("traded: its bounds must allow both buying and selling")
    return int(index)

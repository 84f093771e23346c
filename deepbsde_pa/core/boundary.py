"""Where X stops or is held: the exits and the walls of a game."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from deepbsde_pa.core.errors import InputError


class Face(NamedTuple):
    """One side of one component of X."""

    component: int
    level: float
    inward: int
    """1 on the low side, and −1 on the high one."""
    is_exit: bool


@dataclass(frozen=True)
class Boundary:
    faces: tuple[Face, ...] = ()

    @classmethod
    def of(cls, exits: Any, walls: Any, state_dim: int) -> Boundary:
        """From the arguments of `ControlGame`, checked."""
        found = cls((*_faces("exits", exits, state_dim), *_faces("walls", walls, state_dim)))
        sides = {(face.component, face.inward) for face in found.faces}
        if len(sides) < len(found.faces):
            raise InputError("walls: one side of a component cannot have an exit and a wall")
        if not np.all(np.less(*found.limits(state_dim))):
            raise InputError("walls: they and the exits leave no room for X")
        return found

    def __bool__(self) -> bool:
        return bool(self.faces)

    @property
    def has_exits(self) -> bool:
        return any(face.is_exit for face in self.faces)

    @property
    def has_walls(self) -> bool:
        return not all(face.is_exit for face in self.faces)

    def limits(self, state_dim: int) -> np.ndarray:
        """The least and the most that X can be, [2, state_dim, 1, 1]."""
        limits = np.outer([-np.inf, np.inf], np.ones(state_dim))
        for face in self.faces:
            limits[int(face.inward < 0), face.component] = face.level
        return limits[..., None, None]


def interval(key: str, pair: Any) -> tuple[float, float]:
    """One entry of the argument `key`. None leaves a side open, or both."""
    sides = (None, None) if pair is None else pair
    if not (
        isinstance(sides, list | tuple | np.ndarray)
        and len(sides) == 2
        and all(side is None or isinstance(side, Real) for side in sides)
    ):
        wanted = "a list of (low, high) pairs, such as [(0, None)]"
        raise InputError(f"{key}: expected {wanted}, but an entry is {pair!r}")
    low, high = (s * np.inf if v is None else float(v) for v, s in zip(sides, (-1, 1), strict=True))
    if not low < high:
        raise InputError(f"{key}: low must be below high (got {pair!r})")
    return low, high


def _faces(key: str, given: Any, state_dim: int) -> Iterator[Face]:
    if given is None:
        return
    if not isinstance(given, list | tuple | np.ndarray):
        raise InputError(f"{key}: must be a list with a (low, high) pair for each component of X")
    pairs = [interval(key, pair) for pair in given]
    if len(pairs) != state_dim:
        raise InputError(f"{key}: has {len(pairs)} entries, but X has {state_dim} component(s)")
    for component, pair in enumerate(pairs):
        for level, inward in zip(pair, (1, -1), strict=True):
            if np.isfinite(level):
                yield Face(component, level, inward, key == "exits")

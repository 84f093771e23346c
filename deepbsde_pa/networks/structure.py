"""What a problem's coefficients depend on, read from their graph."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import tensorflow as tf

from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.problem import FBSDE, Tensor, dims_of
from deepbsde_pa.core.time_grid import TimeGrid
from deepbsde_pa.networks.coefficients import Coefficients
from deepbsde_pa.networks.penalty import Penalty

_PATHS = 64  # Any number would do, but an error about shapes shows it.
_ARGUMENTS = ("t", "dt", "x", "y", "z", "dw", "law_x", "law_y")


@dataclass(frozen=True)
class Structure:
    reads: dict[str, set[str]]
    """For `drift`, `diffusion`, `driver` and `target`, the members of `State` that it reads."""
    uneven_steps: bool
    """False if the problem hands `s.dt` to NumPy or to an `if`, and so needs a plain number."""

    @classmethod
    def of(cls, problem: FBSDE, dtype: str) -> Structure:
        grid = problem.time_grid(2)
        try:
            found = cls(_reads(problem, grid.graded(), dtype), True)
        except InputError:
            found = cls(_reads(problem, grid, dtype), False)
        if problem.decoupled and found.forward & {"y", "z", "law_y"}:
            name = type(problem).__name__
            raise InputError(f"{name}.decoupled is true, but its drift or diffusion uses Y or Z")
        return found

    @property
    def forward(self) -> set[str]:
        """What the equation of X reads."""
        return self.reads["drift"] | self.reads["diffusion"]

    @property
    def reads_z(self) -> bool:
        return any("z" in names for names in self.reads.values())

    @property
    def mean_field(self) -> bool:
        return any(names & {"law_x", "law_y"} for names in self.reads.values())


def _reads(problem: FBSDE, grid: TimeGrid, dtype: str) -> dict[str, set[str]]:
    f = Coefficients(problem, grid, dtype)
    dx, dy, dw = dims_of(problem)
    shapes = [(*d, len(problem.shares), _PATHS) for d in ([dx], [dy], [dy, dw], [dw], [dx], [dy])]
    specs = [tf.TensorSpec(shape, dtype) for shape in [(), (), *shapes]]
    found: dict[str, set[str]] = {}

    def inspect(period: int, *arguments: Tensor) -> None:
        t, dt, x, y, z, noise, *crowd = arguments
        s = f.state(t, x, y, z, period, Penalty.of(None, dtype), crowd, dt)
        f.record(s), f.costs(s, "terminal")  # They too must take the step as it comes.
        ending = [f.target(s, tf.zeros(y.shape, dtype)), f.x_after(s)]
        values = {"drift": [f.drift(s)], "diffusion": [f.diffusion(s, noise)]}
        for name, outputs in (values | {"driver": [f.driver(s)], "target": ending}).items():
            sources = _ancestors(outputs)
            pairs = zip(_ARGUMENTS, arguments, strict=True)
            found.setdefault(name, set()).update(key for key, v in pairs if v.op in sources)

    for period in grid.periods:
        tf.function(partial(inspect, period), autograph=False).get_concrete_function(*specs)
    if problem.cooperative:  # A planner makes its laws from X itself.
        found["driver"].add("law_x")
    return found


def _ancestors(outputs: list[Tensor]) -> set[Any]:
    """The operations whose values reach these tensors."""
    seen, waiting = set[Any](), [output.op for output in outputs]
    while waiting:
        if (op := waiting.pop()) not in seen and op.type not in ("Shape", "ZerosLike", "OnesLike"):
            seen.add(op)
            waiting += [tensor.op for tensor in op.inputs]
    return seen

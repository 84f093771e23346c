"""Under a common noise, a problem's methods see one scenario at a time.

The engine keeps all scenarios side by side on the paths' axis, so that its nets and its rollout
are the same with and without a common noise. `tf.vectorized_map` traces a method for one scenario,
in the usual shapes and with that scenario's laws, and runs it on all at once.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any, Literal

import tensorflow as tf

from deepbsde_pa.core.problem import FBSDE, State, Tensor
from deepbsde_pa.core.time_grid import TimeGrid
from deepbsde_pa.networks.coefficients import Coefficients

_BY_PATH = "x", "y", "z", "z_common", "value", "z_value", "held"
_SHARED = "t", "dt", "cell", "contract", "instruments", "constants"


def coefficients(problem: FBSDE, grid: TimeGrid, dtype: str, scenarios: int) -> Coefficients:
    if scenarios == 1:
        return Coefficients(problem, grid, dtype)
    return ScenarioCoefficients(problem, grid, dtype, scenarios)


class ScenarioCoefficients(Coefficients):
    """Its states span all scenarios, and a price has an entry for each."""

    def __init__(self, problem: FBSDE, grid: TimeGrid, dtype: str, scenarios: int) -> None:
        self.scenarios, self._one = scenarios, Coefficients(problem, grid, dtype)
        super().__init__(problem, grid, dtype)

    @property
    def one(self) -> Coefficients:
        return self._one

    def record(self, s: State) -> dict[str, Any]:
        return self.each(self.one.record, s)

    def costs(self, s: State, kind: Literal["running", "terminal"]) -> dict[str, Tensor]:
        return self.each(partial(self.one.costs, kind=kind), s)

    def drift(self, s: State) -> Tensor:
        return self.each(self.one.drift, s)

    def diffusion(self, s: State, dw: Tensor) -> Tensor:
        return self.each(self.one.diffusion, s, dw)

    def driver(self, s: State) -> Tensor:
        return self.each(self.one.driver, s)

    def x_after(self, s: State) -> Tensor:
        return s.x if self.is_last(s.period) else self.each(self.one.x_after, s)

    def target(self, s: State, y_after: Tensor) -> Tensor:
        return self.each(self.one.target, s, y_after)

    def carried(self, s: State, y_after: Tensor, change: Tensor) -> Tensor:
        return self.each(self.one.carried, s, y_after, change)

    def net_final_cost(self, s: State) -> Tensor:
        return self.each(self.one.net_final_cost, s)

    def controls(self, s: State) -> dict[str, Tensor]:
        return self.each(self.one.controls, s)

    def price(self, s: State) -> list[Tensor]:
        return self.each(self.one.price, s)

    def each(self, function: Callable[..., Any], s: State, *more: Tensor) -> Any:
        return self._each(function, self.problem.in_all_scenarios(s, self._each), *more)

    def _each(self, function: Callable[..., Any], s: State, *more: Tensor) -> Any:
        names = [name for name in _BY_PATH if getattr(s, name) is not None]
        present = [] if s.law_x.present is None else [s.law_x.present]
        fields = [
            *(getattr(s, name) for name in names),
            s.law_x.particles,
            s.law_y.particles,
            *present,
            *more,
        ]
        distinct = {id(field): field for field in fields}  # Agents who are the crowd stay so.
        found: list[Any] = []
        # The gradient reruns `function`. In a branch, it can read only that branch's tensors.
        shared = {name: getattr(s, name) for name in _SHARED}
        s = replace(s, **tf.nest.map_structure(_copied, shared))

        def in_one(parts: list[Tensor]) -> list[Tensor]:
            own = dict(zip(distinct, parts, strict=True))
            values = (own[id(field)] for field in fields)
            changes = {name: next(values) for name in names}
            x, y, *weights = islice(values, 2 + len(present))
            changes |= {"law_x": self.law(x, *weights), "law_y": self.law(y, *weights)}
            found.append(function(replace(s, memo={}, **changes), *values))
            return tf.nest.flatten(found[-1])

        values = _differentiable_map(in_one, [*map(self._apart, distinct.values())])
        return tf.nest.pack_sequence_as(found[-1], [*map(_joined, values)])

    def _apart(self, field: Tensor) -> Tensor:
        """[..., N] → [scenarios, ..., N / scenarios]"""
        *axes, _ = field.shape
        runs = tf.reshape(field, (*axes, self.scenarios, -1))
        return tf.transpose(runs, (len(axes), *range(len(axes)), len(axes) + 1))


def _copied(value: Any) -> Any:
    return tf.identity(value) if tf.is_tensor(value) else value


def _mapped(function: Callable[..., list[Any]], *stacks: list[Tensor]) -> list[Any]:
    """`function` on each row of the stacks. It may return nothing, or `None` in places."""
    absent: list[bool] = []

    def present(rows: Any) -> list[Tensor]:
        values = function(*rows)
        absent[:] = [value is None for value in values]
        return [rows[0][0], *(value for value in values if value is not None)]

    values = iter(tf.vectorized_map(present, stacks, warn=False)[1:])
    return [None if missing else next(values) for missing in absent]


def _differentiable_map(function: Callable[..., list[Any]], stacks: list[Tensor]) -> list[Tensor]:
    """`_mapped`, whose gradient is a map too.

    TensorFlow's own gradient of a map makes XLA compile anew for every value of the arguments.
    """

    def back(rows: list[Tensor], adjoints: list[Tensor]) -> list[Tensor | None]:
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(rows)
            values = function(rows)
        return tape.gradient(values, rows, adjoints)

    @tf.custom_gradient
    def run(*given: Tensor) -> tuple[list[Tensor], Callable[..., Any]]:
        def gradient(_: Tensor, *adjoints: Tensor, variables: Any = None) -> Any:
            found = _mapped(back, [*given], [*adjoints])
            return (found, [None] * len(variables)) if variables else found

        return [tf.constant(0.0), *_mapped(function, [*given])], gradient  # Never empty.

    return tf.nest.flatten(run(*stacks))[1:]


def _joined(values: Tensor) -> Tensor:
    """The inverse of `_apart`. One number for each scenario stays as it is."""
    if values.shape.rank == 1:
        return values
    scenarios, *axes, particles = values.shape
    runs = tf.transpose(values, (*range(1, len(axes) + 1), 0, len(axes) + 1))
    return tf.reshape(runs, (*axes, scenarios * particles))

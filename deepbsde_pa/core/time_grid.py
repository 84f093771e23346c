"""The time grid: even inside each period, or graded towards its end."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

_BEND = 1 / 3


@dataclass(frozen=True)
class TimeGrid:
    """M steps in all, and M + periods nodes: a deadline has a node on each side of its jump."""

    ends: tuple[float, ...]
    steps: tuple[int, ...]
    nodes: tuple[float, ...] = ()
    """The times of all nodes, unless they are even."""

    def graded(self) -> TimeGrid:
        """As many steps, which shorten towards each period's end, where a kink is sharpest.

        With s falling evenly from 1 to 0, the time left goes like s³ at the end. The first step
        is only half as long again as an even one.
        """
        nodes: list[float] = []
        for period, (end, steps) in enumerate(zip(self.ends, self.steps, strict=True)):
            s = np.linspace(1, 0, steps + 1)[1:]
            left = self.length(period) * s * (s * (1 + _BEND) / (s + _BEND)) ** 2
            nodes += [self.start(period), *(end - left).tolist()]
        return replace(self, nodes=tuple(nodes))

    @property
    def periods(self) -> range:
        return range(len(self.ends))

    def start(self, period: int) -> float:
        return self.ends[period - 1] if period else 0.0

    def length(self, period: int) -> float:
        return self.ends[period] - self.start(period)

    def dt(self, period: int) -> float:
        """The mean step of a period."""
        return self.length(period) / self.steps[period]

    def widths(self, period: int) -> np.ndarray:
        """Each step of a period, [steps]."""
        if self.nodes:
            return np.diff(self.period_times(period))
        return np.full(self.steps[period], self.dt(period))

    def period_times(self, period: int) -> np.ndarray:
        """A period's nodes, both ends included, [steps + 1]."""
        if self.nodes:
            return np.array(self.nodes[self.node_slice(period)])
        return np.linspace(self.start(period), self.ends[period], self.steps[period] + 1)

    def times(self) -> np.ndarray:
        """All nodes, [nodes]."""
        return np.concatenate([self.period_times(p) for p in self.periods])

    def step_slice(self, period: int) -> slice:
        """Where a period lies in an array over all steps."""
        first = sum(self.steps[:period])
        return slice(first, first + self.steps[period])

    def node_slice(self, period: int) -> slice:
        """Where a period lies in an array over all nodes."""
        steps = self.step_slice(period)
        return slice(steps.start + period, steps.stop + period + 1)

    def last_nodes(self) -> list[int]:
        """The node just before each deadline, and the last of all."""
        return [self.node_slice(p).stop - 1 for p in self.periods]

    def last_steps(self) -> np.ndarray:
        """The last step of each period, [periods]."""
        return np.cumsum(self.steps) - 1

    def step_periods(self) -> np.ndarray:
        """The period of each step, [M]."""
        return np.repeat(self.periods, self.steps).astype(np.int32)

    def step_deadlines(self) -> np.ndarray:
        """The period that each step ends, or else the last period, [M]."""
        found = np.full(sum(self.steps), self.periods[-1], np.int32)
        found[self.last_steps()] = self.periods
        return found

    def step_nodes(self) -> np.ndarray:
        """The node at which each step starts, [M]."""
        return np.arange(sum(self.steps)) + self.step_periods()

    def step_widths(self) -> np.ndarray:
        """[M]"""
        return np.concatenate([self.widths(p) for p in self.periods])

    def averages(self, values: np.ndarray) -> np.ndarray:
        """Each period's time average of values at the nodes: [nodes] → [periods]."""
        weighted = self.trapezoid() * values
        return np.array([weighted[self.node_slice(p)].sum() / self.length(p) for p in self.periods])

    def trapezoid(self) -> np.ndarray:
        """Weights that integrate values at the nodes by the trapezoidal rule, [nodes]."""
        return np.concatenate([np.convolve(self.widths(p), [0.5, 0.5]) for p in self.periods])

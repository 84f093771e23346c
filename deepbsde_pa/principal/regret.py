"""How sure a search is: what the best nearby choice would still gain, and where it may lie."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from deepbsde_pa.core.contract import instruments_of
from deepbsde_pa.core.errors import DivergenceError, InputError
from deepbsde_pa.core.result import Convergence, Result
from deepbsde_pa.principal.choices import Choices
from deepbsde_pa.principal.local_loss import LocalLoss

_SURE = 0.9  # The share of the draws whose gain the regret covers.
_LEAST = 0.1  # Of the accuracy: claimed in any case, for what warm starts and coarse steps hide.
_SMALL_STEP = 0.1  # Of a choice's size.


class Regret:
    """Judges the choice at the centre of `local`.

    Args:
        choices: What the principal may choose.
        local: The loss near the choice.
        loss: The loss of the choice.
        loss_at: The loss of any choice, always on the same random numbers.
        accuracy: The share of what the choices gain in all that may be left to gain.
    """

    def __init__(
        self,
        choices: Choices,
        local: LocalLoss,
        loss: float,
        loss_at: Callable[[np.ndarray], float],
        accuracy: float,
    ) -> None:
        self.choices, self.local, self.accuracy, self._loss_at = choices, local, accuracy, loss_at
        self.choice, self.loss = local.centre.copy(), loss
        # Where it is best to do nothing, the choices gain nothing, and a small step has to do.
        step = _SMALL_STEP * np.linalg.norm(local.slope)
        step += _SMALL_STEP**2 * np.linalg.norm(local.curvature, 2)
        self.nothing = np.clip(0, choices.low, choices.high)
        """The choices that are nearest to zero."""
        twice = np.clip(2 * self.choice - self.nothing, choices.low, choices.high)
        rises = [self._rise(far) or 0.0 for far in (self.nothing, twice)]
        self.gain = max(rises[0], float(step))
        """What the choices gain in all, over `nothing`."""
        self.rival, self.rival_gain = (self.nothing, twice)[np.argmin(rises)], max(-min(rises), 0.0)
        """The better of no choices and twice these, and what it gains. This test trusts no slope:
        where penalties are steep, a search can come to rest far from the minimum."""
        self.idle: list[str] = []
        """The choices that the loss does not depend on."""
        self._is_idle = np.zeros(len(self.choice), bool)

    def estimate(self, bias: float = 0.0) -> float:
        """If the search's losses are off by `bias`, so may their change be over what is nearby.

        That holds in any direction, and above all on the way from `nothing`, an easy problem.
        """
        local, (draws, n) = self.local, self.local.noise.shape
        way = local.root @ (local.centre - self.nothing)
        directions = np.vstack([np.eye(n) / n**0.5, way / max(way @ way, 1)])
        tilts = bias * np.random.default_rng(0).standard_normal((draws, n + 1)) @ directions
        low, high = self._bounds()
        gains = [
            local.best(local.slope + e, local.cautious, low, high)[1] for e in local.noise + tilts
        ]
        gained = max(float(np.quantile(gains, _SURE)), self.rival_gain)
        return gained + _LEAST * self.accuracy * self.gain

    def meets_accuracy(self, regret: float) -> bool:
        return regret <= self.accuracy * self.gain and not self._is_idle.all()

    def better_choice(self) -> np.ndarray:
        """Where the loss is expected to be least."""
        return self.local.best(self.local.slope, 2 * self.local.cautious, *self._bounds())[0]

    def find_idle_choices(self) -> None:
        """Tries far values of those that hardly move the loss. Idle ones go back to their start."""
        local, choices, least = self.local, self.choices, _LEAST * self.accuracy * self.gain
        axes = local.root / np.linalg.norm(local.root, axis=0)  # A unit step in each choice.
        effects = np.abs(local.slope @ axes) + np.abs(np.sum(axes * (local.curvature @ axes), 0))
        in_doubt = effects <= 10 * (np.std(local.noise @ axes, axis=0) + least)
        large = 2 * np.maximum(np.maximum(choices.start, self.choice), choices.unit)
        far = choices.low, np.where(np.isinf(choices.high), large, choices.high), choices.start
        for name, places in choices.parts().items():
            moves = np.isin(np.arange(len(axes)), places)
            rises = (self._rise(np.where(moves, values, self.choice)) for values in far)
            if in_doubt[moves].all() and all(r is not None and abs(r) <= least for r in rises):
                self.idle.append(name)
                self._is_idle |= moves
                self.choice[moves] = choices.start[moves]

    def ranges(self, regret: float) -> np.ndarray:
        """[n, 2]: the values at which the loss may be within `regret` of the least."""
        local, choices, best = self.local, self.choices, self.better_choice()
        slope, tiny = local.slope @ local.root, regret + 1e-300
        held = ((best <= choices.low) & (slope > 0)) | ((best >= choices.high) & (slope < 0))
        # The last term keeps them nearby. A choice that is held at a bound costs at first order.
        bowl = local.root.T @ (local.cautious / tiny + np.eye(len(best))) @ local.root
        bowl += np.diag(np.where(held, np.minimum(np.abs(slope) / tiny, 1e100), 0) ** 2)
        widths = np.sqrt(np.linalg.inv(bowl).diagonal())
        # A bounded choice that only nearness confines may be anywhere.
        loose = widths**2 > np.linalg.inv(local.root.T @ local.root).diagonal() / 2
        widths = np.where((loose | self._is_idle) & np.isfinite(choices.high), np.inf, widths)
        ends = np.minimum(best, self.choice) - widths, np.maximum(best, self.choice) + widths
        return np.clip(ends, choices.low, choices.high).T

    def judged(self, result: Result, ending: Convergence) -> tuple[Result, Convergence]:
        """The full solve at `choice` with the search's errors, and the status of the search.

        The message of `ending` says why the search stopped.
        """
        assert result.score
        if len(slacks := np.array(result.score.slacks)) == len(self.local.slacks):
            self.local = replace(self.local, slacks=slacks)  # The full solve knows them better.
        regret, choices = self.estimate(abs(result.score.loss - self.loss)), self.choices
        errors = {"regret": regret, "gain": self.gain, **self._by_name(self.ranges(regret))}
        warnings = [
            f"the loss does not depend on {name}, so it stays at its start" for name in self.idle
        ]
        result = replace(
            result,
            errors={**(result.errors or {}), **errors},
            warnings=(*result.warnings, *warnings),
        )
        if self.meets_accuracy(regret):
            found = f"nearby ones may add {regret / self.gain:.2%} to what the {choices.noun} gain"
            return result, replace(ending, status="converged", message=f"{ending.message}; {found}")
        if self._is_idle.all():
            found = (
                f"the loss does not depend on the {choices.noun}, so there is no minimum to find"
            )
        elif regret >= self.gain:
            found = f"{ending.message}, but the loss's noise hides whatever the {choices.noun} gain"
        else:
            found = (
                f"{ending.message}, but nearby ones may still gain {regret / self.gain:.2%} of "
                f"what the {choices.noun} gain in all, which is above accuracy = {self.accuracy:g}"
            )
        return result, replace(ending, status="not_converged", message=found)

    def _bounds(self) -> list[np.ndarray]:
        """Those of the choices. An idle one is held."""
        bounds = self.choices.low, self.choices.high
        return [np.where(self._is_idle, self.local.centre, bound) for bound in bounds]

    def _rise(self, choice: np.ndarray) -> float | None:
        """Of the loss, from the centre. None if the game cannot be solved there."""
        with suppress(DivergenceError, InputError):
            return self._loss_at(choice) - self.loss
        return None

    def _by_name(self, ranges: np.ndarray) -> dict[str, Any]:
        """As [low, high] in the place of each number of a result."""
        choices, (low, high) = self.choices, map(self.choices.terms, ranges.T)
        found: dict[str, Any] = {"weights": ranges[: choices.weights].tolist()}
        if choices.knots:
            found["knots"] = [
                np.transpose([a.knots, b.knots]).tolist() for a, b in zip(low, high, strict=True)
            ]
        found["instruments"] = {
            name: np.stack([least, instruments_of(high)[name]], axis=-1).tolist()
            for name, least in instruments_of(low).items()
        }
        return found

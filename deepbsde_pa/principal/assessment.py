"""What is known of the choice at which a search has stopped: its gain, regret and ranges."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from deepbsde_pa.core.clock import OutOfTimeError, running_clock
from deepbsde_pa.core.contract import instruments_of
from deepbsde_pa.core.errors import DivergenceError, InputError
from deepbsde_pa.core.progress import Progress
from deepbsde_pa.core.result import Cause, Convergence
from deepbsde_pa.principal.inner import LONG, InnerSolves, Key
from deepbsde_pa.principal.local_loss import LocalLoss, Samples
from deepbsde_pa.principal.neighbourhood import NARROW
from deepbsde_pa.result import Result

_REPEATS = 3
_FACTORS = 0.75, 2.0  # On the answer, for choices that are tried with longer training.
_NEGLIGIBLE = 0.1  # Of the accuracy. A regret has this added, for what coarse solves hide.

Training = Callable[[np.ndarray], object]


class Rise(NamedTuple):
    """Of the loss, from the choice that is assessed to another."""

    choice: np.ndarray
    value: float
    error: float

    def measured(self, bias: float = 0.0) -> float:
        """The value, or 0 if noise and a `bias` of the losses could explain it."""
        return self.value if abs(self.value) > self.error + bias else 0.0


class Assessment:
    """Fits the local model to fresh samples and the `earlier` ones, and tries far choices.

    Only differences of the loss enter, so a constant in it changes nothing.
    """

    def __init__(
        self, inner: InnerSolves, choice: np.ndarray, key: Key, earlier: Sequence[Samples] = ()
    ) -> None:
        self.inner, self.choices, self.choice, self._key = inner, inner.choices, choice, key
        self.accuracy, choices, rng = inner.solver.settings.accuracy, inner.choices, inner.rng(key)
        inner.move_to(choice, (*key, 0))
        near = inner.neighbourhood(choice, (*key, 0))
        count = None if earlier else 6 * len(choice) + 8
        self.samples = inner.compare(near.sample(rng, NARROW, count), (*key, 1))
        self.local = LocalLoss.fit(near, [*earlier, self.samples], rng)
        self._losses = self._repeated_losses(choice)
        self.worst_sample = self._rise(self.samples.choices[np.argmax(self.samples.losses)])
        # A short training overstates the loss far away, and would show a gain where there is none.
        self.nothing = self._rise(choices.nothing, inner.fit)
        self.start = self._rise(choices.start, inner.fit)
        # Short trainings understate how agents respond, so a search can come to rest on either
        # side of the minimum, and under a steep penalty far below it.
        self.scaled = [
            self._rise(
                np.clip(
                    choice + (factor - 1) * (choice - choices.nothing), choices.low, choices.high
                ),
                lambda other: inner.pieces(other, (*key, 0), LONG),
            )
            for factor in _FACTORS
        ]
        self.idle = self._idle_choices()

    def stake(self, bias: float = 0.0) -> float:
        """What a regret is relative to: the gain, or if that is less, what a small step costs."""
        return max(self.nothing.measured(bias), self.worst_sample.measured(), 0.0)

    def better_choice(self, radius: float) -> np.ndarray | None:
        """One to go on from, if it is expected to gain half of what `accuracy` allows."""
        step = self.local.best(radius)
        found = [(-rise.value, rise.choice) for rise in self.scaled]
        found.append((-self.nothing.measured(), self.nothing.choice))
        gain, choice = max([*found, (step.gain, step.choice)], key=lambda pair: pair[0])
        return choice if gain > self.accuracy * self.stake() / 2 > 0 else None

    def conclude(self, stop: str, progress: Progress) -> tuple[Result, Convergence]:
        """Solves in full, and judges the search. `stop` says why it stopped.

        A choice that has not converged must beat the start in a second full solve, since coarse
        solves may be more biased there than here.
        """
        choices, noun = self.choices, self.choices.noun
        result = self.inner.solve(self.choice, progress)
        assert result.score
        bias = abs(result.score.loss - self._losses.mean())
        self.local, stake = (
            replace(self.local, slacks=np.array(result.score.slacks)),
            self.stake(bias),
        )
        slope_bias, allowed = bias, self.accuracy * stake
        if 0 < allowed < self._regret(bias, stake) and not self.inner.solver.exact:
            with suppress(DivergenceError, InputError, OutOfTimeError):
                slope_bias = min(bias, self._look_again())
        regret = self._regret(slope_bias, stake)
        converged = stake > 0 and regret <= allowed
        if len(self.idle) == len(choices.parts()):
            message = f"the loss does not depend on the {noun}, so there is no minimum to find"
        elif converged:
            message = f"{stop}; nearby ones may add {regret / stake:.2%} to what the {noun} gain"
        elif regret >= stake:
            message = f"{stop}, but the loss's noise hides whatever the {noun} gain"
        else:
            message = (
                f"{stop}, but nearby ones may still gain {regret / stake:.2%} of what the {noun} "
                f"gain in all, which is above accuracy = {self.accuracy:g}"
            )
        doubt = not converged or self.start.measured() < 0
        if doubt and np.any(self.choice != choices.start) and not running_clock().is_up:
            self.inner.count += 1
            other = self.inner.solve(choices.start, progress)
            if other.score and other.score.loss <= result.score.loss:
                result, self.choice, converged = other, choices.start, False
                message = f"the search found no {noun} that beat its start, so it returns that"
        errors = {"regret": regret, "gain": max(self.nothing.measured(bias), 0.0)}
        idle = [f"the loss does not depend on {x}, so it stays at its start" for x in self.idle]
        result = replace(
            result,
            errors={**(result.errors or {}), **errors, **self._ranges(regret)},
            warnings=(*result.warnings, *idle),
        )
        return result, Convergence.of({Cause.INACCURATE: None if converged else message}, message)

    def _repeated_losses(self, choice: np.ndarray, train: Training | None = None) -> np.ndarray:
        """[repeats], each after some more training. The nets may `train` for the choice first."""
        inner = self.inner
        with inner.trial():
            if train:
                train(choice)
            keys = [(*self._key, 2, k) for k in range(1 if inner.solver.exact else _REPEATS)]
            return np.array([inner.pieces(choice, key).max() for key in keys])

    def _rise(self, other: np.ndarray, train: Training | None = None) -> Rise:
        """Its error shows both in noise and in a drift of nets that are still learning."""
        if np.array_equal(other, self.choice):
            return Rise(other, 0.0, 0.0)
        try:
            rises = self._repeated_losses(other, train) - self._losses
        except (DivergenceError, InputError):  # The game need not have a solution there.
            return Rise(other, 0.0, np.inf)
        return Rise(other, float(rises.mean()), 2 * float(np.ptp(rises)))

    def _idle_choices(self) -> list[str]:
        """Those that change nothing even at far values. They go back to their start."""
        local, choices, idle = self.local, self.choices, []
        least = _NEGLIGIBLE * self.accuracy * self.stake()
        axes = local.near.root / np.linalg.norm(local.near.root, axis=0)  # A unit step in each.
        effects = np.abs(local.slopes @ axes).min(0) + np.sum(axes * (local.curvature @ axes), 0)
        in_doubt = effects <= 10 * (np.std(local.errors @ axes, axis=0) + least)
        far = self._large(), choices.low, choices.start

        def changes_nothing(choice: np.ndarray) -> bool:
            try:
                loss = self.inner.compare(choice[None], (*self._key, 1)).losses[0]
            except (DivergenceError, InputError):
                return False
            return abs(loss - self.samples.losses[0]) <= least

        for name, places in choices.parts().items():
            own = np.isin(np.arange(len(axes)), places)
            others = (np.where(own, values, self.choice) for values in far)
            if in_doubt[own].all() and all(map(changes_nothing, others)):
                idle.append(name)
                self.choice, near = np.where(own, choices.start, self.choice), self.local.near
                low, high = np.where(own, near.centre, [near.low, near.high])
                self.local = replace(local, near=replace(near, low=low, high=high))
        return idle

    def _large(self) -> np.ndarray:
        """The upper bounds, and for a weight, which has none, a large value: [n]."""
        choices = self.choices
        large = 2 * np.maximum(np.maximum(choices.start, self.choice), choices.unit)
        return np.where(np.isinf(choices.high), large, choices.high)

    def _regret(self, bias: float, stake: float) -> float:
        """If the search's losses are off by a `bias`, so may their change be over what is nearby.

        That holds in any direction, and above all on the way from doing nothing, which is an easy
        problem.
        """
        local, (draws, n) = self.local, self.local.errors.shape
        way = local.near.coordinates(self.choices.nothing)
        directions = np.vstack([np.eye(n) / n**0.5, way / max(way @ way, 1)])
        errors = bias * self.inner.rng((*self._key, 3)).standard_normal((draws, n + 1)) @ directions
        far = [-rise.measured() for rise in (self.nothing, self.start)]
        far += [-rise.value for rise in self.scaled]  # Even if noise could explain that gain.
        nearby = replace(local, errors=local.errors + errors).regret()
        return max(nearby, *far) + _NEGLIGIBLE * self.accuracy * stake

    def _look_again(self) -> float:
        """Fits the model anew on the full solve's grid, to wider samples, which show more.

        Returns what is left of the slopes' bias: half of their change from the coarser grid.
        """
        old, rng = self.local, self.inner.rng((*self._key, 4))
        self.inner.pieces(self.choice, (*self._key, 0), LONG)
        choices = old.near.sample(rng, 2 * NARROW, 2 * len(self.samples.choices))
        new = LocalLoss.fit(old.near, [self.inner.compare(choices, (*self._key, 1))], rng)
        self.local = replace(new, slacks=old.slacks)
        return float(np.linalg.norm(old.best(1.0).multipliers @ (new.slopes - old.slopes))) / 2

    def _ranges(self, regret: float) -> dict[str, Any]:
        """As [low, high] in the place of each number of a result."""
        choices, (least, most) = self.choices, self.local.ranges(regret)
        ends = np.array([np.minimum(least, self.choice), np.maximum(most, self.choice)])
        for place in (place for name in self.idle for place in choices.parts()[name]):
            ends[:, place] = choices.low[place], self._large()[place]
        low, high = map(choices.terms, ends)
        found: dict[str, Any] = {"weights": ends.T[: choices.weights].tolist()}
        if choices.knots:
            found["knots"] = [
                np.transpose([a.knots, b.knots]).tolist() for a, b in zip(low, high, strict=True)
            ]
        found["instruments"] = {
            name: np.stack([value, instruments_of(high)[name]], axis=-1).tolist()
            for name, value in instruments_of(low).items()
        }
        return found

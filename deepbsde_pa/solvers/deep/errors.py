"""The error estimate: double one size, and take the change in each figure as that size's error.

Repeating a round on other random numbers shows the error of training. Doubling the time steps
shows theirs, and doubling the particles in a law shows their bias. While the sum is too large, the
size with the largest part is doubled again.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from deepbsde_pa.core.errors import DivergenceError, InputError
from deepbsde_pa.core.problem import boundary_of
from deepbsde_pa.networks.feedback_nets import MANY
from deepbsde_pa.solvers.deep.resolution import Resolution
from deepbsde_pa.solvers.deep.rounds import Rounds
from deepbsde_pa.solvers.deep.trainer import BRISK, COLD, GENTLE
from deepbsde_pa.verification.error_bars import (
    BY_PERIOD,
    STANDARD_ERRORS,
    ErrorBars,
    Figures,
    change,
    largest_share,
    least_training_error,
    left_at_a_boundary,
)
from deepbsde_pa.verification.estimate import Estimate

Part = Literal["free_steps", "training", "particles", "sampling"]

_SETTLING_ROUNDS = 4
_QUIET = 0.4  # Of the accuracy: a change so small that training needs no closer look.
_SAMPLING_SHARE, _MOST_BATCHES = 0.3, 8  # Of the accuracy; and times `evaluation_batches`.
_FAR, _STILL_MOVING = 0.1, 0.02  # Changes after which the next round is cold, or brisk.
_STILL_LEARNING = 0.95  # A round that leaves less of the loss.
_MEMORY = 0.25  # A part falls to no less than this share at once: a small change may be luck.
_BY_VALUE = 2.5  # On the least error of Y₀, which a regression on the noise then gives.


def part_to_refine(
    errors: Mapping[str, np.ndarray], accuracy: float, left: int, may_sample: bool = False
) -> Part | None:
    """The largest part of the worst figure's error; None if `left` doublings are of no use.

    Args:
        errors: The relative errors of all figures, by the fields of `ErrorBars` that count. Of
            `training`, `least` is what the residuals' size leaves, however long it goes on.
        may_sample: Whether there may be more batches, which would halve the error of sampling.
    """
    total = sum(values for name, values in errors.items() if name != "least")
    at = {name: values[np.argmax(total)] for name, values in errors.items()}
    # The change on a finer grid holds training's noise too, which more steps do not lessen.
    parts: dict[Part, float] = {"training": 2 * at["training"] * (at["training"] > at["least"])}
    parts |= {name: at[name] for name in ("free_steps", "particles") if name in at}
    parts["sampling"] = at["sampling"] * may_sample
    hopeless = (
        max(np.max(errors.get(n, 0)) for n in ("training", "particles")) > accuracy * 2**left
        or at["sampling"] > accuracy * (1 + may_sample)
        or at.get("free_steps", 0) <= accuracy < errors["least"].max()
    )
    if np.max(total) <= accuracy or not left or hopeless or not any(parts.values()):
        return None
    return max(parts, key=parts.__getitem__)


class ErrorEstimate:
    """Measures the solution that `rounds` stands at, and solves again to fill in its `bars`."""

    _STATE = "batches", "record", "failure", "length", "effort", "_pace", "_settled", "_refining"

    def __init__(self, rounds: Rounds) -> None:
        self.rounds, self.trainers, self.settings = rounds, rounds.trainers, rounds.settings
        self.bars, self.batches = ErrorBars(), self.settings.evaluation_batches
        self.noise: Figures = {}
        """The latest change that training alone has made."""
        self._by_steps: Figures = {}
        """And the latest from doubling the steps."""
        self.record: list[dict[str, Any]] = []
        """The size and the figures of each solution on the way."""
        self.failure: str | None = None
        self.figures: Figures = {}
        self.length, self.effort = rounds.length, 0
        """The training steps of a round now, and how often training has been refined."""
        self._pace, self._settled, self._refining = BRISK, 0, False

    def dump(self) -> dict[str, Any]:
        """As JSON values."""
        parts = {**vars(self.bars), "noise": self.noise, "by steps": self._by_steps}.items()
        bars = {
            n: {k: np.asarray(v).tolist() for k, v in part.items()} for n, part in parts if part
        }
        return {name: getattr(self, name) for name in self._STATE} | {"bars": bars}

    def load(self, values: Mapping[str, Any], sized_for: float) -> None:
        """Goes on from a `dump` that was made at the accuracy `sized_for`."""
        parts = {n: {k: np.array(v) for k, v in part.items()} for n, part in values["bars"].items()}
        self.noise, self._by_steps = parts.pop("noise", {}), parts.pop("by steps", {})
        self.bars = ErrorBars(**parts)
        vars(self).update({name: values[name] for name in self._STATE})
        self.measure()
        self.record = values["record"]
        if self.settings.accuracy < sized_for:
            self._choose_batches()

    def share(self, *parts: Figures | None) -> tuple[float, str]:
        """The relative error of some parts, by default all that count, and the worst figure."""
        return largest_share(self.scales, *(parts or self._counted().values()))

    def next_part(self, left: int) -> Part | None:
        def relative(part: Figures) -> np.ndarray:
            shares = (part[name] / np.maximum(size, 1e-200) for name, size in self.scales.items())
            return np.concatenate([*map(np.ravel, shares)])

        parts = {**self._counted(), "least": self.least()}.items()
        errors = {name: relative(part) for name, part in parts}
        may_sample = self.batches <= _MOST_BATCHES * self.settings.evaluation_batches
        return part_to_refine(errors, self.settings.accuracy, left, may_sample)

    def settle(self) -> bool:
        """Repeats the round, so that no comparison is of a raw solution. Returns if it is done."""
        rounds, accuracy, loss = self.rounds, self.settings.accuracy, self.rounds.loss
        self._take_noise(self._solve_at(rounds.resolution, self.length))
        moved, settled, self._settled = self.share(self.noise)[0], False, self._settled + 1
        # In many dimensions Z improves for long, and Y₀ with it, by too little in each round.
        if self.trainers.problem.state_dim > MANY and rounds.loss < _STILL_LEARNING * loss:
            self.length *= 2
        else:
            enough = (_QUIET if self._settled < 2 else 2) * accuracy
            settled = moved < enough or self._settled >= _SETTLING_ROUNDS
        if moved > _FAR and self._settled < _SETTLING_ROUNDS - 1 and not settled:
            self._pace = COLD  # The scales are stale too.
        self.length = min(self.length, self.settings.max_steps - rounds.trained - 2 * rounds.length)
        if settled := settled or self.length < max(rounds.length, 1):
            self.length, self._settled = rounds.length, 0
            self._choose_batches()
        return settled

    def compare(self) -> None:
        """Completes the first estimate, with twice the free steps and twice any particles."""
        finer = self.rounds.resolution.with_steps(2, self.trainers.free)
        if self.trainers.has_particles:  # A round in two halves, whose shared noise drops out.
            self.rounds.move_to(finer)
            moved = self._with_more_particles(-(-self.length // 2))
            self._choose_batches()  # Each is now twice as large.
        elif any(self.trainers.free):
            moved = self._solve_at(finer, self.length)
        if any(self.trainers.free):
            self._take_steps(moved)

    def refine(self, part: Part) -> None:
        """Doubles the size behind that part. If that fails, the last solution stands."""
        if part == "sampling":
            self._take_batches(4 * self.batches)
            return
        if not self._refining:  # The noise of a few batches would now pass for a change.
            self._refining = True
            self.measure(self._batches_to_compare())
        now, before = self.rounds.resolution, self.trainers.snapshot()
        try:
            if part == "particles":
                self._with_more_particles(self.length)
            elif part == "free_steps":
                self._take_steps(self._solve_at(now.with_steps(2, self.trainers.free), self.length))
            else:
                moved = self._solve_at(self._more_training(now), self.length)
                self._take_noise(_larger(moved, _times(_MEMORY, self.noise)))
        except (DivergenceError, InputError) as error:
            self.failure = f"refining failed: {error}"
            self.trainers.restore(before)

    def finish(self) -> None:
        """Measures the error of fixed steps on another grid, and the figures on all batches."""
        rounds, fixed = self.rounds, self.trainers.fixed
        if any(fixed):
            here, failure, before = rounds.resolution, rounds.failure, self.trainers.snapshot()
            # At first order, the error is the change from half the steps, or twice that to double.
            factor = 1 if here.with_steps(0.5, fixed) != here else 2
            other = here.with_steps(0.5 if factor == 1 else 2, fixed)
            try:
                moved = self._solve_at(other, rounds.length)
                self.bars.fixed_steps = _times(factor, self._left_by_steps(moved, before={}))
                self.record.insert(-1, self.record.pop())
            except DivergenceError:
                self.failure = "training diverged on half the time steps, so they are too few"
            self.trainers.restore(before)
            rounds.failure = failure
        self.measure(self.batches)
        self._refining = False

    def measure(self, batches: int | None = None) -> None:
        """By default on a part of the batches. The sampling error is that of them all."""
        count = batches or self._batches_to_compare()
        trainer, resolution = self.rounds.trainer, self.rounds.resolution
        self.estimate = Estimate(trainer.problem, trainer.contracts, trainer.fresh_batches(count))
        (self.figures, errors), self.scales = self.estimate.figures(), self.estimate.scales()
        self.bars.sampling = _times(STANDARD_ERRORS * (count / self.batches) ** 0.5, errors)
        self._residuals = trainer.residual_sizes()
        self._take_noise(self.noise)
        if not batches:
            size = {"steps": [*resolution.steps], "paths": resolution.paths}
            size |= {"hidden": [*resolution.hidden], "trained": self.rounds.trained}
            if (scenarios := trainer.noise.scenarios) > 1:
                size["scenarios"] = scenarios
            kept = {n: v.tolist() for n, v in self.figures.items() if not n.startswith(BY_PERIOD)}
            self.record = [*self.record, size | kept]

    def least(self) -> Figures:
        """Residuals hide a bias in Y, and so in a price. The other figures feel that far less."""
        sizes, (relative, in_prices), accuracy = (
            self.figures,
            self._residuals,
            self.settings.accuracy,
        )
        hidden = {name: relative * sizes[name] for name in ("y0", "y_rms")} | {"prices": in_prices}
        found = {
            name: least_training_error(np.abs(size), np.abs(hidden.get(name, 0)), accuracy)
            for name, size in sizes.items()
        }
        return found | {"y0": found["y0"] * (_BY_VALUE if self.trainers.structure.by_value else 1)}

    def _batches_to_compare(self) -> int:
        """All resolutions see much the same paths, so their noise hardly passes for a change."""
        usual = self.settings.evaluation_batches
        return usual if self._refining else int(np.clip(self.batches // 8, 2, usual))

    def _counted(self) -> dict[str, Figures]:
        """The parts that have been measured, but for steps that the user has fixed."""
        return {n: part for n, part in vars(self.bars).items() if part and n != "fixed_steps"}

    def _take_noise(self, noise: Figures) -> None:
        self.noise = noise
        self.bars.training = _larger(noise, self.least()) if noise else None

    def _take_steps(self, moved: Figures) -> None:
        """A comparison shows nothing finer than the noise of training that it was made in."""
        left, self._by_steps = self._left_by_steps(moved, self._by_steps), moved
        memory = 0.5 if boundary_of(self.trainers.problem) else _MEMORY  # First order, at best.
        before = _times(memory, self.bars.free_steps or left)
        self.bars.free_steps = _larger(_larger(left, before), _times(0.5, self.noise))

    def _left_by_steps(self, moved: Figures, before: Figures) -> Figures:
        if not (boundary := boundary_of(self.trainers.problem)):
            return moved
        return left_at_a_boundary(moved, before if boundary.has_exits else {})

    def _more_training(self, now: Resolution) -> Resolution:
        """Twice as long a round, and twice the paths or scenarios with wider nets, take turns."""
        self.effort += 1
        if self.effort % 2 and 2 * self.length <= self.settings.max_steps:
            self.length *= 2
            return now
        if self.trainers.problem.common_noise_dim:
            return now._replace(scenarios=2 * now.scenarios).wider(self.settings.hidden)
        return now.with_paths(2).wider(self.settings.hidden)

    def _choose_batches(self) -> None:
        """Enough for sampling to take a small share of the accuracy."""
        usual, error = self.settings.evaluation_batches, self.share(self.bars.sampling)[0]
        wanted = self.batches / usual * (error / _SAMPLING_SHARE / self.settings.accuracy) ** 2
        self._take_batches(usual * int(np.clip(np.ceil(wanted), 1, _MOST_BATCHES)))

    def _take_batches(self, count: int) -> None:
        self.bars.sampling = _times((self.batches / count) ** 0.5, self.bars.sampling)
        self.batches = count

    def _solve_at(self, resolution: Resolution, count: int) -> Figures:
        """Trains at this resolution, from the present solution. Returns the change."""
        before = self.figures
        self.rounds.move_to(resolution)
        self.rounds.train(count, self._pace)
        self.measure()
        moved = change(before, self.figures)
        self._pace = BRISK if self.share(moved)[0] > _STILL_MOVING else GENTLE
        return moved

    def _with_more_particles(self, count: int) -> Figures:
        """Takes a round, and returns its change. Then takes it again with twice the particles.

        Both see the same scenarios, so most of training's noise drops out of their difference,
        which is the particles' bias. That goes like 1/M. But their noise adds to a price's spread,
        and a small spread may then fall like 1/√M.
        """
        pace, here, start = self._pace, self.rounds.resolution, self.trainers.snapshot()
        trained = self._solve_at(here, count)
        self.trainers.restore(start)
        self._pace = pace
        moved = dict(self._solve_at(here.with_paths(2), count))
        if "price_stds" in moved:
            moved["price_stds"] = moved["price_stds"] / (2**0.5 - 1)
        self.bars.particles = _larger(moved, _times(_MEMORY, self.bars.particles or moved))
        return trained


def _times(factor: float, figures: Figures) -> Figures:
    return {name: factor * value for name, value in figures.items()}


def _larger(one: Figures, other: Figures) -> Figures:
    return {name: np.maximum(value, other[name]) for name, value in one.items()}

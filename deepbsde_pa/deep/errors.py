"""The error estimate: each change from one solution to a finer one is a part of the error.

Doubling the time steps shows their error. Doubling the paths and widening the nets, or training
twice as long, shows that of training. Under a common noise, more paths are more particles in each
scenario, and show their bias, while training gains from more scenarios.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from deepbsde_pa.core.errors import DivergenceError, InputError
from deepbsde_pa.core.settings import USUAL_ACCURACY
from deepbsde_pa.deep.refinement import (
    CLEARLY,
    Refinement,
    Shares,
    fine_resolution,
    full_resolution,
)
from deepbsde_pa.deep.resolution import Resolution
from deepbsde_pa.deep.rounds import Rounds
from deepbsde_pa.deep.trainer import BRISK, COLD, GENTLE
from deepbsde_pa.networks.feedback_nets import MANY
from deepbsde_pa.verification.error_bars import (
    BY_PERIOD,
    STANDARD_ERRORS,
    ErrorBars,
    Figures,
    change,
    largest_share,
)
from deepbsde_pa.verification.estimate import Estimate

_SETTLING_ROUNDS = 4
_QUIET = 0.4  # Of the accuracy: a change so small that training needs no closer look.
_SAMPLING_SHARE, _MOST_BATCHES = 0.2, 8  # Of the accuracy; and times `evaluation_batches`.
_FAR, _STILL_MOVING = 0.1, 0.02  # Changes after which the next round is cold, or brisk.
_STILL_LEARNING = 0.95  # A round that leaves less of the loss.
_SHRINKING = 0.75  # A change that half the time step leaves above this share is training's noise.
_NOISY = 2.0  # Times the accuracy: a change by training that voids a comparison of grids.
_MEMORY = 0.25  # A part falls to no less than this share at once: a small change may be luck.
_LEAST, _USUAL_RESIDUAL = 0.2, 0.3


def least_training_error(size: Any, residual: Any, accuracy: float) -> Any:
    """The error that is claimed of a figure of this `size`, even if two trainings agree.

    They can agree by luck, or share a bias that fades too slowly to show. Large residuals hide
    more of it, so beyond their usual size it grows with them. `residual` is in the figure's units.
    """
    return _LEAST * min(accuracy, USUAL_ACCURACY) * np.maximum(size, residual / _USUAL_RESIDUAL)


class ErrorEstimate:
    """Measures the solution that `rounds` stands at, and solves again to fill in its `bars`."""

    def __init__(self, rounds: Rounds) -> None:
        self.rounds, self.trainers, self.settings = rounds, rounds.trainers, rounds.settings
        self.bars, self.batches = ErrorBars(), self.settings.evaluation_batches
        self.record: list[dict[str, Any]] = []
        """The size and the figures of each solution on the way."""
        self.failure: str | None = None
        self.figures: Figures = {}
        self._pace, self._settling = BRISK, (0, rounds.length)
        self._refining = False

    def begin(self) -> None:
        """After the first round."""
        self.measure()
        if self.estimate.first.particles_coincide():
            self._solve_at(self.rounds.resolution._replace(alike=True), self.rounds.length)

    def dump(self) -> dict[str, Any]:
        """As JSON values."""
        parts = {name: part for name, part in vars(self.bars).items() if part}
        bars = {
            name: {k: np.asarray(v).tolist() for k, v in part.items()}
            for name, part in parts.items()
        }
        own = {"batches": self.batches, "record": [*self.record], "failure": self.failure}
        return {
            "bars": bars,
            "pace": self._pace,
            "settling": self._settling,
            "refining": self._refining,
            **own,
        }

    def load(self, values: Mapping[str, Any], sized_for: float) -> None:
        """Goes on from a `dump` that was made at the accuracy `sized_for`."""
        parts = values["bars"].items()
        self.bars = ErrorBars(**{n: {k: np.array(v) for k, v in part.items()} for n, part in parts})
        self.batches, self.failure = values["batches"], values["failure"]
        self._pace, self._settling = values["pace"], tuple(values["settling"])
        self._refining = values["refining"]
        self.measure()
        self.record = [*values["record"]]
        if self.settings.accuracy < sized_for:
            self._choose_batches()

    def share(self, *parts: Figures | None) -> tuple[float, str]:
        """The relative error of some parts, by default all that count, and the worst figure."""
        bars = self.bars
        return largest_share(
            self.scales, *(parts or (bars.free_steps, bars.training, bars.sampling, bars.particles))
        )

    def shares(self) -> Shares:
        steps, noise = self.bars.free_steps or {}, self.bars.training or {}
        sure = {name: np.maximum(error - CLEARLY * noise[name], 0) for name, error in steps.items()}
        parts = steps, noise, self.bars.particles, self._least(), sure
        return Shares(self.share()[0], *(self.share(part)[0] for part in parts))

    def settle(self) -> bool:
        """A further round where it is cheap, so that no comparison is of a raw solution.

        Returns whether that was the last.
        """
        rounds, accuracy, loss = self.rounds, self.settings.accuracy, self.rounds.loss
        done, count = self._settling[0] + 1, self._settling[1]
        self.bars.training = self._solve_at(rounds.resolution, count)
        moved, settled = self.share(self.bars.training)[0], False
        # In many dimensions Z improves for long, and Y₀ with it, by too little in each round.
        if self.trainers.problem.state_dim > MANY and rounds.loss < _STILL_LEARNING * loss:
            count *= 2
        else:
            settled = moved < (_QUIET if done < 2 else 2) * accuracy or done >= _SETTLING_ROUNDS
        if moved > _FAR and done < _SETTLING_ROUNDS - 1 and not settled:
            self._pace = COLD  # The scales are stale too.
        count = min(count, self.settings.max_steps - rounds.trained - 2 * rounds.length)
        if settled := settled or count < max(rounds.length, 1):
            self._choose_batches()
        self._settling = (0, rounds.length) if settled else (done, count)
        return settled

    def compare_steps(self) -> bool:
        """Solves with twice the time steps. Returns whether that completes the first estimate.

        It does if training has been quiet: the solution then takes all paths and wider nets too,
        and its change counts as the time steps'. It also does under a common noise, where that
        larger solution is needed anyway, for the particles' bias.
        """
        base, free, count = self.trainers.base, self.trainers.free, self.rounds.length
        coarse, bars = self.rounds.resolution, self.bars
        fine = fine_resolution(coarse, base, free)
        bars.training = _larger(bars.training or {}, self._least())
        if any(free) and self._has_particles:
            self.rounds.move_to(fine)
            full = full_resolution(fine, base)
            half = -(-count // 2)  # Each of the pair, since the noise that they share drops out.
            bars.free_steps, bars.particles = self._with_more_particles(full, half)
            return True
        if any(free) and self.share(bars.training)[0] < _QUIET * self.settings.accuracy:
            bars.free_steps = self._solve_at(full_resolution(fine, base), count)
            return True
        moved = self._solve_at(fine, count)
        if any(free):
            bars.free_steps = moved
        elif fine.steps == base.steps:
            bars.fixed_steps = moved
        else:  # It goes back to the coarser grid, whose error at first order is twice the change.
            bars.fixed_steps = _times(2, moved)
            self._solve_at(coarse, count)
        return False

    def compare_paths(self) -> None:
        """Solves with all paths and wider nets."""
        count = self.rounds.length
        full = full_resolution(self.rounds.resolution, self.trainers.base)
        if self._has_particles:
            moved, self.bars.particles = self._with_more_particles(full, count)
        else:
            moved = self._solve_at(full, count)
        self.bars.training = _larger(moved, self._least())
        self._doubt_the_steps(moved)

    def refine(self, refinement: Refinement) -> None:
        """Takes its change as the new size of its part. If it fails, the last solution stands."""
        rounds, bars, (part, resolution, _) = self.rounds, self.bars, refinement
        count = min(rounds.length * refinement.rounds, self.settings.max_steps)
        least = self._least()
        if not self._refining:  # The noise of a few batches would now pass for a change.
            self._refining = True
            self.measure(self.batches)
        before, snapshot, old = rounds.resolution, rounds.trainer.snapshot(), getattr(bars, part)
        try:
            if part == "particles":
                moved = self._with_more_particles(resolution, count)[1]
            else:
                moved = self._solve_at(resolution, count)
        except (DivergenceError, InputError) as error:
            rounds.resolution, self.failure = before, f"refining failed: {error}"
            rounds.trainer.restore(snapshot)
            return
        # At first order, f times the steps leave 1/(f − 1) of the change that they make.
        factor = np.max(np.divide(resolution.steps, before.steps)) if part == "free_steps" else 2
        moved = _times(1 / (factor - 1), moved)
        if part == "free_steps" and self.share(moved)[0] > _SHRINKING * self.share(old)[0]:
            bars.training = _larger(moved, bars.training or moved)
        moved = _larger(moved, _times(_MEMORY ** np.log2(factor), old))
        setattr(bars, part, moved)
        if part == "training":
            self._doubt_the_steps(moved)
        # What was only the least error follows the residuals, which finer steps make smaller.
        own = {
            name: np.where(error > least[name], error, 0)
            for name, error in (bars.training or {}).items()
        }
        bars.training = _larger(moved if part == "training" else own, self._least())

    def finish(self) -> None:
        """Measures the error of fixed steps beside free ones, and the figures on all batches."""
        rounds, fixed = self.rounds, self.trainers.fixed
        if any(fixed) and self.bars.fixed_steps is None:
            here, failure = rounds.resolution, rounds.failure
            factor = 1 if here.with_steps(0.5, fixed) != here else 2
            moved = self._solve_at(here.with_steps(0.5 if factor == 1 else 2, fixed), rounds.length)
            self.bars.fixed_steps = _times(factor, moved)
            rounds.resolution, rounds.failure = here, failure
        self.measure(self.batches)

    def measure(self, batches: int | None = None) -> None:
        """Until it refines, on an eighth of the batches. The sampling error is that of them all."""
        count = batches or (self.batches if self._refining else max(2, self.batches // 8))
        trainer = self.rounds.trainer
        self.estimate = Estimate(trainer.problem, trainer.contracts, trainer.fresh_batches(count))
        (self.figures, errors), self.scales = self.estimate.figures(), self.estimate.scales()
        self.bars.sampling = _times(STANDARD_ERRORS * (count / self.batches) ** 0.5, errors)
        self.residuals = trainer.residual_sizes()
        _, steps, paths, hidden, _, alike, _ = self.rounds.resolution
        if alike and not self.estimate.first.particles_coincide():
            self.failure = "the agents of a scenario coincided at first, but do not any longer"
        if not batches:
            size = {"steps": [*steps], "paths": paths, "hidden": [*hidden]}
            size["trained"] = self.rounds.trained
            if (scenarios := trainer.noise.scenarios) > 1:
                size["scenarios"] = scenarios
            kept = {n: v.tolist() for n, v in self.figures.items() if not n.startswith(BY_PERIOD)}
            self.record.append(size | kept)

    @property
    def _has_particles(self) -> bool:
        """Whether a scenario's laws are those of a few particles."""
        return bool(self.trainers.problem.common_noise_dim) and not self.rounds.resolution.alike

    def _doubt_the_steps(self, noise: Figures) -> None:
        """Where training is this noisy, two grids may have agreed by luck.

        Their error then counts as the whole accuracy, until they have been compared again.
        """
        if steps := self.bars.free_steps:
            allowed = _times(self.settings.accuracy, self.scales)
            doubted = {
                name: np.where(
                    noise[name] > _NOISY * limit, np.maximum(steps[name], limit), steps[name]
                )
                for name, limit in allowed.items()
            }
            self.bars.free_steps = {**steps, **doubted}

    def _choose_batches(self) -> None:
        """Enough for sampling to take a small share of the accuracy."""
        usual, error = self.settings.evaluation_batches, self.share(self.bars.sampling)[0]
        wanted = self.batches / usual * (error / _SAMPLING_SHARE / self.settings.accuracy) ** 2
        before, self.batches = self.batches, usual * int(np.clip(np.ceil(wanted), 1, _MOST_BATCHES))
        self.bars.sampling = _times((before / self.batches) ** 0.5, self.bars.sampling)

    def _least(self) -> Figures:
        """Residuals hide a bias in Y, and so in a price. The other figures feel that far less."""
        sizes, (relative, in_prices) = self.figures, self.residuals
        hidden = {
            "y0": relative * sizes["y0"],
            "y_rms": relative * sizes["y_rms"],
            "prices": in_prices,
        }
        return {
            name: least_training_error(
                np.abs(size), np.abs(hidden.get(name, 0)), self.settings.accuracy
            )
            for name, size in sizes.items()
        }

    def _solve_at(self, resolution: Resolution, count: int) -> Figures:
        """Trains at this resolution, from the present solution. Returns the change."""
        self.rounds.move_to(resolution)
        return self._train(count)

    def _train(self, count: int) -> Figures:
        before = self.figures
        self.rounds.train(count, self._pace)
        self.measure()
        moved = change(before, self.figures)
        self._pace = BRISK if self.share(moved)[0] > _STILL_MOVING else GENTLE
        return moved

    def _with_more_particles(self, resolution: Resolution, count: int) -> tuple[Figures, Figures]:
        """The change from training on here, and the further one from doing so at `resolution`.

        Both start from this solution and see the same scenarios, so most of training's noise
        drops out of the second, which is then the particles' bias. That goes like 1/M. But their
        noise adds to a price's spread, and a small spread may then fall like 1/√M.
        """
        pace, here = self._pace, self.rounds.resolution
        self.rounds.move_to(resolution)
        self.rounds.resolution = here
        trained = self._train(count)
        self.rounds.resolution, self._pace = resolution, pace
        moved = dict(self._train(count))
        if "price_stds" in moved:
            moved["price_stds"] = moved["price_stds"] / (2**0.5 - 1)
        return trained, moved


def _times(factor: float, figures: Figures) -> Figures:
    return {name: factor * value for name, value in figures.items()}


def _larger(one: Figures, other: Figures) -> Figures:
    return {name: np.maximum(value, other[name]) for name, value in one.items()}

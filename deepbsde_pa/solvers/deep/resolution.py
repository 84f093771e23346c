"""The sizes at which the deep solver can work, and the trainer that works at them now."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from deepbsde_pa.core.limits import check_memory
from deepbsde_pa.core.problem import FBSDE, boundary_of, dims_of, schedules_of
from deepbsde_pa.core.settings import USUAL_ACCURACY, KerasParts, SolverSettings
from deepbsde_pa.networks.stiffness import USUAL_STEPS, step_factor
from deepbsde_pa.networks.structure import Structure
from deepbsde_pa.solvers.deep.feedback import FeedbackTrainer
from deepbsde_pa.solvers.deep.shooting import ShootingTrainer
from deepbsde_pa.solvers.deep.trainer import Trainer
from deepbsde_pa.verification.hooks import hooks_of

_MOST_PATHS = 4  # Times `paths`, for a finer accuracy than the usual.
_MERGED = 4  # Scenarios into one, for a law's statistics or the value form: they need particles.
_SPARE = 2**17  # Up to so many values of Z in a batch, unused rows cost next to nothing.


class Resolution(NamedTuple):
    steps: tuple[int, ...]
    stiffness: tuple[float, ...]
    """That of each period, for which its steps are placed."""
    paths: int
    hidden: tuple[int, ...]
    scenarios: float = 1
    """A factor on the scenarios of a common noise."""
    rows: int = 0
    """The most steps of its programs. Only this and the three before it call for a compilation."""

    def with_steps(self, factor: float, periods: Sequence[bool]) -> Resolution:
        """With `factor` times the steps in the periods that are marked."""
        pairs = zip(self.steps, periods, strict=True)
        return self._replace(steps=tuple(max(1, int(n * factor)) if on else n for n, on in pairs))

    def with_paths(self, factor: float) -> Resolution:
        return self._replace(paths=2 * max(1, int(self.paths * factor / 2)))

    def with_stiffness(self, stiffness: Sequence[float]) -> Resolution:
        """With the steps that it calls for."""
        rows = zip(self.steps, self.stiffness, stiffness, strict=True)
        steps = tuple(
            round(max(n / step_factor(old), USUAL_STEPS * (new > old)) * step_factor(new))
            for n, old, new in rows
        )
        return self._replace(steps=steps, stiffness=tuple(stiffness))

    def wider(self, base: Sequence[int]) -> Resolution:
        """With half of the `base` widths more."""
        pairs = zip(self.hidden, base, strict=True)
        return self._replace(hidden=tuple(n + -(-more // 2) for n, more in pairs))


class Trainers:
    """Holds the nets of one `resolution` at a time, in its `current` trainer."""

    def __init__(
        self, problem: FBSDE, settings: SolverSettings, seed: int, parts: KerasParts
    ) -> None:
        self.problem, self.settings, self.seed, self.parts = problem, settings, seed, parts
        self.structure = Structure.of(problem, settings.dtype)
        if not settings.shoots:
            (hooks := hooks_of(problem)).refuse_before_training(settings.dtype)
            by_value = hooks.needs_the_value_form(self.structure, settings.dtype)
            self.structure = replace(self.structure, by_value=by_value)
        self.fixed = tuple(bool(settings.time_steps) or on for on in problem.steps_are_fixed())
        """For each period, whether the user has chosen its steps."""
        self.free = tuple(not on for on in self.fixed)
        self.has_particles = bool(problem.common_noise_dim or self.structure.statistics)
        """Whether the number of particles in a law can bias the solution."""
        self._built: dict[Any, Trainer] = {}
        self.resolution = self._with_rows(self.first())
        self.current = self._trainer(self.resolution)

    @property
    def base(self) -> Resolution:
        """The sizes that the settings name, with more paths for more than the usual accuracy."""
        settings, steps = self.settings, self.problem.time_grid(self.settings.time_steps).steps
        base = Resolution(steps, (0.0,) * len(steps), settings.paths, settings.hidden)
        more = np.clip(USUAL_ACCURACY // settings.accuracy, 1, _MOST_PATHS)
        return base.with_paths(more) if settings.estimate_errors else base

    def first(self) -> Resolution:
        """Where a fit begins: below `base`, if it will refine.

        Euler's scheme, a kink or a boundary needs more steps, and a schedule needs some between its
        points. Over several periods, each step is dearer. Half the scenarios do for a rough answer.
        """
        problem, settings = self.problem, self.settings
        if not settings.estimate_errors:
            return self.base
        kinked = (problem.contracts or boundary_of(problem)) and not problem.deadlines
        share = 0.5 if settings.shoots or kinked or schedules_of(problem) else 0.25
        first = self.base.with_steps(share, self.free).with_paths(0.5)
        is_rough = settings.accuracy >= 2 * USUAL_ACCURACY and not settings.scenarios % (
            4 * _MERGED
        )
        return first._replace(scenarios=0.5) if is_rough and problem.common_noise_dim else first

    def must_compile(self, resolution: Resolution) -> bool:
        trainer = self._built.get(self._key(self._with_rows(resolution)))
        return not (trainer and trainer.programs.descent.traces)

    def move_to(self, resolution: Resolution, keep: bool = True) -> None:
        """The nets `keep` what they have learned, as far as their scheme can, or are left blank."""
        old, resolution = self.current, self._with_rows(resolution)
        if resolution != self.resolution:
            learned, rounds = old.learned() if keep and old.rounds else None, old.rounds
            self.current, self.resolution = self._trainer(resolution), resolution
            new = self.current
            new.caution, new.checked, new.rounds = old.caution, old.checked, rounds * keep
            if not old.settings.compile:
                new.do_without_xla()
            if old.terms:
                new.use(old.contracts)
            if new.rounds:
                new.take_over(learned)

    def snapshot(self) -> list[np.ndarray]:
        return [*self.current.snapshot(), np.array(json.dumps(self.resolution))]

    def restore(self, snapshot: Sequence[np.ndarray]) -> None:
        fields = json.loads(snapshot[-1].item())
        self.move_to(Resolution._make(tuple(v) if np.ndim(v) else v for v in fields), keep=False)
        self.current.restore(snapshot[:-1])

    def _with_rows(self, resolution: Resolution) -> Resolution:
        """With room to double the steps once, or more often where that is cheap."""
        steps, (_, dy, dw) = sum(resolution.steps), dims_of(self.problem)
        if steps <= resolution.rows:
            return resolution
        rows = steps
        if self._serves_many_grids and self.settings.estimate_errors and any(self.free):
            agents = len(self.problem.shares) * resolution.paths
            agents *= int(4 * resolution.scenarios) if self.problem.common_noise_dim else 1
            rows *= max(n for n in (2, 4, 8) if n == 2 or n * steps * agents * dy * dw <= _SPARE)
        return resolution._replace(rows=rows)

    @property
    def _serves_many_grids(self) -> bool:
        return self.structure.uneven_steps and not self.settings.shoots

    def _key(self, resolution: Resolution) -> Any:
        return resolution[2:] if self._serves_many_grids else (resolution.steps, *resolution[2:5])

    def _trainer(self, resolution: Resolution) -> Trainer:
        """On that resolution's grid. Each is built once, so further contracts compile nothing."""
        grid = replace(self.problem.time_grid(), steps=resolution.steps)
        if (key := self._key(resolution)) not in self._built:
            settings = self._sized(resolution)
            longest = -(-resolution.rows // len(grid.steps))
            check_memory(self.problem, settings.model_copy(update={"time_steps": longest}))
            arguments = self.problem, settings, self.seed, grid, self.parts
            self._built[key] = (
                ShootingTrainer(*arguments)
                if settings.shoots
                else FeedbackTrainer(*arguments, self.structure, resolution.rows)
            )
        trainer = self._built[key]
        trainer.seed = self.seed
        trainer.take_up(grid, resolution.stiffness)
        return trainer

    def _sized(self, resolution: Resolution) -> SolverSettings:
        given, sizes = self.settings, dict[str, Any](paths=resolution.paths)
        if self.has_particles:  # More paths must show the bias of the evaluation too.
            share = resolution.paths / given.paths
            sizes["evaluation_paths"] = 2 * max(1, int(share * given.evaluation_paths / 2))
        if self.problem.common_noise_dim:
            needs_many = self.structure.statistics or self.structure.by_value
            merged = _MERGED if needs_many and not given.scenarios % (2 * _MERGED) else 1
            sizes = {name: merged * size for name, size in sizes.items()}
            sizes["scenarios"] = int(given.scenarios * resolution.scenarios) // merged
        return given.model_copy(update=sizes | {"hidden": resolution.hidden})

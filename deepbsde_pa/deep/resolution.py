"""The sizes at which the deep solver can work, and a compiled trainer for each."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from deepbsde_pa.core.contract import Contracts
from deepbsde_pa.core.noise import pairs_in_a_scenario
from deepbsde_pa.core.problem import FBSDE
from deepbsde_pa.core.settings import USUAL_ACCURACY, SolverSettings
from deepbsde_pa.deep.feedback import FeedbackTrainer
from deepbsde_pa.deep.shooting import ShootingTrainer
from deepbsde_pa.deep.stiffness import STIFF, USUAL_STEPS, foreseen_stiffness, step_factor
from deepbsde_pa.deep.trainer import Trainer
from deepbsde_pa.networks.structure import Structure
from deepbsde_pa.solvers.limits import check_memory

_MOST_PATHS = 4  # Times `paths`, for a finer accuracy than the usual.
_MERGED = 4  # Scenarios into one, if a law's statistics are read. They need more particles.


class Resolution(NamedTuple):
    """All that decides the shapes and the constants of a compiled training step."""

    shoots: bool
    steps: tuple[int, ...]
    paths: int
    hidden: tuple[int, ...]
    scenarios: int = 1
    """A factor on the scenarios of a common noise."""
    alike: bool = False
    """The agents of a scenario coincide, so `paths` go into further scenarios instead."""
    stiffness: tuple[float, ...] = ()
    """That of each period, for which its steps are placed."""

    @classmethod
    def of(cls, fields: Iterable[Any]) -> Resolution:
        """From its fields as JSON holds them."""
        return cls._make(tuple(value) if isinstance(value, list) else value for value in fields)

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
    """Builds the trainer of each resolution once, so that further contracts compile nothing."""

    def __init__(self, problem: FBSDE, settings: SolverSettings, seed: int) -> None:
        self.problem, self.settings, self.seed = problem, settings, seed
        self.built: dict[Resolution, Trainer] = {}
        self.fixed = tuple(bool(settings.time_steps) or on for on in problem.steps_are_fixed())
        """For each period, whether the user has chosen its steps."""
        self.free = tuple(not on for on in self.fixed)

    @cached_property
    def structure(self) -> Structure:
        return Structure.of(self.problem, self.settings.dtype)

    @property
    def base(self) -> Resolution:
        """The sizes that the settings name, with more paths for more than the usual accuracy."""
        settings, steps = self.settings, self.problem.time_grid(self.settings.time_steps).steps
        sizes = steps, settings.paths, settings.hidden
        base = Resolution(settings.shoots, *sizes, stiffness=(0.0,) * len(steps))
        more = np.clip(USUAL_ACCURACY // settings.accuracy, 1, _MOST_PATHS)
        return base.with_paths(more) if settings.estimate_errors else base

    def foreseen(self, contracts: Contracts) -> tuple[float, ...]:
        """The stiffness that each period is expected to have, where its steps can follow it."""
        problem, settings = self.problem, self.settings
        adjoint = problem.state_dim == problem.adjoint_dim
        if settings.shoots or not (adjoint and any(self.free) and self.structure.uneven_steps):
            return self.base.stiffness
        found = foreseen_stiffness(problem, contracts, settings.dtype)
        return tuple(
            one * (free and one > STIFF) for one, free in zip(found, self.free, strict=True)
        )

    @property
    def compiles(self) -> bool:
        """False also once a trainer has found the compiler's arithmetic wrong."""
        return self.settings.compile and all(t.settings.compile for t in self.built.values())

    def __getitem__(self, resolution: Resolution) -> Trainer:
        if resolution not in self.built:
            self.built[resolution] = self._build(resolution)
        trainer = self.built[resolution]
        trainer.seed = self.seed
        trainer.compiler_checked = any(t.compiler_checked for t in self.built.values())
        if not self.compiles:
            trainer.do_without_xla()
        return trainer

    def _build(self, resolution: Resolution) -> Trainer:
        problem, given, paths = self.problem, self.settings, resolution.paths
        sizes: dict[str, Any] = {
            "paths": paths,
            "hidden": resolution.hidden,
            "compile": self.compiles,
        }
        if self.structure.statistics or problem.common_noise_dim:
            # Few particles bias these laws. More paths must show that of the evaluation too.
            share = 0 if resolution.alike else paths / given.paths
            sizes["evaluation_paths"] = 2 * max(1, int(share * given.evaluation_paths / 2))
        if problem.common_noise_dim:
            spare = pairs_in_a_scenario(paths) if resolution.alike else 1
            sizes["scenarios"] = given.scenarios * resolution.scenarios * spare
            if self.structure.statistics and not (
                resolution.alike or given.scenarios % (2 * _MERGED)
            ):
                sizes["scenarios"] //= _MERGED
                sizes |= {name: _MERGED * sizes[name] for name in ("paths", "evaluation_paths")}
        grid = replace(problem.time_grid(), steps=resolution.steps)
        check_memory(problem, given.model_copy(update=sizes | {"time_steps": max(grid.steps)}))
        arguments = problem, given.model_copy(update=sizes), self.seed, grid
        trainer = (
            ShootingTrainer(*arguments)
            if resolution.shoots
            else FeedbackTrainer(*arguments, self.structure, resolution.stiffness)
        )
        trainer.noise = replace(trainer.noise, alike=resolution.alike)
        return trainer

"""The sizes at which the deep solver can work, and a compiled trainer for each."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from deepbsde_pa.core.noise import pairs_in_a_scenario
from deepbsde_pa.core.problem import FBSDE, Game
from deepbsde_pa.core.settings import USUAL_ACCURACY, SolverSettings
from deepbsde_pa.networks.structure import Structure
from deepbsde_pa.solvers.feedback import FeedbackSolver
from deepbsde_pa.solvers.shooting import ShootingSolver
from deepbsde_pa.solvers.trainer import Trainer

_FEW_NOISES = 3


class Rung(NamedTuple):
    """All that decides the shapes of a compiled training step."""

    shoots: bool
    steps: tuple[int, ...]
    paths: int
    hidden: tuple[int, ...]
    weather: int = 1
    """A factor on the scenarios of a common noise."""
    alike: bool = False
    """The agents of a scenario coincide, so `paths` go into further scenarios instead."""
    skips: bool = False
    """Each training step regresses on a share of the time steps."""

    def regridded(self, factor: float, periods: tuple[bool, ...]) -> Rung:
        """With `factor` times the steps in the periods that are marked."""
        pairs = zip(self.steps, periods, strict=True)
        return self._replace(steps=tuple(max(1, int(n * factor)) if on else n for n, on in pairs))

    def wider(self, base: tuple[int, ...]) -> Rung:
        """With half of the `base` widths more."""
        return self._replace(
            hidden=tuple(n + -(-b // 2) for n, b in zip(self.hidden, base, strict=True))
        )

    def with_paths(self, factor: float) -> Rung:
        return self._replace(paths=2 * max(1, int(self.paths * factor / 2)))


class Trainers:
    """Builds the trainer of each rung once, so that further contracts compile nothing."""

    def __init__(self, problem: FBSDE, settings: SolverSettings, seed: int) -> None:
        self.problem, self.settings, self.seed = problem, settings, seed
        self.built: dict[Rung, Trainer] = {}

    @cached_property
    def structure(self) -> Structure:
        return Structure.of(self.problem, self.settings.dtype)

    @property
    def may_skip(self) -> bool:
        """Skipping leaves Z noisier. In a game with few noises, all private, Z only steadies Y."""
        problem, settings = self.problem, self.settings
        few = problem.noise_dim <= _FEW_NOISES and not problem.common_noise_dim
        usual = settings.architecture != "per_step" and settings.accuracy >= USUAL_ACCURACY
        return isinstance(problem, Game) and few and usual and not self.structure.reads_z

    @property
    def compiles(self) -> bool:
        """False also once a trainer has found the compiler's arithmetic wrong."""
        return self.settings.compile and all(t.settings.compile for t in self.built.values())

    def __getitem__(self, rung: Rung) -> Trainer:
        if rung not in self.built:
            sizes = {"time_steps": max(rung.steps), "paths": rung.paths, "hidden": rung.hidden}
            if self.problem.common_noise_dim:  # A change of size must show the bias of both.
                share = 0 if rung.alike else rung.paths / self.settings.paths
                sizes["evaluation_paths"] = 2 * max(
                    1, int(share * self.settings.evaluation_paths / 2)
                )
                spare = pairs_in_a_scenario(rung.paths) if rung.alike else 1
                sizes["scenarios"] = self.settings.scenarios * rung.weather * spare
            settings = self.settings.model_copy(update=sizes | {"compile": self.compiles})
            arguments = self.problem, settings, self.seed, rung.steps
            new = self.built[rung] = (
                ShootingSolver(*arguments)
                if rung.shoots
                else FeedbackSolver(*arguments, self.structure, rung.skips)
            )
            new.noise = replace(new.noise, alike=rung.alike)
        trainer = self.built[rung]
        trainer.seed = self.seed
        trainer.compiler_checked = any(t.compiler_checked for t in self.built.values())
        if not self.compiles:
            trainer.do_without_xla()
        return trainer

"""A Keras model on one time grid, as a solver: the paths of its nets, and the checks on them."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from deepbsde_pa.core.contract import Contracts
from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.noise import Noise, Sampling, Stream, generator
from deepbsde_pa.core.paths import Paths
from deepbsde_pa.core.problem import FBSDE
from deepbsde_pa.core.progress import Progress, silent
from deepbsde_pa.core.result import Cause, Convergence, History
from deepbsde_pa.core.settings import MOST_BIAS, SolverSettings
from deepbsde_pa.core.time_grid import TimeGrid
from deepbsde_pa.networks.affine import AffineStart
from deepbsde_pa.networks.rollout import Simulation
from deepbsde_pa.networks.scales import Magnitudes
from deepbsde_pa.solvers.base import Solver
from deepbsde_pa.verification.arithmetic import imprecise, miscompiled
from deepbsde_pa.verification.bias import Nudged, removable_mismatch
from deepbsde_pa.verification.coverage import uncovered
from deepbsde_pa.verification.probe import Probe

_VALIDATION_BATCHES = 12
_KINK_SLACK = 2e-3  # Of the range that the output covers.


@dataclass
class Programs:
    """What is compiled of one model."""

    simulation: Simulation
    descent: Any = None
    trusted: bool = False
    """Whether XLA's arithmetic has been checked on the problem's methods."""

    def __post_init__(self) -> None:
        self.affine, self.nudged = AffineStart(self.simulation.model), Nudged(self.simulation.model)


class Fitted(Solver):
    """Reports on the nets as they are. Something else trains them."""

    name = "deep"
    advice: ClassVar[str] = ""
    """What may help where this scheme fails."""
    stall_z_weight: ClassVar[float] = 1.0

    def __init__(
        self, problem: FBSDE, settings: SolverSettings, seed: int, grid: TimeGrid | None = None
    ) -> None:
        super().__init__(problem, settings, seed)
        self._hold_grid(grid or self.grid)
        self.checked, self._knots = False, 0
        self.history: History = {}
        self.terms: Any = None
        """The contracts and the problem's constants, as the programs take them."""

    def hold(self, programs: Programs) -> None:
        self.programs, self.model = programs, programs.simulation.model
        self.nets: Any = self.model.nets

    def _hold_grid(self, grid: TimeGrid) -> None:
        self.grid, self.noise = grid, replace(self.noise, grid=grid)

    def use(self, contracts: Contracts) -> None:
        """They enter the programs as tensors. Only more knots than before need a compilation."""
        self.contracts, self.terms = contracts, self.model.f.by_period(contracts, self._knots)
        self._knots = self.terms.knots.shape[-1]

    def fit(self, contracts: Contracts, progress: Progress = silent) -> Convergence:
        self.use(contracts)
        failures = {Cause.FAILED_CHECK: self.failed_check()}
        return Convergence.of(failures, "the error was not estimated", self.history)

    def like(self, problem: FBSDE, settings: SolverSettings) -> Any:
        raise InputError("this model was trained on the planner's problem alone")

    def simulate(self, noise: Noise) -> Paths:
        return self.programs.simulation.paths(noise, self.terms)[0]

    def with_residual(self, noise: Noise) -> tuple[Paths, np.ndarray]:
        """The paths of all that the nets learn, and their `mismatch` had Y been run forward."""
        return self.programs.simulation.paths(noise, self.terms, whole=True)

    def batches(self, rng: np.random.Generator, paths: int = 0) -> Iterator[Noise]:
        """Training batches without end."""
        sampling: Sampling = "antithetic" if self.settings.variance_reduction else "plain"
        size = paths or self.settings.paths
        return (self.noise.draw(rng, size, sampling) for _ in itertools.count())

    def validation_noise(self, *key: int) -> Noise:
        rng = generator(self.seed, Stream.VALIDATION, *key)
        return self.noise.draw(rng, self.settings.evaluation_paths, "antithetic")

    def validation_paths(self) -> Paths:
        return self.with_residual(self.validation_noise())[0]

    def export_model(self) -> Any:
        return self.nets.copy()

    def residual_sizes(self) -> tuple[float, np.ndarray]:
        """The residuals at the periods' starts: over Y's size, and as a change of each price.

        That change is what an error in Y as large as their root mean square would make.
        """
        paths, residual = self.with_residual(self.validation_noise())
        rms = np.sqrt(np.square(residual, dtype=float).mean(axis=-1, keepdims=True))
        relative = np.sqrt(np.mean(rms**2, axis=(0, 2, 3))) / Magnitudes.of(paths).nonzero_size()
        probe, moves = Probe.of(self, paths), []
        for s in probe.states([0] * (paths.price is not None)):
            f, period = probe.f, s.period
            y = s.y + rms[period, : len(s.y)].astype(self.settings.dtype)
            moved = replace(s, y=y, law_y=s.law_y.of(y), memo={})
            moves += np.subtract(f.price(moved), f.price(s)).tolist()
        return float(relative[: self.problem.adjoint_dim].max()), np.abs(moves)

    def failed_check(self) -> str | None:
        """What speaks against this solution, though refining it may change nothing."""
        return self.uncovered() or self.stalled()

    def uncovered(self) -> str | None:
        return uncovered(Probe.of(self, self.validation_paths()))

    def stalled(self) -> str | None:
        """Says so if fresh batches show a systematic mismatch."""

        def batch(number: int) -> tuple[Noise, Paths]:
            fresh, mismatch = self.with_residual(noise := self.validation_noise(1, number))
            return noise, replace(fresh, mismatch=mismatch)

        bias = removable_mismatch(
            map(batch, range(_VALIDATION_BATCHES)),
            partial(self.programs.nudged, self.terms),
            slack=_KINK_SLACK
            * float(np.ptp(self.validation_paths().x[:, 0]))
            * bool(self.contracts),
            size=self.model.y_size.numpy(),
            z_weight=self.stall_z_weight,
        )
        if bias <= MOST_BIAS:
            return None
        return f"training stalled with a systematic mismatch of {bias:.1%} of Y"

    def distrusts_the_compiler(self) -> bool:
        """Checks the arithmetic, once. If XLA's is wrong, it does without XLA from now on."""
        if self.checked:
            return False
        self.checked, noise = True, self.validation_noise()
        probe, kind = Probe.of(self, self.simulate(noise)), type(self.problem).__name__
        double = Probe(self.problem, self.contracts, probe.paths, "float64")
        if names := imprecise(probe, double, noise):
            raise InputError(
                f"{kind}.{names[0]} loses its digits in float32, since large terms cancel; "
                'set dtype = "float64" in the solver\'s settings, or write it without them'
            )
        doubted = self.programs.simulation.use_xla and not self.programs.trusted
        if names := miscompiled(probe, noise) if doubted else []:
            methods = ", ".join(f"{kind}.{name}" for name in names)
            message = f"XLA computes {methods} wrongly, so the problem runs uncompiled and slower"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        self.programs.trusted = True
        if names or not self.programs.simulation.use_xla:
            self.do_without_xla()
        return bool(names)

    def do_without_xla(self) -> None:
        self.settings = self.settings.model_copy(update={"compile": False})
        self.model.compiles_loops = False
        for program in self.programs.simulation, self.programs.descent:
            if program and program.use_xla:
                program.do_without_xla()

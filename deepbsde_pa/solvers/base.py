"""The one interface of all solvers. The principal's search uses nothing else."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from deepbsde_pa.core.clock import running_clock, timed
from deepbsde_pa.core.contract import Contract, Contracts, Terms, instruments_of, require_weights
from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.limits import check_memory
from deepbsde_pa.core.noise import Noise, NoiseSource, Sampling, Stream, generator
from deepbsde_pa.core.paths import Paths
from deepbsde_pa.core.principal import Score
from deepbsde_pa.core.problem import FBSDE, needs_feedback, schedules_of
from deepbsde_pa.core.progress import Progress, silent
from deepbsde_pa.core.result import Convergence, Saved
from deepbsde_pa.core.settings import KerasParts, OptimizerSettings, SolverSettings
from deepbsde_pa.core.time_grid import TimeGrid
from deepbsde_pa.result import Result
from deepbsde_pa.verification.diagnostics import diagnose
from deepbsde_pa.verification.error_bars import STANDARD_ERRORS, ErrorBars
from deepbsde_pa.verification.estimate import Estimate, outcome_of, score_of

_GRACE = 1.25  # A run ends within so many times its limit.
_FEWEST_BATCHES = 8


class Solver(ABC):
    """Finds the agents' equilibrium for one problem, under any number of contracts in turn.

    A new solver writes `fit` and `simulate`; results and the principal's search come with them.
    """

    name: ClassVar[str]
    exact: ClassVar[bool] = False
    """Whether its figures are free of sampling noise."""
    handles_common_noise: ClassVar[bool] = False
    """And controlled volatility, exits and walls."""
    by_value = False
    """Whether it learns Y from the value V, so that a cost may jump."""
    takes: ClassVar[tuple[str, ...]] = ()
    """Which of a user's `KerasParts`. If any, its constructor has a fourth argument for them."""
    parts = KerasParts()

    def __init__(
        self, problem: FBSDE, settings: SolverSettings | None = None, seed: int = 0
    ) -> None:
        if not isinstance(problem, FBSDE):
            raise InputError(f"problem: expected an FBSDE or a Game, got {type(problem).__name__}")
        if not isinstance(seed, int | np.integer) or seed < 0:
            raise InputError(f"seed: must be a whole number, 0 or more (got {seed!r})")
        self.problem, self.settings, self.seed = problem, settings or SolverSettings(), int(seed)
        if (feature := needs_feedback(problem)) and not self.handles_common_noise:
            raise InputError(f"solver: {self.name} cannot handle {feature}; use deep")
        check_memory(problem, self.settings)
        self.grid = self._time_grid()
        scenarios = self.settings.scenarios if problem.common_noise_dim else 1
        self.noise = NoiseSource(problem, self.grid, self.settings.dtype, scenarios)
        self.contracts: Contracts = problem.contracts
        """The contracts of the latest fit."""

    @cached_property
    def structure(self) -> Any:
        """The problem's `Structure`."""
        from deepbsde_pa.networks.structure import Structure

        return Structure.of(self.problem, self.settings.dtype)

    @property
    def second_order(self) -> bool:
        """Whether its time steps are of second order."""
        return False

    def _time_grid(self) -> TimeGrid:
        return self.problem.time_grid(self.settings.time_steps)

    @abstractmethod
    def fit(self, contracts: Contracts, progress: Progress = silent) -> Convergence:
        """Finds the equilibrium under `contracts`, from the last one if that helps."""

    @abstractmethod
    def simulate(self, noise: Noise) -> Paths:
        """The paths of the latest equilibrium on this noise."""

    def sample(self, rng: np.random.Generator, sampling: Sampling) -> Paths:
        """A batch of `settings.evaluation_paths` new paths."""
        return self.simulate(self.noise.draw(rng, self.settings.evaluation_paths, sampling))

    def rough_fit(self, contracts: Contracts, progress: Progress = silent) -> None:
        """A `fit` for a search to start from. It need not know its own error."""
        self.fit(contracts, progress)

    def like(self, problem: FBSDE, settings: SolverSettings) -> Any:
        """A new solver of this kind, with the same seed, nets and optimiser."""
        parts = self.parts._replace(callbacks=())
        return type(self)(problem, settings, self.seed, *[parts] * bool(self.takes and any(parts)))

    def refit(self, contracts: Contracts, search: OptimizerSettings, key: Sequence[int]) -> None:
        """A quick `fit` for a contract near the last. Equal keys give equal random draws."""
        self.fit(contracts)

    def start_from(self, result: Result) -> None:  # noqa: B027
        """Makes the next fit begin at the solution of a similar problem, if that can help."""

    def snapshot(self) -> list[np.ndarray]:
        """All that a warm start begins from."""
        return []

    def restore(self, snapshot: Sequence[np.ndarray]) -> None:  # noqa: B027
        """Goes back to a `snapshot`."""

    def checkpoint(self, saved: Saved | None, save: Callable[[Saved], None]) -> None:  # noqa: B027
        """Makes the next fit go on from a `saved` state, and `save` its own after each round.

        A solver without rounds starts again.
        """

    def export_model(self) -> Any:
        """A copy of the Keras model, if there is one, that later fits leave alone."""
        return None

    def principal_loss(self, rng: np.random.Generator, sampling: Sampling) -> float:
        """Equation (3.10) on one batch of the latest equilibrium."""
        return self.principal_score(rng, sampling).loss

    def principal_score(self, rng: np.random.Generator, sampling: Sampling) -> Score:
        """That loss, with φ₀ and the slack of each reservation constraint."""
        outcome = outcome_of(self.sample(rng, sampling), self.contracts, self.problem)
        score = score_of(outcome, self.problem)
        assert score is not None
        return score

    def solve(
        self,
        contracts: Contract | Sequence[Contract] | None = None,
        progress: Progress = silent,
        *,
        instruments: Mapping[str, Any] | None = None,
    ) -> Result:
        """The equilibrium under `contracts`, or under the problem's own, with its diagnostics.

        `instruments` gives other values to some of the game's instruments.
        """
        given = (contracts,) if isinstance(contracts, Contract) else contracts
        own = self.problem.contracts
        given = own if given is None else given
        values = instruments_of(own) | instruments_of(given)
        for name, value in (instruments or {}).items():
            if name not in values:
                raise InputError(f"instruments: {name!r} is not one of the game's")
            values[name] = self.problem.instruments[name].replace(value=value).entries
            if np.shape(values[name]) != (shape := np.shape(instruments_of(own)[name])):
                raise InputError(f"instruments: {name!r} must keep its shape, {list(shape)}")
        chosen = Terms(given, values)
        if len(chosen) not in (len(own), len(self.grid.periods)):
            raise InputError(f"contracts: expected one for each of {len(self.grid.ends)} period(s)")
        require_weights(chosen)
        with timed(self.settings.time_limit) as clock:
            result = diagnose(self, self.report(self.fit(chosen, progress)), progress)
        if clock.limit and not clock.can_stop and clock.left(_GRACE) < 0:
            late = f"the {self.name} solver cannot stop early, and ran past time_limit"
            result = replace(result, warnings=(*result.warnings, late))
        return result

    def report(self, training: Convergence) -> Result:
        """The result of the latest fit, estimated on fresh paths."""
        return self._reported(
            training, Estimate(self.problem, self.contracts, self.fresh_batches())
        )

    def _reported(
        self, training: Convergence, estimate: Estimate, bars: ErrorBars | None = None
    ) -> Result:
        sampling = {name: STANDARD_ERRORS * se for name, se in estimate.figures()[1].items()}
        return self._result(
            training,
            score=estimate.score(),
            populations=estimate.populations(),
            period_figures=estimate.period_figures(),
            paths=estimate.first,
            means=estimate.means(),
            diagnostics=estimate.diagnostics(),
            model=self.export_model(),
            errors=replace(bars or ErrorBars(), sampling=sampling).summary(),
        )

    def _result(self, training: Convergence, **figures: Any) -> Result:
        return Result(
            problem=self.problem,
            solver=self.name,
            settings=self.settings,
            seed=self.seed,
            training=training,
            contracts=self.contracts,
            state_names=self.problem.state_names,
            shares=tuple(map(float, self.problem.shares)),
            schedule_times={k: one.times or () for k, one in schedules_of(self.problem).items()},
            **figures,
        )

    def fresh_batches(self, count: int | None = None) -> Iterator[Paths]:
        """The batches behind reported figures, which nothing else sees. Fewer once time is up."""
        count = count or self.settings.evaluation_batches
        return running_clock().until_up(map(self._fresh_batch, range(count)), _FEWEST_BATCHES)

    def _fresh_batch(self, number: int) -> Paths:
        sampling: Sampling = "sobol" if self.settings.variance_reduction else "plain"
        if self.noise.scenarios == 1:
            return self.sample(generator(self.seed, Stream.REPORT, number), sampling)
        paths = self.settings.evaluation_paths
        return self.simulate(self.noise.for_a_report(self.seed, number, paths, sampling))

"""A result's nets, joined to its problem again, and the fresh paths that they give."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import tensorflow as tf

from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.limits import check_memory
from deepbsde_pa.core.noise import PATHS_PER_PARTICLE, Noise, NoiseSource, Stream, generator
from deepbsde_pa.core.paths import Paths
from deepbsde_pa.core.result import Equilibrium
from deepbsde_pa.networks.affine import AffineStart
from deepbsde_pa.networks.coefficients import Coefficients
from deepbsde_pa.networks.feedback import FeedbackModel
from deepbsde_pa.networks.feedback_nets import FeedbackNets
from deepbsde_pa.networks.penalty import penalties
from deepbsde_pa.networks.rollout import Simulation
from deepbsde_pa.networks.shooting import ShootingModel
from deepbsde_pa.networks.shooting_nets import DeepBSDE
from deepbsde_pa.networks.stiffness import stiff_part
from deepbsde_pa.networks.structure import Structure
from deepbsde_pa.networks.value import ValueBSDE, ValueModel
from deepbsde_pa.store.models import model_of

_WHO_CAN = 'solve with solver="deep" and its default scheme, "feedback"'


class Trained:
    """Builds a scheme's Keras model from what a `Result`, or its folder, holds."""

    def __init__(self, result: Equilibrium) -> None:
        self.result, self.paths, self.grid = result, result.paths, result.paths.grid
        self.nets, self.dtype = model_of(result), result.settings.dtype
        if not isinstance(self.nets, DeepBSDE):
            raise InputError(f"the {result.solver} solver leaves no nets to ask; {_WHO_CAN}")
        if result.problem is None:
            raise InputError(
                "a run folder holds no code, so this needs the problem: "
                "open it with load_result(folder, problem=...)"
            )
        self.problem: Any = result.problem
        self.contracts = penalties(result.contracts, self.grid, self.dtype)
        self.terms = Coefficients(self.problem, self.grid, self.dtype).by_period(result.contracts)
        self.noise = NoiseSource(self.problem, self.grid, self.dtype, self.paths.scenarios)

    def require_feedback(self) -> None:
        if not isinstance(self.nets, FeedbackNets):
            who = "shooting" if self.result.solver == "deep" else f"the {self.result.solver} solver"
            raise InputError(f"{who} gives no Y away from its own paths; {_WHO_CAN}")

    def feedback(self, crowd: Sequence[np.ndarray] = ()) -> FeedbackModel:
        """With the laws of a `crowd`, as `Paths` gives one; by default those of its own agents."""
        particles = [tf.constant(values, self.dtype) for values in crowd]
        return FeedbackModel(self.problem, self.grid, self.nets, particles, self.structure)

    def stable(self, crowd: Sequence[np.ndarray] = ()) -> FeedbackModel:
        """`feedback`, with the stiffness that its time steps need. The nets do not hold that."""
        model = self.feedback(crowd)
        model.stiffness.assign(self._stiffness)
        return model

    @cached_property
    def structure(self) -> Structure:
        return Structure.of(self.problem, self.dtype)

    @cached_property
    def _stiffness(self) -> np.ndarray:
        rates = AffineStart(self.feedback())(self.terms, self.result.seed).rates
        return stiff_part(self.grid, rates).astype(self.dtype)

    def population(self, given: int | str) -> int:
        names = [one.name for one in self.result.populations]
        if isinstance(given, str) and given in names:
            return names.index(given)
        if isinstance(given, Integral) and 0 <= given < len(names):
            return int(given)
        choices = ", ".join(map(repr, names))
        raise InputError(
            f"population: must be from 0 to {len(names) - 1}, or one of {choices} (got {given!r})"
        )

    def scenario(self, given: int | None) -> int:
        given = 0 if given is None else given
        if isinstance(given, Integral) and 0 <= given < self.paths.scenarios:
            return int(given)
        if self.paths.scenarios == 1:
            raise InputError("scenario: this problem has no common noise")
        raise InputError(f"scenario: must be from 0 to {self.paths.scenarios - 1} (got {given!r})")

    def simulate(self, count: int, seed: int, scenario: int | None) -> Paths:
        """See `Result.simulate`."""
        for name, value, least in ("paths", count, 1), ("seed", seed, 0):
            if not isinstance(value, Integral) or value < least:
                raise InputError(f"{name}: must be a whole number, {least} or more (got {value!r})")
        sizes = {"evaluation_paths": count, "time_steps": max(self.grid.steps), "scenarios": 2}
        check_memory(self.problem, self.result.settings.model_copy(update=sizes))
        scenario = scenario if scenario is None else self.scenario(scenario)
        model, noise = self._scheme(), self._draw(count, seed, scenario)
        paths = Simulation(model, use_xla=False).paths(noise, self.terms)[0]
        if scenario is not None:
            paths = replace(paths, scenarios=1, by_scenario={})
        return replace(paths, names=self.paths.names, state_names=self.paths.state_names)

    def _scheme(self) -> Any:
        if isinstance(self.nets, FeedbackNets):
            return self.stable()
        kind = ValueModel if isinstance(self.nets, ValueBSDE) else ShootingModel
        return kind(self.problem, self.grid, self.nets)

    def _draw(self, count: int, seed: int, scenario: int | None) -> Noise:
        rng, scenarios = generator(seed, Stream.SIMULATION), self.noise.scenarios
        if scenarios == 1:
            return self.noise.draw(rng, count, "plain")
        # A scenario has few agents, and antithetic pairs keep their mean exact.
        noise = self.noise.draw(
            rng, 2 * PATHS_PER_PARTICLE * -(-count // (2 * scenarios)), "antithetic"
        )
        if scenario is not None:  # The result's own paths are its first batch, drawn again here.
            sampling: Any = "sobol" if self.result.settings.variance_reduction else "plain"
            first = self.noise.draw(generator(self.result.seed, Stream.REPORT, 0), 2, sampling)
            own = self.problem.noise_dim
            noise.increments[:, own:] = first.increments[:, own:, :, 2 * scenario, None]
        return noise

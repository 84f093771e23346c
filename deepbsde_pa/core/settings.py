"""Every hyperparameter: the `[solver]` and `[optimizer]` tables of a market file.

Only `time_limit` has units. Losses, radii and tolerances are relative to the problem's scales.
"""

from __future__ import annotations

from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import AfterValidator, Field, model_validator

from deepbsde_pa.core.validated import Count, NonNegative, Positive, Validated, Whole

MAX_TIME_STEPS = 10_000
USUAL_ACCURACY = 0.005
MOST_BIAS = 0.03
"""A converged run may leave this much mismatch, relative to Y, that better nets could remove."""
_LEAST_ROUNDS = 14  # That `max_steps` allows, unless it is given.


def _even(paths: int) -> int:
    if paths % 2:
        raise ValueError(f"must be even, because paths come in antithetic pairs (got {paths})")
    return paths


PathCount = Annotated[Count, Field(le=2**20), AfterValidator(_even)]
Fraction = Annotated[Positive, Field(le=1)]


class KerasParts(NamedTuple):
    """A user's own. `solve` explains them."""

    network: Any = None
    training_optimizer: Any = None
    callbacks: tuple[Any, ...] = ()
    model: Any = None
    """A subclass of `HanE`, for shooting."""


class SolverSettings(Validated):
    """Settings of the agents' solver.

    Attributes:
        accuracy: The relative error that the deep solver refines towards, and that a converged
            run is estimated to meet.
        refinements: The most times that it refines after its first estimate.
        estimate_errors: If false, it trains once, and measures only the error of sampling.
        scheme: `"feedback"` learns Y as a function of the state. `"shooting"` runs Y forward, as
            Han and E and the paper do. By default feedback, unless the architecture is
            `"symmetric"` or `full_gradient` is set, which only mean something when shooting.
        time_steps: Fixes the steps in each period. By default the problem's own.
        architecture: `"per_step"` gives each time step its own Z net, as in the paper.
            `"time_conditioned"` is one net whose weights vary smoothly with time.
            `"symmetric"` is such a net of a few statistics of X. It is only for a decoupled
            problem with a scalar Y, whose coordinates are interchangeable.
        hidden: The widths of the hidden layers, before any refinement.
        activation: The activation of the hidden layers.
        paths: 𝒩ₖ, the paths of each population in a training step, before any refinement.
        scenarios: The paths of a common noise in a batch, if the problem has one. Each then holds
            a sixteenth of `paths`, or of `evaluation_paths`.
        learning_rate: The scale of Adam's step size.
        max_steps: The most training steps: until the first estimate, and in each refinement.
            By default it grows with `anneal_steps`.
        tolerance: TOL_F. Training stops when the terminal loss, relative to Y², is below it.
        anneal_steps: The learning rate falls to zero over at least so many steps: in each round
            of the feedback scheme, and on the plateau when shooting.
        full_gradient: Also differentiate through the inputs of the Z nets. Under a kinked
            contract that biases the solution.
        variance_reduction: Antithetic paths in training; antithetic Sobol paths in estimates.
        evaluation_paths: The paths of each population in a batch that is not trained on.
        evaluation_batches: The independent batches behind each reported figure.
        best_response_steps: Training steps of the deviating agent that bounds exploitability
            where the grid solver does not apply; fewer on a very fine grid. 0 skips that check.
        grid_tolerance: The grid solver refines until its relative error is below this.
        dtype: `"float32"` or `"float64"`.
        compile: Whether to compile with XLA.
        time_limit: Seconds after which a solve or a search stops, with the best that it has.
    """

    accuracy: Fraction = USUAL_ACCURACY
    refinements: Annotated[Whole, Field(le=20)] = 6
    estimate_errors: bool = True
    scheme: Literal["feedback", "shooting"] | None = None
    time_steps: Annotated[Count, Field(le=MAX_TIME_STEPS)] | None = None
    architecture: Literal["per_step", "time_conditioned", "symmetric"] = "time_conditioned"
    hidden: tuple[Annotated[Count, Field(le=4096)], ...] = Field((16, 16), max_length=16)
    activation: Literal["tanh", "relu", "silu"] = "tanh"
    paths: PathCount = 256
    learning_rate: Positive = 0.01
    max_steps: Count = 8000
    tolerance: NonNegative = 1e-6
    anneal_steps: Count = 550
    full_gradient: bool = False
    variance_reduction: bool = True
    evaluation_paths: PathCount = 1024
    evaluation_batches: Annotated[Count, Field(ge=2, le=10_000)] = 64
    best_response_steps: Whole = 300
    grid_tolerance: Positive = 5e-4
    dtype: Literal["float32", "float64"] = "float32"
    compile: bool = True
    scenarios: PathCount = 64
    time_limit: Positive | None = None

    @model_validator(mode="after")
    def _room_for_long_rounds(self) -> Self:
        if "max_steps" not in self.model_fields_set:
            self.__dict__["max_steps"] = max(self.max_steps, _LEAST_ROUNDS * self.anneal_steps)
        return self

    @property
    def shoots(self) -> bool:
        """Whether the deep solver uses the shooting scheme."""
        implied = self.architecture == "symmetric" or self.full_gradient
        return self.scheme == "shooting" if self.scheme else implied


class OptimizerSettings(Validated):
    """Settings of the principal's search. The symbols are those of the paper's Algorithm 1.

    Attributes:
        method: `"trust_region"`, or the paper's `"algorithm1"`. By default the first, or SciPy's
            SLSQP over a solver without noise.
        as_printed: Run Algorithm 1 with no variance reduction: each sample has paths of its own,
            and trains on from the nets of the one before.
        rounds: N_O, the most outer steps.
        samples: N_S, the choices tried in a round. By default twice their number, plus eight. The
            trust region takes three fewer, and counts a contract's many knots as a few.
        inner_steps: N_F, the most warm-started training steps for each of them.
        inner_learning_rate: Adam's largest step size in those steps.
        surrogate_steps: N_A, the surrogate's training steps in a fit.
        surrogate_batch: N_B, the samples drawn from memory for each of them.
        surrogate_hidden: The widths of the surrogate's hidden layers.
        radius: The first ε, relative to the size of the choices. By default 0.3 for the trust
            region, and 1 for Algorithm 1.
        tolerance: TOL. A search stops when its steps are smaller than this.
        descent_steps: N_P, Algorithm 1's gradient steps on the surrogate in a round.
        radius_decay: The factor by which Algorithm 1 shrinks ε in each round.
        psi: ψ, Algorithm 1's map from u to non-negative weights. Only `"relu"` reaches zero.
    """

    method: Literal["trust_region", "algorithm1"] | None = None
    as_printed: bool = False
    rounds: Count = 60
    samples: Annotated[Count, Field(ge=2, le=10_000)] | None = None
    inner_steps: Count = 50
    inner_learning_rate: Positive = 0.005
    surrogate_steps: Count = 500
    surrogate_batch: Count = 64
    surrogate_hidden: tuple[Annotated[Count, Field(le=4096)], ...] = Field((32, 32), max_length=16)
    radius: Positive | None = None
    tolerance: Positive = 0.015
    descent_steps: Count = 20
    radius_decay: Fraction = 0.93
    psi: Literal["relu", "softplus", "exp"] = "softplus"

    @model_validator(mode="after")
    def _only_algorithm_1_is_printed(self) -> Self:
        if self.as_printed and self.method == "trust_region":
            raise ValueError('as_printed runs Algorithm 1, so method cannot be "trust_region"')
        return self

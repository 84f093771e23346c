"""The public interface for problems: the MV-FBSDE of the paper's section 2, and a game on top.

Every tensor has its components first, then the K populations, then the N paths. So `s.x[0]` is
[K, N], and a NumPy column of shape [K, 1] gives each population its own constant.
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, Self

import numpy as np
from pydantic import model_validator

from deepbsde_pa.core.boundary import Boundary
from deepbsde_pa.core.contract import Contract, Contracts, Terms, instruments_of
from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.instrument import Instrument
from deepbsde_pa.core.paths import Paths
from deepbsde_pa.core.preferences import NEUTRAL, Preferences, check_discount_rate
from deepbsde_pa.core.principal import Principal
from deepbsde_pa.core.protocols import Law, Penalty, Tensor
from deepbsde_pa.core.slips import refuse_slips, refuse_unknown_arguments, takes_the_controls
from deepbsde_pa.core.time_grid import TimeGrid
from deepbsde_pa.core.validated import Count, Positive, Validated, Whole

_PAYMENTS = "payment", "running_payment"
_USUAL_STEPS = 50
_STEPS_PER_POINT = 4  # Of a schedule, if that makes more.

Components = Any
"""A tensor [d, K, N], or a list of d entries [K, N]. Numbers and axes of size 1 broadcast."""


@dataclass(frozen=True)
class State:
    """All that a coefficient may depend on, at one time.

    `x`, `y` and `z` are each agent's own. It sees the others through the laws alone, and a
    method that reads them in any other way is refused.
    """

    t: Tensor
    """The time, a scalar."""
    dt: Tensor
    """The length of the step that starts at `t`, a scalar."""
    x: Tensor
    """[state_dim, K, N]"""
    y: Tensor
    """[adjoint_dim, K, N]"""
    z: Tensor
    """[adjoint_dim, noise_dim, K, N]"""
    law_x: Law
    """The empirical law of X, over all populations."""
    law_y: Law
    """The empirical law of Y, over all populations."""
    period: int
    """How many deadlines have passed."""
    contract: Penalty
    """This period's ĝ, with `payoff(x)` and `slope(x)`. Zero if the problem has no contract."""
    cell: tuple[Tensor, Tensor] | None = None
    instruments: Mapping[str, Tensor] = field(default_factory=dict)
    """By name, in the shapes of their values. A schedule gives its value at `t`."""
    law_a: Any = None
    """The `Law` of the controls, in the methods of a `ControlGame` that are given one."""
    z_common: Tensor = None
    """Z⁰, Y's share in the common noise, [adjoint_dim, common_noise_dim, K, N], if there is one."""
    memo: dict[Any, Any] = field(default_factory=dict, repr=False, compare=False)
    """For what several coefficients need at this time. Copies of the state share it."""
    value: Tensor = None
    """V, [K, N], where the solver has to learn it: see `networks/preferences.py`."""
    z_value: Tensor = None
    """Then V's share in all noises, [noise_dim + common_noise_dim, K, N]."""
    constants: Any = ()
    """What the problem's `constants` gives for this period, as tensors."""
    held: Tensor = None
    """The controls under controlled volatility, once known: see `control/volatility.py`."""

    @property
    def span(self) -> tuple[Tensor, Tensor]:
        """The start and length of the time for which the drift and the driver at `t` stand.

        A coefficient that jumps or bends in time is best averaged over it.
        """
        return self.cell or (self.t, self.dt)


class _Layout(Validated):
    horizon: Positive
    state_dim: Count
    adjoint_dim: Count
    noise_dim: Count
    common_noise_dim: Whole
    shares: tuple[Positive, ...]
    deadlines: tuple[Positive, ...]
    time_steps: tuple[Count, ...]
    names: tuple[str, ...]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if abs(sum(self.shares) - 1) > 1e-6:
            raise ValueError(f"shares: must sum to 1, not {sum(self.shares):.6g}")
        if np.any(np.diff([*self.deadlines, self.horizon]) <= 0):
            raise ValueError("deadlines: must increase, and lie before the horizon")
        if len(self.time_steps) != len(self.deadlines) + 1:
            raise ValueError("time_steps: must be one number, or one for each period")
        if len(self.names) != len(self.shares):
            raise ValueError("names: must have one entry for each share")
        return self


class FBSDE(ABC):
    """A McKean–Vlasov forward-backward SDE, equations (2.10) and (2.11):

        dX = drift dt + diffusion,      X₀ = initial_state,
        dY = driver dt + Z dW,          Y_T = terminal.

    Subclass it and write those five methods with TensorFlow operations. A classical BSDE is the
    case of one population that ignores the laws. A problem is immutable, because solvers compile
    its constants in: an attribute can be set once.

    Args:
        horizon: T.
        state_dim: The number of components of X.
        adjoint_dim: The number of components of Y; by default that of X.
        noise_dim: The number of components of W.
        common_noise_dim: The number of components of a noise W⁰ that all agents share. X then
            gains `common_diffusion`, Y a term Z⁰ dW⁰, and the laws are those given the path of W⁰.
        shares: The πₖ, one for each population.
        deadlines: Times before the horizon at which X and Y may jump. They end the periods.
        time_steps: Fixes the steps in each period, for a solver whose settings name none. By
            default the deep solver chooses them, and the others take 50.
        names: The populations' names, for summaries and plots.
    """

    contracts: Contracts = ()
    principal: Principal | None = None
    instruments: Mapping[str, Instrument] = MappingProxyType({})
    common_noise_dim: int = 0
    cooperative: bool = False
    """True for a planner, who moves all agents at once, and so the laws too."""
    decoupled: bool = False
    """Set this if X never depends on Y or Z. The Z nets then read X alone, and run faster."""
    state_names: tuple[str, ...] = ()
    """Names for the first components of X, for summaries and plots."""
    knot_factors: np.ndarray | float = 1.0
    """A column [K, 1] gives each population its own multiple of the contracts' knots."""

    def __init__(
        self,
        *,
        horizon: float = 1.0,
        state_dim: int = 1,
        adjoint_dim: int | None = None,
        noise_dim: int = 1,
        common_noise_dim: int = 0,
        shares: Sequence[float] = (1.0,),
        deadlines: Sequence[float] = (),
        time_steps: int | Sequence[int] | None = None,
        names: Sequence[str] | None = None,
        **unknown: Any,
    ) -> None:
        refuse_unknown_arguments(type(self), unknown)
        self._steps_given = time_steps is not None
        points = max((len(one.times or ()) for one in schedules_of(self).values()), default=0)
        usual = max(_USUAL_STEPS, _STEPS_PER_POINT * points)
        steps: Any = usual if time_steps is None else time_steps
        steps = steps if np.ndim(steps) else [steps] * (len(deadlines) + 1)
        layout = _Layout(
            horizon=horizon,
            state_dim=state_dim,
            adjoint_dim=state_dim if adjoint_dim is None else adjoint_dim,
            noise_dim=noise_dim,
            common_noise_dim=common_noise_dim,
            shares=tuple(shares),
            deadlines=tuple(deadlines),
            time_steps=tuple(steps),
            names=tuple(names or (f"Population {k + 1}" for k in range(len(shares)))),
        )
        self.horizon = layout.horizon
        self.state_dim = layout.state_dim
        self.adjoint_dim = layout.adjoint_dim
        self.noise_dim = layout.noise_dim
        if layout.common_noise_dim:
            self.common_noise_dim = layout.common_noise_dim
        self.shares = layout.shares
        self.deadlines = layout.deadlines
        self.time_steps = layout.time_steps
        self.names = layout.names
        refuse_slips(self)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.__dict__:
            raise AttributeError(f"a problem is immutable: make a new one to change {name}")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(horizon={self.horizon:g}, populations={len(self.shares)}, "
            f"state_dim={self.state_dim}, adjoint_dim={self.adjoint_dim}, "
            f"noise_dim={self.noise_dim}"
            + f", common_noise_dim={self.common_noise_dim}" * bool(self.common_noise_dim)
            + ")"
        )

    def time_grid(self, steps: int | None = None) -> TimeGrid:
        """The grid with `steps` in each period, or with the problem's own suggestion."""
        ends = (*self.deadlines, self.horizon)
        return TimeGrid(ends, self.time_steps if steps is None else (steps,) * len(ends))

    def steps_are_fixed(self) -> tuple[bool, ...]:
        """For each period, whether its `time_steps` are the user's choice."""
        return (self._steps_given,) * len(self.time_steps)

    @property
    def has_principal(self) -> bool:
        """Whether there is a principal's loss to report, and to search on."""
        return self.principal is not None

    def without_weights(self) -> Self:
        """A copy from which a search starts at equal weights."""
        other, contracts = copy.copy(self), (c.replace(weights=None) for c in self.contracts)
        vars(other)["contracts"] = Terms(contracts, instruments_of(self.contracts))
        return other

    def labels(self) -> dict[str, Any]:
        """For reports: any of `title`, `units` and `first_year`, as in a `[market]` table."""
        return {}

    def hooks(self) -> Any:
        """A problem's own checks and exact solver, as in `verification/hooks.py`; or None."""
        return None

    def constants(self, period: int) -> Any:
        """Arrays in a tuple or a dictionary, which the methods read from `s.constants`.

        Periods and problems that differ by these alone share one compiled program. If there
        are any, `initial_state` gets the first period's as a second argument.
        """
        return ()

    def in_all_scenarios(self, s: State, each: Any) -> State:
        """Under a common noise, may fill `s.held` for all scenarios, before a method sees one.

        A loop must run here, around `each(function, s)`: inside that, XLA cannot compile it.
        """
        return s

    def starting_adjoint(self, dtype: Any) -> np.ndarray | None:
        """A constant Y for a solver to start from, [adjoint_dim, K], or None for zero.

        Override it if the coefficients make no sense at Y = 0.
        """
        return None

    @abstractmethod
    def initial_state(self, normal: Tensor) -> Components:
        """X₀, as a function of independent standard normals [state_dim, K, N]."""

    @abstractmethod
    def drift(self, s: State) -> Components:
        """φ, the drift of X: `state_dim` components."""

    @abstractmethod
    def diffusion(self, s: State, dw: Tensor) -> Components:
        """σ dW, for increments `dw` of shape [noise_dim, K, N]: `state_dim` components."""

    def common_diffusion(self, s: State, dw: Tensor) -> Components:
        """σ⁰ dW⁰, for increments `dw` of shape [common_noise_dim, K, N]: `state_dim` components."""
        name = type(self).__name__
        raise InputError(f"{name} has a common_noise_dim, so it needs common_diffusion(s, dw)")

    @abstractmethod
    def driver(self, s: State) -> Components:
        """ρ, the drift of Y: `adjoint_dim` components."""

    @abstractmethod
    def terminal(self, s: State) -> Components:
        """What Y must equal at the horizon: `adjoint_dim` components."""

    def state_after_deadline(self, s: State) -> Components:
        """X just after the deadline that ends `s.period`. By default X does not jump."""
        return s.x

    def adjoint_before_deadline(self, s: State, y_after: Tensor) -> Components:
        """What Y must equal just before a deadline, given its value `y_after` just after."""
        return y_after


class Game(FBSDE):
    """A mean field game in its MV-FBSDE form, with an optional principal.

    An agent minimises E[∫ running_cost dt + terminal_cost + ĝ(X⁰_T)], so the contract is written
    on the first component of X, the agent's output. Y is the adjoint of X.

    Write `driver` and `terminal` as for an agent who is not paid, does not discount and does not
    mind risk. The solver adds the terms of `payment`, `running_payment`, `discount_rate` and
    `risk_aversion` itself.

    Args:
        contract: The principal's contract, or a list with one for each period.
        principal: The principal's preferences.
        instruments: Parameters that the principal may choose, by name. Methods read their values
            from `s.instruments`.
        risk_aversion: γ, one number or one for each population. An agent then minimises the
            certainty equivalent of its cost, ln E[exp(γ · cost)] / γ.
        discount_rate: r. All costs and payments at the time t count exp(−rt) times. Y and the
            price are in the money of their own time.
        **layout: The arguments of `FBSDE`.
    """

    def __init__(
        self,
        *,
        contract: Contract | Sequence[Contract] = (),
        principal: Principal | None = None,
        instruments: Mapping[str, Instrument] | None = None,
        risk_aversion: float | Sequence[float] = 0.0,
        discount_rate: float = 0.0,
        **layout: Any,
    ) -> None:
        if instruments is not None:
            self.instruments = _checked_instruments(instruments)
        super().__init__(**layout)
        self._take_up(Preferences(risk_aversion=risk_aversion, discount_rate=discount_rate))
        self.contracts = Terms(
            (contract,) if isinstance(contract, Contract) else contract,
            {name: self.instruments[name].entries for name in instruments or ()},
        )
        self.principal = principal
        periods = len(self.deadlines) + 1
        if self.contracts and len(self.contracts) != periods:
            raise InputError(f"contract: expected one for each of the {periods} period(s)")
        if principal:
            principal.constraint_rows(np.array(self.shares))
            if self.has_principal_costs and principal.utility != "linear":
                raise InputError("principal.utility: the game's principal costs take its place")
        for name, schedule in schedules_of(self).items():
            if schedule.times and schedule.times[-1] > self.horizon * (1 + 1e-9):
                raise InputError(f"instruments.{name}: times: must not lie beyond the horizon")

    def _take_up(self, preferences: Preferences) -> None:
        check_discount_rate(preferences.discount_rate, self.horizon)
        given, count = preferences.risk_aversion, len(self.shares)
        if isinstance(given, tuple) and len(given) != count:
            raise InputError(f"risk_aversion: has {len(given)} entries, for {count} population(s)")
        if preferences.is_averse or preferences.discount_rate:
            self._agent_preferences = preferences  # A subclass may use the plain names itself.
        if self.adjoint_dim != self.state_dim and (preferences.is_averse or pays(self)):
            raise InputError("adjoint_dim: with payments or risk aversion, Y must be X's adjoint")

    @abstractmethod
    def running_cost(self, s: State) -> Tensor:
        """f at the controls that `s.y` calls for, [K, N]."""

    def controls(self, s: State) -> Mapping[str, Tensor]:
        """The controls that `s.y` calls for, by name, each [K, N]. Results record them."""
        return {}

    def price(self, s: State) -> Tensor | None:
        """The market-clearing price, a single number, if the game has one. Results record it."""
        return None

    def terminal_cost(self, s: State) -> Tensor:
        """A cost at the horizon besides the contract, [K, N]. Add its gradient to `terminal`."""
        return 0.0

    def payment(self, s: State) -> Tensor:
        """What the principal pays an agent at the horizon, [K, N]. It may be negative."""
        return 0.0

    def running_payment(self, s: State) -> Tensor:
        """What the principal pays an agent for each unit of time, [K, N]."""
        return 0.0

    def principal_running_cost(self, s: State) -> Tensor:
        """What an agent costs the principal, at the controls that `s.y` calls for, [K, N].

        If a game has this or `principal_terminal_cost`, their total over time and agents takes
        the place of the utility in the paper's loss.
        """
        return 0.0

    def principal_terminal_cost(self, s: State) -> Tensor:
        """What an agent costs the principal at the horizon, [K, N]."""
        return 0.0

    @property
    def has_principal_costs(self) -> bool:
        return overrides(self, Game, "principal_running_cost", "principal_terminal_cost")

    @property
    def has_principal(self) -> bool:
        return self.principal is not None or self.has_principal_costs

    def terminal(self, s: State) -> Components:
        """Y_T = ∂ₓĝ(X_T)."""
        return [s.contract.slope(s.x[0])] + [0.0] * (self.adjoint_dim - 1)

    def adjoint_before_deadline(self, s: State, y_after: Tensor) -> Components:
        """Y(T−) = ∂ₓĝ(X) + Y(T+). Override it together with `state_after_deadline`."""
        rest = [y_after[i] for i in range(1, self.adjoint_dim)]
        return [s.contract.slope(s.x[0]) + y_after[0], *rest]

    def output(self, paths: Paths) -> np.ndarray:
        """What U applies to, [K, N]: the final output, and all that was given up at deadlines."""
        carried = paths.x[[node + 1 for node in paths.grid.last_nodes()[:-1]], 0]
        return paths.assessed.sum(axis=0) - carried.sum(axis=0)

    def with_law_of_controls(self, s: State) -> State:
        """The state as `running_payment` gets it."""
        return s

    def with_whole_z(self, s: State) -> State:
        """Under controlled volatility the nets give a part of Z, and this adds the other."""
        return s

    def planners_externality(self, s: State) -> Tensor:
        """What one more agent adds to the Hamiltonians of all others, [K, N]."""
        return 0.0

    def money_of_a_step(self, s: State, dw: Tensor) -> Mapping[str, Tensor]:
        """What the best of all contracts pays in a step with this ΔW, by its names in `Paths`."""
        return {}

    def principal_income(self, paths: Paths) -> np.ndarray | float:
        """The discounted part of an agent's costs that goes to the principal, [K, N]."""
        return 0.0

    def least_weights(self) -> np.ndarray | float:
        """What a search keeps the weights above: one number, or one for each knot."""
        return 0.0

    def weight_scale(self) -> float:
        """A typical size for a contract's total weight, where a search without a start begins."""
        return 1.0


def dims_of(problem: FBSDE) -> tuple[int, int, int]:
    """The numbers of components of X, of Y, and of W and W⁰ together."""
    return problem.state_dim, problem.adjoint_dim, problem.noise_dim + problem.common_noise_dim


def controls_volatility(problem: FBSDE) -> bool:
    methods = problem.diffusion, problem.common_diffusion
    return any(map(takes_the_controls, methods[: 1 + bool(problem.common_noise_dim)]))


def preferences_of(problem: FBSDE | None) -> Preferences:
    return getattr(problem, "_agent_preferences", NEUTRAL)


def boundary_of(problem: FBSDE) -> Boundary:
    return getattr(problem, "_exits_and_walls", Boundary())


def needs_feedback(problem: FBSDE) -> str:
    """What a problem has that only the feedback scheme can solve, in words; or nothing."""
    features = {
        "a common noise": problem.common_noise_dim,
        "controlled volatility": controls_volatility(problem),
        "exits or walls": boundary_of(problem),
    }
    return next((name for name, has_it in features.items() if has_it), "")


def learned_dim(problem: FBSDE, by_value: bool = False) -> int:
    """The components that nets learn: Y's, and V in the value form, or for risk-averse agents
    under a common noise."""
    averse = problem.common_noise_dim and preferences_of(problem).is_averse
    return problem.adjoint_dim + bool(by_value or averse)


def schedules_of(problem: FBSDE) -> dict[str, Instrument]:
    """Those of its instruments that vary in time."""
    own = problem.instruments.items() if isinstance(problem.instruments, Mapping) else ()
    return {name: one for name, one in own if isinstance(one, Instrument) and one.times}


def pays(problem: FBSDE, *methods: str) -> bool:
    """Whether a game has any of these payments; by default, either."""
    return isinstance(problem, Game) and overrides(problem, Game, *(methods or _PAYMENTS))


def overrides(problem: FBSDE, base: type, *methods: str) -> bool:
    """Whether the problem's class replaces any of these methods of `base`."""
    return any(getattr(type(problem), name) is not getattr(base, name) for name in methods)


def _checked_instruments(given: Any) -> dict[str, Instrument]:
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise InputError("instruments: expected a dictionary from names to Instruments")
    checked = {}
    for name, instrument in given.items():
        try:
            checked[name] = Instrument.of(instrument)
        except InputError as error:
            raise InputError(f"instruments.{name}: {error}") from None
    return checked

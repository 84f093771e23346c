"""The principal's preferences, and the loss and φ₀ of Lemma 3.3."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import model_validator

from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.validated import NonNegative, Positive, Real, Validated, one_of

_LARGEST_EXPONENT = 200.0  # Its exponential, squared, is still finite.
GROUPS = 16
"""Batches are dealt in turn into so many groups. Only the groups need be independent."""


@dataclass(frozen=True)
class Outcome:
    """What the principal needs to know of an equilibrium: population means on B batches."""

    agent_cost: np.ndarray
    """The agent's own costs, with any risk premium, [B, K]."""
    penalty: np.ndarray
    """ĝ, summed over the periods, less any payments, [B, K]."""
    utility: np.ndarray
    """U of the agent's output, [B, K]."""
    principal_cost: np.ndarray | float = 0.0
    """The principal's own costs, [B, K]."""
    price_variance: np.ndarray | float = 0.0
    """Over the scenarios of a common noise, at the deadlines, summed over the periods, [B]."""
    income: np.ndarray | float = 0.0
    """What else the principal earns from the average agent, [B]."""


@dataclass(frozen=True)
class Score:
    """The principal's loss and the constant φ₀, with their standard errors."""

    loss: float
    loss_se: float
    phi0: float | None = None
    """None for a principal who has costs of its own, and no `Principal`."""
    phi0_se: float = 0.0
    slacks: tuple[float, ...] = field(default=(0.0,), compare=False)
    """For each row of Π, how much lower the loss would be if that row set φ₀. One of them is 0."""


def standard_error(batches: np.ndarray) -> np.ndarray:
    """The standard error of the mean over the first axis; 0 for one batch, which is exact."""
    if len(batches) > GROUPS:
        batches = np.array([batches[group::GROUPS].mean(axis=0) for group in range(GROUPS)])
    if len(batches) == 1:
        return np.zeros(batches.shape[1:])
    return np.std(batches, axis=0, ddof=1) / np.sqrt(len(batches))


class Principal(Validated):
    """Minimises Σₖ πₖ E[−U(X_T) − λ g(X_T)] subject to Π V(g) ≤ R₀.

    Attributes:
        trade_off: λ, the worth of a unit of money in units of utility.
        reservation_cost: R₀: one number, or one for each row of Π.
        constraint: Π: `"average"` (the row π), `"each"` (the identity), or a non-negative
            matrix with a column for each population.
        utility: U: `"linear"`, `"exponential"` for (1 − exp(−ax))/a, or any concave,
            non-decreasing function of a NumPy array.
        risk_aversion: The a of the exponential utility.
        price_variance_cost: The loss gains this times the variance of the price at each deadline.
            Only a common noise makes the price vary.
    """

    trade_off: Positive
    reservation_cost: Annotated[Real | tuple[Real, ...], one_of("a number or a list of them")] = 0.0
    constraint: Annotated[
        Literal["average", "each"] | tuple[tuple[NonNegative, ...], ...],
        one_of('"average", "each" or a list of rows of non-negative numbers'),
    ] = "average"
    utility: Annotated[
        Literal["linear", "exponential"] | Callable[[np.ndarray], np.ndarray],
        one_of('"linear", "exponential" or, in Python, a function'),
    ] = "linear"
    risk_aversion: Positive | None = None
    price_variance_cost: NonNegative = 0.0

    @model_validator(mode="after")
    def _risk_aversion_goes_with_exponential(self) -> Self:
        if (self.utility == "exponential") != (self.risk_aversion is not None):
            raise ValueError('risk_aversion and utility = "exponential" must be given together')
        return self

    def constraint_rows(self, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Π, [s, K], and R₀, [s], each row divided by its Πᵢᵀ1."""
        named = {"average": [shares], "each": np.eye(len(shares))}
        rows: Any = named[self.constraint] if isinstance(self.constraint, str) else self.constraint
        if len(rows) == 0 or any(len(row) != len(shares) or sum(row) == 0 for row in rows):
            raise InputError(
                f"principal.constraint: each row needs {len(shares)} entries, "
                "one per population, not all zero"
            )
        matrix, limits = np.array(rows, float), np.array(self.reservation_cost, float)
        if limits.ndim and len(limits) != len(matrix):
            raise InputError(
                f"principal.reservation_cost: has {len(limits)} entries "
                f"but the constraint has {len(matrix)} row(s)"
            )
        totals = matrix.sum(axis=1)
        return matrix / totals[:, None], limits / totals

    def utility_of(self, output: np.ndarray) -> np.ndarray:
        """U(output), elementwise."""
        if callable(self.utility):
            return _checked_utility(self.utility, output)
        if self.risk_aversion is not None:
            if -self.risk_aversion * output.min() > _LARGEST_EXPONENT:
                raise InputError(
                    f"principal.risk_aversion: {self.risk_aversion:g} is too large for outputs "
                    f"down to {output.min():.4g}; its unit is 1 / output"
                )
            return -np.expm1(-self.risk_aversion * output) / self.risk_aversion
        return output

    def score(self, outcome: Outcome, shares: np.ndarray) -> Score:
        """Lemma 3.3: φ₀ makes the tightest reservation constraint bind, and the loss follows.

        φ₀ = minᵢ (R₀ᵢ − ΠᵢᵀV) / Πᵢᵀ1,    loss = −λφ₀ − Σₖ πₖ E[U(X_T) + λ ĝ(X_T)].
        """
        matrix, limits = self.constraint_rows(shares)
        slack = limits - (outcome.agent_cost + outcome.penalty) @ matrix.T  # [B, s]
        # The row is chosen on the pooled sample: a minimum in each batch would be biased low.
        pooled = slack.mean(axis=0)
        phi0 = slack[:, np.argmin(pooled)]
        income = phi0 + outcome.penalty @ shares + outcome.income
        loss = -self.trade_off * income - outcome.utility @ shares
        loss += self.price_variance_cost * outcome.price_variance
        return Score(
            loss=float(loss.mean()),
            loss_se=float(standard_error(loss)),
            phi0=float(phi0.mean()),
            phi0_se=float(standard_error(phi0)),
            slacks=tuple(self.trade_off * (pooled - pooled.min())),
        )


def _checked_utility(utility: Callable[[np.ndarray], np.ndarray], output: np.ndarray) -> np.ndarray:
    """Applies a user's U, after testing it over the range of the outputs."""
    probe = np.linspace(output.min(), output.max(), 17)
    with np.errstate(all="ignore"):
        values = np.asarray(utility(probe), float)
    if values.shape != probe.shape:
        raise InputError("principal.utility: must return one value for each entry of its argument")
    span = f"on the agents' outputs, {probe[0]:.4g} to {probe[-1]:.4g}"
    if not np.isfinite(values).all():
        raise InputError(f"principal.utility: is not finite {span}")
    rounding = 1e-6 * np.abs(values).max()
    if np.diff(values).min() < -rounding or np.diff(values, 2).max() > rounding:
        raise InputError(f"principal.utility: must be concave and non-decreasing {span}")
    return np.asarray(utility(output), float)

"""The contracts of Assumption 3.1: sums of puts, or of calls, on fixed knots."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.instrument import Instrument
from deepbsde_pa.core.validated import NonNegative, Real, Validated

MAX_KNOTS = 200


class Contract(Validated):
    """ĝ(x) = Σⱼ wⱼ (Rⱼ − x)⁺ for puts, or Σⱼ wⱼ (x − Rⱼ)⁺ for calls.

    The constant φ₀ is no part of it: agents ignore a constant, and Lemma 3.3 fixes it afterwards.

    Attributes:
        knots: The Rⱼ, in any order. One that is given as an `Instrument`, or as a table of its
            keys, is free: `optimize` chooses its place.
        weights: The wⱼ ≥ 0, one for each knot. May be left out when they are to be optimised.
        kind: `"put"` or `"call"`.
        smoothing: A width s in the units of x. If positive, a⁺ becomes s·ln(1 + exp(a/s)).
        knot_ranges: The (low, high) of every knot, if any is free. It is filled in from `knots`.
    """

    knots: tuple[Real, ...] = Field(max_length=MAX_KNOTS)
    weights: tuple[NonNegative, ...] | None = None
    kind: Literal["put", "call"] = "put"
    smoothing: NonNegative = 0.0
    knot_ranges: tuple[tuple[Real, Real], ...] | None = None

    @classmethod
    def _tidy(cls, data: Mapping[Any, Any]) -> dict[str, Any]:
        given = super()._tidy(data)
        knots = given.get("knots")
        if isinstance(knots, list | tuple) and any(map(_is_free, knots)):
            free = [_knot(number, knot) for number, knot in enumerate(knots, start=1)]
            given["knots"] = [knot.value for knot in free]
            given["knot_ranges"] = [(knot.low, knot.high) for knot in free]
        return given

    @model_validator(mode="after")
    def _knots_in_their_ranges(self) -> Self:
        if (ranges := self.knot_ranges) is not None:
            pairs = zip(self.knots, ranges, strict=False)
            if len(ranges) != len(self.knots) or not all(a <= k <= b for k, (a, b) in pairs):
                raise ValueError("knot_ranges: needs one [low, high] around each knot")
        return self

    @classmethod
    def _faults_between_keys(cls, given: Mapping[str, Any]) -> Iterator[str]:
        knots, weights = given.get("knots"), given.get("weights")
        if isinstance(knots, list | tuple):
            if not knots:
                yield "knots must hold at least one number"
            elif isinstance(weights, list | tuple) and len(weights) != len(knots):
                yield f"weights has {len(weights)} entries but knots has {len(knots)}"

    @property
    def sign(self) -> float:
        """+1 for calls and −1 for puts: each option pays (sign · (x − R))⁺."""
        return 1.0 if self.kind == "call" else -1.0

    def payoff(self, x: ArrayLike, factors: ArrayLike = 1.0) -> np.ndarray:
        """ĝ(x), in the shape of `x`. Here and below, `factors` multiply the knots."""
        return self.options(x, factors) @ self.weight_vector()

    def options(self, x: ArrayLike, factors: ArrayLike = 1.0) -> np.ndarray:
        """∂ĝ/∂wⱼ, [..., knots]: what one of each option pays."""
        depth, width = self._depth(x, factors), self.smoothing
        return width * np.logaddexp(0, depth / width) if width else np.maximum(depth, 0)

    def slope(self, x: ArrayLike, factors: ArrayLike = 1.0) -> np.ndarray:
        """ĝ′(x), in the shape of `x`."""
        return self.sign * (self.exercised(x, factors) @ self.weight_vector())

    def exercised(self, x: ArrayLike, factors: ArrayLike = 1.0) -> np.ndarray:
        """|∂ĝ′/∂wⱼ|, [..., knots]: 1 where option j is in the money and 0 where it is not."""
        depth, width = self._depth(x, factors), self.smoothing
        return 0.5 + 0.5 * np.tanh(depth / (2 * width)) if width else (depth > 0).astype(float)

    def weight_vector(self) -> np.ndarray:
        """The weights as an array, [knots]."""
        if self.weights is None:
            raise InputError("weights: is required to solve; only optimize can do without")
        return np.array(self.weights)

    def _depth(self, x: ArrayLike, factors: ArrayLike) -> np.ndarray:
        knots = np.asarray(factors, float)[..., None] * self.knots
        return self.sign * (np.asarray(x, float)[..., None] - knots)


def _is_free(knot: Any) -> bool:
    return isinstance(knot, Instrument | Mapping)


def _knot(number: int, knot: Any) -> Instrument:
    try:
        free = Instrument.of(
            knot if _is_free(knot) else dict.fromkeys(("value", "low", "high"), knot)
        )
    except InputError as error:
        raise ValueError(f"knots[{number}]: {str(error).splitlines()[0]}") from None
    if isinstance(free.entries, list):
        raise ValueError(f"knots[{number}]: a knot is one number, and not a list or a schedule")
    return free


Contracts = tuple[Contract, ...]
"""One contract for each period."""


class Terms(tuple[Contract, ...]):
    """All that a principal chooses: `Contracts`, which carry the values of its instruments."""

    instruments: dict[str, Any]
    """Each is a float, or a list."""

    def __new__(
        cls, contracts: Iterable[Contract] = (), instruments: Mapping[str, Any] | None = None
    ) -> Self:
        terms = super().__new__(cls, contracts)
        terms.instruments = dict(instruments or {})
        return terms


def instruments_of(contracts: Sequence[Contract]) -> dict[str, Any]:
    return contracts.instruments if isinstance(contracts, Terms) else {}


def with_weights(contracts: Sequence[Contract], weights: ArrayLike) -> Contracts:
    """The same contracts with new weights, given as one vector over all periods' knots."""
    flat, sizes = np.ravel(weights), [len(contract.knots) for contract in contracts]
    if flat.size != sum(sizes):
        raise InputError(f"weights: expected {sum(sizes)} entries, one per knot, got {flat.size}")
    parts = np.split(flat, np.cumsum(sizes)[:-1])
    changed = (c.replace(weights=part) for c, part in zip(contracts, parts, strict=True))
    return Terms(changed, instruments_of(contracts))


def all_weights(contracts: Sequence[Contract]) -> np.ndarray:
    """The weights of all periods as one vector."""
    return np.concatenate([[], *(contract.weight_vector() for contract in contracts)])


def require_weights(contracts: Sequence[Contract]) -> None:
    for number, contract in enumerate(contracts, start=1):
        if contract.weights is None:
            raise InputError(f"period[{number}].weights: is required; only optimize can do without")

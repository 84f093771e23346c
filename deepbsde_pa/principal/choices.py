"""All that a principal may choose, as one vector: weights, then free knots, then instruments."""

from __future__ import annotations

from typing import Any

import numpy as np

from deepbsde_pa.core.contract import Contracts, Terms, instruments_of, with_weights
from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.problem import FBSDE, Game


def with_a_principal(problem: FBSDE) -> Game:
    if not (isinstance(problem, Game) and problem.has_principal):
        raise InputError(
            "principal: optimize needs a market with a [principal] table, or a Game with a "
            "principal and a contract, or with instruments and the principal's costs"
        )
    return problem


class Choices:
    """Each lies between `low` and `high`. The first `weights` entries have no upper bound."""

    def __init__(self, problem: FBSDE) -> None:
        self.problem = problem = with_a_principal(problem)
        self._contracts, scale = problem.contracts, problem.weight_scale()
        parts = [c.weights or [scale / len(c.knots)] * len(c.knots) for c in problem.contracts]
        weights = np.concatenate([[], *parts])
        self.weights = len(weights)
        usual = scale * len(parts) / len(weights) if parts else 1.0
        self.unit = float(weights.mean() if weights.any() else usual)
        """A typical weight."""
        self.least_weight = 0.1 * min(self.unit, usual)
        """One that is small for this problem: steps stay this large when all weights near zero."""
        self.knots = [
            (period, index)
            for period, contract in enumerate(problem.contracts)
            for index, (low, high) in enumerate(contract.knot_ranges or ())
            if low < high
        ]
        """The period and the index of each free knot."""
        self._instruments = problem.instruments
        least = np.broadcast_to(problem.least_weights(), weights.shape)
        rows: list[tuple[Any, Any, Any]]
        rows = [(max(w, low), low, np.inf) for w, low in zip(weights, least, strict=True)]
        self.names = [f"w{j + 1}" for j in range(len(rows))]
        """As the columns of a search's history."""
        for period, index in self.knots:
            contract: Any = problem.contracts[period]
            rows.append((contract.knots[index], *contract.knot_ranges[index]))
            self.names.append(f"knot{sum(map(len, parts[:period])) + index + 1}")
        self.entries: list[tuple[str, tuple[int, ...]]] = []
        """The instrument and the index of each entry that is free."""
        for name, one in self._instruments.items():
            value, low, high = one.arrays()
            for entry in (entry for entry in np.ndindex(value.shape) if low[entry] < high[entry]):
                rows.append((value[entry], low[entry], high[entry]))
                self.entries.append((name, entry))
                self.names.append(f"instrument_{name}" + "".join(f"[{i}]" for i in entry))
        if not rows:
            raise InputError("optimize: the principal has nothing to choose; add an instrument")
        self.start, self.low, self.high = np.transpose(rows).astype(float)
        self.nothing = np.clip(0, self.low, self.high)
        """The choices that are nearest to zero."""

    @property
    def spans(self) -> np.ndarray:
        """The ranges of all but the weights."""
        return (self.high - self.low)[self.weights :]

    @property
    def noun(self) -> str:
        return "choices" if len(self.spans) else "weights"

    def curves(self) -> list[tuple[list[int], np.ndarray]]:
        """For each schedule, or each of its columns: its places in the vector, and their times."""
        found: dict[Any, dict[int, float]] = {}
        for place, (name, index) in enumerate(self.entries, start=self.weights + len(self.knots)):
            if times := self._instruments[name].times:
                found.setdefault((name, index[1:]), {})[place] = times[index[0]]
        return [([*own], np.array([*own.values()])) for own in found.values() if len(own) > 1]

    def scale(self, vector: np.ndarray) -> np.ndarray:
        """A unit for each choice: the total weight, or a bounded choice's range, [n]."""
        total = max(vector[: self.weights].sum(), self.least_weight * self.weights)
        return np.r_[np.full(self.weights, total), self.spans]

    def parts(self) -> dict[str, list[int]]:
        """The places of each choice, by its name in words. A schedule counts as one."""
        found: dict[str, list[int]] = {}
        in_curves = {place for places, _ in self.curves() for place in places}
        for place, name in enumerate(self.names):
            kind, _, words = name.partition("_")
            words = words or kind.replace("w", "weight ").replace("knot", "knot ")
            found.setdefault(words.split("[")[0] if place in in_curves else words, []).append(place)
        return found

    def terms(self, vector: np.ndarray) -> Contracts:
        """The contracts and the instruments that a vector stands for."""
        weights, places, values = np.split(
            np.clip(vector, self.low, self.high), np.cumsum([self.weights, len(self.knots)])
        )
        contracts = [*with_weights(self._contracts, weights)] if self.weights else []
        for (period, index), place in zip(self.knots, places, strict=True):
            knots = [*contracts[period].knots]
            knots[index] = float(place)
            contracts[period] = contracts[period].replace(knots=knots)
        chosen = {name: np.array(v) for name, v in instruments_of(self._contracts).items()}
        for (name, entry), value in zip(self.entries, values, strict=True):
            chosen[name][entry] = value
        return Terms(contracts, {name: entries.tolist() for name, entries in chosen.items()})

    def table(self, rounds: Any, losses: Any, vectors: Any) -> dict[str, list[float]]:
        """The columns `round`, `loss` and `names`, from vectors [rows, n]."""
        columns = {"round": list(rounds), "loss": np.asarray(losses).tolist()}
        by_name = np.reshape(vectors, (-1, len(self.names))).T.tolist()
        return columns | dict(zip(self.names, by_name, strict=True))

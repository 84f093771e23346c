"""Least-squares Monte Carlo inside a damped Picard iteration."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import tensorflow as tf

from deepbsde_pa.core.contract import Contracts
from deepbsde_pa.core.noise import Noise, Stream, generator
from deepbsde_pa.core.paths import Paths
from deepbsde_pa.core.problem import FBSDE, Tensor
from deepbsde_pa.core.progress import Progress
from deepbsde_pa.core.result import Convergence
from deepbsde_pa.core.settings import SolverSettings
from deepbsde_pa.networks.coefficients import Coefficients
from deepbsde_pa.networks.compilation import Compiled
from deepbsde_pa.networks.penalty import Penalty, penalties
from deepbsde_pa.solvers.baseline import Baseline
from deepbsde_pa.solvers.fixed_point import Laws, largest_change, picard

_PATHS_FACTOR = 16  # One fixed sample, this many times a training batch of the deep solver.
_PATHS_PER_TERM = 20
_RIDGE = 1e-3
_FIRST_DAMPING = 0.7
_MAX_DEGREE, _MAX_ITERATIONS = 3, 60


@dataclass(frozen=True)
class Polynomial:
    """A polynomial in standardised X for each population, flat beyond three deviations."""

    centre: np.ndarray
    spread: np.ndarray
    degree: int

    def terms(self, x: np.ndarray) -> np.ndarray:
        """[d, K, N] → [K, terms, N]."""
        scaled = np.clip((x - self.centre) / self.spread, -3, 3) / 2
        degrees = range(self.degree + 1)
        products = [p for d in degrees for p in combinations_with_replacement(range(len(x)), d)]
        index = {product: row for row, product in enumerate(products)}
        terms = np.ones((len(products), *x.shape[1:]))
        for row, product in enumerate(products[1:], start=1):
            np.multiply(terms[index[product[:-1]]], scaled[product[-1]], out=terms[row])
        return terms.swapaxes(0, 1)


def _evaluate(coefficients: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """[K, outputs, terms] and [K, terms, N] → [outputs, K, N]."""
    return (coefficients @ terms).swapaxes(0, 1)


def _project(estimator: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Least squares: [K, N, terms] and [..., K, N] → [K, outputs, terms]."""
    return values.reshape(-1, *values.shape[-2:]).swapaxes(0, 1) @ estimator


class LSMCSolver(Baseline):
    """Simulates X under the current Y(t, X), regresses Y and Z backwards in time, and repeats.

    The degree is the highest, up to three, that leaves twenty paths for each term. The damping
    follows Aitken's rule, from the last two moves.
    """

    name = "lsmc"
    remedy = "raise paths, which allows polynomials of a higher degree, or use deep"

    def __init__(
        self, problem: FBSDE, settings: SolverSettings | None = None, seed: int = 0
    ) -> None:
        super().__init__(problem, settings, seed)
        self.f = Coefficients(problem, self.grid, self.settings.dtype)
        self._paths, d = _PATHS_FACTOR * self.settings.paths, problem.state_dim
        degrees = range(1, _MAX_DEGREE + 1)
        fitting = [p for p in degrees if math.comb(d + p, p) * _PATHS_PER_TERM <= self._paths]
        self._degree = max(fitting, default=1)
        self._fits: dict[int, tuple[Polynomial, np.ndarray]] = {}
        self._functions = {
            (function.__name__, period): Compiled(partial(function, period), use_xla=False)
            for function in (self._step, self._end)
            for period in self.grid.periods
        }

    def fit_once(self, contracts: Contracts, progress: Progress) -> Convergence:
        self.contracts, self._fits = contracts, {}
        self._penalties = penalties(contracts, self.grid, self.settings.dtype)
        noise = self.noise.draw(generator(self.seed, Stream.TRAINING), self._paths, "sobol")
        history: dict[str, list[float]] = {"step": [], "change": []}
        damping, last_move = _FIRST_DAMPING, None

        def respond(number: int) -> tuple[Laws, Laws]:
            nonlocal damping, last_move
            paths = self.simulate(noise)
            regressed, fits = self._regress(paths, noise)
            move = (regressed - paths.y).ravel().astype(float)
            if last_move is not None and (turn := move - last_move).any():
                damping = float(np.clip(-damping * (last_move @ turn) / (turn @ turn), 0.1, 1))
            last_move = move
            self._fits = {
                n: (basis, old + damping * (new - old)) for n, (basis, old, new) in fits.items()
            }
            history["step"].append(number + 1)
            history["change"].append(change := largest_change([paths.y], [regressed]))
            progress("equilibrium", number + 1, 0, f"change {change:.1e}")
            return [paths.y], [regressed]

        return picard(respond, _MAX_ITERATIONS, history)

    def simulate(self, noise: Noise) -> Paths:
        x = self.f.initial_state(tf.constant(noise.initial)).numpy()
        records, increments, t = [], iter(noise.increments), self.grid.times()
        for period in self.grid.periods:
            *steps, last = range(len(t))[self.grid.node_slice(period)]
            for node in steps:
                y, z = self._read(node, x)
                records.append(self._call("_step", period, t[node], x, y, z, next(increments)))
                x = records[-1]["next_x"]
            # Y at a period's end is its target, which needs Y just after, which needs X just after.
            x_after = self._call("_end", period, t[last], x, y, z, y)["next_x"]
            y_after = self._read(last + 1, x_after)[0]
            target = self._call("_end", period, t[last], x, y, z, y_after)["target"]
            records.append(self._call("_end", period, t[last], x, target, z, y_after))
            x = x_after
        shared = records[0].keys() - {"next_x", "driver"}
        fields = tf.nest.map_structure(
            lambda *v: np.stack(v), *({k: r[k] for k in shared} for r in records)
        )
        spans, final = self.grid.trapezoid(), records[-1]["terminal_costs"]
        costs = {k: np.tensordot(spans, v, 1) + final[k] for k, v in fields.pop("costs").items()}
        price, ends = fields.pop("price"), [records[node] for node in self.grid.last_nodes()]
        return Paths(
            grid=self.grid,
            mismatch=np.stack([end["y"] - end["target"] for end in ends]),
            price=price[0] if price else None,
            **fields | costs,
        )

    def _regress(self, paths: Paths, noise: Noise) -> tuple[np.ndarray, dict[int, Any]]:
        """From T backwards: the new Y along the paths, and each node's old and new polynomial."""
        t, regressed, fits = paths.t, paths.y.copy(), {}
        realised = paths.y[-1]
        for period in reversed(self.grid.periods):
            *steps, last = range(len(t))[self.grid.node_slice(period)]
            fields = paths.x[last], paths.y[last], paths.z[last]
            realised = self._call("_end", period, t[last], *fields, realised)["target"]
            y, dt = realised, self.grid.dt(period)
            for node in reversed(steps):
                x, dw = paths.x[node].astype(float), noise.increments[node - period]
                spread = x.std(axis=-1, keepdims=True)
                varies = spread > 1e-5 * np.abs(x).max(axis=-1, keepdims=True)
                basis = Polynomial(
                    x.mean(axis=-1, keepdims=True), np.where(varies, spread, np.inf), self._degree
                )
                terms = basis.terms(x)
                gram = terms @ terms.swapaxes(1, 2) + _RIDGE * self._paths * np.diag(
                    np.arange(terms.shape[1]) > 0
                )
                inverse = np.linalg.inv(gram)

                project = partial(_project, terms.swapaxes(1, 2) @ inverse)
                surprise = y - _evaluate(project(y), terms)
                z = _evaluate(project(surprise[:, None] * dw / dt), terms).reshape(
                    paths.z.shape[1:]
                )
                # Regressing the realised sum, not the next regression, keeps errors from piling up.
                # The second pass takes the driver at the step's start, as the deep solver does.
                later = realised
                for _ in range(2):
                    realised = (
                        later - self._call("_step", period, t[node], x, y, z, dw)["driver"] * dt
                    )
                    y = regressed[node] = _evaluate(project(realised), terms)
                old, new = ((paths.y[node], paths.z[node]), (y, z))
                fits[node] = basis, *(np.hstack([project(v) for v in pair]) for pair in (old, new))
        return regressed, fits

    def _read(self, node: int, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Y and Z at a node; zero before the first regression."""
        dy, dw, agents = self.problem.adjoint_dim, self.problem.noise_dim, x.shape[1:]
        values = np.zeros((dy + dy * dw, *agents))
        if node in self._fits:
            basis, coefficients = self._fits[node]
            values = _evaluate(coefficients, basis.terms(x))
        return values[:dy], values[dy:].reshape(dy, dw, *agents)

    def _call(self, name: str, period: int, *arrays: Any) -> dict[str, Any]:
        arguments = (np.asarray(array, self.settings.dtype) for array in arrays)
        outputs = self._functions[name, period](self._penalties[period], *arguments)
        return tf.nest.map_structure(np.asarray, outputs)

    def _step(
        self, period: int, contract: Penalty, t: Tensor, x: Tensor, y: Tensor, z: Tensor, dw: Tensor
    ) -> dict[str, Any]:
        f = self.f
        s = f.state(t, x, y, z, period, contract)
        return f.record(s) | {
            "next_x": f.next_x(s, dw),
            "driver": f.driver(s),
        }

    def _end(
        self,
        period: int,
        contract: Penalty,
        t: Tensor,
        x: Tensor,
        y: Tensor,
        z: Tensor,
        y_after: Tensor,
    ) -> dict[str, Any]:
        f = self.f
        s = f.state(t, x, y, z, period, contract)
        ending = {"terminal_costs": f.costs(s, "terminal")} if f.is_last(period) else {}
        return f.record(s) | ending | {"next_x": f.x_after(s), "target": f.target(s, y_after)}

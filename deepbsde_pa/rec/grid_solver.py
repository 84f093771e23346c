"""The grid solver, behind the interface of all solvers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from deepbsde_pa.core.contract import Contracts
from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.noise import Noise, Sampling, Stream, generator
from deepbsde_pa.core.paths import Paths
from deepbsde_pa.core.principal import Outcome, Score
from deepbsde_pa.core.problem import FBSDE, preferences_of
from deepbsde_pa.core.progress import Progress, silent
from deepbsde_pa.core.result import PERCENTILES, Cause, Convergence, PopulationSummary
from deepbsde_pa.core.settings import OptimizerSettings, SolverSettings
from deepbsde_pa.core.time_grid import TimeGrid
from deepbsde_pa.rec import reduced
from deepbsde_pa.rec.clearing import equilibrium, fitted_mesh, initial_mean
from deepbsde_pa.rec.compliance import compliance_figures
from deepbsde_pa.rec.game import RECGame
from deepbsde_pa.rec.mesh import Mesh
from deepbsde_pa.result import Result
from deepbsde_pa.solvers.base import Solver
from deepbsde_pa.verification.error_bars import BY_PERIOD, ErrorBars, Figures, change

_COARSEST = 2048, 32  # Nodes and time steps; each refinement doubles one of them.
_MOST_CELLS = 2**25  # Nodes × steps × populations: 256 MB.
_MOST_GROWTH = 0.02  # Of the price, over a step of the paths.


def _share(price: float, cost: float, errors: Figures) -> float:
    """The larger relative error, of the price and of the firms' costs."""
    in_costs = errors.get("phi0", errors["agent_cost"])
    return float(max(errors["prices"][0] / price, in_costs / cost)) if price else 0.0


class GridSolver(Solver):
    """Solves the one-period REC market without sampling; `reduced` gives the mathematics.

    Its figures are those of continuous time. The market's `steps` only set where paths are drawn.
    """

    name = "grid"
    exact = True

    def __init__(
        self, problem: FBSDE, settings: SolverSettings | None = None, seed: int = 0
    ) -> None:
        super().__init__(problem, settings, seed)
        self.noise = replace(self.noise, dtype="float64")
        if reason := reduced.unsupported(problem):
            raise InputError(f"solver: grid cannot solve this problem: {reason}; use deep")
        assert isinstance(problem, RECGame)
        self.game = problem
        self._errors: Figures = {}

    def _time_grid(self) -> TimeGrid:
        """The reported price is an average over these steps, so they must follow its growth."""
        grid, rate = super()._time_grid(), preferences_of(self.problem).discount_rate
        needed = int(abs(rate) * self.problem.horizon / _MOST_GROWTH)
        return grid if needed <= grid.steps[0] else self.problem.time_grid(needed)

    def fit(self, contracts: Contracts, progress: Progress = silent) -> Convergence:
        """Refines until half the resolution gives nearly the same price and costs."""
        self.contracts, (nodes, steps) = contracts, (2 * size for size in _COARSEST)
        mesh = fitted_mesh(self.game, contracts[0], nodes)
        known: dict[tuple[int, int], Figures] = {}
        while True:
            progress("grid", 0, 0, f"{nodes} nodes")
            # Space and time are coarsened in turn, since their errors could cancel.
            sizes = (nodes // 2, steps), (nodes, steps // 2), (nodes, steps)
            for n, s in sizes:
                known[n, s] = known.get((n, s)) or self._solve_on(Mesh(mesh.low, mesh.high, n), s)
            *coarse, fine = (known[size] for size in sizes)
            in_space, in_time = (change(figures, fine) for figures in coarse)
            self._errors = {name: in_space[name] + in_time[name] for name in fine}
            # Against the price, or what the contract could make it if that is near zero.
            price = np.maximum(np.abs(fine["prices"]), 1e-3 * contracts[0].weight_vector().sum())
            share = partial(_share, price[0], price[0] * (mesh.high - mesh.low).max())
            size, error = f"{nodes} nodes and {steps} steps", share(self._errors)
            if error <= self.settings.grid_tolerance:
                return Convergence("converged", f"{size}; half as many differ by {error:.0e}")
            if 2 * nodes * steps * len(mesh.low) > _MOST_CELLS:
                return Convergence.of(
                    {Cause.INACCURATE: f"{size} still leave an error of {error:.0e}"}
                )
            finer = (2 * nodes, steps), (nodes, 2 * steps)
            nodes, steps = finer[share(in_time) > share(in_space)]

    def refit(self, contracts: Contracts, search: OptimizerSettings, key: Sequence[int]) -> None:
        self.contracts, (nodes, steps) = contracts, _COARSEST
        mesh = fitted_mesh(self.game, contracts[0], nodes)
        self.solution = equilibrium(reduced.Policy(self.game, contracts[0], mesh, steps))

    def principal_score(self, rng: np.random.Generator, sampling: Sampling) -> Score:
        score = self._score()
        assert score
        return score

    def simulate(self, noise: Noise) -> Paths:
        game, price, policy = self.game, self.solution.price, self.solution.policy
        m = initial_mean(game, price) + game.eta * noise.initial[0]
        gains = self._gains()
        projected, values, slopes = [], [], []
        for node, t in enumerate(self.grid.times()):
            y = policy.at(t)
            projected.append(m)
            values.append(policy.mesh.read(y, m))
            slopes.append(policy.mesh.read(np.gradient(y, axis=1) / policy.mesh.spacing, m))
            if node < len(gains):
                m = m + gains[node] * values[-1] + game.sigma * noise.increments[node, 0]
        slopes[-1] = slopes[-2]
        return self._paths(np.array(projected), np.array(values), np.array(slopes))

    def report(self, training: Convergence) -> Result:
        paths = self.sample(generator(self.seed, Stream.REPORT), "antithetic")
        means = replace(self._means(), z=paths.z.mean(axis=-1, keepdims=True))
        none = change(self._errors, self._errors)  # There is no training, and no sampling.
        by_period = self._period_figures(means)
        return self._result(
            training,
            score=self._score(),
            populations=tuple(self._population(k, means) for k in range(len(self.game.shares))),
            period_figures={name: values.tolist() for name, values in by_period.items()},
            paths=paths,
            means=means,
            diagnostics={
                f"{name.replace('prices', 'price')}_error": error.item()
                for name, error in self._errors.items()
                if name in ("prices", "principal_loss", "phi0")
            },
            errors=ErrorBars(none, none, self._errors).summary() if self._errors else None,
        )

    def _solve_on(self, mesh: Mesh, steps: int) -> Figures:
        policy = reduced.Policy(self.game, self.contracts[0], mesh, steps)
        self.solution = equilibrium(policy)
        y0 = -np.outer([1, self.game.horizon], self.solution.means[0] * self._deadline_money()[0])
        costs = self._own_costs() + self._penalties()
        found: dict[str, Any] = {"y0": y0, "prices": [self.solution.price], "costs": costs}
        found["agent_cost"] = costs @ self.game.shares
        found |= {BY_PERIOD + name: v for name, v in self._period_figures(self._means()).items()}
        if score := self._score():
            found |= {"principal_loss": score.loss, "phi0": score.phi0}
        return {name: np.array(value) for name, value in found.items()}

    def _means(self) -> Paths:
        """Without Z."""
        y = self.solution.mean_y(self.grid.times())
        gained = np.cumsum([0 * y[0], *self._gains() * (y[1:] + y[:-1]) / 2], axis=0)
        m = initial_mean(self.game, self.solution.price) + gained
        return self._paths(m, y, 0 * y, self._own_costs()[:, None])

    def _period_figures(self, means: Paths) -> dict[str, np.ndarray]:
        shares = np.array(self.game.shares)
        return compliance_figures(
            self.game, self.contracts, lambda _, f: shares @ self._expect(f), means
        )

    def _expect(self, function: Any) -> np.ndarray:
        """E[function(X_T)], [K]. The function sees only inventories that can occur, [K, nodes]."""
        mass, x = self.solution.terminal_mass, self.solution.policy.mesh.nodes
        return (mass * function(np.where(mass > 0, x, x.flat[mass.argmax()]))).sum(axis=1)

    def _penalties(self) -> np.ndarray:
        """Discounted, like the next two. [K]"""
        paid = self._expect(lambda x: self.contracts[0].payoff(x, self.game.knot_factors))
        return paid * preferences_of(self.game).discount(self.game.horizon)

    def _terminal_costs(self) -> np.ndarray:
        final = self.solution.policy.final
        left = self._expect(lambda x: np.maximum(x - final.factors * final.quota, 0))
        return 0.0 - final.leftover * left * preferences_of(self.game).discount(self.game.horizon)

    def _own_costs(self) -> np.ndarray:
        return self.solution.running_cost + self.solution.risk_premium + self._terminal_costs()

    def _score(self) -> Score | None:
        if not (principal := self.game.principal):
            return None
        sold, income = self.solution.sales()
        utility = self._expect(lambda x: principal.utility_of(x - sold))
        outcome = Outcome(self._own_costs()[None], self._penalties()[None], utility[None])
        return principal.score(replace(outcome, income=income), np.array(self.game.shares))

    def _deadline_money(self) -> np.ndarray:
        """What it is worth at each node, [nodes, 1, 1]."""
        left = self.game.horizon - self.grid.times()
        return preferences_of(self.game).discount(left)[:, None, None]

    def _population(self, k: int, means: Paths) -> PopulationSummary:
        mesh, mass = self.solution.policy.mesh, self.solution.terminal_mass[k]
        x, below = mesh.nodes[k], np.cumsum(mass)
        upper_edges, trapezoid = x + mesh.spacing[k] / 2, self.grid.trapezoid()
        return PopulationSummary(
            name=self.game.names[k],
            terminal_mean=float(mass @ x),
            terminal_std=float(np.sqrt(mass @ (x - mass @ x) ** 2)),
            terminal_percentiles={
                str(q): float(np.interp(q / 100, below, upper_edges)) for q in PERCENTILES
            },
            running_cost=float(self._own_costs()[k]),
            expected_penalty=float(self._penalties()[k]),
            control_totals={n: float(trapezoid @ v[:, k, 0]) for n, v in means.controls.items()},
            terminal_cost=float(self._terminal_costs()[k]),
            risk_premium=float(self.solution.risk_premium[k]),
        )

    def _gains(self) -> np.ndarray:
        """∫ a dt over each step of the paths' grid, [M, K, 1]."""
        return reduced.gains(self.game, self.contracts[0], self.game.horizon - self.grid.times())

    def _paths(
        self, m: np.ndarray, y: np.ndarray, slope: np.ndarray, cost: np.ndarray | None = None
    ) -> Paths:
        """Back from m, y and ∂y/∂m, each [nodes, K, N], to the paper's variables."""
        game, times = self.game, self.grid.times()
        price, remaining = (
            v[:, None, None] for v in (self.solution.prices(times), game.horizon - times)
        )
        y, slope = y * self._deadline_money(), slope * self._deadline_money()
        adjoint = np.stack([-y, -y * remaining])
        rates = game.rates(game.constants(0), adjoint, price)
        added = (rates["expansion"][1:] + rates["expansion"][:-1]) / 2 * self.grid.dt(0)
        capacity = np.cumsum([0 * m[0], *added], axis=0)
        inventory = m - capacity * remaining + self.solution.still_to_pay(times) / game.gamma
        inventory -= reduced.still_to_generate(game, self.grid.times())
        z = -game.sigma * slope
        if cost is None:
            spans = self.grid.trapezoid() * preferences_of(game).discount(times)
            cost = np.tensordot(spans, game.cost(game.constants(0), rates, price), 1)
        return Paths(
            grid=self.grid,
            x=np.stack([inventory, capacity], axis=1),
            y=adjoint.swapaxes(0, 1),
            z=np.stack([z, z * remaining], axis=1)[:, :, None],
            mismatch=np.zeros((1, 2, *m.shape[1:])),
            agent_cost=cost,
            controls=rates,
            price=price[:, 0, 0],
        )

"""The runs that the tables and figures share, each computed once and kept as a run folder."""

from __future__ import annotations

import json
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

import deepbsde_pa as dp
from deepbsde_pa.api import make_search
from deepbsde_pa.core.progress import Progress, silent
from deepbsde_pa.core.result import History
from deepbsde_pa.store.checkpoint import Checkpoint, digest
from deepbsde_pa.store.market_text import market_text
from deepbsde_pa.store.ownership import CHECKPOINT
from deepbsde_pa.store.run_folder import save_result, write_json
from deepbsde_pa.workers import run_jobs
from paper import method
from paper.published import SINGLE_WEIGHT, TEN_WEIGHTS

PAPERS, OURS, GRID = "paper", "ours", "grid"
"""The three ways to a result: the paper's solver and Algorithm 1, our defaults, the grid solver."""
_HISTOGRAM_PATHS = 8192


@cache
def _source() -> str:
    files = [f for root in (dp.__file__, __file__) for f in sorted(Path(root).parent.rglob("*.py"))]
    return digest([file.read_text(encoding="utf-8") for file in files])


def averse(market: dp.Market, aversion: float) -> dp.Market:
    """With that risk aversion for all firms."""
    firms = [firm.replace(risk_aversion=aversion) for firm in market.populations]
    return market.replace(populations=firms)


def history_of(result: dp.Result) -> History:
    """A search's, by round."""
    assert result.search
    return result.search.convergence.history


@dataclass
class Runs:
    """A cached run's name holds a hash of its market, settings, seed and the source code."""

    out: Path
    quick: bool = False
    seed: int = 0
    progress: Progress = silent
    workers: int = 1
    used: dict[str, dp.Result] = field(default_factory=dict)
    _on_the_curve: set[int] = field(default_factory=set)
    _solvers: dict[str, tuple[dp.Solver, Any]] = field(default_factory=dict)

    def market(self, name: str = "ten-knots", way: str = PAPERS, **solver: Any) -> dp.Market:
        """An example market, with the settings of that `way`."""
        own, search = (method.SOLVER, method.ALGORITHM_1) if way == PAPERS else ({}, {})
        if self.quick:
            solver, search = solver | method.QUICK_SOLVER, search | method.QUICK_SEARCH
        return dp.example_market(name).replace(solver=own | solver, optimizer=search)

    def published(self, way: str = PAPERS) -> dp.Result:
        """The ten-knot equilibrium under the weights of the paper's Table 3."""
        market = self.market(way=way, evaluation_paths=_HISTOGRAM_PATHS)
        return self.solve(market.with_weights(TEN_WEIGHTS), way)

    def optimized(self, way: str = PAPERS) -> dp.Result:
        """The ten-knot search, from equal weights."""
        return self.optimize(self.market(way=way).with_weights(None), way)

    def single_knot(self, way: str = PAPERS) -> dp.Result:
        market = self.market("single-knot", way).with_weights([method.FIRST_WEIGHT])
        return self.optimize(market, way)

    def loss_curve(self, way: str = PAPERS) -> list[dp.Result]:
        """A model for each single weight, scored on 100 fresh batches."""
        weights = np.linspace(0.05, 0.4, 4 if self.quick else 15).round(4)
        curve = [self.at_weight(weight, way) for weight in weights]
        self._on_the_curve |= {*map(id, curve)}
        return curve

    def at_weight(self, weight: float = SINGLE_WEIGHT, way: str = PAPERS) -> dp.Result:
        paths = 2 if way == GRID else 1024  # The grid solver's figures need none.
        market = self.market("single-knot", way, evaluation_paths=paths, evaluation_batches=100)
        return self.solve(market.with_weights([weight]), way)

    def true_loss(self, result: dp.Result) -> float:
        """Of a result's weights, by the grid solver."""
        return float(result.diagnostics.get("grid_principal_loss", result.principal_loss))

    def unconverged(self) -> list[str]:
        """Those whose equilibrium is in doubt, but for the points that Figure 1 marks as such."""
        others = {k: one for k, one in self.used.items() if id(one) not in self._on_the_curve}
        return [name for name, one in others.items() if one.training.status != "converged"]

    def compute_all(self) -> None:
        """On other processes, the longest first. Each run starts cold, so who makes it is all one.

        What they leave undone, this process does when it is asked for.
        """
        jobs = {name: partial(_compute, self.out, self.quick, self.seed, name) for name in _CHAINS}
        self.progress("runs", 0, len(jobs), "starting")
        with closing(run_jobs(jobs, self.workers, per_process=None)) as finished:
            for done, (name, found) in enumerate(finished, start=1):
                self.used |= found or {}
                self.progress("runs", done, len(jobs), name)

    def solve(self, market: dp.Market, way: str = PAPERS) -> dp.Result:
        def compute(_: Path) -> dp.Result:
            if way == GRID:
                return dp.solve(market, solver="grid", seed=self.seed)
            return self.cold_solver(market).solve(market.game().contracts, self.progress)

        return self._result("solve", market, way, compute)

    def optimize(self, market: dp.Market, way: str = PAPERS) -> dp.Result:
        def compute(folder: Path) -> dp.Result:
            if way == GRID:
                return dp.optimize(market, solver="grid", seed=self.seed)
            result = self.search(market, self.seed, Checkpoint(folder / CHECKPOINT, {}))
            if way == PAPERS or self.quick or result.weights.size == 1:
                return result
            return replace(result, paths=result.simulate(_HISTOGRAM_PATHS, self.seed))

        return self._result("optimize", market, way, compute)

    def search(self, market: dp.Market, seed: int, store: Checkpoint | None = None) -> dp.Result:
        """Algorithm 1 ends as the paper's does, with its last weights and no check of them."""
        self._solvers.clear()  # A search starts from the weights that its solver was made with.
        search = make_search(self.cold_solver(market, seed), market.optimizer)
        search.is_assessed = search.method != "algorithm1"
        if store is None:
            return search.run(self.progress)
        if saved := store.load():
            search.load(*saved)
        return search.run(self.progress, lambda: store.save(*search.dump()))

    def record(self, kind: str, market: dp.Market, seed: int, compute: Callable[[], Any]) -> Any:
        """Caches the few numbers that a study keeps of a run."""
        path = self._folder(kind, market, seed).with_suffix(".json")
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            write_json(path, compute())
        return json.loads(path.read_bytes())

    def cold_solver(self, market: dp.Market, seed: int | None = None) -> dp.Solver:
        """An untrained solver. It shares compiled code, but no state, with earlier ones."""
        key = market_text(market.with_weights(None).replace(optimizer={}))
        if key not in self._solvers:
            solver = dp.make_solver(market)
            self._solvers = {key: (solver, solver.snapshot())}
        solver, untrained = self._solvers[key]
        solver.restore(untrained)
        solver.seed = self.seed if seed is None else seed
        return solver

    def _folder(self, kind: str, market: dp.Market, seed: int) -> Path:
        return self.out / "cache" / f"{kind}-{digest([market_text(market), seed, _source()])}"

    def _result(
        self, kind: str, market: dp.Market, way: str, compute: Callable[[Path], dp.Result]
    ) -> dp.Result:
        folder = self._folder(f"{way}-{kind}", market, self.seed)
        if folder.name not in self.used:
            if way == GRID:  # Quicker to compute than to store.
                self.used[folder.name] = compute(folder)
            else:
                if not (folder / "summary.json").exists():
                    save_result(compute(folder), folder, overwrite=True, draw=False)
                self.used[folder.name] = dp.load_result(folder)
        return self.used[folder.name]


_CHAINS: dict[str, Callable[[Runs], object]] = {
    "Algorithm 1, ten knots": lambda runs: (runs.optimized(), runs.published()),
    "Algorithm 1, one knot": lambda runs: (runs.single_knot(), runs.loss_curve(), runs.at_weight()),
    "our searches": lambda runs: (runs.optimized(OURS), runs.single_knot(OURS)),
    "the grid solver": lambda runs: [
        run(way=GRID)
        for run in (
            runs.optimized,
            runs.single_knot,
            runs.published,
            runs.at_weight,
            runs.loss_curve,
        )
    ],
}
"""The runs in one of these share compiled code."""


def _compute(out: Path, quick: bool, seed: int, name: str) -> dict[str, dp.Result]:
    """Returns those results that are not stored."""
    dp.configure_tensorflow()
    _CHAINS[name](runs := Runs(out, quick, seed))
    return {key: result for key, result in runs.used.items() if key.startswith(GRID)}

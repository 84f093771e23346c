"""The runs that the tables and figures share, each computed once and kept as a run folder."""

from __future__ import annotations

import json
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

import deepbsde_pa as dp
from deepbsde_pa.api import make_search
from deepbsde_pa.core.progress import Progress, silent
from deepbsde_pa.store.checkpoint import Checkpoint, digest
from deepbsde_pa.store.market_text import market_text
from deepbsde_pa.store.ownership import CHECKPOINT
from deepbsde_pa.store.run_folder import save_result, write_json
from deepbsde_pa.workers import helping
from paper import published

_THE_PAPERS = {"scheme": "shooting", "estimate_errors": False}
"""The paper's scheme on the paper's grid. The grid solver shows the error of each figure."""
_QUICK_SOLVER = {
    "time_steps": 13,
    "anneal_steps": 100,
    "evaluation_batches": 4,
}
_QUICK_OPTIMIZER = {"inner_steps": 15, "tolerance": 0.1}
_SEARCH_START = 0.05  # The low end of Figure 1's range.


@cache
def _source() -> str:
    files = [f for root in (dp.__file__, __file__) for f in sorted(Path(root).parent.rglob("*.py"))]
    return digest([file.read_text(encoding="utf-8") for file in files])


@dataclass
class Runs:
    """A cached run's name holds a hash of its market, settings, seed and the source code."""

    out: Path
    quick: bool = False
    seed: int = 0
    progress: Progress = silent
    workers: int = 1
    is_helped: Callable[[], bool] = bool
    """Whether other processes are at work on the deep runs."""
    waits: bool = True
    """For a run that another process is computing. If not, asking for it raises `Timeout`."""
    used: dict[str, dp.Result] = field(default_factory=dict)
    _solvers: dict[str, tuple[dp.Solver, Any]] = field(default_factory=dict)

    def market(self, name: str = "ten-knots", **solver: Any) -> dp.Market:
        market, solver = dp.example_market(name), _THE_PAPERS | solver
        if self.quick:
            return market.replace(solver=solver | _QUICK_SOLVER, optimizer=_QUICK_OPTIMIZER)
        return market.replace(solver=solver)

    def published(self, solver: str = "deep") -> dp.Result:
        """The ten-knot equilibrium under the weights of the paper's Table 3."""
        return self.solve(self._for_histograms().with_weights(published.TEN_WEIGHTS), solver)

    def optimized(self, solver: str = "deep") -> dp.Result:
        """The ten-knot search, from equal weights."""
        return self.optimize(self._for_histograms().with_weights(None), solver)

    def single_knot(self, solver: str = "deep") -> dp.Result:
        return self.optimize(self._one_knot().with_weights([_SEARCH_START]), solver)

    def loss_curve(self, solver: str = "deep") -> list[dp.Result]:
        """A model for each single weight, scored on 100 fresh batches."""
        if solver == "grid":
            return [self.exactly(market) for market in self._curve()]
        return [self.solve(market, solver) for market in self._curve()]

    def exactly(self, market: dp.Market) -> dp.Result:
        """The grid solver's figures. They need no paths, which would fill the memory."""
        return self.solve(market.replace(solver={"evaluation_paths": 2}), "grid")

    def at_published_weight(self, solver: str = "deep") -> dp.Result:
        return self.solve(self._one_knot().with_weights([published.SINGLE_WEIGHT]), solver)

    def share_the_work(self, number: int) -> None:
        """As the helper of that number, computes each deep run that no other has taken up.

        Each chain of runs shares compiled code, and its search is by far the longest of them.
        """
        curve = [partial(self.solve, market) for market in self._curve()]
        ten: list[Callable[[], dp.Result]] = [self.optimized, self.published]
        one: list[Callable[[], dp.Result]] = [self.single_knot, self.at_published_weight, *curve]
        self.waits = False
        for job in [*one, *ten] if number else [*ten, *one]:
            with suppress(Timeout):
                job()
            self.used.clear()

    def solve(self, market: dp.Market, solver: str = "deep") -> dp.Result:
        def compute(_: Path) -> dp.Result:
            if solver == "grid":
                return dp.solve(market, solver=solver, seed=self.seed)
            return self.cold_solver(market).solve(market.game().contracts, self.progress)

        return self._result("solve", market, solver, compute)

    def optimize(self, market: dp.Market, solver: str = "deep") -> dp.Result:
        def compute(folder: Path) -> dp.Result:
            if solver == "grid":
                return dp.optimize(market, solver=solver, seed=self.seed)
            self._solvers.clear()  # A search starts from the weights that its solver was made with.
            search = make_search(self.cold_solver(market), market.optimizer)
            store = Checkpoint(folder / CHECKPOINT, {"run": folder.name})
            if saved := store.load():
                search.load(*saved)
            return search.run(self.progress, lambda: store.save(*search.dump()))

        return self._result("optimize", market, solver, compute)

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

    def _curve(self) -> list[dp.Market]:
        weights = np.linspace(0.05, 0.4, 4 if self.quick else 15).round(4)
        return [self._one_knot().with_weights([weight]) for weight in weights]

    def _one_knot(self) -> dp.Market:
        return self.market("single-knot", evaluation_batches=100)

    def _for_histograms(self) -> dp.Market:
        return self.market(evaluation_paths=512 if self.quick else 8192, evaluation_batches=16)

    def _folder(self, kind: str, market: dp.Market, seed: int) -> Path:
        return self.out / "cache" / f"{kind}-{digest([market_text(market), seed, _source()])}"

    def _result(
        self, kind: str, market: dp.Market, solver: str, compute: Callable[[Path], dp.Result]
    ) -> dp.Result:
        folder = self._folder(f"{solver}-{kind}", market, self.seed)
        if folder.name not in self.used:
            if solver == "grid":  # Quicker to compute than to store.
                self.used[folder.name] = compute(folder)
            else:
                self._await(folder)
                with FileLock(folder.with_suffix(".lock"), blocking=self.waits):
                    if not (folder / "summary.json").exists():
                        save_result(compute(folder), folder, overwrite=True, draw=False)
                self.used[folder.name] = dp.load_result(folder)
        return self.used[folder.name]

    def _await(self, folder: Path) -> None:
        while self.is_helped() and not (folder / "summary.json").exists():
            done = len([*folder.parent.glob("*/summary.json")])
            self.progress("deep runs", 0, 0, f"{done} in the cache")
            time.sleep(0.1)


@contextmanager
def helpers(runs: Runs) -> Iterator[None]:
    """Other processes train, so that this one draws meanwhile, and none needs memory for both.

    Each run starts cold, so who computes it is all one.
    """
    jobs = [partial(_help, runs.out, runs.quick, runs.seed, n) for n in range(runs.workers)]
    with helping(jobs) as runs.is_helped:
        yield


def _help(out: Path, quick: bool, seed: int, number: int) -> None:
    dp.configure_tensorflow()
    Runs(out, quick, seed).share_the_work(number)

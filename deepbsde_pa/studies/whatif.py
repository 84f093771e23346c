"""What a change of policy would do: two solves of a market, and their differences."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from deepbsde_pa import api
from deepbsde_pa.core.contract import require_weights
from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.progress import Progress, silent
from deepbsde_pa.core.result import Saved, Status
from deepbsde_pa.core.settings import SolverSettings
from deepbsde_pa.inputs.run_folder import load_result
from deepbsde_pa.inputs.values import parse_changes
from deepbsde_pa.rec.changes import changed, moved_along
from deepbsde_pa.rec.market import Market
from deepbsde_pa.result import Result
from deepbsde_pa.solvers.base import Solver
from deepbsde_pa.store.checkpoint import Checkpoint, differences
from deepbsde_pa.store.folder import claim
from deepbsde_pa.store.job import describe, solver_job
from deepbsde_pa.studies import whatif_report as shown
from deepbsde_pa.verification.error_bars import BY_PERIOD, Figures
from deepbsde_pa.verification.estimate import Estimate
from deepbsde_pa.verification.hooks import hooks_of

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_BY_PERIOD = "delivered", "capacity", "penalty_paid", "sold", "revenue"
_PAIRED_BATCHES = 16


@dataclass(frozen=True, repr=False)
class WhatIf:
    """The equilibria `before` and `after` some `changes`, and a row for each difference."""

    before: Result
    after: Result
    changes: tuple[str, ...]
    rows: list[dict[str, Any]]
    """Each has a `figure`, its `period` or `population` if it has one, its values `before` and
    `after`, their `difference`, and the `error` of that."""

    @property
    def converged(self) -> bool:
        return self.before.converged and self.after.converged

    @property
    def status(self) -> Status:
        return "converged" if self.converged else "not_converged"

    def to_frame(self) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame(self.rows).astype({"period": "Int64", "error": float})

    def plot(self) -> Figure:
        """The figures of each period, before and after."""
        from deepbsde_pa.reports.plots.policies import before_and_after

        return before_and_after(self.before, self.after, self.rows)

    def save(self, folder: str | Path, *, overwrite: bool = False) -> Path:
        """Writes the differences, a report, and the run folders `before` and `after`."""
        with claim(Path(folder), may_exist=overwrite, hint="overwrite=True"):
            shown.write(self, Path(folder))
        return Path(folder)

    def __repr__(self) -> str:
        return shown.as_text(self)


def whatif(
    market: Market | Result | str | Path,
    changes: Market | Mapping[str, Any] | Sequence[str] | str,
    *,
    solver: str = "deep",
    settings: SolverSettings | None = None,
    seed: int = 0,
    checkpoint: str | Path | None = None,
    progress: Progress = silent,
    keep: Callable[[Result], object] | None = None,
) -> WhatIf:
    """Solves a market, and then from that solution and on the same noise, the changed market.

    Args:
        market: The market as it is. Or its result, or its run folder, which saves the first solve.
        changes: Such as `{"period.weights": "*0.8", "period[2].price_cap": 200}`; or the same as
            `"KEY=VALUE"`, alone or in a list; or another market with as many periods.
        solver: `"deep"`, or for a market of one period, `"grid"`.
        settings: For both solves; by default those of `market`. A time limit is for each.
        seed: Fixes every random draw.
        checkpoint: A file that is saved after each round. If it exists, both solves go on from it.
        progress: As for `solve`.
        keep: Called with the first result before the second solve begins, so as to save it.
    """
    market, before = market_and_run(market)
    other = checked_pair(market, changes)
    settings = api.unpack(market, settings)[0]
    job = solver_job(settings, "solve") | {"the changed market": describe(other.game())}
    store = api.checkpoint_of(checkpoint, "whatif", market.game(), solver, seed, job)
    states, batches = _States(store), dict[str, Any]()
    if before is None:
        first = states.resumed("before", api.make_solver(market, solver, settings, seed))
        before = first.solve(progress=progress)
        batches, settings = {**_by_batch(first)}, first.settings
        del first  # Its compiled programs are then free for the second.
        if keep:
            keep(before)
    second = states.resumed("after", api.make_solver(other, solver, settings, seed))
    second.start_from(before)
    after = second.solve(progress=progress)
    rows = [*_rows(before, after, batches and _shared_noise(batches, _by_batch(second)))]
    along = () if isinstance(changes, Market) else moved_along(market, parse_changes(changes))
    return WhatIf(before, after, (*_described(market, other), *along), rows)


class _States:
    """Those of both solves, in one checkpoint."""

    def __init__(self, store: Checkpoint | None) -> None:
        values, arrays = (store and store.load()) or ({}, {})
        self.store, self.values, self.arrays = store, {**values}, {**arrays}

    def resumed(self, side: str, solver: Solver) -> Solver:
        def save(state: Saved) -> None:
            self.values[side] = state[0]
            self.arrays |= {f"{side} {name}": items for name, items in state[1].items()}
            if self.store:
                self.store.save(self.values, self.arrays)

        own = {n.removeprefix(f"{side} "): v for n, v in self.arrays.items() if n.startswith(side)}
        solver.checkpoint((self.values[side], own) if own else None, save)
        return solver


def market_and_run(given: Any) -> tuple[Market, Result | None]:
    """Of a finished run, the market has the run's weights and settings."""
    run = load_result(given) if isinstance(given, str | Path) else given
    if not isinstance(run, Result):
        return given, None
    if not (market := hooks_of(run.problem).source(run)):
        raise InputError("market: the run is not of a market")
    return market, run


def with_changes(market: Market, changes: Mapping[str, Any] | Sequence[str] | str) -> Market:
    other = changed(market, parse_changes(changes))
    if other.solver.model_dump() != market.solver.model_dump():
        raise InputError("--change: both solves have the same settings; change them in the file")
    return other


def checked_pair(market: Market, changes: Any) -> Market:
    """The changed market. All that can be wrong is found before anything is solved."""
    if not isinstance(market, Market):
        raise InputError(f"market: expected a Market, got {type(market).__name__}")
    other = changes if isinstance(changes, Market) else with_changes(market, changes)
    if len(other.periods) != len(market.periods):
        counts = f"{len(market.periods)} and {len(other.periods)}"
        raise InputError(f"period: the two markets must have equally many, not {counts}")
    require_weights(market.periods)
    require_weights(other.periods)
    return other


def _tables(market: Market) -> dict[str, Any]:
    """As JSON values, and without the settings."""
    tables = market.model_dump(by_alias=True, exclude={"solver", "optimizer"})
    return json.loads(json.dumps(tables, default=repr))


def _described(market: Market, other: Market) -> tuple[str, ...]:
    """The places at which they differ, in the keys of a market file."""
    old, new = _tables(market), _tables(other)
    return tuple(
        f"{place}: {shown.at(old, place)} to {shown.at(new, place)}"
        for place in differences(old, new)
    )


def _by_batch(solver: Solver) -> Figures:
    if solver.exact:
        return {}
    batches = islice(solver.fresh_batches(), _PAIRED_BATCHES)
    return Estimate(solver.problem, solver.contracts, batches).by_batch()


def _shared_noise(first: Figures, second: Figures) -> dict[str, np.ndarray]:
    """The spread of each difference between batches, over what independent noise would give."""
    return {
        name: np.std(b - a, axis=0) / (np.hypot(a.std(axis=0), b.std(axis=0)) + 1e-300)
        for name in first.keys() & second.keys()
        if (a := first[name]).shape == (b := second[name]).shape
    }


def _error(before: Result, after: Result, name: str, pairing: Any) -> np.ndarray:
    """That of a difference; NaN if a part is unknown.

    The two trainings err on their own, so their errors add up. The time steps and the particles err
    alike in both solves, so the larger counts once. Most of the sampling error drops out.
    """

    def both(part: str) -> list[np.ndarray]:
        found = ((one.errors or {}).get("parts", {}).get(part) for one in (before, after))
        flat = (
            own and own | {BY_PERIOD + k: v for k, v in own["periods"].items()} for own in found
        )
        return [np.array(own.get(name, 0.0) if own else 0.0, float) for own in flat]

    alike = np.maximum(*both("time_steps")) + np.maximum(*both("particles"))
    return np.add(*both("training")) + alike + pairing * np.hypot(*both("sampling"))


def _rows(before: Result, after: Result, pairing: Figures) -> Iterator[dict[str, Any]]:
    def rows(figure: str, name: str, values: Any, **labels: Sequence[Any]) -> Iterator[Any]:
        old, new = (np.ravel(values(one)) for one in (before, after))
        errors = np.broadcast_to(_error(before, after, name, pairing.get(name, 1.0)), old.shape)
        for i, (a, b, error) in enumerate(zip(old.tolist(), new.tolist(), errors, strict=True)):
            row = {"figure": figure, "period": None, "population": None}
            row |= {key: column[i] for key, column in labels.items()}
            known = float(error) if np.isfinite(error) else None
            yield row | {"before": a, "after": b, "difference": b - a, "error": known}

    periods = range(1, len(before.prices) + 1)
    yield from rows("price", "prices", lambda one: one.prices, period=periods)
    if before.means.by_scenario or after.means.by_scenario:
        yield from rows("price_std", "price_stds", lambda one: one.price_stds, period=periods)
    for key in _BY_PERIOD:
        yield from rows(key, BY_PERIOD + key, lambda r, k=key: r.period_figures[k], period=periods)
    yield from rows("agent_cost", "agent_cost", lambda one: one.agent_cost)
    names = [[population.name for population in one.populations] for one in (before, after)]
    if names[0] == names[1]:
        yield from rows(
            "cost", "costs", lambda r: [p.cost for p in r.populations], population=names[0]
        )
    if before.score and after.score:
        yield from rows("principal_loss", "principal_loss", lambda one: one.principal_loss)

"""Opens run folders. Only JSON, TOML, CSV and plain arrays are read, so no code can run."""

from __future__ import annotations

import csv
import json
from collections.abc import Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from deepbsde_pa.core.atomic import DAMAGE
from deepbsde_pa.core.contract import Contract, Terms
from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.paths import OPTIONAL_BY_NODE, OPTIONAL_TOTALS, Paths
from deepbsde_pa.core.principal import Score
from deepbsde_pa.core.problem import FBSDE
from deepbsde_pa.core.result import (
    FORMAT_VERSION,
    Cause,
    Convergence,
    History,
    PopulationSummary,
    Search,
)
from deepbsde_pa.core.settings import OptimizerSettings, SolverSettings
from deepbsde_pa.core.time_grid import TimeGrid
from deepbsde_pa.inputs.market_file import load_market
from deepbsde_pa.rec.market import Market
from deepbsde_pa.result import BestContract, Result
from deepbsde_pa.runtime import load_keras
from deepbsde_pa.store import migrate
from deepbsde_pa.store.market_text import PYTHON_UTILITY
from deepbsde_pa.verification.hooks import hooks_of


def load_result(folder: str | Path, problem: Market | FBSDE | None = None) -> Result:
    """The result in a run folder. Without a `problem`, this does not load TensorFlow.

    A folder holds no code, so unless the run was of a market, its policy, its value and fresh
    paths need the `problem` that was solved. Another one is refused. `load_model` opens the nets.
    """
    folder = Path(folder)
    if not (folder / "summary.json").is_file():
        inner = ", ".join(sorted(path.parent.name for path in folder.glob("*/summary.json"))[:3])
        hint = f"; its folders {inner} hold runs" if inner else ""
        raise InputError(f"{folder}: holds no finished run: there is no summary.json{hint}")
    try:
        result, run = _read(folder)
    except InputError:
        raise
    except DAMAGE as error:
        raise InputError(
            f"{folder}: the run is damaged: {type(error).__name__}: {error}"
        ) from error
    if result.problem:
        result = replace(result, problem=_as_solved(result.problem, result))
    return result if problem is None else with_problem(result, problem, run.get("marks"))


def _as_solved(problem: FBSDE, result: Result) -> FBSDE:
    """The problem, or for the best of all contracts, its reduction."""
    if not isinstance(result, BestContract):
        return problem
    load_keras()
    from deepbsde_pa.control.reduction import Reduction

    is_reduced = isinstance(problem, Reduction)
    return problem if is_reduced else Reduction(problem, result.diagnostics["observed"])


def with_problem(result: Result, given: Market | FBSDE, averages: Any = None) -> Result:
    """Refuses any but its own: the one that it has, or else the one with these `averages`."""
    problem = given.game() if isinstance(given, Market) else given
    if not isinstance(problem, FBSDE):
        got = f"the class {given.__name__}" if isinstance(given, type) else type(given).__name__
        raise InputError(f"problem: expected an instance of an FBSDE or a Game, got {got}")
    load_keras()
    from deepbsde_pa.verification.identity import method_averages, refuse_another_problem

    own = result.problem
    problem = _as_solved(problem, result)
    stored = method_averages(own, result) if own else averages
    refuse_another_problem(problem, result, stored)
    return replace(result, problem=problem, shares=result.shares or problem.shares)


def _read(folder: Path) -> tuple[Result, Mapping[str, Any]]:
    """And the contents of `run.json`."""
    summary = json.loads((folder / "summary.json").read_bytes())
    if (version := summary["format_version"]) > FORMAT_VERSION:
        raise InputError(f"{folder}: was written by a newer deepbsde-pa; upgrade to open it")
    if summary["status"] == "diverged":
        raise InputError(f"{folder}: the run diverged, and has no result: {summary['message']}")
    run, periods = json.loads((folder / "run.json").read_bytes()), summary["periods"]
    grid = TimeGrid(tuple(p["end"] for p in periods), tuple(p["steps"] for p in periods))
    with np.load(folder / "paths.npz", allow_pickle=False) as arrays:
        if not np.array_equal(times := arrays["paths.t"], grid.times()):
            grid = replace(grid, nodes=tuple(times.tolist()))
        paths, means = (_paths(arrays, prefix, grid) for prefix in ("paths.", "means."))
    score, problem = None, _problem(folder / "market.toml")
    if summary["principal_loss"] is not None:
        loss = summary["principal_loss"], summary["principal_loss_se"]
        score = Score(*loss, summary["phi0"], summary["diagnostics"].get("phi0_se", 0.0))
    contracts = [
        Contract(**{key: p[key] for key in Contract.model_fields if key in p})
        for p in periods
        if "knots" in p
    ]
    shares = problem.shares if problem else [1.0] * (len(summary["populations"]) == 1)
    own = {field.name for field in fields(PopulationSummary)}
    older: dict[str, Any] = {"terminal_cost": 0.0 if problem else None}  # A market has none.
    # An older folder lacks these figures, and gets them from its one batch of paths.
    by_period = hooks_of(problem).period_figures(paths, tuple(contracts)) if contracts else {}
    stored = {*by_period, *(summary.get("errors") or {}).get("periods", ())}
    figures = {name: values.tolist() for name, values in by_period.items()}
    figures |= {name: [p[name] for p in periods] for name in periods[0] if name in stored}
    result = (BestContract if "observed" in summary["diagnostics"] else Result)(
        problem=problem,
        solver=summary["solver"],
        settings=SolverSettings(**migrate.solver_settings(run["solver"], version)),
        seed=summary["seed"],
        training=Convergence(
            run["solver_status"],
            summary["message"],
            _history(folder / "training.csv"),
            tuple(map(Cause, summary.get("causes", ()))),
        ),
        contracts=Terms(contracts, summary.get("instruments")),
        score=score,
        populations=tuple(
            PopulationSummary(**older | {key: p[key] for key in own & p.keys()})
            for p in summary["populations"]
        ),
        paths=paths,
        means=means,
        state_names=tuple(run["state_names"]),
        diagnostics=summary["diagnostics"],
        warnings=tuple(summary["warnings"]),
        search=_search(folder, summary["search"], run) if "search" in summary else None,
        folder=folder.resolve(),
        errors=summary.get("errors"),
        format_version=version,
        shares=tuple(summary.get("shares", map(float, shares))),
        period_figures=figures,
        schedule_times=summary.get("schedule_times", {}),
    )
    return result, run


def _search(folder: Path, stored: Mapping[str, Any], run: Mapping[str, Any]) -> Search:
    causes = tuple(map(Cause, stored.get("causes", ())))
    ending = Convergence(
        stored["status"], stored["message"], _history(folder / "search.csv"), causes
    )
    settings = OptimizerSettings(**migrate.optimizer_settings(run["optimizer"]))
    samples = _history(folder / "samples.csv")
    method = stored.get("method") or migrate.search_method(stored, settings, samples)
    return Search(ending, settings, stored["inner_solves"], samples, method=method)


def _problem(path: Path) -> FBSDE | None:
    if not path.exists() or f'utility = "{PYTHON_UTILITY}"' in path.read_text(encoding="utf-8"):
        return None
    return load_market(path).game()


def _paths(arrays: Mapping[str, Any], prefix: str, grid: TimeGrid) -> Paths:
    own: Any = {key.removeprefix(prefix): arrays[key] for key in arrays if key.startswith(prefix)}
    controls, by_scenario = (
        {key.removeprefix(group): v for key, v in own.items() if key.startswith(group)}
        for group in ("controls.", "by_scenario.")
    )
    return Paths(
        grid,
        own["x"],
        own["y"],
        own["z"],
        own["mismatch"],
        own["agent_cost"],
        controls,
        own.get("price"),
        scenarios=int(own.get("scenarios", 1)),
        by_scenario=by_scenario,
        **{name: own.get(name) for name in (*OPTIONAL_BY_NODE, *OPTIONAL_TOTALS)},
    )


def _history(path: Path) -> History:
    if not path.exists():
        return {}
    with path.open(newline="", encoding="utf-8") as file:
        columns = zip(*csv.reader(file), strict=True)
        return {name: [float(value) for value in values] for name, *values in columns}

"""The cases of a sweep, and the work of one. A case is plain data, and so is its row."""

from __future__ import annotations

import copy
import itertools
import json
import math
import sys
import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from deepbsde_pa import api
from deepbsde_pa.core.contract import require_weights
from deepbsde_pa.core.errors import DivergenceError, InputError
from deepbsde_pa.inputs.values import MAX_CASES
from deepbsde_pa.rec.changes import Place, assign, assign_all, is_within
from deepbsde_pa.rec.market import Market
from deepbsde_pa.result import Result
from deepbsde_pa.runtime import configure_tensorflow

_ONE_AT_A_TIME = threading.Lock()  # A Dask worker may have threads, and Keras has global state.

Row = dict[str, Any]


@dataclass(frozen=True)
class Case:
    tables: Mapping[str, Any]
    """The base market, as the tables of its file."""
    changes: Mapping[str, Any]
    seed: int
    solver: str
    optimize: bool
    free_steps: Sequence[int] = ()
    """The periods whose `steps` in the tables are only the default."""

    def moved_along(self) -> list[str]:
        """What its changes move besides their own keys."""
        with suppress(ValueError):  # The case fails, and says why.
            return assign_all(copy.deepcopy(self.tables), self.changes)[1]
        return []

    def row(self, status: str, reason: str = "", causes: Sequence[str] = ()) -> Row:
        """The columns that every case has, even one that failed."""
        shown = {
            k: json.dumps(v) if isinstance(v, list | dict) else v for k, v in self.changes.items()
        }
        why = {"reason": " ".join(reason.split()), "causes": " ".join(causes)}
        return shown | {"seed": self.seed, "status": status, **why}


def plan(
    market: Market,
    variations: Sequence[tuple[str, list[Any]]],
    seeds: Sequence[int],
    solver: str,
    optimize: bool,
) -> list[Case]:
    """Every combination of the values, with every seed. A key that does not exist is an error."""
    api.check_solver_name(solver)
    keys, values = [key for key, _ in variations], [values for _, values in variations]
    if len(set(keys)) < len(keys):
        raise InputError(f"--vary {max(keys, key=keys.count)}: is given twice")
    if not 0 < (count := len(seeds) * math.prod(map(len, values))) <= MAX_CASES:
        raise InputError(f"a sweep must have from 1 to {MAX_CASES} cases, not {count}")
    if not optimize and not any("weights" in key.lower() for key in keys):
        require_weights(market.periods)
    tables, later = json.loads(market.model_dump_json(by_alias=True)), set[Place]()
    replaced = set[Place]()  # A later factor builds on an earlier value.
    for key, own in reversed(variations):
        places = assign(copy.deepcopy(tables), key, 0)
        if all(is_within(place, replaced) for place in places):
            raise InputError(f"--vary {key}: a later --vary sets the same; put this one after it")
        later.update(places)
        replaced.update(places if not all(str(v).startswith("*") for v in own) else ())
    free = [
        period
        for period, fixed in enumerate(market.game().steps_are_fixed())
        if not fixed and not is_within(("period", period, "steps"), later)
    ]
    return [
        Case(tables, dict(zip(keys, chosen, strict=True)), seed, solver, optimize, free)
        for chosen in itertools.product(*values)
        for seed in seeds
    ]


def run_case(case: Case, checkpoint: str | None = None) -> Row:
    """Solves or optimises one case. Whatever goes wrong becomes its row's reason."""
    if "tensorflow" not in sys.modules:
        configure_tensorflow()
    try:
        tables = copy.deepcopy(dict(case.tables))
        assign_all(tables, case.changes)
        for period in case.free_steps:
            del tables["period"][period]["steps"]
        market = Market(**tables)
        with _ONE_AT_A_TIME:
            if case.optimize:
                result = api.optimize(
                    market, solver=case.solver, seed=case.seed, checkpoint=checkpoint
                )
            else:
                result = api.solve(market, solver=case.solver, seed=case.seed)
    except DivergenceError as error:
        return case.row("diverged", str(error))
    except InputError as error:
        return case.row("failed", str(error))
    except OSError:
        raise  # A full disk is no property of the case.
    except Exception as error:
        return case.row("failed", f"{type(error).__name__}: {error}")
    result = replace(result, warnings=(*case.moved_along(), *result.warnings))
    return case.row(result.status, "; ".join(result.failures), result.causes) | _outcomes(result)


def _outcomes(result: Result) -> Row:
    summary = result.summary()
    row = {key: summary[key] for key in ("principal_loss", "principal_loss_se", "phi0")}
    errors = result.errors or {}
    row |= {f"{key}_error": errors.get(key) for key in ("principal_loss", "phi0")}
    stds = result.price_stds if result.means.by_scenario else ()
    for name, values in (("price", result.prices), ("price_std", stds)):
        row |= {f"{name}_{p}": value for p, value in enumerate(values, start=1)}
        row |= {f"{name}_{p}_error": e for p, e in enumerate(errors.get(f"{name}s") or (), start=1)}
    row |= {"total_weight": float(result.weights.sum())}
    row |= {f"w{j}": weight for j, weight in enumerate(result.weights.tolist(), start=1)}
    for k, population in enumerate(summary["populations"], start=1):
        for key in ("terminal_mean", "running_cost", "expected_penalty", "net_trade"):
            row[f"{key}_{k}"] = population[key]
    share = result.diagnostics.get("exploitability_share")
    row |= {"search": result.search.method, "regret": errors.get("regret")} if result.search else {}
    return row | {"exploitability_share": share, "warnings": "; ".join(result.warnings)}

"""The entrants of the league, and one run of a solver on a problem."""

from __future__ import annotations

import inspect
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from deepbsde_pa import api
from deepbsde_pa.core.errors import DivergenceError, InputError
from deepbsde_pa.core.preferences import NEUTRAL
from deepbsde_pa.core.problem import FBSDE
from deepbsde_pa.core.settings import SolverSettings
from deepbsde_pa.files.checkpoint import fingerprint
from deepbsde_pa.files.job import describe
from deepbsde_pa.runtime import configure_tensorflow
from deepbsde_pa.solvers.base import Solver
from deepbsde_pa.verification.known import known_errors

Row = dict[str, Any]
NOT_APPLICABLE = "not_applicable"
_WRONG = 2.0  # Times the accuracy.
_LATER_DEFAULTS = ("times", None), ("preferences", NEUTRAL.model_dump())


def _catalogued(name: str, **constants: Any) -> FBSDE:
    from deepbsde_pa import catalogue

    return getattr(catalogue, name)(**constants)


SOLVERS = ("deep", "shooting", "dbdp", "splitting", "fbsnn", "picard", "lsmc")
"""`shooting` is the deep solver with that scheme, and `literal` would only repeat it slowly."""
PROBLEMS: dict[str, Callable[[], FBSDE]] = {
    "quadratic-10": partial(_catalogued, "RotatedQuadratic", dim=10),
    "basket-10": partial(_catalogued, "Basket", dim=10),
    "oscillating": partial(_catalogued, "Oscillating", horizon=1.5),
    "price-impact": partial(_catalogued, "PriceImpact"),
    "quadratic-100": partial(_catalogued, "RotatedQuadratic", dim=100),
    "barenblatt-100": partial(_catalogued, "Barenblatt"),
}


@dataclass(frozen=True)
class Match:
    """All that one run needs. It can go to another process if `problem` and `solver` can."""

    problem: FBSDE | Callable[[], FBSDE]
    solver: str | type[Solver]
    settings: SolverSettings
    seed: int

    def build(self) -> FBSDE:
        return api.unpack(self.problem() if callable(self.problem) else self.problem)[2]

    def key(self, problem: FBSDE) -> str:
        """A name that changes with whatever we can see to change the result."""
        code = [_source(kind) for kind in (type(problem), self.solver)]
        settings = self.settings.model_dump(
            exclude=None if self.settings.time_limit else {"time_limit"}
        )
        return fingerprint([_without_later_defaults(describe(problem)), code, settings, self.seed])

    def in_a_worker(self) -> Row:
        configure_tensorflow()
        return self.play()

    def play(self) -> Row:
        """Seconds run from building the solver to its result, and leave out imports."""
        kind = api.solver_class(self.solver) if isinstance(self.solver, str) else self.solver
        problem, started = self.build(), time.perf_counter()
        try:
            solver = api.make_solver(problem, kind, self.settings, self.seed)
        except InputError as error:
            return {"status": NOT_APPLICABLE, "message": str(error)}
        try:
            result = solver.report(solver.fit(problem.contracts))
        except (DivergenceError, InputError) as error:
            status = "diverged" if isinstance(error, DivergenceError) else "failed"
            seconds = time.perf_counter() - started
            return {"seconds": seconds, "status": status, "honest": True, "message": str(error)}
        row: Row = {"seconds": time.perf_counter() - started, **known_errors(result)}
        bars, off = result.errors or {}, abs(row["y0_error"])
        excused = (bars.get("fixed_steps") or {}).get("y0", 0.0) / (abs(row["exact_y0"]) or np.inf)
        wrong = not off <= _WRONG * self.settings.accuracy + excused
        row |= {"estimate": bars.get("y0"), "status": result.status}
        return row | {
            "honest": not (result.converged and wrong),
            "message": result.training.message,
        }


def _source(kind: str | type) -> str:
    with suppress(OSError, TypeError):
        return kind if isinstance(kind, str) else inspect.getsource(kind)
    return getattr(kind, "__qualname__", "")


def _without_later_defaults(value: Any) -> Any:
    """Fields that earlier releases lacked do not change a key, so that their leagues resume."""
    if isinstance(value, dict):
        pairs = (pair for pair in value.items() if pair not in _LATER_DEFAULTS)
        return {name: _without_later_defaults(one) for name, one in pairs}
    return [*map(_without_later_defaults, value)] if isinstance(value, list) else value

"""What identifies a job, so that a checkpoint can refuse another one."""

from __future__ import annotations

import json
from typing import Any

import numpy as np

from deepbsde_pa.core.problem import FBSDE
from deepbsde_pa.core.settings import SolverSettings
from deepbsde_pa.core.validated import Validated
from deepbsde_pa.store.fingerprint import fingerprint
from deepbsde_pa.verification.hooks import hooks_of


def describe(problem: FBSDE) -> dict[str, Any]:
    """As JSON values. Its plain numbers stand apart, so that a refusal can name them."""
    reached: tuple[Any, Any]
    if source := hooks_of(problem).source():
        fields = source.model_dump(by_alias=True, exclude={"market", "solver", "optimizer"})
        reached = type(problem), problem.principal and problem.principal.utility
        if observed := getattr(problem, "observed", None):
            fields["observed"] = observed
    else:
        numbers = {k: v for k, v in vars(problem).items() if isinstance(v, int | float | str)}
        fields = {"problem": {"class": type(problem).__name__, **numbers}}
        fields["planner"], reached = problem.cooperative, (problem, None)
    fields |= {"fixed steps": problem.steps_are_fixed(), "the problem": fingerprint(*reached)}
    return json.loads(json.dumps(fields, default=_plain))


def solver_job(settings: SolverSettings, command: str) -> dict[str, Any]:
    """The settings that a resumed command must share. The others only say how far to go."""
    free = {"time_limit"} | ({"accuracy", "refinements"} if command == "solve" else set())
    return {"solver": settings.model_dump(exclude=free)}


def _plain(value: Any) -> Any:
    if isinstance(value, Validated):
        return value.model_dump()
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else type(value).__name__

"""What identifies a problem, so that a checkpoint can refuse another one."""

from __future__ import annotations

import json
from dataclasses import is_dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

from deepbsde_pa.core.problem import FBSDE, preferences_of
from deepbsde_pa.core.settings import SolverSettings
from deepbsde_pa.core.validated import Validated
from deepbsde_pa.files.python_file import code_of
from deepbsde_pa.verification.specialist import specialist_of


def describe(problem: FBSDE) -> dict[str, Any]:
    """As JSON values: the problem's numbers, and its code only if a command ran its file."""
    if source := specialist_of(problem).source():
        fields = source.model_dump(by_alias=True, exclude={"market", "solver", "optimizer"})
    else:
        own = vars(problem)
        fields = {"problem": {"class": type(problem).__name__, **own}}
        fields["planner"], fields["preferences"] = problem.cooperative, preferences_of(problem)
        if code := code_of(problem):
            fields["the file's code"] = code
        fields["instruments"] = [(name, one) for name, one in problem.instruments.items()]
        fields["tensors"] = {k: v.numpy() for k, v in own.items() if hasattr(v, "numpy")}
    fields["fixed steps"] = problem.steps_are_fixed()
    if problem.principal and callable(utility := problem.principal.utility):
        fields["utility"] = [_value_of(utility, 10.0**power) for power in range(-2, 7)]
    return json.loads(json.dumps(fields, default=_plain, skipkeys=True))


def solver_job(settings: SolverSettings, command: str) -> dict[str, Any]:
    """The settings that a resumed command must share. The others only say how far to go."""
    free = {"time_limit"} | ({"accuracy", "refinements"} if command == "solve" else set())
    return {"solver": settings.model_dump(exclude=free)}


def _value_of(function: Any, x: float) -> str:
    try:
        with np.errstate(all="ignore"):
            return f"{np.ravel(function(np.array([x])))[0]:.6g}"
    except (ArithmeticError, ValueError, LookupError):  # It need not be defined so far out.
        return "undefined"


def _plain(value: Any) -> Any:
    if isinstance(value, Validated):
        return value.model_dump()
    if is_dataclass(value) or isinstance(value, SimpleNamespace):
        return getattr(value, "__dict__", repr(value))
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else type(value).__name__

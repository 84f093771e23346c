"""The keys under which versions before 0.3.0 stored the runs of a league.

Such a key covered the text of the problem's class and of the solver's, the problem's attributes,
and the whole file of a `FILE.py:NAME`. It missed all other code, so a run that rests on any is not
taken over.
"""

from __future__ import annotations

import ast
import hashlib
import inspect
import json
import sys
from dataclasses import is_dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from deepbsde_pa.core.problem import FBSDE, preferences_of
from deepbsde_pa.core.settings import SolverSettings
from deepbsde_pa.core.validated import Validated
from deepbsde_pa.files.fingerprint import is_installed, users_modules
from deepbsde_pa.text import read_text

_SETTINGS = {
    "accuracy": 0.005, "refinements": 6, "estimate_errors": True, "scheme": None,
    "time_steps": None, "architecture": "time_conditioned", "hidden": [16, 16],
    "activation": "tanh", "paths": 256, "learning_rate": 0.01, "max_steps": 8000,
    "tolerance": 1e-6, "plateau": 0.1, "window": 60, "anneal_steps": 550, "bias_tolerance": 0.03,
    "full_gradient": False, "variance_reduction": True, "evaluation_paths": 1024,
    "evaluation_batches": 64, "best_response_steps": 300, "grid_tolerance": 5e-4,
    "dtype": "float32", "compile": True, "scenarios": 64,
}  # fmt: skip
_LEFT_OUT = (
    ("time_limit", None),
    ("times", None),
    ("preferences", {"risk_aversion": 0.0, "discount_rate": 0.0}),
)


def old_league_key(
    problem: FBSDE, solver: str | type, settings: SolverSettings, seed: int
) -> str | None:
    """That of this run, or None if a row under it could be of other code."""
    kinds = type(problem), solver
    try:
        file = _file_of(type(problem))
        if file:
            covered = _imports_only_libraries(file)
        else:
            covered = _stands_alone(type(problem)) and not users_modules(vars(problem))
        if not (covered and (isinstance(solver, str) or _stands_alone(solver))):
            return None
        code = [kind if isinstance(kind, str) else inspect.getsource(kind) for kind in kinds]
        job = [_described(problem, file), code, _SETTINGS | settings.model_dump(exclude_unset=True)]
        plain = json.loads(json.dumps([*job, seed], default=_plain, skipkeys=True))
    except (OSError, TypeError, ValueError, ArithmeticError, LookupError):  # As in a notebook.
        return None
    return _digest(json.dumps(_trimmed(plain), sort_keys=True))


def _file_of(kind: type) -> ast.Module | None:
    """The file that defined it, if a command ran one."""
    is_run = kind.__module__.startswith("_deepbsde_pa_")
    return ast.parse(read_text(Path(inspect.getfile(kind)))) if is_run else None


def _imports_only_libraries(file: ast.Module) -> bool:
    nodes = [*ast.walk(file)]
    modules = [one.name for node in nodes if isinstance(node, ast.Import) for one in node.names]
    modules += [node.module or "" for node in nodes if isinstance(node, ast.ImportFrom)]
    packages = {module.partition(".")[0] for module in modules} - sys.stdlib_module_names
    return all(map(is_installed, packages))


def _stands_alone(kind: type) -> bool:
    """Whether it is ours, or names only libraries and is not altered after its definition."""
    if not (modules := users_modules(kind)):
        return True
    module, name = sys.modules[kind.__module__], kind.__qualname__
    if modules != {module.__name__} or "." in name or f"{name}." in inspect.getsource(module):
        return False
    nodes = ast.walk(ast.parse(inspect.getsource(kind)))
    named = {node.id for node in nodes if isinstance(node, ast.Name)} & vars(module).keys()
    return all(
        inspect.ismodule(one) or (getattr(one, "__name__", "") == key and not users_modules([one]))
        for key, one in vars(module).items()
        if key in named - {name}
    )


def _described(problem: FBSDE, file: ast.Module | None) -> dict[str, Any]:
    own = vars(problem)
    fields = {
        "problem": {"class": type(problem).__name__, **own},
        "planner": problem.cooperative,
        "preferences": preferences_of(problem),
        "instruments": [*problem.instruments.items()],
        "tensors": {name: one.numpy() for name, one in own.items() if hasattr(one, "numpy")},
        "fixed steps": problem.steps_are_fixed(),
    }
    if file:
        fields["the file's code"] = _digest(ast.unparse(file))
    if problem.principal and callable(utility := problem.principal.utility):
        with np.errstate(all="ignore"):
            values = [np.ravel(utility(np.array([10.0**power])))[0] for power in range(-2, 7)]
        fields["utility"] = [f"{value:.6g}" for value in values]
    return fields


def _plain(value: Any) -> Any:
    if isinstance(value, Validated):
        return value.model_dump()
    if is_dataclass(value) or isinstance(value, SimpleNamespace):
        return getattr(value, "__dict__", repr(value))
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else type(value).__name__


def _trimmed(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _trimmed(one) for name, one in value.items() if (name, one) not in _LEFT_OUT}
    return [*map(_trimmed, value)] if isinstance(value, list) else value


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]

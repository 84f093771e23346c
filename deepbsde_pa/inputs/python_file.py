"""A problem in a user's Python file, named as `FILE.py:NAME`. Nothing else runs a user's code."""

from __future__ import annotations

import ast
import sys
import traceback
from pathlib import Path
from types import ModuleType
from typing import Any

from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.problem import FBSDE
from deepbsde_pa.core.settings import OptimizerSettings, SolverSettings
from deepbsde_pa.rec.market import Market
from deepbsde_pa.text import blaming, read_text


def names_python(source: str | Path) -> bool:
    text = str(source).lower()
    return text.endswith(".py") or text.rpartition(":")[0].endswith(".py")


def load_python(source: str | Path) -> tuple[Market | FBSDE, SolverSettings, OptimizerSettings]:
    """NAME is a problem or a market, or a class or a function that makes one from no arguments.

    The file's `settings` and `optimizer`, if it has them, stand for a market file's tables.
    """
    text = str(source)
    file, _, name = (text, "", "") if text.lower().endswith(".py") else text.rpartition(":")
    path = Path(file)
    with blaming(path):
        if not name.isidentifier():
            raise InputError(f"name the problem after a colon, as in {path.name}:game")
        scope = _run(path)
        if name not in scope:
            found = [key for key, value in scope.items() if isinstance(value, FBSDE | Market)]
            raise InputError(f"has no {name!r}; its problems are: {', '.join(found) or 'none'}")
        problem = _guarded(path, scope[name]) if callable(scope[name]) else scope[name]
        if not isinstance(problem, FBSDE | Market):
            raise InputError(f"{name}: expected a game or an FBSDE, got {type(problem).__name__}")
        own = (problem.solver, problem.optimizer) if isinstance(problem, Market) else (None, None)
        settings = SolverSettings.of(_given(scope, "settings", SolverSettings) or own[0])
        optimizer = OptimizerSettings.of(_given(scope, "optimizer", OptimizerSettings) or own[1])
    return problem, settings, optimizer


def _given(scope: dict[str, Any], name: str, kind: type) -> Any:
    return scope[name] if isinstance(scope.get(name), kind | dict) else None


def _run(path: Path) -> dict[str, Any]:
    """As an import would, so that a block under `if __name__ == "__main__"` is left out."""
    try:
        tree = ast.parse(read_text(path), str(path))
    except (SyntaxError, ValueError) as error:
        raise InputError(f"is not valid Python: {error}") from None
    module = ModuleType(f"_deepbsde_pa_{path.stem}")
    module.__file__ = str(path.resolve())
    sys.modules[module.__name__] = module
    sys.path.append(str(path.resolve().parent))  # It may import its neighbours.
    _guarded(path, lambda: exec(compile(tree, str(path), "exec"), vars(module)))
    return vars(module)


def _guarded(path: Path, run: Any) -> Any:
    try:
        return run()
    except (Exception, SystemExit) as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)]
        line = f"line {frames[-1].lineno}: " if frames else ""
        kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        raise InputError(f"{line}{kind}{error}") from error

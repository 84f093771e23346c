"""Principal-agent mean field games by the deep BSDE method.

Importing the package loads nothing else. Each name is imported at its first use, and TensorFlow by
the first deep solve.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from deepbsde_pa.api import make_solver, optimize, solve
    from deepbsde_pa.control.game import ControlGame
    from deepbsde_pa.core.contract import Contract
    from deepbsde_pa.core.errors import DivergenceError, InputError
    from deepbsde_pa.core.instrument import Instrument
    from deepbsde_pa.core.paths import Paths
    from deepbsde_pa.core.principal import Principal
    from deepbsde_pa.core.problem import FBSDE, Game, State
    from deepbsde_pa.core.result import Convergence, Result
    from deepbsde_pa.core.settings import OptimizerSettings, SolverSettings
    from deepbsde_pa.files.market_file import load_market
    from deepbsde_pa.files.run_reader import load_model, load_result
    from deepbsde_pa.rec.examples import example_market
    from deepbsde_pa.rec.market import Market
    from deepbsde_pa.rec.records import Period, Population
    from deepbsde_pa.runtime import configure_tensorflow
    from deepbsde_pa.solvers.base import Solver
    from deepbsde_pa.studies.calibration import calibrate
    from deepbsde_pa.studies.comparison import compare
    from deepbsde_pa.studies.finite import finite_markets
    from deepbsde_pa.studies.league import league
    from deepbsde_pa.studies.whatif import whatif

__version__ = "0.3.0"

__all__ = [
    "FBSDE",
    "Contract",
    "ControlGame",
    "Convergence",
    "DivergenceError",
    "Game",
    "InputError",
    "Instrument",
    "Market",
    "OptimizerSettings",
    "Paths",
    "Period",
    "Population",
    "Principal",
    "Result",
    "Solver",
    "SolverSettings",
    "State",
    "calibrate",
    "compare",
    "configure_tensorflow",
    "example_market",
    "finite_markets",
    "league",
    "load_market",
    "load_model",
    "load_result",
    "make_solver",
    "optimize",
    "solve",
    "whatif",
]
_NAMES = {
    "api": "make_solver optimize solve",
    "control.game": "ControlGame",
    "core.contract": "Contract",
    "core.errors": "DivergenceError InputError",
    "core.instrument": "Instrument",
    "core.paths": "Paths",
    "core.principal": "Principal",
    "core.problem": "FBSDE Game State",
    "core.result": "Convergence Result",
    "core.settings": "OptimizerSettings SolverSettings",
    "files.market_file": "load_market",
    "files.run_reader": "load_model load_result",
    "rec.examples": "example_market",
    "rec.market": "Market",
    "rec.records": "Period Population",
    "runtime": "configure_tensorflow",
    "solvers.base": "Solver",
    "studies.calibration": "calibrate",
    "studies.comparison": "compare",
    "studies.finite": "finite_markets",
    "studies.league": "league",
    "studies.whatif": "whatif",
}


def __getattr__(name: str) -> Any:
    for module, names in _NAMES.items():
        if name in names.split():
            return getattr(import_module(f"{__name__}.{module}"), name)
    if any(name == module.partition(".")[0] for module in _NAMES):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

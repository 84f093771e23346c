"""The public names. `__init__.py` reads this file, and imports each at its first use."""

from .api import best_contract as best_contract
from .api import make_solver as make_solver
from .api import optimize as optimize
from .api import solve as solve
from .control.game import ControlGame as ControlGame
from .core.contract import Contract as Contract
from .core.errors import DivergenceError as DivergenceError
from .core.errors import InputError as InputError
from .core.instrument import Instrument as Instrument
from .core.paths import Paths as Paths
from .core.principal import Principal as Principal
from .core.problem import FBSDE as FBSDE
from .core.problem import Game as Game
from .core.problem import State as State
from .core.result import Convergence as Convergence
from .core.settings import OptimizerSettings as OptimizerSettings
from .core.settings import SolverSettings as SolverSettings
from .inputs.market_file import load_market as load_market
from .inputs.run_folder import load_result as load_result
from .rec.examples import example_market as example_market
from .rec.market import Market as Market
from .rec.records import Period as Period
from .rec.records import Population as Population
from .result import BestContract as BestContract
from .result import Result as Result
from .runtime import configure_tensorflow as configure_tensorflow
from .solvers.backward import BackwardScheme as BackwardScheme
from .solvers.base import Solver as Solver
from .solvers.deep.han_e import HanE as HanE
from .store.models import load_model as load_model
from .studies.calibration import calibrate as calibrate
from .studies.comparison import compare as compare
from .studies.finite import finite_markets as finite_markets
from .studies.league import league as league
from .studies.whatif import whatif as whatif

__version__: str

"""The two things that the package does: `solve` and `optimize`."""

from __future__ import annotations

from dataclasses import replace
from importlib import import_module
from pathlib import Path

from deepbsde_pa.core.contract import require_weights
from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.problem import FBSDE
from deepbsde_pa.core.progress import Progress, silent
from deepbsde_pa.core.result import Result
from deepbsde_pa.core.settings import OptimizerSettings, SolverSettings
from deepbsde_pa.files.checkpoint import Checkpoint
from deepbsde_pa.files.job import describe
from deepbsde_pa.rec.market import Market
from deepbsde_pa.runtime import load_keras
from deepbsde_pa.solvers.base import Solver
from deepbsde_pa.solvers.limits import check_memory

# By name, so that choosing a solver loads only what that solver needs.
SOLVERS = {
    "deep": "deepbsde_pa.deep.solver:DeepSolver",
    "grid": "deepbsde_pa.rec.grid_solver:GridSolver",
    "picard": "deepbsde_pa.baselines.picard:PicardSolver",
    "lsmc": "deepbsde_pa.baselines.lsmc:LSMCSolver",
    "literal": "deepbsde_pa.baselines.literal:LiteralSolver",
    "dbdp": "deepbsde_pa.baselines.dbdp:DBDPSolver",
    "splitting": "deepbsde_pa.baselines.splitting:SplittingSolver",
    "fbsnn": "deepbsde_pa.baselines.fbsnn:FBSNNSolver",
}


def check_solver_name(name: str) -> None:
    if name not in SOLVERS:
        raise InputError(f"solver: {name!r} is not one of {', '.join(SOLVERS)}")


def solver_class(name: str) -> type[Solver]:
    check_solver_name(name)
    if name != "grid":
        load_keras()
    module, attribute = SOLVERS[name].split(":")
    return getattr(import_module(module), attribute)


def unpack(
    problem: Market | FBSDE,
    settings: SolverSettings | None = None,
    optimizer: OptimizerSettings | None = None,
) -> tuple[SolverSettings, OptimizerSettings, FBSDE]:
    """A market file holds settings beside its problem. Those that are given take their place."""
    if isinstance(problem, Market):
        settings, optimizer = settings or problem.solver, optimizer or problem.optimizer
        problem = problem.game()
    if not isinstance(problem, FBSDE):
        raise InputError(f"problem: expected an FBSDE or a Game, got {type(problem).__name__}")
    return SolverSettings.of(settings), OptimizerSettings.of(optimizer), problem


def make_solver(
    problem: Market | FBSDE,
    solver: str | type[Solver] = "deep",
    settings: SolverSettings | None = None,
    seed: int = 0,
) -> Solver:
    """A solver that can `solve` under many contracts in turn. The arguments are `solve`'s."""
    settings, _, problem = unpack(problem, settings)
    check_memory(problem, settings)  # Before TensorFlow loads.
    return (solver_class(solver) if isinstance(solver, str) else solver)(problem, settings, seed)


def solve(
    problem: Market | FBSDE,
    *,
    solver: str | type[Solver] = "deep",
    settings: SolverSettings | None = None,
    seed: int = 0,
    progress: Progress = silent,
) -> Result:
    """The agents' equilibrium under the problem's own contract.

    Args:
        problem: A market, a `Game` or any `FBSDE`.
        solver: A solver's name, or a subclass of `Solver`.
        settings: By default a market's `[solver]` table, or else `SolverSettings()`.
        seed: Fixes every random draw.
        progress: Called as `progress(stage, done, total, note)`.

    Raises:
        InputError: If the problem or a setting is not valid.
        DivergenceError: If the computation blew up. One that only failed to settle returns a
            result whose `converged` is false.
    """
    settings, _, problem = unpack(problem, settings)
    require_weights(problem.contracts)  # Before TensorFlow takes seconds to load.
    return make_solver(problem, solver, settings, seed).solve(progress=progress)


def optimize(
    problem: Market | FBSDE,
    *,
    solver: str | type[Solver] = "deep",
    settings: SolverSettings | None = None,
    optimizer: OptimizerSettings | None = None,
    seed: int = 0,
    checkpoint: str | Path | None = None,
    progress: Progress = silent,
) -> Result:
    """The principal's best weights by Algorithm 1, and the equilibrium under them.

    The search starts from the contract's weights, or from equal ones if it has none. `optimizer`
    is by default a market's `[optimizer]` table. The rest is as for `solve`. The grid solver has
    no noise for a surrogate to smooth, so SciPy searches over it directly, using only `rounds` and
    `tolerance`, unless `as_printed` is set.

    `checkpoint` names a file that is saved after every round. If it exists, the search goes on
    from it, and ends as it would have without the break. SciPy's search takes seconds, and starts
    again. A change to the problem's numbers is refused, but one to its methods goes unnoticed.
    """
    settings, optimizer, problem = unpack(problem, settings, optimizer)
    store = saved = None
    if checkpoint is not None:
        job = describe(problem) | {
            "solver": settings.model_dump(),
            "optimizer": optimizer.model_dump(),
        }
        method = solver if isinstance(solver, str) else solver.name
        store = Checkpoint(
            Path(checkpoint), job | {"command": "optimize", "--seed": seed, "--solver": method}
        )
        saved = store.load()
    notes: tuple[str, ...] = ()
    if store and store.begun_in == 1 and solver == "deep" and not settings.shoots:
        settings = settings.replace(scheme="shooting")
        notes = ("this search was begun with the shooting scheme, and went on with it",)
    inner = make_solver(problem, solver, settings, seed)
    if store and not saved:
        store.save({}, {})  # Marks the folder as this job's from the start.
    if inner.exact and not optimizer.as_printed:
        from deepbsde_pa.principal.direct import DirectSearch

        return DirectSearch(inner, optimizer).run(progress)
    from deepbsde_pa.principal.search import SurrogateSearch

    search = SurrogateSearch(inner, optimizer, smooth=not (store and store.begun_in == 1))
    if saved and saved[0]:
        search.load(*saved)
    result = search.run(progress, lambda: store.save(*search.dump()) if store else None)
    return replace(result, warnings=(*result.warnings, *notes))

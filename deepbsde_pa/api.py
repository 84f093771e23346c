"""The two things that the package does: `solve` and `optimize`."""

from __future__ import annotations

from importlib import import_module

from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.problem import FBSDE
from deepbsde_pa.core.result import Result
from deepbsde_pa.core.settings import OptimizerSettings, SolverSettings
from deepbsde_pa.core.solver import Progress, Solver, require_weights, silent
from deepbsde_pa.problems.market import Market

# By name, so that choosing a solver loads only what that solver needs.
SOLVERS = {
    "deep": "deepbsde_pa.solvers.deep:DeepSolver",
    "grid": "deepbsde_pa.grid.solver:GridSolver",
}


def make_solver(
    problem: Market | FBSDE,
    solver: str | type[Solver] = "deep",
    settings: SolverSettings | None = None,
    seed: int = 0,
) -> Solver:
    """A solver that can `solve` under many contracts in turn. The arguments are `solve`'s."""
    if isinstance(problem, Market):
        settings, problem = settings or problem.solver, problem.game()
    if not isinstance(solver, str):
        return solver(problem, settings, seed)
    if solver not in SOLVERS:
        raise InputError(f"solver: {solver!r} is not one of {', '.join(SOLVERS)}")
    module, name = SOLVERS[solver].split(":")
    return getattr(import_module(module), name)(problem, settings, seed)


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
    if isinstance(problem, Market):
        require_weights(problem.periods)  # Before TensorFlow takes seconds to load.
    return make_solver(problem, solver, settings, seed).solve(progress=progress)


def optimize(
    problem: Market | FBSDE,
    *,
    solver: str | type[Solver] = "deep",
    settings: SolverSettings | None = None,
    optimizer: OptimizerSettings | None = None,
    seed: int = 0,
    progress: Progress = silent,
) -> Result:
    """The principal's best weights by Algorithm 1, and the equilibrium under them.

    The search starts from the contract's weights, or from equal ones if it has none. `optimizer`
    is by default a market's `[optimizer]` table. The rest is as for `solve`. The grid solver has
    no noise for a surrogate to smooth, so SciPy searches over it directly.
    """
    if isinstance(problem, Market):
        optimizer = optimizer or problem.optimizer
    inner = make_solver(problem, solver, settings, seed)
    if inner.exact and not (optimizer and optimizer.as_printed):
        from deepbsde_pa.principal.direct import DirectSearch

        return DirectSearch(inner, optimizer).run(progress)
    from deepbsde_pa.principal.search import SurrogateSearch

    return SurrogateSearch(inner, optimizer).run(progress)

"""What the package does: `solve`, `optimize` and `best_contract`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from deepbsde_pa.core.clock import timed
from deepbsde_pa.core.contract import require_weights
from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.limits import check_memory
from deepbsde_pa.core.problem import FBSDE, preferences_of
from deepbsde_pa.core.progress import Progress, silent
from deepbsde_pa.core.result import Saved
from deepbsde_pa.core.settings import KerasParts, OptimizerSettings, SolverSettings
from deepbsde_pa.inputs.run_folder import load_result, with_problem
from deepbsde_pa.principal.choices import with_a_principal
from deepbsde_pa.rec.market import Market
from deepbsde_pa.result import BestContract, Result
from deepbsde_pa.runtime import load_keras
from deepbsde_pa.solvers.base import Solver
from deepbsde_pa.store import migrate
from deepbsde_pa.store.checkpoint import Checkpoint
from deepbsde_pa.store.fingerprint import fingerprint
from deepbsde_pa.store.job import describe, solver_job

if TYPE_CHECKING:
    from deepbsde_pa.principal.rounds import RoundSearch

# By name, so that choosing a solver loads only what that solver needs.
SOLVERS = {
    "deep": "deepbsde_pa.solvers.deep.solver:DeepSolver",
    "shooting": "deepbsde_pa.solvers.deep.solver:ShootingSolver",
    "grid": "deepbsde_pa.rec.grid_solver:GridSolver",
    "picard": "deepbsde_pa.solvers.picard:PicardSolver",
    "lsmc": "deepbsde_pa.solvers.lsmc:LSMCSolver",
    "literal": "deepbsde_pa.solvers.literal:LiteralSolver",
    "dbdp": "deepbsde_pa.solvers.dbdp:DBDP",
    "splitting": "deepbsde_pa.solvers.splitting:Splitting",
    "fbsnn": "deepbsde_pa.solvers.fbsnn:FBSNN",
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
    solver: str | type = "deep",
    settings: SolverSettings | None = None,
    seed: int = 0,
    *,
    network: Callable[[int], Any] | None = None,
    training_optimizer: Any = None,
    callbacks: Sequence[Any] = (),
) -> Solver:
    """A solver that can `solve` under many contracts in turn. The arguments are `solve`'s."""
    settings, _, problem = unpack(problem, settings)
    check_memory(problem, settings)  # Before TensorFlow loads.
    kind, parts = solver_for(solver, network, training_optimizer, tuple(callbacks or ()))
    return kind(problem, settings, seed, *[parts] * (parts != KerasParts()))


def solver_for(solver: str | type, *own: Any, **named: Any) -> tuple[Any, KerasParts]:
    """Its class, and its `KerasParts` from the other arguments. Refuses those that it ignores."""
    parts = KerasParts(*own, **named)._replace(model=_model_class(solver))
    kind: Any = "shooting" if parts.model else solver
    kind = solver_class(kind) if isinstance(kind, str) else kind
    given = [name for name, part in parts._asdict().items() if part not in (None, ())]
    if refused := [name for name in given if name not in kind.takes]:
        raise InputError(f"{refused[0]}: the {kind.name} solver takes none; the deep solver does")
    return kind, parts


def _model_class(solver: Any) -> Any:
    """`solver`, if it is a subclass of `HanE`; None if it is a name or a `Solver`."""
    if isinstance(solver, str) or (isinstance(solver, type) and issubclass(solver, Solver)):
        return None
    load_keras()
    from deepbsde_pa.solvers.deep.han_e import HanE

    if not (isinstance(solver, type) and issubclass(solver, HanE)):
        raise InputError(
            "solver: expected a name, or a subclass of BackwardScheme, HanE or Solver; "
            f"got {solver!r:.60}"
        )
    if solver.train_step is not HanE.train_step:
        raise InputError(
            f"{solver.__name__}.train_step would not be called, since the solver takes the "
            "optimiser's steps itself; write call, euler or compute_loss"
        )
    return solver


def make_search(solver: Solver, settings: OptimizerSettings) -> RoundSearch:
    """The search in rounds that the settings name."""
    load_keras()
    from deepbsde_pa.principal.algorithm1 import Algorithm1
    from deepbsde_pa.principal.trust_region import TrustRegionSearch

    printed = settings.as_printed or settings.method == "algorithm1"
    return (Algorithm1 if printed else TrustRegionSearch)(solver, settings)


def solve(
    problem: Market | FBSDE,
    *,
    solver: str | type = "deep",
    settings: SolverSettings | None = None,
    seed: int = 0,
    checkpoint: str | Path | None = None,
    progress: Progress = silent,
    network: Callable[[int], Any] | None = None,
    training_optimizer: Any = None,
    callbacks: Sequence[Any] = (),
) -> Result:
    """The agents' equilibrium under the problem's own contract.

    Args:
        problem: A market, a `Game` or any `FBSDE`.
        solver: A solver's name, or a subclass of `BackwardScheme`, `HanE` or `Solver`.
        settings: By default a market's `[solver]` table, or else `SolverSettings()`.
        seed: Fixes every random draw.
        checkpoint: A file that the deep solver saves after each round. If it exists, the solve
            goes on from it, also with another `time_limit` or a finer `accuracy`. A change to the
            problem or to the solver is refused, whether in their numbers or in their code.
        progress: Called as `progress(stage, done, total, note)`.
        network: Makes a Keras net with so many outputs, in place of the solver's own. It sees
            standardised inputs, as [batch, inputs].
        training_optimizer: A Keras optimiser for the nets, in place of Adam. Its learning rate
            takes the place of that setting.
        callbacks: Keras callbacks. An epoch is twenty training steps.

    Raises:
        InputError: If the problem or a setting is not valid.
        DivergenceError: If the computation blew up. One that only failed to settle returns a
            result whose `converged` is false.
    """
    settings, _, problem = unpack(problem, settings)
    require_weights(problem.contracts)  # Before TensorFlow takes seconds to load.
    own = {"network": network, "training_optimizer": training_optimizer}
    job = solver_job(settings, "solve") | {name: fingerprint(part) for name, part in own.items()}
    store = checkpoint_of(checkpoint, "solve", problem, solver, seed, job)
    saved = store.load() if store else None
    with timed(settings.time_limit):
        inner = make_solver(problem, solver, settings, seed, **own, callbacks=callbacks)
        if store:
            inner.checkpoint(
                saved if saved and saved[0] else None, lambda state: store.save(*state)
            )
        result = inner.solve(progress=progress)
    if store and not store.path.exists():
        store.save({}, {})  # No round was saved, but the job may be taken up again.
    return result


def optimize(
    problem: Market | FBSDE,
    *,
    solver: str | type = "deep",
    settings: SolverSettings | None = None,
    optimizer: OptimizerSettings | None = None,
    seed: int = 0,
    checkpoint: str | Path | None = None,
    progress: Progress = silent,
    network: Callable[[int], Any] | None = None,
    training_optimizer: Any = None,
    best: BestContract | str | Path | None = None,
) -> Result:
    """The principal's best weights and instruments, and the equilibrium under them.

    The search starts from the contract's weights, or from equal ones if it has none. `optimizer`
    is by default a market's `[optimizer]` table. The rest is as for `solve`.

    The search is the `method` of `optimizer`, and `result.search.method` names it. By default it
    is `"trust_region"`, or SciPy's `"slsqp"` over the grid solver, whose losses have no noise.

    `result.errors["regret"]` estimates what the best nearby choice would still gain, and the search
    has converged if that is within `accuracy` of what the choices gain in all. `errors["weights"]`
    and `errors["instruments"]` hold a range for each choice.

    `checkpoint` names a file that is saved after every round. If it exists, the search goes on
    from it, and ends as it would have without the break. SciPy's search takes seconds, and starts
    again.

    `best` is this game's `best_contract`, or its folder. The result's `diagnostics` then have the
    `share_of_best_contract`: what the choices gain, over what that contract would.
    """
    settings, optimizer, problem = unpack(problem, settings, optimizer)
    with_a_principal(problem)  # Before TensorFlow takes seconds to load.
    bound = None if best is None else _least_loss(best, problem)
    job = solver_job(settings, "optimize") | {"optimizer": optimizer.model_dump()}
    own = {"network": network, "training_optimizer": training_optimizer}
    job |= {name: fingerprint(part) for name, part in own.items()}
    store = checkpoint_of(checkpoint, "optimize", problem, solver, seed, job)
    saved = store.load() if store else None
    with timed(settings.time_limit):
        inner = make_solver(problem, solver, settings, seed, **own)
        result = _search(inner, optimizer, store, saved, progress)
    return result if bound is None else _beside_the_best(result, bound)


def best_contract(
    problem: Market | FBSDE,
    *,
    observed: Sequence[int | str] | None = None,
    settings: SolverSettings | None = None,
    **options: Any,
) -> BestContract:
    """The best of all contracts on the observed path, by Sannikov's reduction.

    Any payment or contract of the game's own is set aside, and its instruments keep their values.

    Args:
        problem: A market or a `Game`, with a `Principal`.
        observed: The components of X that the principal sees, by index or name. By default all.
        settings: As for `solve`.
        **options: `seed`, `checkpoint`, `progress`, `network`, `training_optimizer` and
            `callbacks`, as for `solve`.
    """
    settings, _, game = unpack(problem, settings)
    if options.pop("solver", "deep") != "deep" or settings.shoots:
        raise InputError("solver: best_contract needs the deep solver and its default scheme")
    load_keras()
    from deepbsde_pa.control.reduction import Reduction

    found = solve(Reduction(game, observed), settings=settings, **options)
    return BestContract(**{field.name: getattr(found, field.name) for field in fields(found)})


def _least_loss(best: Any, problem: FBSDE) -> float:
    best = load_result(best, problem) if isinstance(best, str | Path) else best
    if not (isinstance(best, BestContract) and best.converged and best.problem):
        raise InputError("best: expected a converged result of best_contract, or its folder")
    try:
        with_problem(best, problem)
    except InputError as error:
        raise InputError(f"best: is of another game. {error}") from None
    return best.principal_loss or 0.0


def _beside_the_best(result: Result, bound: float) -> Result:
    gain, left = (result.errors or {}).get("gain"), (result.principal_loss or 0.0) - bound
    share = gain / (gain + max(left, 0)) if gain else None
    found = {"best_contract_loss": bound, "share_of_best_contract": share}
    return replace(result, diagnostics={**result.diagnostics, **found})


def checkpoint_of(
    path: str | Path | None,
    command: str,
    problem: FBSDE,
    solver: str | type,
    seed: int,
    settings: dict[str, Any],
) -> Checkpoint | None:
    """One that refuses any other job."""
    if path is None:
        return None
    name = solver if isinstance(solver, str) else getattr(solver, "name", solver.__name__)
    own = {"command": command, "--seed": seed, "--solver": name, "the solver": fingerprint(solver)}
    own |= preferences_of(problem).model_dump(mode="json")
    return Checkpoint(Path(path), own | describe(problem) | settings)


def _search(
    inner: Solver,
    optimizer: OptimizerSettings,
    store: Checkpoint | None,
    saved: Saved | None,
    progress: Progress,
) -> Result:
    if store and not (saved and saved[0]):
        store.save({}, {})  # Marks the folder as this job's from the start.
    if inner.exact and not (optimizer.method or optimizer.as_printed):
        from deepbsde_pa.principal.direct import SLSQPSearch

        return SLSQPSearch(inner, optimizer).run(progress)
    search = make_search(inner, optimizer)
    if store is None:
        return search.run(progress)
    if saved and saved[0]:
        search.load(*migrate.search_state(saved, store.version, store.found_job, search.choices))
    return search.run(progress, lambda: store.save(*search.dump()))

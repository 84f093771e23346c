"""Runs one configuration, and keeps the original project's training history."""

from __future__ import annotations

import time
from dataclasses import dataclass, replace

from deepbsde_pa.core.noise import Stream, generator
from deepbsde_pa.core.problem import FBSDE
from deepbsde_pa.core.progress import Progress, silent
from deepbsde_pa.core.settings import SolverSettings
from deepbsde_pa.han.config import Config, preset
from deepbsde_pa.result import Result
from deepbsde_pa.solvers.base import Solver
from deepbsde_pa.verification.known import known_errors

_MOST_ERROR = 0.01
HISTORY_COLUMNS = ("step", "loss_function", "target_value", "elapsed_time")

TUNED = SolverSettings(
    architecture="symmetric",
    estimate_errors=False,
    hidden=(16, 16),
    paths=64,
    learning_rate=0.02,
    anneal_steps=600,
    evaluation_paths=128,
    evaluation_batches=2,
)
"""The same for all seven equations. It uses only that their coordinates are interchangeable."""


@dataclass(frozen=True)
class BaselineRun:
    result: Result
    history: list[tuple[int, float, float, float]]
    """Rows of `HISTORY_COLUMNS`: the loss on a fixed validation sample, Y₀, and seconds."""

    @property
    def y0(self) -> float:
        return float(self.result.y0.item())


def run_baseline(
    config: Config | FBSDE,
    *,
    tuned: bool | SolverSettings = False,
    seed: int = 0,
    progress: Progress = silent,
    solver: type[Solver] | None = None,
) -> BaselineRun:
    """Solves a configuration's equation on its time grid.

    A run that is over 1% from a known Y₀ has not converged, whatever its solver says.

    Args:
        config: From `load_config` or `preset`; or any problem, which is then solved with the
            default settings unless `tuned` gives others.
        tuned: Train with `TUNED`, or with the settings given, in place of `net_config`.
        seed: Fixes every random draw.
        progress: Also gets a stage `"history"` for each row, if the configuration is `verbose`.
        solver: Takes the place of the original recipe, with the default settings unless `tuned`
            gives others.
    """
    from deepbsde_pa.han.classic import ClassicSolver, clipped_loss
    from deepbsde_pa.solvers.deep.solver import DeepSolver

    own = config if isinstance(config, Config) else None
    equation = config.equation() if isinstance(config, Config) else config
    net, started = (own or preset("HJBLQ")).net_config, time.perf_counter()
    settings = tuned if isinstance(tuned, SolverSettings) else None
    worker: Solver
    if classic := bool(own and not tuned and not solver):
        worker = ClassicSolver(equation, net, seed)
    else:
        symmetric = own and tuned is True and solver in (None, DeepSolver)
        worker = (solver or DeepSolver)(equation, TUNED if symmetric else settings, seed)
    size = net.valid_size if classic else worker.settings.evaluation_paths
    history: list[tuple[int, float, float, float]] = []
    latest = 0

    def log(step: int) -> None:
        paths = worker.simulate(worker.noise.draw(generator(seed, Stream.CHECKS), size, "plain"))
        loss = float(clipped_loss(paths.mismatch))
        y0 = float(paths.y[0, 0, 0].mean(dtype=float))
        history.append((step, loss, y0, round(time.perf_counter() - started, 3)))
        if own and net.verbose:
            progress("history", step, 0, f"step {step:6d}   loss {loss:.4e}   Y0 {y0:.6g}")

    def watch(stage: str, done: int, total: int, note: str) -> None:
        nonlocal latest
        progress(stage, done, total, note)
        if stage == "equilibrium" and (done or total or classic):
            latest, every = done, net.logging_frequency
            if not history or done // every > history[-1][0] // every:
                log(done)

    result = worker.solve(progress=watch)
    if not history or history[-1][0] != latest:
        log(latest)
    return BaselineRun(_judged(result, own.published_y0() if own else None), history)


def _judged(result: Result, published: float | None) -> Result:
    errors = known_errors(result, None if hasattr(result.problem, "exact_y0") else published)
    result = replace(result, diagnostics={**result.diagnostics, **errors})
    if abs(error := errors.get("y0_error", 0.0)) <= _MOST_ERROR:
        return result
    miss = f"Y0 is {error:+.1%} from the known solution"
    advice = "more time steps or training, or --solver deep, may help"
    message = "; ".join([miss, *(result.failures or [advice])])
    training = replace(result.training, status="not_converged", message=message)
    return replace(result, training=training)

"""Whether a fit of the deep solver has converged, and if not, why not and what would help."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from deepbsde_pa.core.clock import running_clock
from deepbsde_pa.core.result import Cause, Convergence
from deepbsde_pa.solvers.deep.errors import ErrorEstimate
from deepbsde_pa.solvers.deep.fit import Fit, Stage
from deepbsde_pa.solvers.deep.restarts import Solutions
from deepbsde_pa.solvers.deep.rounds import Rounds

Failures = dict[Cause, str | None]


def status(fit: Fit) -> Convergence:
    rounds, errors, accuracy = fit.rounds, fit.errors, fit.settings.accuracy
    failures: Failures = {Cause.UNSETTLED: errors.failure or rounds.failure}
    late, (error, figure) = fit.stopped or running_clock().is_up, errors.share()
    if late and fit.stage != Stage.REFINING:
        failures[Cause.OUT_OF_TIME] = _stopped("before its error was estimated")
    elif late and error > accuracy:
        above = f"at an estimated error of {error:.2%} in {figure}, above accuracy = {accuracy:g}"
        failures[Cause.OUT_OF_TIME] = _stopped(above)
    elif not (fit.solutions.true[1:] or errors.failure):
        failures[Cause.INACCURATE] = _too_large(errors)
    apart = ", apart from the fixed time steps'" if any(errors.trainers.fixed) else ""
    success = f"estimated error {error:.2%}{apart}; {rounds.trained} training steps"
    return _judged(rounds, fit.solutions, failures, success, fit.mismatch)


def status_without_errors(rounds: Rounds, solutions: Solutions, stopped: bool) -> Convergence:
    limit, failure = rounds.settings.max_steps, rounds.failure
    if not failure and rounds.trained >= limit and limit < 2 * rounds.settings.anneal_steps:
        failure = f"max_steps = {limit} cut the training short"
    failures: Failures = {Cause.UNSETTLED: failure}
    if stopped:
        failures = {Cause.OUT_OF_TIME: _stopped("in the middle of its training")}
    success = f"{rounds.trained} steps; the error was not estimated"
    return _judged(rounds, solutions, failures, success, rounds.trainer.stalled)


def _stopped(when: str) -> str:
    return f"{running_clock().cause} stopped the solve {when}; give it more time"


def _judged(
    rounds: Rounds,
    solutions: Solutions,
    failures: Failures,
    success: str,
    stalled: Callable[[], str | None],
) -> Convergence:
    """Adds whether this is the solution that is wanted, and whether fresh paths bear it out."""
    several = _several_solutions(solutions, rounds.trainer.advice)
    if rounds.diverged and not (solutions.confirmed or several):
        several = (
            "training diverged at first, and no other start came back to this solution: there may "
            "be another that repels training; shorten the horizon, and follow it from there"
        )
    failures = {Cause.SEVERAL_SOLUTIONS: several, **failures}
    if not any(failures.values()):
        failures[Cause.FAILED_CHECK] = rounds.trainer.uncovered() or stalled()
    return Convergence.of(failures, success, rounds.history)


def warnings(errors: ErrorEstimate, solutions: Solutions) -> list[str]:
    found, bars, accuracy = [], errors.bars, errors.settings.accuracy
    if bars.fixed_steps:
        parts = bars.fixed_steps, bars.free_steps, bars.training, bars.sampling, bars.particles
        share, figure = errors.share(bars.fixed_steps)
        if errors.share(*parts)[0] > accuracy and share > accuracy / 2:
            found.append(
                f"the time steps that you fixed leave an error of about {share:.2%} in {figure}; "
                "raise them, or leave them out"
            )
    elif any(errors.trainers.fixed) and bars.training and not errors.failure:
        found.append("there was no time to measure the error of the time steps that you fixed")
    for false in solutions.false:
        found.append(
            f"one start settled at Y0 = {_y0(false)}, which other starts showed to be no solution"
        )
    return found


def _several_solutions(solutions: Solutions, advice: str) -> str | None:
    if len(solutions.true) < 2:
        return None
    first, *others = map(_y0, solutions.true)
    return (
        f"different starts find {len(solutions.true)} solutions, which differ in Y0 or along the "
        f"paths: these figures are of the one near Y0 = {first}, and there is another near "
        + " and near ".join(others)
        + f"; {advice}" * bool(advice)
    )


def _too_large(errors: ErrorEstimate) -> str | None:
    settings, bars, (share, figure) = errors.settings, errors.bars, errors.share()
    if share <= settings.accuracy:
        return None
    budget = "max_steps" if errors.rounds.is_short else "refinements"
    training = f"training; raise {budget}, anneal_steps or paths"
    if errors.share(errors.least())[0] > settings.accuracy and budget != "max_steps":
        return errors.rounds.trainer.failed_check() or (  # Untrained nets leave residuals too.
            f"the estimated error of {figure}, {share:.2%}, is above accuracy = "
            f"{settings.accuracy:g}. The residuals are so large that they can hide a bias, however "
            "long it trains; smooth any kink in the costs, as a contract's `smoothing` does"
        )
    parts = {
        f"the time steps; raise {budget}": bars.free_steps,
        training: bars.training,
        "sampling; raise evaluation_batches": bars.sampling,
        f"too few particles in a law; raise {budget} or paths": bars.particles,
    }
    cause = max(parts, key=lambda name: errors.share(parts[name])[0])
    return (
        f"the estimated error of {figure}, {share:.2%}, is above accuracy = {settings.accuracy:g}. "
        f"Most of it is from {cause}"
    )


def _y0(y0: np.ndarray) -> str:
    values = [f"{value:.3g}" for value in np.ravel(y0)[:6]]
    return values[0] if len(values) == 1 else f"({', '.join(values)})"

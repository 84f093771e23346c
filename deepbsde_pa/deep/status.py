"""Whether a fit of the deep solver has converged, and if not, why not and what would help."""

from __future__ import annotations

import numpy as np

from deepbsde_pa.core.clock import running_clock
from deepbsde_pa.core.result import Convergence
from deepbsde_pa.deep.errors import ErrorEstimate
from deepbsde_pa.deep.fit import REFINING, Fit
from deepbsde_pa.deep.restarts import Solutions
from deepbsde_pa.deep.rounds import Rounds


def status(fit: Fit) -> Convergence:
    rounds, errors = fit.rounds, fit.errors
    causes = [*_doubts(rounds, fit.solutions), errors.failure, rounds.failure]
    late = fit.stopped or running_clock().is_up
    if late and fit.stage != REFINING:
        causes.append(_stopped("before its error was estimated"))
    elif late and (error := errors.share()[0]) > errors.settings.accuracy:
        accuracy = errors.settings.accuracy
        causes.append(
            _stopped(f"at an estimated error of {error:.2%}, above accuracy = {accuracy:g}")
        )
    elif not (fit.solutions.true[1:] or errors.failure):
        causes.append(_too_large(errors))
    apart = ", apart from the fixed time steps'" if any(errors.trainers.fixed) else ""
    success = f"estimated error {errors.share()[0]:.2%}{apart}; {rounds.trained} training steps"
    return _judged(rounds, causes, success)


def status_without_errors(rounds: Rounds, solutions: Solutions, stopped: bool) -> Convergence:
    limit, failure = rounds.settings.max_steps, rounds.failure
    if stopped:
        failure = _stopped("in the middle of its training")
    if not failure and rounds.trained >= limit and limit < 2 * rounds.settings.anneal_steps:
        failure = f"max_steps = {limit} cut the training short"
    success = f"{rounds.trained} steps; the error was not estimated"
    return _judged(rounds, [*_doubts(rounds, solutions), failure], success)


def _stopped(when: str) -> str:
    return f"{running_clock().cause} stopped the solve {when}; give it more time"


def _doubts(rounds: Rounds, solutions: Solutions) -> list[str | None]:
    """Whether this is the solution that is wanted."""
    found = [_several_solutions(solutions, rounds.trainer.advice)]
    if rounds.diverged and not solutions.confirmed:
        found.append(
            "training diverged at first, and no other start came back to this solution: there may "
            "be another that repels training; shorten the horizon, and follow it from there"
        )
    return found


def _judged(rounds: Rounds, causes: list[str | None], success: str) -> Convergence:
    if failure := "; ".join(filter(None, causes)) or rounds.trainer.failed_check():
        return Convergence("not_converged", failure, rounds.history)
    return Convergence("converged", success, rounds.history)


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
    elif any(errors.trainers.fixed) and bars.free_steps:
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
        f"different starts find {len(solutions.true)} solutions: these figures are of the one "
        f"near Y0 = {first}, and there is another near {' and near '.join(others)}"
        + f"; {advice}"
        * bool(advice)
    )


def _too_large(errors: ErrorEstimate) -> str | None:
    settings, bars, (share, figure) = errors.settings, errors.bars, errors.share()
    if share <= settings.accuracy:
        return None
    budget = "max_steps" if errors.rounds.length < settings.anneal_steps else "refinements"
    training = f"training; raise {budget}, anneal_steps or paths"
    if errors.shares().least > settings.accuracy and budget != "max_steps":
        return errors.rounds.trainer.failed_check() or (  # Untrained nets leave residuals too.
            f"the estimated error of {figure}, {share:.2%}, is above accuracy = "
            f"{settings.accuracy:g}. The residuals are so large that they can hide a bias, however "
            "long it trains; smooth any kink in the costs, as a contract's `smoothing` does"
        )
    parts = {
        f"the time steps; raise {budget}": bars.free_steps,
        training: bars.training,
        "sampling; raise evaluation_batches": bars.sampling,
        f"too few particles in a scenario; raise {budget} or paths": bars.particles,
    }
    cause = max(parts, key=lambda name: errors.share(parts[name])[0])
    return (
        f"the estimated error of {figure}, {share:.2%}, is above accuracy = {settings.accuracy:g}. "
        f"Most of it is from {cause}"
    )


def _y0(y0: np.ndarray) -> str:
    values = [f"{value:.3g}" for value in np.ravel(y0)[:6]]
    return values[0] if len(values) == 1 else f"({', '.join(values)})"

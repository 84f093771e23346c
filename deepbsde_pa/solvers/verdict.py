"""Whether a fit of the deep solver has converged, and if not, why not and what would help."""

from __future__ import annotations

import numpy as np

from deepbsde_pa.core.problem import Game
from deepbsde_pa.core.result import Convergence
from deepbsde_pa.solvers.feedback import FeedbackSolver
from deepbsde_pa.solvers.ladder import Ladder
from deepbsde_pa.solvers.rivals import Candidate


def verdict(ladder: Ladder) -> Convergence:
    settings, trainer = ladder.settings, ladder.trainer
    causes = [_several_solutions(ladder), ladder.failure]
    if settings.estimate_errors and not causes[0]:
        causes.append(_too_large(ladder))
    if not any(causes) and isinstance(trainer, FeedbackSolver):
        causes.append(trainer.objection())
    if any(causes):
        return Convergence("not_converged", "; ".join(filter(None, causes)), ladder.history)
    if not settings.estimate_errors:
        message = ladder.ending.message if ladder.rung.shoots else f"{ladder.trained} steps"
        return Convergence("converged", f"{message}; the error was not estimated", ladder.history)
    apart = ", apart from the fixed time steps'" if any(ladder.fixed) else ""
    message = f"estimated error {ladder.share()[0]:.2%}{apart}; {ladder.trained} training steps"
    return Convergence("converged", message, ladder.history)


def warnings(ladder: Ladder) -> list[str]:
    found, bars = [], ladder.bars
    if bars.fixed_steps:
        total = ladder.share(
            bars.fixed_steps, bars.free_steps, bars.training, bars.sampling, bars.particles
        )[0]
        share, figure = ladder.share(bars.fixed_steps)
        if total > ladder.settings.accuracy and share > ladder.settings.accuracy / 2:
            found.append(
                f"the time steps that you fixed leave an error of about {share:.2%} in {figure}; "
                "raise them, or leave them out"
            )
    game = isinstance(ladder.trainers.problem, Game)  # Elsewhere a large loss is mostly Z's.
    if game and bars.training and not ladder.rung.shoots and (loss := ladder.recent_loss()) > 1:
        found.append(
            f"the residuals are {loss**0.5:.1f} times the size of Y, which can hide a bias that "
            "refining does not show; the error may be several times its bar"
        )
    for false in ladder.false_solutions:
        found.append(
            f"one start settled at Y0 = {_y0(false)}, which other starts showed to be no solution"
        )
    return found


def _several_solutions(ladder: Ladder) -> str | None:
    if len(ladder.solutions) < 2:
        return None
    first, *others = map(_y0, ladder.solutions)
    advice = '; try scheme = "feedback"' if ladder.rung.shoots else ""
    return (
        f"different starts find {len(ladder.solutions)} solutions: these figures are of the one "
        f"near Y0 = {first}, and there is another near {' and near '.join(others)}{advice}"
    )


def _too_large(ladder: Ladder) -> str | None:
    settings, bars, (share, figure) = ladder.settings, ladder.bars, ladder.share()
    if share <= settings.accuracy:
        return None
    budget = "max_steps" if ladder.cut_short else "refinements"
    parts = {
        f"the time steps; raise {budget}": bars.free_steps,
        f"training; raise {budget}, anneal_steps or paths": bars.training,
        "sampling; raise evaluation_batches": bars.sampling,
        f"too few particles in a scenario; raise {budget} or paths": bars.particles,
    }
    cause = max(parts, key=lambda name: ladder.share(parts[name])[0])
    return (
        f"the estimated error of {figure}, {share:.2%}, is above accuracy = {settings.accuracy:g}. "
        f"Most of it is from {cause}"
    )


def _y0(candidate: Candidate) -> str:
    values = [f"{value:.3g}" for value in np.ravel(candidate.y0)[:6]]
    return values[0] if len(values) == 1 else f"({', '.join(values)})"

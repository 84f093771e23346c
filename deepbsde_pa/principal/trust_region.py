"""The default search. It keeps the rounds of Algorithm 1, and departs from it in three ways.

- The ball is one of `Neighbourhood`, in which the loss is much rounder.
- A step goes to the minimum of `LocalLoss` in the ball, which shrinks only if the step stops short
  of its edge, turns back or raises the loss.
- The search stops when that model's regret is small.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from deepbsde_pa.core.errors import DivergenceError, InputError
from deepbsde_pa.core.progress import Progress
from deepbsde_pa.principal.assessment import Assessment
from deepbsde_pa.principal.inner import LONG
from deepbsde_pa.principal.local_loss import LocalLoss, Samples
from deepbsde_pa.principal.neighbourhood import NARROW
from deepbsde_pa.principal.rounds import RoundSearch

_GROWTH, _SHRINKAGE, _WIDEST = 1.4, 0.5, 0.6  # Of the radius.
_AIM = 0.5  # Of the accuracy, since the full solve may add to the regret.
_PATIENCE = 2  # Rounds in a row that must meet the aim.
_RESTARTS = 2


class TrustRegionSearch(RoundSearch):
    method = "trust_region"
    usual_radius = 0.3

    def one_round(self, progress: Progress) -> None:
        inner, state, notes = self.inner, self.state, self.state.notes
        number, rng = state.round, inner.rng((state.round,))
        inner.effort = 2 ** notes.get("restarts", 0)
        loss = inner.move_to(self.choice, (number, 0), progress)
        near = inner.neighbourhood(self.choice, (number, 0))
        if "idle loss" not in notes:  # It only says when to stop, so a short training will do.
            notes["idle loss"] = self._idle_loss(otherwise=loss)
        if number and loss > state.history["loss"][-1] and state.radius > NARROW:  # A bad step.
            state.radius = max(_SHRINKAGE * state.radius, NARROW)
        samples = near.sample(rng, max(radius := state.radius, NARROW), self.settings.samples)
        self.memory.append(inner.compare(samples, (number, 1)))
        local = LocalLoss.fit(near, self._since_the_restart(), rng)
        step = local.best(radius)

        stake = max(notes["idle loss"] - loss, float(np.ptp(self.memory[-1].losses)))
        aim = _AIM * self.solver.settings.accuracy * stake
        is_close = step.gain <= aim and local.regret() <= aim
        notes["close rounds"] = notes.get("close rounds", 0) + 1 if is_close else 0

        move, last_move = near.coordinates(step.choice), -near.coordinates(self._last_centre())
        length = float(np.linalg.norm(move))
        self.end_round(step.choice, loss, length, progress)
        held_back = length > 0.8 * radius and move @ last_move >= 0
        state.radius = min(_GROWTH * radius, _WIDEST) if held_back else _SHRINKAGE * radius
        too_small = not held_back and state.radius < self.settings.tolerance
        state.settled = too_small or notes["close rounds"] >= _PATIENCE

    def assess(self) -> Assessment | None:
        state, notes = self.state, self.state.notes
        restarts, earlier = notes.get("restarts", 0), self._since_the_restart()
        self.inner.effort = 2**restarts
        assessment = Assessment(self.inner, self.choice, (state.round, 2), earlier)
        self.memory.append(assessment.samples)
        better = assessment.better_choice(self.first_radius)
        if better is None or restarts == _RESTARTS or state.round >= self.settings.rounds:
            self._describe(assessment.local)
            return assessment
        notes |= {"restarts": restarts + 1, "close rounds": 0, "misleading": len(self.memory)}
        self.choice, state.radius, state.settled = better, NARROW, False
        return None

    def _since_the_restart(self) -> list[Samples]:
        """Earlier samples have misled the search. These have had twice their training."""
        return self.memory[self.state.notes.get("misleading", 0) :]

    def _idle_loss(self, otherwise: float) -> float:
        with suppress(DivergenceError, InputError), self.inner.trial():
            return float(self.inner.pieces(self.choices.nothing, (0, 0), LONG).max())
        return otherwise

    def _last_centre(self) -> np.ndarray:
        return self.memory[-2].choices[0] if self.memory[1:] else self.choice

    def _describe(self, local: LocalLoss) -> None:
        """Makes `surrogate` the local model, plus a net for what that leaves of late samples."""
        near, slope = local.near, local.best(1.0).multipliers @ local.slopes
        self.surrogate.set_frame(near.centre, near.root)
        self.surrogate.set_quadratic(slope, local.curvature)
        choices, losses = self.recall(rounds=3)
        self.surrogate.restart(choices, losses, self.inner.rng((self.state.round,)))
        self.fit_surrogate(choices, losses)

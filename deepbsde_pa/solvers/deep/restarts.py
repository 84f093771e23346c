"""Restarts, which look for another solution than the one that training came to first.

A small loss shows only that the equation holds where the paths went. So training starts again: on
far wider paths, and in a mean field, from a Y on either side of the first solution's. If the shape
of the law matters, it also starts from a narrow crowd, which breaks any symmetry of the wide one.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from deepbsde_pa.core.errors import DivergenceError
from deepbsde_pa.core.noise import Stream, generator
from deepbsde_pa.core.paths import Paths
from deepbsde_pa.core.problem import Game
from deepbsde_pa.core.settings import KerasParts
from deepbsde_pa.networks.scales import Magnitudes
from deepbsde_pa.solvers.deep.feedback import FeedbackTrainer
from deepbsde_pa.solvers.deep.resolution import Trainers
from deepbsde_pa.solvers.deep.rounds import Rounds
from deepbsde_pa.solvers.deep.trainer import BRISK, COLD, Epoch, Trainer
from deepbsde_pa.verification.estimate import transfers
from deepbsde_pa.verification.hooks import hooks_of

_DISTINCT = 0.1
"""Solutions are two if their `moments` differ by this share of Y's size."""
_NARROWING = 0.2
_WIDENINGS = 10.0, 3.0  # The second is tried if the first leaves the problem's domain.
_FAR = 3.0  # Times Y's size.
_ROUNDS, _AT_REST = 4, 0.05  # A restart is at rest if a round moves it by this share of its gap.
_LOOKS = 3  # Epochs between two looks at a restart.
_CHEAPER = 0.02  # Of an agent's cost.

Run = Callable[[Iterator[Epoch]], None]
"""Trains for these epochs."""


@dataclass(frozen=True)
class Candidate:
    """What a solver had learned, and a batch of its paths."""

    snapshot: list[np.ndarray]
    paths: Paths
    wide: bool = False

    @classmethod
    def of(cls, solver: Trainer, wide: bool = False) -> Candidate:
        return cls(solver.snapshot(), solver.sample(_rng(solver), "antithetic"), wide)

    @property
    def y0(self) -> np.ndarray:
        """[adjoint_dim, K]"""
        return self.paths.y[0].mean(axis=-1, dtype=float)

    @property
    def moments(self) -> np.ndarray:
        """Y₀, and the root mean square of Y along the paths, [2, adjoint_dim, K]."""
        squares = np.square(self.paths.y, dtype=float).mean(axis=-1)
        return np.array([self.y0, np.average(squares, 0, self.paths.grid.trapezoid()) ** 0.5])

    @property
    def size(self) -> np.ndarray:
        """Of Y, [adjoint_dim, 1]."""
        return Magnitudes.of(self.paths).nonzero_size()[:, None]

    def gap(self, other: Candidate) -> float:
        return float(
            np.max(np.abs(self.moments - other.moments) / np.maximum(self.size, other.size))
        )


class Solutions(NamedTuple):
    """The Y₀ of those that hold up, the reported one first, and of those that only looked so."""

    true: list[np.ndarray]
    false: list[np.ndarray]
    confirmed: bool = True
    """Whether a restart came back to the first solution, if any was tried."""


def restart(rounds: Rounds) -> Solutions:
    """Trains from other starts, unless the problem is known to have one solution."""
    own, contracts = rounds.trainer, rounds.contracts
    if hooks_of(own.problem).has_one_solution(contracts) or not rounds.length:
        return Solutions([], [])
    if isinstance(own, FeedbackTrainer):
        true, false, confirmed = _multistart(own, rounds.length, rounds.aside)
        return Solutions([one.y0 for one in true], [one.y0 for one in false], confirmed)
    # Only the feedback scheme can start from a given Y, so it searches for shooting too.
    settings = own.settings.replace(scheme="feedback", architecture="time_conditioned")
    searcher: Any = Trainers(own.problem, settings, own.seed, KerasParts()).current
    try:
        searcher.prepare(contracts)
        for pace in COLD, BRISK:
            rounds.aside(searcher.train(rounds.length, pace))
    except DivergenceError:
        return Solutions([], [])
    found, reported = _multistart(searcher, rounds.length, rounds.aside)[0], Candidate.of(own)
    is_new = bool(min(map(reported.gap, found)) > 2 * _DISTINCT)
    return Solutions([one.y0 for one in [reported] * is_new + found], [])


def _multistart(
    solver: FeedbackTrainer, steps: int, run: Run
) -> tuple[list[Candidate], list[Candidate], bool]:
    """As for `Solutions`. `solver` has been trained, and is left at the first that holds up."""
    found, confirmed = [Candidate.of(solver)], False
    for key, (y, widenings) in enumerate(_starts(solver, found[0]), start=1):
        for widening in widenings:
            with suppress(DivergenceError):
                solver.start(key, y, widening)
                epochs = solver.train(steps, COLD, widening)
                run(epochs if y is None else _until_known(epochs, solver, found))
                found += _if_new(solver, found, steps, run, wide=widening > 1)
                distance = np.abs(Candidate.of(solver).y0 - found[0].y0) / found[0].size
                confirmed |= bool(distance.max() <= _DISTINCT)
                break
    false = [one for one in found if _refuted(solver, one, found)] if found[1:] else []
    true = [one for one in found if not any(one is other for other in false)]
    true, false = (true, false) if true else (found, [])
    solver.restore(true[0].snapshot)
    true = true[:1] if solver.problem.cooperative else true  # Any of equal minima will do.
    return true, false, confirmed


def _until_known(
    epochs: Iterator[Epoch], solver: Trainer, known: list[Candidate]
) -> Iterator[Epoch]:
    """A restart has nothing more to show once it has come back to a known solution."""
    for count, epoch in enumerate(epochs, start=1):
        yield epoch
        if not count % _LOOKS and min(map(Candidate.of(solver).gap, known)) < _DISTINCT / 2:
            return


def _starts(
    solver: FeedbackTrainer, first: Candidate
) -> Iterator[tuple[np.ndarray | None, tuple[float, ...]]]:
    if not _is_unique(solver):
        starts = [solver.grid.node_slice(period).start for period in solver.grid.periods]
        y = first.paths.y[starts].mean(axis=-1, keepdims=True)
        size = first.size[..., None]
        idle = solver.affine(solver.terms, solver.seed).first_y[: y.shape[1], None, None]
        for side in (1, -1):
            yield y + side * _FAR * size, (1.0,)
        if np.any(size > _FAR * idle):  # The crowd has carried Y far from zero.
            yield -np.sign(y) * _FAR * idle, (1.0,)
        if solver.structure.reads_shape:
            yield None, (_NARROWING,)
    yield None, _WIDENINGS


def _is_unique(solver: FeedbackTrainer) -> bool:
    """Without a mean field, only a non-degenerate noise is needed for there to be one solution."""
    structure, problem = solver.structure, solver.problem
    additive = structure.reads["diffusion"] <= {"t", "dt", "dw"}
    full = "dw" in structure.reads["diffusion"] and problem.noise_dim >= problem.state_dim
    uncoupled = not structure.forward & {"y", "z", "law_y"}
    return uncoupled or (additive and full and not structure.mean_field)


def _if_new(
    solver: FeedbackTrainer, known: list[Candidate], steps: int, run: Run, wide: bool
) -> list[Candidate]:
    """Trains on while the solver is far from all known solutions; returns it if it rests there."""
    now = Candidate.of(solver, wide)
    for _ in range(_ROUNDS):
        if not min(map(now.gap, known)) > _DISTINCT:
            break
        run(solver.train(steps, BRISK))
        before, now = now, Candidate.of(solver, wide)
        gap = min(map(now.gap, known))
        if gap > _DISTINCT and now.gap(before) < _AT_REST * gap and not solver.stalled():
            return [now]
    return []


def _refuted(solver: FeedbackTrainer, one: Candidate, found: list[Candidate]) -> bool:
    """In a game, if another's policy is cheaper in its crowd. Else, if only one can be right."""
    if not isinstance(problem := solver.problem, Game):
        return _is_unique(solver) and not one.wide
    noise = solver.noise.draw(_rng(solver), solver.settings.evaluation_paths, "antithetic")

    def costs(policy: Candidate) -> np.ndarray:
        solver.restore(policy.snapshot)
        paths = solver.among(one.paths, noise)
        each = (paths.agent_cost + transfers(paths, solver.contracts, problem)).mean(axis=-1)
        return each @ problem.shares if problem.cooperative else each

    own, others = costs(one), np.array([costs(other) for other in found if other is not one])
    least = solver.settings.accuracy if problem.cooperative else _CHEAPER
    return bool(np.any(own - others > least * np.maximum(np.abs(own), np.abs(others))))


def _rng(solver: Trainer) -> np.random.Generator:
    return generator(solver.seed, Stream.CHECKS, 4)

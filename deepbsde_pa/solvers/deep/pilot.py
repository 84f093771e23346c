"""The scales of the shooting nets, from a pilot run, so that no setting depends on units.

The pilot is a first guess: Z = 0, and the constant Y₀ at which the mean mismatch vanishes.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from deepbsde_pa.core.errors import DivergenceError
from deepbsde_pa.core.noise import Stream, generator
from deepbsde_pa.core.paths import Paths
from deepbsde_pa.networks.scales import Magnitudes, scales_of
from deepbsde_pa.networks.shooting_nets import DeepBSDE, Scales
from deepbsde_pa.solvers.deep.fitted import Fitted

_DAMPED_ROUNDS = 24
_SETTLED = 1e-3
_GOOD_ENOUGH = 5e-3
_DIFFERENCE = 5e-3  # Wide enough to move some paths across a kink.


def start_from_a_pilot(solver: Fitted) -> None:
    """Gives the solver's model fresh nets, their scales, and the size of Y."""
    model, noise = solver.nets, solver.validation_noise()
    model.initialize(generator(solver.seed, Stream.WEIGHTS))
    start = solver.problem.starting_adjoint(solver.settings.dtype)
    paths = _pilot(
        model, lambda: solver.simulate(noise), 0.0 if start is None else start[..., None]
    )
    magnitudes = Magnitudes.of(paths, decoupled=not model.reads_y)
    for period, nets in enumerate(model.periods):
        nets.set_scales(scales_of(paths, period, magnitudes.y_unit()))
    solver.model.y_size.assign(magnitudes.nonzero_size().astype(model.dtype))
    if solver.distrusts_the_compiler():
        start_from_a_pilot(solver)


def recalibrate(model: DeepBSDE, paths: Paths) -> np.ndarray:
    """Fits the scales to trained nets' paths without changing their outputs; returns Y's size."""
    magnitudes = Magnitudes.of(paths)
    for period, nets in enumerate(model.periods):
        scales = scales_of(paths, period, magnitudes.y_unit())
        nets.rescale(scales.spread, scales.y_unit)
    return magnitudes.nonzero_size()


def _pilot(model: DeepBSDE, simulate: Callable[[], Paths], first: np.ndarray | float) -> Paths:
    state_dim, adjoint_dim, _ = model.dims

    def run(y0: np.ndarray) -> Paths:
        for nets, start in zip(model.periods, y0, strict=True):
            centre = np.concatenate([np.zeros((state_dim, model.populations, 1)), start])
            nets.set_scales(Scales(centre, *np.array([1, 0, 0])))
        return simulate()

    trials = _Trials(run)
    _damped(trials, first + np.zeros((len(model.periods), adjoint_dim, model.populations, 1)))
    if trials.best()[1] > _GOOD_ENOUGH:
        _powell(trials)
    return run(trials.best()[0])


class _Trials:
    """The mean mismatch as a function of Y₀, both [periods, adjoint_dim, K, 1], with a memory."""

    def __init__(self, run: Callable[[np.ndarray], Paths]) -> None:
        self._run = run
        self._starts: list[np.ndarray] = []
        self._errors: list[np.ndarray] = []

    def __call__(self, y0: np.ndarray) -> np.ndarray:
        paths = self._run(y0)
        with np.errstate(all="ignore"):
            error = paths.mismatch.mean(axis=-1, keepdims=True, dtype=float)
        if not (np.isfinite(error).all() and np.isfinite(paths.x).all()):
            raise DivergenceError("the coefficients give NaN or infinity before any training")
        self._starts.append(y0)
        self._errors.append(error)
        return error

    def __len__(self) -> int:
        return len(self._starts)

    def unit(self) -> np.ndarray:
        """A size for each component of Y, [adjoint_dim, 1, 1], that wild trials do not sway."""
        sizes = np.median(np.abs(self._starts).max(axis=(1, 3), keepdims=True), axis=0)[0]
        return np.where(sizes > 0, sizes, 1.0)

    def best(self) -> tuple[np.ndarray, float]:
        """The best Y₀ so far, and its mean error in that unit."""
        errors = np.abs(self._errors / self.unit()).mean(axis=(1, 2, 3, 4))
        return self._starts[errors.argmin()], errors.min()


def _damped(trials: _Trials, y0: np.ndarray) -> None:
    """A fixed point iteration in which each entry halves its step when it overshoots."""
    damping, previous = np.full(y0.shape, 0.5), np.zeros(y0.shape)
    for _ in range(_DAMPED_ROUNDS):
        try:
            error = trials(y0)
        except DivergenceError:
            if not trials:
                raise
            y0, damping = (y0 + trials.best()[0]) / 2, damping / 2
            continue
        if np.all(np.abs(error) <= _SETTLED * np.abs(y0)):
            return
        damping = np.where(error * previous < 0, damping / 2, np.minimum(1.2 * damping, 1.0))
        y0, previous = y0 - damping * error, error


def _powell(trials: _Trials) -> None:
    """For entries that pull on each other, as those of successive periods do: they spiral."""
    from scipy.optimize import root

    unit, (start, _) = trials.unit(), trials.best()

    def error(point: np.ndarray) -> np.ndarray:
        # Points lie near 1, since MINPACK takes its differences in proportion to them.
        found = trials(start + unit * (point.reshape(start.shape) - 1)) / unit
        if np.abs(found).max() < _SETTLED:
            raise StopIteration
        return found.ravel()

    options = {"eps": _DIFFERENCE**2, "factor": 0.3, "maxfev": 50 + 6 * start.size}
    with suppress(StopIteration, DivergenceError):  # The best trial counts, however this ends.
        root(error, np.ones(start.size), method="hybr", options=options)

"""How far off a run's figures may be: by its time steps, its training and its sampling."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from deepbsde_pa.core.settings import USUAL_ACCURACY

Figures = Mapping[str, np.ndarray]
"""`y0`, [adjoint_dim, K]; the `spread` of X_T, [K]; `y_rms`, the root mean square of Y along the
paths, [adjoint_dim, K]; and if the problem has them, `prices` and
`price_stds`, [periods], `principal_loss`, `phi0`, the populations' `costs`, [K], their average
`agent_cost`, and the shares that have `exited`, [K].
The names of a problem's own figures for each period begin with `BY_PERIOD`."""
BY_PERIOD = "period_"

STANDARD_ERRORS = 2.0
_LEAST, _USUAL_RESIDUAL = 0.2, 0.3
_FASTEST, _SLOWEST = 0.6, 2**-0.5  # See `left_at_a_boundary`.
LABELS = {
    "prices": "the price",
    "y0": "Y0",
    "principal_loss": "the principal's loss",
    "spread": "the spread of X",
    "y_rms": "Y along the paths",
    "agent_cost": "an agent's cost",
    "exited": "the share who leave",
}


def least_training_error(size: Any, residual: Any, accuracy: float) -> Any:
    """The error that is claimed of a figure of this `size`, even if two trainings agree.

    They can agree by luck, or share a bias that fades too slowly to show. Large residuals hide
    more of it, so beyond their usual size it grows with their cube root, as the errors of random
    markets do. `residual` is in the figure's units.
    """
    hidden = np.cbrt(np.square(size) * residual / _USUAL_RESIDUAL)
    return _LEAST * min(accuracy, USUAL_ACCURACY) * np.maximum(size, hidden)


def left_at_a_boundary(moved: Figures, before: Figures) -> Figures:
    """The error of the time steps, if doubling them has `moved` the figures, and once `before`.

    Further changes are summed as a geometric series. They fall a little more slowly than Δt, and
    like √Δt where an exit is so dear that agents flee it with a drift σ²/distance.
    """
    found = {}
    for name, value in moved.items():
        ratio = np.clip(value / np.maximum(before.get(name, np.inf), 1e-200), _FASTEST, _SLOWEST)
        found[name] = value * ratio / (1 - ratio)
    return found


def change(before: Figures, after: Figures) -> Figures:
    return {name: np.abs(after[name] - before[name]) for name in after}


def largest_share(scales: Figures, *parts: Figures | None) -> tuple[float, str]:
    """The sum of some parts of the error over its scale, and the figure for which that is most."""
    shares = {
        name: sum((part[name] for part in parts if part), 0 * scale) / np.maximum(scale, 1e-200)
        for name, scale in scales.items()
    }
    name = max(shares, key=lambda name: np.max(shares[name]))
    worst, label = np.atleast_1d(shares[name]), LABELS[name]
    index = np.unravel_index(np.argmax(worst), worst.shape)[0] + 1
    if len(worst) > 1 and name not in ("spread", "exited"):
        label = (
            f"{label} in period {index}"
            if name == "prices"
            else f"component {index - 1} of {label}"
        )
    return float(worst.max()), label


@dataclass
class ErrorBars:
    """Each part is in the figures' own units, or None while it has not been measured."""

    sampling: Figures = field(default_factory=dict)
    training: Figures | None = None
    free_steps: Figures | None = None
    """From the time steps that the solver may refine."""
    fixed_steps: Figures | None = None
    """From those that the user fixed."""
    particles: Figures | None = None
    """From the finitely many particles in a scenario of a common noise."""

    def total(self) -> Figures:
        """The sum of the parts that have been measured."""
        return self._sum([part for part in vars(self).values() if part])

    def summary(self) -> dict[str, Any]:
        """`errors` in `summary.json`. The parts are added, since a bias does not average out."""
        grids = [part for part in (self.free_steps, self.fixed_steps) if part]
        parts = {
            "time_steps": self._sum(grids) if grids else None,
            "training": self.training,
            "sampling": self.sampling,
        } | ({"particles": self.particles} if self.particles else {})
        total = self._sum(list(parts.values())) if all(parts.values()) else None
        worst = np.argmax((total or self.sampling)["y0"])

        def plain(part: Figures | None) -> dict[str, Any]:
            periods = len(self.sampling.get("prices", ()))
            found = {name: value.tolist() for name, value in (part or {}).items()}
            return {
                "prices": found.get("prices", [None] * periods),
                **({"each_y0": found.get("y0")} if self.sampling["y0"].size > 1 else {}),
                **{n: found.get(n) for n in ("price_stds", "exited") if n in self.sampling},
                "y0": float(part["y0"].flat[worst]) if part else None,
                **{
                    name: found.get(name)
                    for name in ("principal_loss", "phi0", "agent_cost", "costs", "y_rms")
                },
                "periods": {
                    name.removeprefix(BY_PERIOD): found.get(name)
                    for name in self.sampling
                    if name.startswith(BY_PERIOD)
                },
            }

        return plain(total) | {
            "parts": {name: plain(part) for name, part in parts.items()},
            "fixed_steps": plain(self.fixed_steps) if self.fixed_steps else None,
        }

    def _sum(self, parts: list[Any]) -> Figures:
        return {name: np.sum([part[name] for part in parts], axis=0) for name in self.sampling}

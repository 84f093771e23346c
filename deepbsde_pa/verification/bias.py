"""Tells a loss that has levelled off at the solution from one that is stuck."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import numpy as np
import tensorflow as tf

from deepbsde_pa.core.noise import Noise
from deepbsde_pa.core.paths import Paths
from deepbsde_pa.core.principal import standard_error
from deepbsde_pa.core.problem import State, Tensor
from deepbsde_pa.core.time_grid import TimeGrid
from deepbsde_pa.networks.penalty import Penalty
from deepbsde_pa.networks.rollout import End, Rollout

_BLOCKS = 4
_WIDER = 4  # So many times the slack holds as many times the paths, unless they rest on a kink.


def removable_mismatch(
    batches: Iterable[tuple[Noise, Paths]],
    nudged: Callable[[Paths, float], np.ndarray],
    slack: float,
    size: np.ndarray,
    z_weight: float = 1.0,
) -> float:
    """The part of the mismatch that a plain change to Y₀ or Z would remove, relative to `size`.

    What the time grid leaves of the mismatch is uncorrelated with 1, with X₀ and with each ΔW.
    This measures those correlations, and discounts what sampling noise can account for. Those with
    ΔW count `z_weight` times.

    Agents without noise come to rest on a knot or a quota, where Y may be anywhere between its
    targets on the two sides. So the mismatch is taken with the output `nudged` by `slack` either
    way, and a correlation counts only as far as no such choice removes it.
    """
    shifts, batch_moments = slack * np.array([1, -1, _WIDER, -_WIDER]), []
    for noise, paths in batches:
        sides = [nudged(paths, float(shift)) if slack else paths.mismatch for shift in shifts]
        scaled = Noise(noise.initial, z_weight * noise.increments)
        batch_moments.append(_moments(scaled, paths.grid, np.array(sides)))
    moments = np.array(batch_moments)  # [batches, 3, periods, adjoint_dim, K, features]
    (centre, together, resting), error = moments.mean(axis=0), standard_error(moments[:, 0])
    mean = np.maximum(np.abs(centre) - np.maximum(np.abs(together), resting), 0)
    by_chance = np.sum(error**2, axis=-1) + 5 * np.sqrt(2 * np.sum(error**4, axis=-1))
    explained = np.sqrt(np.maximum(np.sum(mean**2, axis=-1) - by_chance, 0))
    return float(np.max(explained / size[:, None]))


class Nudged:
    """`paths.mismatch`, had an agent's output been higher by `shift` at the end of each period."""

    def __init__(self, model: Rollout) -> None:
        self.model = model
        self._change = tf.function(partial(self._target_change), autograph=False)

    def __call__(self, contracts: Penalty, paths: Paths, shift: float) -> np.ndarray:
        grid, ends, changes = paths.grid, paths.grid.last_nodes(), []
        for period, node in enumerate(ends):
            clock, y_after = (grid.ends[period], grid.widths(period)[-1]), min(node + 1, ends[-1])
            fields = *clock, paths.x[node], paths.y[node], paths.z[node], paths.y[y_after], shift
            t, dt, x, y, z, after, move = (tf.constant(v, self.model.dtype) for v in fields)
            changes.append(
                self._change(contracts, End(tf.constant(period), t, dt, x, y, z, []), after, move)
            )
        return paths.mismatch - np.array(changes)

    def _target_change(
        self, contracts: Penalty, end: End, y_after: Tensor, shift: Tensor
    ) -> Tensor:
        def change(s: State) -> Tensor:
            moved = replace(s, x=tf.concat([s.x[:1] + shift, s.x[1:]], 0))
            return self.model.f.target(moved, y_after) - self.model.f.target(s, y_after)

        return self.model.at_the_end(contracts, end, change)


def _moments(noise: Noise, grid: TimeGrid, sides: np.ndarray) -> np.ndarray:
    """E[mismatch · f] for orthonormal features f, and how far a choice of sides can move it.

    It moves by one amount if all paths take the same side. It moves by another if each takes its
    own, which only those that rest on a kink may: paths that merely pass by cancel against the
    wider nudge. `sides` is [4, periods, adjoint_dim, K, N].
    """
    moments = []
    for period, (up, down, far_up, far_down) in enumerate(sides.swapaxes(0, 1)):
        roots = np.sqrt(grid.widths(period))[:, None, None, None]
        normals = noise.increments[grid.step_slice(period)] / roots
        blocks = [b.sum(axis=0) / max(len(b), 1) ** 0.5 for b in np.array_split(normals, _BLOCKS)]
        features = np.concatenate([np.ones_like(noise.initial[:1]), noise.initial, *blocks])
        resting = (_WIDER * np.abs(up - down) - np.abs(far_up - far_down)) / (_WIDER - 1)
        pairs = (up + down, features), (up - down, features), (resting, np.abs(features))
        moments.append([np.einsum("ikn,fkn->ikf", *pair) / (2 * up.shape[-1]) for pair in pairs])
    return np.stack(moments, axis=1)

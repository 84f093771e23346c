"""The best affine policy, Y = Gₙ X + cₙ, from which the feedback scheme starts.

A *sweep* linearises the equations about a cloud of paths, with the laws held and Z = 0. It runs a
discrete Riccati equation back from the target, and moves the cloud forward under the new policy.
Sweeps are repeated until the cloud's mean stays where it is.

Without any training, that gives Y's level and slope, where X goes, and how fast feedback pulls X
back. In a linear-quadratic game it is the solution. Below, u = (X, Y) has D components.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from scipy.special import ndtri

from deepbsde_pa.core.errors import DivergenceError
from deepbsde_pa.core.noise import Noise, NoiseSource, Stream, generator
from deepbsde_pa.core.problem import State, Tensor
from deepbsde_pa.core.time_grid import TimeGrid
from deepbsde_pa.networks.penalty import Penalty
from deepbsde_pa.networks.rollout import Rollout
from deepbsde_pa.networks.scan import row
from deepbsde_pa.networks.stiffness import stiff_part

_MOST_SWEEPS = 30
_SETTLED, _USABLE = 0.02, 0.1  # Of each component's size: how far a sweep moves the mean.
_PATHS = 128
_ROUNDING = 1e-6
_FAR = 10.0  # Times the spread of the cloud.
_LEAST_STEPS = 0.02, 0.1  # Of a finite difference, as shares of the sizes of X and of Y.


class Affine(NamedTuple):
    x: np.ndarray
    """[nodes, state_dim, K, N]"""
    y: np.ndarray
    """[nodes, adjoint_dim, K, N]"""
    slopes: np.ndarray
    """G at each step, [M, K, adjoint_dim, state_dim]."""
    rates: np.ndarray
    """−∂ drift/∂X under that feedback, or 0 where that is negative, [M, state_dim, K, 1]."""
    first_x: np.ndarray
    """The size of X after one sweep, before the crowd has reacted, [state_dim]."""
    first_y: np.ndarray
    """That of Y, [adjoint_dim]."""
    reach: np.ndarray
    """How far the noise alone, at its usual size, spreads X over the horizon, [state_dim, K, 1]."""


class AffineStart:
    """For the problem and the grid that the `model` has when it is called."""

    def __init__(self, model: Rollout) -> None:
        self.model = model
        self._last: tuple[Any, ...] = ()
        self._traced = tf.function(partial(self._equations), autograph=False)

    def __call__(self, contracts: Penalty, seed: int, widening: float = 1.0) -> Affine:
        """For `widening` times the noise. Y stays constant if no affine policy suits."""
        key = id(contracts), id(self.model.f.problem), self.model.grid, seed, widening
        if self._last[:1] != (key,):  # Restarts ask again. While kept, the ids stay theirs.
            self._last = (
                key,
                self._found(contracts, seed, widening),
                contracts,
                self.model.f.problem,
            )
        return self._last[1]._replace(y=self._last[1].y.copy())

    def _found(self, contracts: Penalty, seed: int, widening: float) -> Affine:
        start, noise = self._start(contracts, seed, widening)
        cloud, first_size = self._settled(start, noise, contracts)
        dx, grid = len(noise.initial), self.model.grid
        kicks = self._values(start, start, noise, contracts)[1]
        more = first_size[:dx], first_size[dx:], np.sqrt(_mean(kicks**2).sum(axis=0)) / widening
        if cloud is not None:
            # The nets need the slope over all that they see, and not where a kink has gathered X.
            spread = cloud.std(axis=-1, keepdims=True).max(axis=0)
            _, slopes, rates = self._swept(cloud, spread, noise, contracts)
            _, far, far_rates = self._swept(cloud, _FAR * spread, noise, contracts)
            # A Y that levels off cannot run away, and a slope would bias the nets in the tails.
            levels_off = np.abs(far).max() < np.abs(slopes).max() / 2
            if np.isfinite(slopes).all() and (not levels_off or stiff_part(grid, far_rates).any()):
                return Affine(cloud[:, :dx], cloud[:, dx:], slopes, rates, *more)
        _, slopes, rates = self._swept(start, 0.0, noise, contracts, steered=False)
        return Affine(start[:, :dx], start[:, dx:], slopes, rates, *more)

    def _start(self, contracts: Penalty, seed: int, widening: float) -> tuple[np.ndarray, Noise]:
        """X₀ and the problem's constant Y at every node, [nodes, D, K, N]; and their noise."""
        f, grid = self.model.f.one, self.model.grid
        dx, dy = f.problem.state_dim, self.model.learned_dim
        paths = 4 * (dx + dy) * max(1, _PATHS // (4 * (dx + dy)))  # As many for each component.
        source = NoiseSource(f.problem, grid, self.model.dtype)
        noise = source.draw(generator(seed, Stream.VALIDATION, 4), paths, "sobol").times(widening)
        x0 = f.initial_state(tf.constant(noise.initial), row(contracts, 0)).numpy().astype(float)
        y0 = np.zeros((dy, *x0.shape[1:]))
        if (own := f.problem.starting_adjoint(self.model.dtype)) is not None:
            y0[: len(own)] += own[..., None]
        return np.repeat(np.concatenate([x0, y0])[None], len(grid.times()), axis=0), noise

    def _settled(self, cloud: np.ndarray, noise: Noise, contracts: Penalty) -> tuple[Any, Any]:
        """The cloud that a sweep moves least, or None if each moves far; and u's first size."""
        best, least, first_size = None, _USABLE, None
        move, damping = 0 * cloud, 1.0
        for _ in range(_MOST_SWEEPS):
            new = self._swept(cloud, _mean(move) / 2, noise, contracts)[0]
            if not np.isfinite(new).all():  # The cloud has left the problem's domain.
                if first_size is None:
                    raise DivergenceError("the coefficients give NaN or infinity before training")
                cloud, move, damping = cloud - move / 2, move / 2, damping / 2
                continue
            unit = _size(new) + 1e-30
            gap, last = (_mean(v) / unit for v in (new - cloud, move / damping))
            if first_size is None:
                first_size = _size(new).max(axis=(1, 2))
            elif np.abs(gap).max() < least:
                best, least = new, np.abs(gap).max()
            if least < _SETTLED:
                break
            if last.any() and (turn := gap - last).any():  # Aitken's rule.
                damping = np.clip(-damping * np.vdot(last, turn) / np.vdot(turn, turn), 0.05, 2)
            move = min(damping, 1) * (new - cloud) + max(damping - 1, 0) * gap * unit
            cloud = cloud + move
        return best, first_size

    def _swept(
        self, cloud: np.ndarray, wider: Any, noise: Noise, contracts: Penalty, steered: bool = True
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The next cloud, and its `slopes` and `rates`. Unless it is `steered`, G counts as 0."""
        grid, dx, steps = self.model.grid, len(noise.initial), self.model.grid.step_nodes()
        with np.errstate(all="ignore"):
            jacobians, levels, kicks = self._linearised(cloud, wider, noise, contracts)
            new, slopes = _sweep(grid, jacobians, levels, cloud[:, :dx], kicks)
            slopes, drifts = np.where(steered, slopes[steps], 0), jacobians[steps, :, :dx]
            rates = -np.einsum("mkii->mik", drifts[..., :dx] + drifts[..., dx:] @ slopes)
        return new, slopes, np.fmax(rates[..., None], 0)

    def _linearised(
        self, cloud: np.ndarray, wider: Any, noise: Noise, contracts: Penalty
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The equations as jacobian · u + level, [nodes, K, D, D] and [nodes, K, D, 1]; and σ ΔW.

        The differences are as wide as the cloud, and so much `wider`, which smooths any kink.
        """
        grid, (_, dim, _, paths), dx = self.model.grid, cloud.shape, len(noise.initial)
        values, kicks = self._values(cloud, cloud, noise, contracts)
        # A component that is still zero takes its size from what drives it.
        driven = _size(values) * grid.ends[-1]
        driven[:dx] += _size(kicks)
        size = np.where(_size(cloud) > 0, _size(cloud), np.where(driven > 0, driven, 1))
        least = np.repeat(_LEAST_STEPS, [dx, dim - dx])[:, None, None] * size
        widths = np.maximum(np.hypot(cloud.std(axis=-1, keepdims=True), wider), least)
        normals = ndtri((np.arange(paths // dim) + 0.5) / (paths // dim))
        shifts, centre = np.kron(np.eye(dim), normals), _mean(cloud)  # Each moves one component.
        shifted = self._values(centre + widths * shifts[:, None], cloud, noise, contracts)[0]
        deadlines = np.array(grid.last_nodes()[:-1], int)
        for array in widths, centre:  # There the unknown is Y just after.
            array[deadlines, dx:] = array[deadlines + 1, dx:]
        jacobians = np.einsum("nikp,jp->nkij", shifted, shifts / (normals @ normals))
        jacobians /= widths.transpose(0, 2, 3, 1)
        return jacobians, _mean(values).swapaxes(1, 2) - jacobians @ centre.swapaxes(1, 2), kicks

    def _values(
        self, agents: np.ndarray, crowd: np.ndarray, noise: Noise, contracts: Penalty
    ) -> tuple[np.ndarray, np.ndarray]:
        """The drift of u, or at a period's end X's jump and Y's target; and σ ΔW. By node."""
        grid, dtype, dx = self.model.grid, self.model.dtype, len(noise.initial)
        starts, ends = grid.step_nodes(), np.array(grid.last_nodes())
        by_step = grid.step_periods(), grid.step_widths().astype(dtype), noise.increments
        by_node = [field.astype(dtype) for field in (grid.times(), agents, crowd)]
        places = (slice(None), starts), (grid.last_steps(), ends)
        inside, closing = ([v[i] for v in by_step] + [v[n] for v in by_node] for i, n in places)
        closing.append(by_node[1][np.minimum(ends + 1, ends[-1]), dx:])
        values, kicks = np.zeros(crowd.shape), np.zeros(crowd[:, :dx].shape)
        (values[starts], kicks[starts]), values[ends] = self._traced(contracts, inside, closing)
        return values, kicks

    def _equations(self, contracts: Penalty, inside: list[Tensor], closing: list[Tensor]) -> Any:
        f, periods, dx = self.model.f.one, self.model.periods, self.model.f.problem.state_dim

        def state(node: list[Tensor], period: int) -> State:
            number, dt, dw, t, u, crowd = node[:6]
            z, laws = (
                tf.zeros((u.shape[0] - dx, *dw.shape), f.dtype),
                (f.inside(crowd[:dx]), crowd[dx:]),
            )
            return f.state(t, f.inside(u[:dx]), u[dx:], z, period, row(contracts, number), laws, dt)

        def during(node: list[Tensor], period: int) -> tuple[Tensor, Tensor]:
            s = state(node, period)
            return tf.concat([f.drift(s), f.driver(s)], axis=0), f.diffusion(s, node[2])

        def ending(node: list[Tensor], period: int) -> Tensor:
            s = state(node, period)
            return tf.concat([f.x_after(s), f.target(s, node[6])], axis=0)

        return (
            tf.map_fn(
                lambda node: periods.during(node[0], partial(during, node)),
                inside,
                fn_output_signature=(f.dtype, f.dtype),
            ),
            tf.map_fn(
                lambda node: periods.ending(node[0], partial(ending, node)),
                closing,
                fn_output_signature=f.dtype,
            ),
        )


def _sweep(
    grid: TimeGrid, jacobians: np.ndarray, levels: np.ndarray, old: np.ndarray, kicks: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The cloud that solves the linear equations, [nodes, D, K, N], and G at each node.

    Going back, the trapezoidal rule gives Y = GX + c at a node, and the next X as PX + p + Q σΔW.
    `old` is the X about which they were linearised.
    """
    dx, times, ends = old.shape[1], grid.times(), grid.last_nodes()
    identity, policies, moves = np.eye(jacobians.shape[-1]), [], []
    g, c = 0 * jacobians[0, :, dx:, :dx], 0 * levels[0, :, dx:]
    for n in reversed(range(len(times))):
        if n in ends:
            jump, by_x = np.split(jacobians[n, ..., :dx], [dx], axis=1)
            by_y = jacobians[n, :, dx:, dx:]
            moves.append((jump, levels[n, :, :dx], 0 * jump))
            g, c = by_x + by_y @ g @ jump, levels[n, :, dx:] + by_y @ (g @ levels[n, :, :dx] + c)
        else:
            half, after = (times[n + 1] - times[n]) / 2, n if n + 1 in ends else n + 1
            early, late = identity + half * jacobians[n], identity - half * jacobians[after]
            # late · (the next u) = early · u + the levels, solved for the next X and this Y.
            inverse = np.linalg.inv(
                np.concatenate([late[..., :dx] + late[..., dx:] @ g, -early[..., dx:]], axis=-1)
            )
            rest = half * (levels[n] + levels[after]) - late[..., dx:] @ c
            (onward, g), (push, c) = (
                np.split(inverse @ v, [dx], 1) for v in (early[..., :dx], rest)
            )
            moves.append((onward, push, inverse[:, :dx, :dx]))
        excess = g * _unstable_share(jacobians[n - (n in ends), :, :dx], g, times[-1])
        g, c = g - excess, c + excess @ _mean(old[n]).swapaxes(0, 1)
        policies.append((g, c))
    x, cloud = old[0].swapaxes(0, 1), []
    for (g, c), (onward, push, share), kick in zip(policies[::-1], moves[::-1], kicks, strict=True):
        cloud.append(np.concatenate([x, g @ x + c], axis=1))
        x = onward @ x + push + share @ kick.swapaxes(0, 1)
    return np.swapaxes(cloud, 1, 2), np.array([g for g, _ in policies[::-1]])


def _unstable_share(drift: np.ndarray, g: np.ndarray, horizon: float) -> np.ndarray:
    """Of G, [K, 1, 1]: what would drive paths apart more than e-fold over the horizon.

    Where costs are concave, Riccati's equation has a pole, though the true Y levels off.
    """
    by_x, feedback = drift[..., : g.shape[-1]], drift[..., g.shape[-1] :] @ g
    if not (feedback.any() and np.isfinite(by_x + feedback).all()):
        return np.zeros((len(g), 1, 1))
    idle, steered = np.linalg.eigvals([by_x, by_x + feedback]).real.max(axis=-1)
    return (1 - 1 / np.maximum((steered - idle.clip(0)) * horizon, 1))[:, None, None]


def without_rounding(sizes: np.ndarray) -> np.ndarray:
    """The sizes of components, with zero for any that may be only the others' rounding errors."""
    return np.where(sizes > _ROUNDING * sizes.max(), sizes, 0)


def _mean(values: np.ndarray) -> np.ndarray:
    return values.mean(axis=-1, keepdims=True)


def _size(values: np.ndarray) -> np.ndarray:
    """The largest root mean square at any node: [nodes, D, K, N] → [D, K, 1]."""
    return np.sqrt(_mean(values**2)).max(axis=0)

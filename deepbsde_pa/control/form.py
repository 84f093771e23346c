"""Looks at a Hamiltonian on sample states: is it convex, and how can it be minimised fastest?"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from deepbsde_pa.control.pointwise import Pointwise
from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.problem import State, Tensor, dims_of
from deepbsde_pa.networks.penalty import Penalty

PATHS = 256
DECADES = -4, 6  # Controls come in any units.
_ROUNDING = 1e-3


class Form(NamedTuple):
    """Each is a complication that H may have."""

    curved: bool = False
    """It is not a strictly convex quadratic in the controls."""
    entangled: bool = False
    """It has products of different controls."""
    coupled: bool = False
    """The best control depends on the law of the controls."""
    intricate: bool = False
    """It does so otherwise than by a term that is linear in that law's mean."""

    def __or__(self, other: Form) -> Form:
        return Form(*(ours or theirs for ours, theirs in zip(self, other, strict=True)))


def sample_penalties(h: Pointwise) -> Iterator[Penalty]:
    """Each period's, with weights of one where a search is still to choose them."""
    for contract in h.game.contracts or [None] * len(h.f.grid.periods):
        if contract and contract.weights is None:
            contract = contract.replace(weights=[1.0] * len(contract.knots))
        yield Penalty.of(contract, h.dtype)


def sample_states(h: Pointwise) -> Iterator[State]:
    """Early and late in each period, with X spread by its noise and Y between 0 and ∂ₓg."""
    game, rng = h.game, np.random.default_rng(0)
    f, agents, (dx, _, dw) = h.f, (len(game.shares), PATHS), dims_of(game)

    def normal(*shape: int) -> Tensor:
        return tf.constant(rng.standard_normal((*shape, *agents)), h.dtype)

    start, z = f.initial_state(normal(dx)), 0 * normal(dx, dw)
    for period, penalty in enumerate(sample_penalties(h)):
        for t in f.grid.start(period) + f.grid.length(period) * np.array([0.1, 0.9]):
            s = f.state(tf.constant(t, h.dtype), start, 0 * start, z, period, penalty)
            # Half the noise: one long step must not carry X out of its domain.
            moving = holding(h, s, h.controls.starts()[1])
            x = start + f.diffusion(moving, float(t**0.5 / 2) * tf.tanh(normal(dw)))
            s = f.state(s.t, x := f.inside(x), 0 * x, z, period, penalty)
            y = final_slope(h, s) - f.slope(s, f.payment)
            y *= np.maximum(rng.uniform(-0.2, 1, agents), 0).astype(h.dtype)
            yield f.state(s.t, x, y, z, period, penalty)


def holding(h: Pointwise, s: State, controls: np.ndarray) -> State:
    """The state in which the noise is that under these controls, [C, 1, 1]."""
    a = spread_out(controls, s)
    return replace(s, held=a, law_a=h.law(a)) if h.volatility else s


def typical_state(h: Pointwise) -> tuple[State, Tensor]:
    """A late one, with any instruments; and controls well inside their bounds, [C, K, N]."""
    *_, s = sample_states(h)
    a = spread_out(inside := h.controls.starts()[1], s)
    instruments = any_instruments(h, np.random.default_rng(0))
    return replace(holding(h, s, inside), law_a=h.law(a), instruments=instruments), a


def is_strictly_convex(h: Pointwise, s: State, start: np.ndarray) -> bool:
    a = spread_out(start, s)
    return bool(_least_eigenvalue(h.slopes(replace(s, law_a=h.law(a)), a)[1].numpy()).min() > 1e-5)


def with_y(h: Pointwise, s: State, y: np.ndarray) -> State:
    """The state with another Y, which broadcasts against [d, K, N]."""
    y = tf.constant(np.broadcast_to(y, s.y.shape), h.dtype)
    return replace(s, y=y, law_y=h.law(y), memo={})


def with_any_y(h: Pointwise, s: State) -> State:
    """The state with Y of both signs, and from far below its size to far above."""
    rng, size = np.random.default_rng(2), np.nan_to_num(np.abs(s.y), posinf=0).max() or 1.0
    signs = rng.choice([-1, 1], s.y.shape)
    return with_y(h, s, size * signs * 10 ** rng.uniform(-2, 2, s.y.shape))


def final_slope(h: Pointwise, s: State) -> Tensor:
    """∂ₓ(terminal_cost + ĝ)."""
    return h.f.slope(s, h.f.terminal_cost) + contract_slope(s)


def contract_slope(s: State) -> Tensor:
    """∂ₓĝ, in the shape of `s.x`."""
    return tf.concat([s.contract.slope(s.x[:1]), tf.zeros_like(s.x[1:])], axis=0)


def finite_start(h: Pointwise, s: State) -> np.ndarray:
    """Controls [C, 1, 1] at which H has a gradient."""
    for start in h.controls.starts():
        a = spread_out(start, s)
        if np.isfinite(h.gradient(replace(s, law_a=h.law(a)), tf.identity(a))).all():
            return start
    raise refusal(h, f"is not finite at the controls {start.ravel().tolist()}; give them bounds")


def spread_out(controls: Tensor, s: State) -> Tensor:
    """[C, 1, 1] → [C, K, N]"""
    shape = controls.shape[0], *s.x.shape[1:]
    return tf.broadcast_to(tf.convert_to_tensor(controls, s.x.dtype), shape)


def refusal(h: Pointwise, complaint: str) -> InputError:
    noise = " + the noise's terms" * bool(h.volatility)
    return InputError(
        f"{type(h.game).__name__}: the Hamiltonian, dynamics * Y + cost{noise}, {complaint}"
    )


def form_at(h: Pointwise, s: State, start: np.ndarray) -> Form:
    """Refuses an H that is not convex at this state."""
    rng, centre = np.random.default_rng(1), spread_out(start, s)
    offsets = rng.standard_normal(centre.shape) * 10 ** rng.uniform(*DECADES, centre.shape[1:])
    a = tf.constant(np.clip(centre + offsets, h.low, h.high), h.dtype)
    near = tf.constant(np.clip(centre + rng.uniform(0.1, 1, a.shape), h.low, h.high), h.dtype)
    near = tf.where(centre < h.high, near, np.maximum(h.low, centre - 1))
    s = replace(s, law_a=h.law((centre + near) / 2))
    _refuse_unless_convex(h, s, centre, a)
    unmoved = h.slopes(s, centre)[1].numpy()
    # A Y, a Z or an instrument that happens to be zero must not hide the term that it multiplies.
    if h.volatility:
        z = {
            n: z + np.abs(s.y).max() for n in ("z", "z_common") if (z := getattr(s, n)) is not None
        }
        s = replace(s, **z)
    s = replace(
        s,
        y=s.y + np.abs(s.y).max(initial=1e-3) * rng.uniform(-1, 1, s.y.shape).astype(h.dtype),
        instruments=any_instruments(h, rng),
    )
    (g0, m0), (g, m) = (map(np.asarray, h.slopes(s, point)) for point in (centre, a))
    with np.errstate(all="ignore"):
        terms, size = m0 * (a - centre).numpy(), np.abs(g0).max(axis=(1, 2), keepdims=True)
        linear = np.abs(g - g0 - terms.sum(1)) <= 1e-5 * (size + np.abs(terms).sum(1))
    # A safeguard sees to the Y at which the curvature vanishes.
    strict = _least_eigenvalue(m0 if h.safeguard is None else unmoved).min() > 1e-5
    quadratic = linear.all() and np.allclose(m, m0, 1e-5, 0) and strict
    elsewhere = replace(s, law_a=h.law(near))
    reads = not np.array_equal(h.gradient(elsewhere, tf.identity(a)), g, equal_nan=True)
    planned = bool(np.any(h.externality(elsewhere, near)))
    return Form(
        curved=not quadratic,
        entangled=bool(m[~np.eye(len(m), dtype=bool)].any()),
        coupled=reads or planned,
        intricate=planned or (reads and not _linear_in_the_mean(h, s, centre, a)),
    )


def any_instruments(h: Pointwise, rng: np.random.Generator) -> dict[str, Tensor]:
    """Random values within their bounds, as `s.instruments` could hold them."""
    drawn = {
        name: (rng.uniform(*one.arrays()[1:]), one) for name, one in h.game.instruments.items()
    }
    return {n: tf.constant(v[0] if one.times else v, h.dtype) for n, (v, one) in drawn.items()}


def _linear_in_the_mean(h: Pointwise, s: State, centre: Tensor, a: Tensor) -> bool:
    """Whether ∂H/∂a reads only the mean of the controls' law, and linearly. `a` is far flung."""
    g, hessian = map(np.asarray, h.slopes(s, centre))
    other = h.law(a)
    if not np.array_equal(h.slopes(replace(s, law_a=other), centre)[1], hessian):
        return False
    # All but the mean is the other law's, so that reading more of it spoils these differences.
    for size in 10.0 ** np.arange(DECADES[0], DECADES[1], 2):
        laws = (other._replace(mean=s.law_a.mean + move) for move in (size, -size))
        up, down = (h.gradient(replace(s, law_a=law), centre).numpy() for law in laws)
        with np.errstate(all="ignore"):
            rounding = 1e-5 * (np.abs(up) + np.abs(down)).max(axis=(1, 2), keepdims=True)
            if not np.all(np.abs(up + down - 2 * g) <= rounding):
                return False
    return True


def _refuse_unless_convex(h: Pointwise, s: State, centre: Tensor, a: Tensor) -> None:
    g0, (g, hessian) = h.slopes(s, centre)[0].numpy(), map(np.asarray, h.slopes(s, a))
    step, known = (a - centre).numpy().astype(float), np.isfinite(g).all(axis=0)
    with np.errstate(all="ignore"):
        secant = np.nan_to_num(np.abs((g - g0) / step), posinf=0)
        # Only the gradient shows a kink that points upwards.
        falls = ((g - g0) * step).sum(0) < -_ROUNDING * ((abs(g) + abs(g0)) * abs(step)).sum(0)
    if (wrong := known & (falls | (_least_eigenvalue(hessian, secant) < -_ROUNDING))).any():
        worst = np.argmin(np.where(wrong, np.abs(np.log(np.abs(step).max(0) + 1e-30)), np.inf))
        point = ", ".join(f"{v:.3g}" for v in a.numpy().reshape(len(step), -1)[:, worst])
        raise refusal(
            h,
            f"is not convex in the controls, as at a = ({point}), t = {s.t:.3g}; if the model has "
            "no such control, say so with bounds, such as bounds=[(0, None)]",
        )
    if h.game.cooperative:
        _refuse_unless_jointly_convex(h, s, centre)


def _refuse_unless_jointly_convex(h: Pointwise, s: State, centre: Tensor) -> None:
    """A planner can also move one control of all agents together."""

    def slope(a: Tensor) -> np.ndarray:
        moved = replace(s, law_a=h.law(a))
        return moved.law_a.average(h.gradient(moved, tf.identity(a)) + h.externality(moved, a))

    for index, unit in enumerate(np.eye(len(h.low), dtype=h.dtype)[..., None, None]):
        ends = (tf.clip_by_value(centre + side * unit, h.low, h.high) for side in (-1, 1))
        below, above = (slope(end)[index].numpy().item() for end in ends)
        if above - below < -_ROUNDING * (abs(above) + abs(below)):
            name = h.controls.names[index]
            raise refusal(h, f"is not convex for a planner, who moves the {name} of all agents")


def _least_eigenvalue(hessian: np.ndarray, more: np.ndarray | float = 0.0) -> np.ndarray:
    """Of each agent's Hessian, in units that make its diagonal, plus `more`, one. [K, N]"""
    units = np.sqrt(np.abs(np.einsum("iikn->ikn", hessian), dtype=float) + more + 1e-100)
    return np.linalg.eigvalsh(np.moveaxis(hessian / units / units[:, None], (0, 1), (2, 3)))[..., 0]

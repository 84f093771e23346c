"""Minimises a game's Hamiltonian, and differentiates it, inside the compiled step."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial, reduce
from operator import or_
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from deepbsde_pa.control import iterations
from deepbsde_pa.control.controls import Controls
from deepbsde_pa.control.form import (
    Form,
    contract_slope,
    final_slope,
    finite_start,
    form_at,
    holding,
    is_strictly_convex,
    refusal,
    sample_states,
    spread_out,
    with_any_y,
    with_y,
)
from deepbsde_pa.control.pointwise import Pointwise, Safeguard
from deepbsde_pa.control.reference import best_constant_controls
from deepbsde_pa.control.volatility import Volatility
from deepbsde_pa.core.problem import FBSDE, State, Tensor, pays
from deepbsde_pa.networks.own_agent import as_the_crowd

_ENDLESS = 1e14  # A control beyond this has run off towards infinity.
_AGREEMENT = 1e-3  # Between a mean control and the one that it answers. Rounding is far less.
_ROOM = 10.0  # A safeguard's bounds lie so many times the largest plausible control further out.
_FLAT = 0.01  # Its least curvature, as a share of a plausible one.


class Optimum(NamedTuple):
    a: Tensor
    """[C, K, N]"""
    state: State
    """With the law of the crowd's controls."""
    price: Tensor
    """Zero if nothing is traded."""
    settled: Tensor = True
    """Whether that law is a fixed point."""


class Hamiltonian(Pointwise):
    """Gives the methods of a `Game` from those of a `ControlGame`."""

    def __init__(self, game: FBSDE, controls: Controls, dtype: str) -> None:
        super().__init__(game, controls, dtype)
        self._given = controls  # Without a safeguard's bounds.
        self.first_adjoint: np.ndarray | None = None
        """A Y to start from, [d, K], if H may have no minimum at zero."""
        # A function may be being traced. In a thread of its own, TensorFlow computes at once.
        with ThreadPoolExecutor(1) as pool:
            pool.submit(self._examine).result()

    def _examine(self) -> None:
        states = list(sample_states(self))
        self.start = finite_start(self, states[0])
        self.form = Form(curved=True, entangled=len(self.low) > 1)  # Until more is known.
        if self.volatility:
            self._examine_the_noise(states[-1], self.volatility)
        endless = np.abs(self._alone(with_any_y(self, states[-1]))[0]) > _ENDLESS
        if endless.any():
            states = self._set_safeguard(states, endless.any(axis=(1, 2), keepdims=True))
        self.form = reduce(or_, (form_at(self, s, self.start) for s in states))
        self._noise_moves = self._noise_depends_on_x(holding(self, states[-1], self.start))
        self.refuse_unless_solved(states[-1])

    def _examine_the_noise(self, s: State, volatility: Volatility) -> None:
        """At the horizon ∇²V is known, so a Hamiltonian that has no minimum shows there."""
        y = (final_slope(self, s) - self.f.slope(s, self.f.payment)).numpy()
        self.first_adjoint, last = np.median(y, axis=-1), with_y(self, s, y)
        last.memo["hessian"] = hessian = volatility.final_hessian(s)
        volatility.least = np.median(iterations.diagonal(hessian), -1, keepdims=True).clip(0)
        if y.any():
            form_at(self, last, self.start)
            self.refuse_unless_solved(last)
        if not is_strictly_convex(self, with_any_y(self, s), self.start):
            size = np.sqrt(np.mean(np.square(s.x), axis=(1, 2), keepdims=True))
            volatility.x_size = np.where(size > 0, size, 1).astype(self.dtype)

    def _set_safeguard(self, states: list[State], endless: np.ndarray) -> list[State]:
        """For the controls [C, 1, 1] that run off at some Y. Gives the states a plausible Y."""
        plausible, adjoint = best_constant_controls(self, self.start)
        if not _found(*self._alone(with_y(self, states[-1], adjoint[..., None]))):
            adjoint = np.mean(states[-1].y, axis=-1)  # That of the final cost, for idle agents.
        states = [with_y(self, s, adjoint[..., None]) for s in states]
        form_at(self, states[-1], self.start)  # If it is not convex, that is the cause to name.
        self.refuse_unless_solved(states[-1])
        best = self._alone(states[-1])[0]
        self.start = np.median(best, axis=(1, 2), keepdims=True)
        size = np.maximum(np.abs(plausible), np.abs(best)).max(axis=(1, 2), keepdims=True)
        far = np.where(endless, (1 + _ROOM) * np.where(size > 0, size, 1), np.inf)
        self.low = np.where(np.isfinite(self.low), self.low, -far).astype(self.dtype)
        self.high = np.where(np.isfinite(self.high), self.high, far).astype(self.dtype)
        self.controls = replace(self.controls, low=self.low, high=self.high)
        among = (replace(s, law_a=self.law(best)) for s in states)
        curvatures = [iterations.diagonal(self.slopes(s, best)[1]) for s in among]
        least = _FLAT * np.median(curvatures, axis=-1, keepdims=True).min(axis=0)
        self.safeguard = Safeguard(adjoint, np.where(endless, least, 0).astype(self.dtype))
        self.first_adjoint = adjoint
        return states

    def safeguarded(self, s: State) -> np.ndarray:
        """Which controls are the safeguard's and not the best, [C, K, N]. For plain tensors."""
        assert self.safeguard is not None
        best, own = self.optimum(s), self._given
        a = best.a.numpy()
        held = ((a <= self.low) & np.isinf(own.low)) | ((a >= self.high) & np.isinf(own.high))
        curvature = iterations.diagonal(self.slopes(best.state, best.a)[1]).numpy()
        return held | (curvature < (self.safeguard.least_curvature if self._has_formula else 0))

    def _alone(self, s: State) -> tuple[Tensor, Tensor]:
        """The best controls in a crowd that stays at the start, and whether they settled."""
        return self._search(replace(s, law_a=self.law(spread_out(self.start, s))), 0.0)

    def refuse_unless_solved(self, s: State) -> None:
        """At a state of plain tensors."""
        a, settled = self._alone(s) if self.form.curved else (0.0, True)
        if not _found(a, settled):
            index, *agent = np.unravel_index(np.argmax(np.nan_to_num(np.abs(a))), np.shape(a))
            y = ", ".join(f"{value:.3g}" for value in s.y.numpy()[:, *agent])
            raise refusal(
                self,
                f"is unbounded, or has no minimum, in {self.controls.names[index]!r} at the "
                f"plausible Y = ({y}); give that control bounds, or a cost that grows faster",
            )
        # Unwrapped, the functions of several states would be warned of as one that is retraced.
        settles = partial(lambda: self.optimum(replace(s, memo={})).settled)
        if self.form.coupled and not tf.function(settles, autograph=False)():
            raise refusal(self, "has no best controls that agree with their own law, s.law_a")

    def drift(self, s: State) -> Tensor:
        best = self.optimum(s)
        return self.checked.vector("dynamics", s.x, best.state, best.a)

    def at_optimum(self, method: str, s: State) -> Tensor:
        """One of the game's running costs, [K, N]."""
        best = self.optimum(s)
        return self.checked.per_agent(method, best.state, best.a)

    def driver(self, s: State) -> Tensor:
        """−∂ₓH. Where the noise depends on X, H gains the trace of σᵀZ."""
        best = self.optimum(s)
        driver = -self.f.slope(best.state, lambda moved: self.without_noise(moved, best.a))
        s = self.f.completed(s)
        return driver - self.f.slope(s, self.f.noise_trace) if self._noise_moves else driver

    def crowding(self, s: State) -> Tensor:
        """What one more agent adds to the others' H, less their pay, at the same controls."""
        best, f = self.optimum(s), self.f
        s = replace(f.completed(s), law_a=best.state.law_a)

        def total(among: State) -> Tensor:
            value = self.without_noise(among, best.a) + f.noise_trace(among)
            paid = pays(self.game, "running_payment")
            return value - self.checked.per_agent("running_payment", among) if paid else value

        return f.externality(s, total)

    def terminal(self, s: State) -> Tensor:
        return final_slope(self, s)

    def before_deadline(self, s: State, y_after: Tensor) -> Tensor:
        """The chain rule, through the jump of X."""

        def worth(moved: State) -> Tensor:
            after = self.checked.vector("state_after_deadline", s.x, moved)
            return tf.reduce_sum(after * y_after, axis=0)

        return self.f.slope(s, worth) + contract_slope(s)

    def optimum(self, s: State) -> Optimum:
        """The crowd's controls, and if the agents of `s` are others, their best response to it."""
        if "held" in s.memo:  # Z is whole now. The controls were found with a part of it.
            return s.memo["held"]._replace(state=s)
        if self.game.cooperative:
            own = replace(s, law_x=s.law_x.of(s.x), law_y=s.law_x.of(s.y))
            return _once(s, (s.x, s.y), lambda: self._equilibrium(own))
        x, y = s.law_x.particles, s.law_y.particles
        crowd = _once(s, (x, y), lambda: self._equilibrium(as_the_crowd(s)))
        if s.x is x and s.y is y:
            return crowd
        among = replace(s, law_a=crowd.state.law_a)
        a = _once(s, (s.x, s.y, x, y), lambda: self._response(among, self._charge(crowd.price)))
        return Optimum(a, among, crowd.price)

    def _equilibrium(self, s: State) -> Optimum:
        """Controls that are best, given their own law and the price that clears them."""

        def best_among(crowd: Tensor) -> tuple[Tensor, Tensor]:
            among = replace(s, law_a=s.law_x.of(crowd))
            return self._cleared(among, self.externality(among, crowd))

        crowd, settled = spread_out(self.start, s), True
        linear = self._has_formula and not (self.form.intricate or self.controls.bounded.any())
        if self.form.coupled and linear:
            mean = iterations.affine_fixed_point(
                lambda m: s.law_x.average(best_among(spread_out(m, s))[0]),
                tf.constant(self.start, self.dtype),
            )
            a, price = best_among(spread_out(mean, s))
            law, size = s.law_x.of(a), s.law_x.average(tf.abs(a)) + np.abs(self.start)
            agrees = (tf.abs(law.mean - mean) <= _AGREEMENT * tf.reduce_max(size)) & (
                size < _ENDLESS
            )
            return Optimum(a, replace(s, law_a=law), price, tf.reduce_all(agrees))
        if self.form.coupled:
            crowd, settled = iterations.fixed_point(
                lambda a: best_among(a)[0], crowd, self.low, self.high
            )
        a, price = best_among(crowd)
        return Optimum(a, replace(s, law_a=s.law_x.of(a)), price, settled)

    def _cleared(self, s: State, charge: Tensor) -> tuple[Tensor, Tensor]:
        """The best controls, at the price that makes the traded one's mean zero; and that price."""
        traded, mean = self.controls.traded, s.law_x.average
        if traded is None:
            return self._response(s, charge), tf.zeros((), self.dtype)
        if self._has_formula and not self.controls.bounded[traded]:
            a, inverse = self._newton_step(s, charge)
            drop = inverse(self._charge(1.0) + tf.zeros_like(a))  # For each unit of the price.
            price = (mean(a[traded]) / mean(drop[traded]))[0, 0]
            return self._clipped(a - price * drop), price
        # At any price beyond what some agent would pay for a first unit, all trade one way.
        pinned = np.arange(len(self.low))[:, None, None] != traded
        low, high = (np.where(pinned, side, 0) for side in (self.low, self.high))
        worth = -(self.gradient(s, self._search(s, charge, low, high)[0]) + charge)[traded]
        price = iterations.root(
            lambda p: mean(self._response(s, charge + self._charge(p))[traded])[0, 0],
            tf.reduce_min(worth),
            tf.reduce_max(worth),
        )
        return self._response(s, charge + self._charge(price)), price

    def _charge(self, price: Tensor) -> Tensor:
        """What a unit of each control costs at this price, [C, 1, 1]."""
        is_traded = np.arange(len(self.low)) == self.controls.traded
        return price * tf.constant(is_traded[:, None, None].astype(self.dtype))

    @property
    def _has_formula(self) -> bool:
        return not (self.form.curved or (self.form.entangled and self.controls.bounded.any()))

    def _response(self, s: State, charge: Tensor) -> Tensor:
        """argmin H + charge · a, within the bounds."""
        if self._has_formula:
            return self._clipped(self._newton_step(s, charge)[0])
        a = self._search(s, charge)[0]
        # This step has length zero, and the derivative that the implicit function theorem gives.
        gradient, hessian = self._full_slopes(s, a, charge)
        curvature = iterations.diagonal(hessian := tf.stop_gradient(hessian))
        free = iterations.free_of_bounds(a, gradient, self.low, self.high) & (curvature > 0)
        shift = 1e-4 * tf.reduce_mean(curvature, axis=(1, 2), keepdims=True)
        zero = tf.where(free, gradient - tf.stop_gradient(gradient), 0)
        return a - iterations.solve(hessian, zero, shift, free)

    def _newton_step(self, s: State, charge: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """The minimum of a quadratic, ignoring the bounds; and the inverse of its Hessian."""
        start = spread_out(self.start, s)
        gradient, hessian = self.slopes(s, start, separable=not self.form.entangled)

        def inverse(vector: Tensor) -> Tensor:
            if self.form.entangled:
                return iterations.solve(hessian, vector)
            if self.safeguard is None:
                return vector / hessian
            # As the curvature vanishes, the step falls back to zero and does not grow without end.
            enough = tf.maximum(hessian, self.safeguard.least_curvature)
            return vector / enough * (tf.nn.relu(hessian) / enough)

        return start - inverse(gradient + charge), inverse

    def _search(
        self, s: State, charge: Tensor, low: Any = None, high: Any = None
    ) -> tuple[Tensor, Tensor]:
        low, high = (self.low, self.high) if low is None else (low, high)
        start = spread_out(np.clip(self.start, low, high), s)
        return iterations.minimise(lambda a: self._full_slopes(s, a, charge), start, low, high)

    def _full_slopes(self, s: State, a: Tensor, charge: Tensor) -> tuple[Tensor, Tensor]:
        gradient, hessian = self.slopes(s, a, separable=not self.form.entangled)
        identity = np.eye(len(self.low), dtype=self.dtype)[..., None, None]
        hessian = hessian if self.form.entangled else identity * hessian
        # At a Y that makes H concave, the search must still go downhill.
        return gradient + charge, hessian + identity * tf.nn.relu(-hessian)

    def _clipped(self, a: Tensor) -> Tensor:
        return tf.minimum(tf.maximum(a, self.low), self.high) if self.controls.bounded.any() else a

    def _noise_depends_on_x(self, s: State) -> bool:
        x = tf.identity(s.x)
        with tf.GradientTape() as tape:
            tape.watch(x)
            trace = self.f.noise_trace(replace(s, x=x, law_x=self.law(x)))
        return tape.gradient(trace, x) is not None


def _found(a: Tensor, settled: Tensor) -> bool:
    return bool(settled and np.abs(a).max() < _ENDLESS)


def _once(s: State, inputs: tuple[Tensor, ...], compute: Callable[[], Any]) -> Any:
    """Several coefficients need the same controls, and XLA would not merge two equal loops."""
    key = tuple(map(id, inputs))
    if key not in s.memo:
        s.memo[key] = compute(), inputs  # While they are kept, their ids stay theirs.
    return s.memo[key][0]

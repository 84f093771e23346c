"""Whether Y can be the slope of the cost that agents really pay.

Y adds up the derivatives by X of the Hamiltonian and of the final costs, with the laws held. So it
is that slope only if the derivatives account for each change in those functions, which they do not
across a jump. Here agents are moved along short segments in X, and each function's change is set
against its derivatives at the two ends. As a segment is halved again and again, what they leave
unexplained soon vanishes at a kink or a steep rise, and stays at a jump.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.paths import Paths
from deepbsde_pa.core.problem import State, Tensor, pays
from deepbsde_pa.networks.coefficients import Coefficients
from deepbsde_pa.verification.probe import Probe
from deepbsde_pa.verification.solution import Solution

Terms = dict[str, Callable[[State], Tensor]]
"""Functions that give [K, N], by the names of the game's methods."""
RunningTerms = Callable[[Coefficients, Paths, int], Terms]
"""The Hamiltonian's terms but for the noise's, at one node of the paths."""

_TIMES = 8  # At which the running terms are examined.
_INSIDE = 32  # Segments among the agents, which each hold as many of them.
_BEYOND = np.geomspace(0.05, 30, 16)  # The ends of those on either side, in units of X's size.
_HALVINGS = 12
_ROUNDING = 16  # A function's value may be off by so many units in its last place.


class _Segments(NamedTuple):
    """One for each agent, along one component of X. Each field is [K, N]."""

    component: np.ndarray
    start: np.ndarray
    end: np.ndarray
    beyond: np.ndarray
    """Whether it lies where no agent goes. It then points away from them."""


def jumps(solution: Solution, paths: Paths, derived: RunningTerms | None = None) -> list[str]:
    """Each method whose derivative misses enough to change Y by more than the accuracy.

    `derived` is for a game whose equations come from automatic differentiation. That may also miss
    a smooth change, as under `tf.stop_gradient`.
    """
    game, paths, rng = solution.problem, paths.first_scenario(), np.random.default_rng(0)
    y_size = np.sqrt(np.mean(np.square(paths.y), axis=(0, 2, 3), dtype=float))
    x_size = np.maximum(np.ptp(paths.x, axis=(0, 2, 3)), np.abs(paths.x).max(axis=(0, 2, 3)))
    missed: dict[str, np.ndarray] = {}
    found: dict[str, str] = {}
    for s, visited, duration, terms in _places(Probe.of(solution, paths), derived or _hand_written):
        drawn = [_segments(visited, size, rng) for size in (x_size + (x_size == 0), 0 * x_size)]
        for name in [name for name in terms if name not in found]:
            for segments in drawn:
                # A method may lack a gradient, or raise where no agent goes, as a table does.
                with suppress(LookupError, InputError):
                    slope, is_jump, where = _unexplained(terms[name], s, segments)
                    break
            else:
                continue
            # Where no agent goes, only a reward can matter.
            reward = is_jump & (slope < 0) & name.endswith(("cost", "payment"))
            counts = np.where(segments.beyond, reward, is_jump | bool(derived))
            part = np.abs(slope) * counts * duration
            # The mean over the agents who drew a segment inside, for each component.
            inside = np.bincount(segments.component[~segments.beyond], minlength=len(y_size))
            sums = np.bincount(segments.component.ravel(), part.ravel(), len(y_size))
            missed[name] = missed.get(name, 0) + sums / np.maximum(inside, 1)
            if part.any() and np.any(missed[name] > solution.settings.accuracy * y_size):
                worst = np.unravel_index(np.argmax(part), part.shape)
                place = f"x[{segments.component[worst]}] = {where[worst]:.3g}, t = {s.t:.3g}"
                found[name] = _complaint(place, is_jump[worst])
    return [f"{type(game).__name__}.{name} {complaint}" for name, complaint in found.items()]


def _complaint(place: str, is_jump: bool) -> str:
    fault, remedy = "jumps", "smooth the jump, for example with tf.sigmoid"
    if not is_jump:
        fault, remedy = "changes", "write it with operations that TensorFlow can differentiate"
    unseen = "unseen by its derivative, so Y is not the slope of an agent's cost"
    return f"{fault} at {place}, {unseen}: {remedy}"


def _hand_written(f: Coefficients, paths: Paths, node: int) -> Terms:
    """Where the best control switches, both methods jump, and only their sum need not."""
    return {
        "drift or running_cost": lambda s: tf.reduce_sum(f.drift(s) * s.y, 0) + f.running_cost(s)
    }


def _places(
    probe: Probe, running: RunningTerms
) -> Iterator[tuple[State, np.ndarray, float, Terms]]:
    """States, each with the X that it stands for, [nodes, d, K, N], for how long, and its terms."""
    f, paths, grid = probe.f, probe.paths, probe.grid
    for period in grid.periods:
        nodes, count = grid.node_slice(period), max(_TIMES // len(grid.periods), 2)
        cuts = np.unique(np.linspace(nodes.start, nodes.stop - 1, count + 1).astype(int))
        for first, last in pairwise(cuts):
            s = f.completed(probe.state(node := (first + last) // 2))
            terms = running(f, paths, node) | {"diffusion": f.noise_trace}
            if pays(f.problem, "running_payment"):
                s = f.with_controls(s)
                terms["running_payment"] = lambda s: -f.checked.per_agent("running_payment", s)
            yield s, paths.x[first : last + 1], paths.t[last] - paths.t[first], terms
        s, terms = probe.state(last), {"terminal_cost": f.terminal_cost}
        if pays(f.problem, "payment"):
            terms["payment"] = lambda s: -f.payment(s)
        if not f.is_last(period):
            s = replace(s, y=tf.constant(paths.y[last + 1], f.dtype))
            terms = {"state_after_deadline": lambda s: tf.reduce_sum(f.x_after(s) * s.y, 0)}
        yield s, paths.x[last : last + 1], 1.0, terms


def _segments(visited: np.ndarray, size: np.ndarray, rng: np.random.Generator) -> _Segments:
    """Each agent draws a component, and one of the segments into which its line is cut."""
    _, dim, populations, agents = visited.shape
    inside = np.quantile(visited, np.linspace(0, 1, _INSIDE + 1), axis=(0, 3))  # [ends, d, K]
    reach = _BEYOND[:, None, None] * size[:, None]
    ends = np.concatenate([inside[0] - reach[::-1], inside, inside[-1] + reach])
    count = len(ends) - 1
    draws = rng.permutation(max(agents, count * dim))[:agents] % (count * dim)
    component, index = np.divmod(np.tile(draws, (populations, 1)), count)
    own, below = (component, np.arange(populations)[:, None]), index < len(_BEYOND)
    beyond = below | (index >= len(_BEYOND) + _INSIDE)
    return _Segments(component, ends[index + below, *own], ends[index + ~below, *own], beyond)


def _unexplained(
    term: Callable[[State], Tensor], s: State, segments: _Segments
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The slope that derivatives miss on each segment, whether a jump is why, and where. [K, N]"""
    moves, dtype = np.arange(len(s.x))[:, None, None] == segments.component, s.x.numpy().dtype

    def at(place: np.ndarray) -> np.ndarray:
        """The place, and the function's value and derivative there, [3, K, N]."""
        x = tf.where(moves, place.astype(dtype), s.x)
        with tf.GradientTape() as tape:
            tape.watch(x)
            value = term(replace(s, x=x, memo={}))
        slope = tape.gradient(value, x, unconnected_gradients=tf.UnconnectedGradients.ZERO)
        return np.array([place.astype(dtype), value, np.where(moves, slope, 0).sum(0)], float)

    def excess(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The change from a to b, beyond what any slope between those at a and b would give."""
        least, most = np.sort((b[0] - a[0]) * np.array([a[2], b[2]]), axis=0)
        return b[1] - a[1] - np.clip(b[1] - a[1], least, most)

    with np.errstate(all="ignore"):  # A segment may leave the domain; NaN clears it.
        a, b = at(segments.start), at(segments.end)
        length, excesses = np.abs(b[0] - a[0]), [excess(a, b)]
        # The terms of a polynomial about zero, which may cancel.
        terms = np.abs([a[1], b[1], a[2] * a[0], (b[2] - a[2]) / length * a[0] ** 2]).sum(axis=0)
        suspect = np.abs(excesses[0]) > _ROUNDING * np.finfo(dtype).eps * terms
        while suspect.any() and len(excesses) <= _HALVINGS:
            middle = at((a[0] + b[0]) / 2)
            is_first = np.abs(excess(a, middle)) > np.abs(excess(middle, b))
            a, b = np.where(is_first, a, middle), np.where(is_first, middle, b)
            excesses.append(excess(a, b))
            suspect &= np.abs(excesses[-1]) * 2 ** len(excesses) > np.abs(excesses[0])
        is_jump = np.isclose(excesses[-1], excesses[len(excesses) * 2 // 3], rtol=0.1, atol=0)
        return np.where(suspect, excesses[0] / length, 0), is_jump, b[0]

"""Calls a problem's methods, and holds what they return to the promised shapes."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import tensorflow as tf

from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.problem import FBSDE, State, Tensor
from deepbsde_pa.core.protocols import Law
from deepbsde_pa.core.slips import BASES, CONTROLLED_NOISE
from deepbsde_pa.networks.own_agent import among_the_crowd, reads_other_paths
from deepbsde_pa.runtime import load_keras

_REPEATS = 4  # A fault may show at some times or states only.
_OF_CONTROLS = "dynamics", "cost", "principal_cost"
_OTHER_PATHS = (
    "reads other agents' paths, as tf.reduce_mean(s.x) would. An agent sees the crowd only through "
    "the laws, which it cannot move: use s.law_x.mean, s.law_x.expect(...), s.law_x.particles, or "
    "the same of s.law_y and s.law_a"
)
METHOD = "method_"
"""With a method's name, the name scope of its operations."""
RANDOM = (
    "draws random numbers, but a coefficient must be a function of its arguments. Randomness "
    "enters only by `normal` in initial_state and `dw` in diffusion; raise noise_dim for more, "
    "and use (1 + tf.math.erf(normal / 2**0.5)) / 2 for a uniform start"
)


def _same(first: Any, second: Any) -> bool:
    """Up to the order of a sum. What is not a number is left to the other checks."""
    a, b = np.asarray(first), np.asarray(second)
    return a.dtype.kind not in "fiu" or np.allclose(a, b, 1e-5, 0, equal_nan=True)


def _misses_the_control(error: Exception) -> bool:
    """Whether it came from `s.a`, or from `s.law_a`, which is None where there is no control."""
    missing = isinstance(error, AttributeError) and error.name
    return missing in ("a", "control", "controls") or (
        missing in dir(Law) and "NoneType" in str(error)
    )


def _known_shape(value: Any) -> tuple[int | None, ...]:
    """() for numbers, and for tensors of unknown rank such as those of `tf.py_function`."""
    shape = tf.TensorShape(getattr(value, "shape", ()))
    return () if shape.rank is None else tuple(shape)


class Checked:
    """Each call returns a full tensor, or raises an error that names the method.

    The checks run while a function is traced, so they cost nothing during training. The first
    few times that a method runs at once, it is run again, to show whether it draws random numbers
    or reads other agents' paths.
    """

    def __init__(self, problem: FBSDE, dtype: Any) -> None:
        load_keras()
        self.problem, self.dtype = problem, tf.as_dtype(dtype)
        self._repeated: Counter[str] = Counter()

    def per_agent(self, name: str, s: State, *args: Any) -> Tensor:
        """A method's value for each agent, [K, N]."""
        return self.fit(name, self.call(name, s, *args), s.x.shape[1:])

    def vector(self, name: str, like: Tensor, *args: Any) -> Tensor:
        """A method's components, in the shape of `like`."""
        value, (dim, *agents) = self.call(name, *args), like.shape
        if isinstance(value, list | tuple):
            if len(value) != dim:
                raise self.error(name, f"returned {len(value)} components; expected {dim}")
            return tf.stack([self.fit(name, component, agents) for component in value])
        shape = _known_shape(value)
        # Broadcasting over components would hide a forgotten one.
        if dim > 1 and shape and (len(shape) != 3 or shape[0] != dim):
            raise self._wrong_shape(name, shape, like.shape)
        return self.fit(name, value, like.shape)

    def fit(self, name: str, value: Any, shape: Any) -> Tensor:
        if isinstance(value, Real | np.ndarray):
            value = tf.constant(np.asarray(value, self.dtype.as_numpy_dtype))
        if not tf.is_tensor(value):
            raise self.error(name, f"returned {type(value).__name__}; expected a tensor")
        if hasattr(value, "astype") and value.dtype.is_floating:
            value = tf.cast(value, self.dtype)  # TensorFlow's NumPy behaviour has promoted it.
        if value.dtype != self.dtype:
            raise self.error(
                name, f"returned dtype {value.dtype.name}; expected {self.dtype.name}, like s.x"
            )
        given, wanted = _known_shape(value), tuple(shape)
        while len(given) > len(wanted) and given[0] == 1:
            value, given = value[0], given[1:]
        sizes = zip(given[::-1], wanted[::-1], strict=False)
        # A vector could mean populations, but would broadcast over paths.
        is_vector = len(given) == 1 and given != (1,)
        if len(given) > len(wanted) or is_vector or any(g not in (1, w, None) for g, w in sizes):
            raise self._wrong_shape(name, given, wanted)
        return tf.broadcast_to(value, wanted)

    def call(self, name: str, *args: Any) -> Any:
        with tf.name_scope(METHOD + name):
            value = self._call(name, *args)
        if tf.executing_eagerly() and self._repeated[name] < _REPEATS and self._is_the_users(name):
            self._repeated[name] += 1
            if not all(map(_same, *map(tf.nest.flatten, (value, self._call(name, *args))))):
                raise self.error(name, RANDOM)
            if isinstance(args[0], State) and self._reads_other_paths(name, *args):
                raise self.error(name, _OTHER_PATHS)
        return value

    def _is_the_users(self, name: str) -> bool:
        """And not a method of one of our problems, or one that we derive from the user's."""
        derived = getattr(getattr(self.problem, name), "__module__", "") in BASES
        return not (derived or type(self.problem).__module__.startswith("deepbsde_pa."))

    def _reads_other_paths(self, name: str, *args: Any) -> bool:
        # The moved states may lie outside a table. A wrong shape gets an error of its own.
        with suppress(InputError, ValueError):
            return reads_other_paths(partial(self._call, name), *args, turn=self._repeated[name])
        return False

    def _call(self, name: str, *args: Any) -> Any:
        method: Callable[..., Any] = getattr(self.problem, name)
        try:
            if not isinstance(args[0], State):
                return method(*args)
            return among_the_crowd(method, *args, controls=name in _OF_CONTROLS or len(args) == 3)
        except InputError:
            raise
        except Exception as error:
            cause = (str(error).strip().splitlines() or [""])[0]
            if isinstance(error, KeyError) and args and isinstance(args[0], State):
                names = ", ".join(args[0].instruments) or "none"
                advice = f"looks up a key that does not exist (the game's instruments: {names})"
            elif name.endswith("diffusion") and _misses_the_control(error):
                advice = CONTROLLED_NOISE
            elif "'State'" in cause:
                advice = "takes the whole state s, and not a tensor; expected s.x"
            elif "numpy" in str(error).lower() or "must be real number" in cause:
                advice = "calls NumPy or math on a tensor; expected TensorFlow operations (tf.exp)"
            elif isinstance(error, tf.errors.OperatorNotAllowedInGraphError):
                advice = "uses a tensor in Python control flow; expected tf.where or tf.unstack"
            else:
                advice = f"failed on {self.dtype.name} tensors of shape [components, K, N]"
            raise self.error(name, f"{advice}. {type(error).__name__}: {cause}") from error

    def _wrong_shape(self, name: str, given: Any, wanted: Any) -> InputError:
        axes = "[components, populations, paths]" if len(wanted) == 3 else "[populations, paths]"
        return self.error(name, f"returned shape {list(given)}; expected {list(wanted)}, {axes}")

    def error(self, name: str, complaint: str) -> InputError:
        return InputError(f"{type(self.problem).__name__}.{name} {complaint}")

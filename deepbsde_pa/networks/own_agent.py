"""A method is a function of one agent's state, and of the crowd's laws.

Its tensors hold many agents, though, and derivatives and checks move those while the laws stay.
So `expect(f(s.x))` must mean the crowd's mean of f, and any other way from one path to another is
a fault.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from functools import cache
from itertools import count
from typing import Any

import numpy as np
import tensorflow as tf

from deepbsde_pa.core.problem import State, Tensor

_BY_AGENT = "x", "y", "z", "z_common"
_EXPECTATION: ContextVar[Callable[[Tensor], Tensor]] = ContextVar("expectation")


def of_the_crowd(mean: Tensor, dim: int, paths: int) -> Tensor:
    """What `expect` returns, given the `mean` of its argument in a law of `dim` components.

    A mean that still has an axis of so many `paths` is of a function of two agents, and stays.
    """
    axes = mean.shape[:-2]
    if axes != [dim] and any(size and size % paths == 0 for size in axes):
        return mean
    return _EXPECTATION.get(lambda own: own)(mean)


def among_the_crowd(method: Callable[..., Any], s: State, *args: Tensor, controls: bool) -> Any:
    """`method(s, *args)`, whose expectations are those of the same call for the crowd itself.

    If it takes `controls`, they are its last argument.
    """
    laws = s.law_x, s.law_y, *[s.law_a] * controls
    if all(own is law.particles for own, law in zip((s.x, s.y, *args[-1:]), laws, strict=False)):
        with _expecting(lambda own: own):
            return method(s, *args)

    @cache
    def means() -> list[Tensor]:
        found: list[Tensor] = []

        def keep(mean: Tensor) -> Tensor:
            found.append(mean)
            return mean

        others = [_borrowed(s, values) for values in args[: len(args) - controls]]
        with _expecting(keep):
            method(replace(as_the_crowd(s), memo={}), *others, *(a.particles for a in laws[2:]))
        return found

    calls = count()
    with _expecting(lambda _: means()[next(calls)]):
        return method(s, *args)


def as_the_crowd(s: State) -> State:
    """The state of the particles of the laws."""
    z = {name: _borrowed(s, getattr(s, name)) for name in ("z", "z_common", "z_value")}
    return replace(s, x=s.law_x.particles, y=s.law_y.particles, **z)


def _borrowed(s: State, values: Tensor) -> Tensor:
    """Of the agents, for the crowd, since no law holds them."""
    count = s.law_x.particles.shape[-1]
    if values is None or values.shape[-1] == count:
        return values
    return tf.gather(values, np.arange(count) % values.shape[-1], axis=-1)


@contextmanager
def _expecting(rule: Callable[[Tensor], Tensor]) -> Iterator[None]:
    token = _EXPECTATION.set(rule)
    try:
        yield
    finally:
        _EXPECTATION.reset(token)


def reads_other_paths(call: Callable[..., Any], s: State, *args: Tensor, turn: int) -> bool:
    """Whether the values of a few agents change when all others move, though the laws do not.

    Each `turn` watches another population.
    """
    rng, (populations, paths) = np.random.default_rng(turn), s.x.shape[1:]
    watched = np.outer(np.arange(populations) == turn % populations, np.arange(paths) % 4 == 0)
    names = [name for name in _BY_AGENT if getattr(s, name) is not None]

    def moved(values: Tensor) -> Tensor:
        size = np.abs(values) + (np.abs(values).mean() or 1)
        return values + tf.cast(size * rng.uniform(0.05, 0.25, size.shape), values.dtype)

    def values(fields: list[Tensor]) -> Iterator[np.ndarray]:
        state = replace(
            s, memo={}, instruments=instruments, **dict(zip(names, fields, strict=False))
        )
        for value in tf.nest.flatten(call(state, *fields[len(names) :])):
            if value is not None:
                yield np.where(watched, value, 0)

    # All move first, since a control or an instrument of zero would hide what it multiplies.
    instruments = {name: moved(value) for name, value in s.instruments.items()}
    before = [moved(tf.convert_to_tensor(v)) for v in (*(getattr(s, n) for n in names), *args)]
    after = [tf.where(watched, field, moved(field)) for field in before]

    def agree(fields: list[Tensor]) -> bool:
        pairs = zip(values(before), values(fields), strict=True)
        return all(np.allclose(one, other, 1e-5, 0, equal_nan=True) for one, other in pairs)

    return not agree(after) and agree(before)  # Or it draws random numbers, which is another fault.

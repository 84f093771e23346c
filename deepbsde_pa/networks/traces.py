"""Keeps a function's traced graph between processes. Tracing takes longer than cached compiling.

A trace depends on all the Python code that it runs. So one is kept only where that is known to be
this package's own, as in a command that reads a market file.
"""

from __future__ import annotations

import hashlib
import json
import secrets
from collections.abc import Callable, Sequence
from dataclasses import dataclass, is_dataclass
from functools import partial
from typing import Any

import numpy as np
import tensorflow as tf
from tensorflow.python.eager import context

from deepbsde_pa import cache
from deepbsde_pa.core.validated import Validated

_MARK, _COUNT = 10**12, 10**6  # A function's number is a mark of 13 digits, and then a count.


@dataclass(frozen=True)
class Recipe:
    """All that decides a function's graph, besides our source and the shapes of its arguments."""

    facts: str
    variables: Sequence[tf.Variable]
    """All that the function may read or change."""

    @classmethod
    def of(cls, facts: Any, variables: Sequence[tf.Variable]) -> Recipe | None:
        """None if some fact cannot be written down in full."""
        kinds = [f"{variable.shape}{variable.dtype.name}" for variable in variables]
        try:
            return cls(json.dumps([facts, kinds], default=_plain), variables)
        except TypeError:
            return None

    def replay(self, function: Callable[..., Any], *args: Any) -> Any:
        """Inside a compiled function: `function(*args)`, from its kept trace if there is one."""
        specs = tf.nest.map_structure(tf.TensorSpec.from_tensor, args)
        shapes = tf.nest.map_structure(lambda spec: f"{spec.shape}{spec.dtype.name}", specs)
        name = repr([function.__qualname__, self.facts, shapes])
        if (entry := cache.read_trace(name)) is None:
            if (entry := self._trace(function, specs)) is None:
                return function(*args)
            cache.write_trace(name, entry)
        header, _, content = entry.partition(b"\n")
        inputs, captured, outputs = json.loads(header)
        graph = tf.compat.v1.GraphDef.FromString(content)
        for inner in graph.library.function:  # Importing a graph would not make them known.
            context.context().add_function_def(inner)
        graph.ClearField("library")
        given = [*tf.nest.flatten(args), *(self.variables[index].handle for index in captured)]
        ends = dict(zip(inputs, map(tf.convert_to_tensor, given), strict=True))
        found = tf.graph_util.import_graph_def(graph, ends, tf.nest.flatten(outputs))
        return tf.nest.pack_sequence_as(outputs, found)

    def _trace(self, function: Callable[..., Any], specs: Any) -> bytes | None:
        """A line that names the graph's ends, and the graph. None if it holds on to more."""
        mark = _MARK + secrets.randbelow(_MARK)
        with cache.numbering_from(mark * _COUNT):
            traced = tf.function(partial(function), jit_compile=True, autograph=False)
            concrete = traced.get_concrete_function(*specs)
        places = {id(variable.handle): index for index, variable in enumerate(self.variables)}
        captured = [places.get(id(handle)) for handle in concrete.captured_inputs]
        graph = concrete.graph.as_graph_def()
        graph.library.function.sort(key=lambda one: one.signature.name)
        if None in captured or any(
            str(mark) not in f.signature.name for f in graph.library.function
        ):
            return None
        names = [tensor.name for tensor in concrete.outputs]
        outputs = tf.nest.pack_sequence_as(concrete.structured_outputs, names)
        header = json.dumps([[tensor.name for tensor in concrete.inputs], captured, outputs])
        # Inner functions are renamed after the content, so that equal graphs share compiled code.
        parts = (header.encode() + b"\n" + graph.SerializeToString(deterministic=True)).split(
            b"%d" % mark
        )
        digest = int.from_bytes(hashlib.sha256(b"".join(parts)).digest(), "big")
        return (b"%d" % (2 * _MARK + digest % _MARK)).join(parts)


def _plain(value: Any) -> Any:
    if isinstance(value, Validated):
        return type(value).__name__, dict(value)
    if is_dataclass(value) and not isinstance(value, type):
        return type(value).__name__, vars(value)
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.name, value.tolist()
    raise TypeError(type(value).__name__)

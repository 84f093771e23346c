"""A bound on memory, so that a slip in a file gives a message and not a stalled machine."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.problem import FBSDE, dims_of
from deepbsde_pa.core.settings import SolverSettings

MAX_BYTES = 16 * 2**30
_COPIES = 7  # Of a batch of paths and of the nets' weights by step, in XLA's buffers and in NumPy.
_COMPILED, _EACH_PERIOD = 1.6 * 2**30, 0.1 * 2**30  # TensorFlow, and the code of three resolutions.


def refuse_beyond_limit(size: float, keys: str) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"this run would need about {size / 2**30:,.0f} GiB of memory, "
            f"and the limit is {MAX_BYTES // 2**30} GiB; lower {keys}"
        )


def memory_estimate(problem: FBSDE, settings: SolverSettings) -> float:
    """The bytes that a solve holds at once, roughly. They grow in proportion to each size."""
    steps, populations = problem.time_grid(settings.time_steps).steps, len(problem.shares)
    nodes = sum(steps) + len(steps)
    dx, dy, dw = dims_of(problem)
    per_node, paths = dx + dy + dy * dw + dw + 4, max(settings.paths, settings.evaluation_paths)
    paths *= max(1, settings.scenarios // 16) if problem.common_noise_dim else 1
    weights = sum(a * b for a, b in pairwise((dx + dy, *settings.hidden, dy * dw)))
    knots = max((len(contract.knots) for contract in problem.contracts), default=0)
    numbers = (
        _COPIES * nodes * (per_node * paths + weights)
        + 3 * paths * (sum(settings.hidden) + knots)
        + 4 * settings.evaluation_batches * (settings.evaluation_paths + nodes * per_node)
    )
    compiled = _COMPILED + len(steps) * _EACH_PERIOD * (1 + bool(problem.common_noise_dim))
    return compiled + populations * numbers * np.dtype(settings.dtype).itemsize


def check_memory(problem: FBSDE, settings: SolverSettings) -> None:
    keys = "steps, paths, evaluation_paths, hidden or the number of populations"
    refuse_beyond_limit(memory_estimate(problem, settings), keys)

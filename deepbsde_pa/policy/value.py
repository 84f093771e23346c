"""An agent's cost to go: agents start from each point, and follow the nets among the crowd."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.noise import PATHS_PER_PARTICLE, Stream, generator
from deepbsde_pa.core.problem import Game, Tensor, controls_volatility, preferences_of
from deepbsde_pa.networks.feedback import FeedbackModel
from deepbsde_pa.networks.penalty import Penalty
from deepbsde_pa.networks.preferences import discounted
from deepbsde_pa.networks.scan import row
from deepbsde_pa.policy.points import Points

_PATHS = 256  # From each point.
_AT_ONCE = 2**18  # Agents of all populations.


class Visit(NamedTuple):
    x: Tensor
    y: Tensor
    cost: Tensor
    """What is paid from this node to the next, discounted to the start, [K, N]."""
    present: list[Tensor]
    """With exits, who is still there, [K, N]."""


def value(points: Points) -> np.ndarray:
    """[points]"""
    trained, paths = points.trained, points.paths
    if not isinstance(trained.problem, Game):
        raise InputError(f"{type(trained.problem).__name__} has no costs; `adjoint` gives Y")
    if trained.problem.cooperative:
        raise InputError("a planner's agents have no value of their own; `adjoint` gives Y")
    if (
        controls_volatility(trained.problem)
        and "law_y" in trained.structure.reads["driver"] | trained.structure.forward
    ):
        raise InputError(
            "value: is not known where agents control their volatility and read s.law_a"
        )
    scenarios, source = paths.scenarios, trained.noise
    size = _PATHS if scenarios == 1 else PATHS_PER_PARTICLE * paths.x.shape[-1] // scenarios
    increments = source.draw(generator(trained.result.seed, Stream.SIMULATION, 1), size, "sobol")[1]
    own = increments[..., source.pairs(_PATHS * PATHS_PER_PARTICLE // scenarios, among=size)]
    own = own.reshape(*own.shape[:-1], scenarios, 1, -1)  # [M, noises, K, scenarios, 1, paths]

    def crowd_from(node: int) -> list[np.ndarray]:
        """Under a common noise, the scenario's crowd has many futures: one for each scenario."""
        crowd = [field.copy() for field in paths.as_a_crowd()]
        if scenarios > 1:
            x, *present = (np.tile(points.crowd(own, node), scenarios) for own in crowd[::2])
            visits = PathsFromANode(trained.stable(), trained.terms)(node, x, increments, present)
            for at, visit in enumerate(visits, start=node):
                for field, now in zip(crowd, (*visit[:2], *visit.present), strict=True):
                    field[at] = now[: field.shape[1]]
        return crowd

    rollouts: dict[int, PathsFromANode] = {}

    def at_node(node: int, x: np.ndarray) -> np.ndarray:
        if (key := node * (scenarios > 1)) not in rollouts:
            rollouts[key] = PathsFromANode(trained.stable(crowd_from(node)), trained.terms)
        found, most = [], max(_AT_ONCE // own[0, 0].size, 1)
        for first in range(0, x.shape[-1], most):
            start, dw = x[:, :, None, first : first + most, None], own
            agents = np.broadcast_shapes(start.shape[1:], dw.shape[2:])
            start, dw = (_flat(values, agents) for values in (start, dw))
            present = [np.ones_like(start[0])] * (paths.present is not None)
            cost = sum(visit.cost for visit in rollouts[key](node, start, dw, present))
            found.append(np.reshape(cost, agents).mean(axis=(1, 3), dtype=float))
        discount = preferences_of(trained.problem).discount(paths.t[node])
        return np.concatenate(found, axis=-1)[points.population] / discount

    return points.interpolated(at_node)


def _flat(values: np.ndarray, agents: Sequence[int]) -> np.ndarray:
    """[..., K, scenarios, points, paths] → [..., K, N]"""
    full = np.broadcast_to(values, (*values.shape[:-4], *agents))
    return full.reshape(*full.shape[:-3], -1)


class PathsFromANode:
    """The model's own steps, from any node."""

    def __init__(self, model: FeedbackModel, contracts: Penalty) -> None:
        self.model, self.contracts = model, contracts
        self.rows = model.nodes(), model.nets.by_step(), model.stiffness.numpy()
        self._step = tf.function(partial(self._costed_step), autograph=False)
        self._closes = [
            tf.function(partial(self._close, period), autograph=False)
            for period in model.grid.periods
        ]

    def __call__(
        self, first: int, x: Tensor, increments: np.ndarray, present: list[Tensor]
    ) -> Iterator[Visit]:
        """From X at the node `first`, with ΔW for all M steps."""
        model, ends = self.model, self.model.grid.last_nodes()
        carry, y = (tf.constant(x), tf.zeros_like(x), [*map(tf.constant, present)]), None
        for at in range(first, ends[-1] + 1):
            period = int(np.searchsorted(ends, at))
            node, weights, stiffness = row(self.rows, min(at, ends[period] - 1) - period)
            x, _, present = carry
            if at == ends[period]:
                if y is None:
                    y, z = model.nets.at(weights, x, *(node.crowd[::2] or [x, *present]))
                cost, carry = self._closes[period](x, y, z, present)
                yield Visit(x, y, cost, present)
                continue
            if at == first:  # No step lies behind it.
                node = node._replace(behind=0 * node.behind, span=node.span - node.behind)
            inputs = node, weights, increments[at - period], stiffness, 0.0, 0.0
            carry, now, y, z, cost = self._step(carry, inputs)
            yield Visit(x, now, cost, present)

    def _close(self, period: int, x: Tensor, y: Tensor, z: Tensor, present: list[Tensor]) -> Any:
        """What is paid at the end of a period, and the carry of the next."""
        model, f = self.model, self.model.f
        end = model.state_at(
            model.end(period, x, y, z, present), period, row(self.contracts, period)
        )
        cost = math.prod(present, start=discounted(f, end, f.net_final_cost(end)))
        return cost, (f.x_after(end), tf.zeros_like(x), present)

    def _costed_step(self, carry: Any, inputs: Any) -> tuple[Any, ...]:
        """The next carry, Y now and after the step, Z, and the cost.

        Y · σ ΔW has mean zero, and takes nearly all the noise out of the cost.
        """
        model, (node, _, dw, *_) = self.model, inputs
        contract = row(self.contracts, node.period)

        def step(period: int) -> tuple[Any, ...]:
            after, (record, _, y, driver, shock, *_) = model.step(
                period, contract, False, carry, inputs
            )
            s = model.f.state(
                node.t, carry[0], y, record["z"], period, contract, node.crowd, node.dt
            )
            cost = (record["costs"]["agent_cost"] - record["costs"].get("payment", 0)) * node.span
            cost += record["lumps"].get("agent_cost", 0)
            if s.y.shape == s.x.shape:
                cost -= discounted(model.f, s, tf.reduce_sum(s.y * model.f.diffusion(s, dw), 0))
            cost = math.prod(carry[2], start=cost)
            return after, y, y + driver * node.dt + shock, record["z"], cost

        return model.periods.during(node.period, step)

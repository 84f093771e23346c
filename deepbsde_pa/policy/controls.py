"""Y at any state, and the controls that it calls for."""

from __future__ import annotations

from functools import partial

import numpy as np
import tensorflow as tf

from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.problem import Game, controls_volatility
from deepbsde_pa.networks.feedback import FeedbackModel
from deepbsde_pa.networks.scan import row
from deepbsde_pa.policy.points import Points


def adjoint(points: Points) -> np.ndarray:
    """[points], or [points, adjoint_dim] if Y has several components."""
    y = _y_and_z(points, points.trained.feedback())[0]
    y = y[: points.trained.problem.adjoint_dim, points.population].T
    return y[:, 0] if y.shape[1] == 1 else y


def policy(points: Points) -> dict[str, np.ndarray]:
    """Each control, [points]."""
    trained, model = points.trained, points.trained.feedback()
    if not (isinstance(trained.problem, Game) and points.paths.controls):
        raise InputError(f"{type(trained.problem).__name__} names no controls; `adjoint` gives Y")
    y, z = _y_and_z(points, model)
    own = [np.broadcast_to(points.x[:, None], (len(points.x), *y.shape[1:])), y, z]
    crowd = [points.crowd_now(field) for field in (points.paths.x, points.paths.y)]
    crowd += [points.crowd(own, points.nearest) for own in points.paths.as_a_crowd()[2:]]
    tensor = partial(tf.constant, dtype=trained.dtype)
    step = tensor(trained.grid.widths(points.period).mean())
    joins = trained.problem.cooperative or controls_volatility(trained.problem)

    def controls(*fields: np.ndarray) -> dict[str, np.ndarray]:
        (x, y, z, *present), f = map(tensor, fields), model.f.one
        laws = [x, y, *present] if joins else [*map(tensor, crowd)]
        contract = trained.contracts[points.period]
        s = f.state(tensor(points.t), x, y, z, points.period, contract, laws, step)
        return {name: v.numpy()[points.population] for name, v in f.controls(s).items()}

    if not joins:
        return {name: values.astype(float) for name, values in controls(*own).items()}
    # These agents must be their own crowd, so the points join it, and count for nothing there.
    z_of_crowd = points.crowd(points.paths.z_of_nets, points.nearest)
    others = [*crowd[:2], z_of_crowd, *(crowd[2:] or [np.ones_like(crowd[0][0])])]
    own = [own[0], y[: len(crowd[1])], z[: len(z_of_crowd)], np.zeros_like(y[0])]
    others[3] = others[3] * (1 + y.shape[-1] / z_of_crowd.shape[-1])  # So the mass stays.
    joined = controls(*(np.concatenate(pair, axis=-1) for pair in zip(own, others, strict=True)))
    return {name: values[: y.shape[-1]].astype(float) for name, values in joined.items()}


def _y_and_z(points: Points, model: FeedbackModel) -> tuple[np.ndarray, np.ndarray]:
    """[adjoint_dim, K, points] and [adjoint_dim, noises, K, points]."""
    paths, grid, nets, f = points.paths, model.grid, model.nets, model.f.one
    weights, last = nets.by_step(), grid.last_nodes()[points.period]

    def from_nets(node: int, period: int, x: np.ndarray) -> list[np.ndarray]:
        """The nets see all scenarios side by side, so each gets the points."""
        crowd = (field[node] for field in paths.as_a_crowd()[::2])
        found = nets.at(row(weights, node - period), np.tile(x, paths.scenarios), *crowd)
        return [np.split(v.numpy(), paths.scenarios, axis=-1)[points.scenario] for v in found]

    def at_node(node: int, x: np.ndarray) -> np.ndarray:
        period = points.period
        y, z = from_nets(min(node, last - 1), period, x)
        if node == last:  # There is no net here, but Y's target is known.
            crowd = [tf.constant(points.crowd(field, node)) for field in paths.as_a_crowd()]
            (times, steps), contract = f.clock(period), points.trained.contracts[period]
            x, y, z = map(tf.constant, (x, y, z))
            s = f.state(times[-1], x, y, z, period, contract, crowd, steps[-1])
            after = y if f.is_last(period) else from_nets(node + 1, period + 1, f.x_after(s))[0]
            y = f.target(s, tf.convert_to_tensor(after))
        return np.concatenate([np.asarray(y)[:, None], z], axis=1)

    both = points.interpolated(at_node)
    return both[:, 0], both[:, 1:]

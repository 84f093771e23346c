"""Mean-field layers: the only places where one agent sees the others."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.problem import Tensor
from deepbsde_pa.networks.own_agent import of_the_crowd
from deepbsde_pa.networks.smoothing import kernel_densities, smoothed_quantile

STATISTICS = "variance", "quantile", "density", "expectation"
"""What a finite sample biases. A graph that reads one has it as a name scope, after `law_`."""
_TRACE = 1e-12  # What an absent agent counts for, so that there is a law when all have left.


class _Sample(NamedTuple):
    particles: Tensor
    shares: Tensor
    population_means: Tensor
    mean: Tensor
    present: Tensor = None
    remaining: Tensor = None


class Law(_Sample):
    """The empirical law of a d-dimensional process, over K populations of N particles.

    Attributes:
        particles: [d, K, N]
        shares: The πₖ, [K, 1].
        population_means: [d, K, 1]
        mean: The mean over all agents, [d, 1, 1].
        present: What each particle counts for, [K, N], if agents can leave. All the rest is then
            of those who remain.
    """

    @property
    def mass(self) -> Tensor:
        """The share of all agents who have not left, a scalar."""
        return tf.ones((), self.particles.dtype) if self.remaining is None else self.remaining

    def of(self, values: Tensor) -> Law:
        """The law of other values of the same agents, [d, K, N]."""
        means = self._by_population(values)
        mean = tf.reduce_sum(self.shares * means, axis=-2, keepdims=True)
        return self._replace(particles=values, population_means=means, mean=mean)

    def expect(self, values: Tensor) -> Tensor:
        """The crowd's mean of a function of `particles`, or of `s.x`: [..., K, N] → [..., 1, 1]."""
        with tf.name_scope("law_expectation"):
            return of_the_crowd(self.average(values), *self.particles.shape[::2])

    def average(self, values: Tensor) -> Tensor:
        """Of these very values, weighted by the shares. A problem's methods use `expect`."""
        return tf.reduce_sum(self.shares * self._by_population(values), axis=-2, keepdims=True)

    @property
    def variance(self) -> Tensor:
        """Of each component, over all agents, [d, 1, 1]."""
        with tf.name_scope("law_variance"):
            return self.average((self.particles - self.mean) ** 2)

    @property
    def population_variances(self) -> Tensor:
        """[d, K, 1]"""
        with tf.name_scope("law_variance"):
            return self._by_population((self.particles - self.population_means) ** 2)

    def quantile(self, level: float) -> Tensor:
        """Of each component, over all agents, [d, 1, 1]. The level 0.5 gives the median."""
        return self._quantile(level, self.average)

    def population_quantiles(self, level: float) -> Tensor:
        """[d, K, 1]"""
        return self._quantile(level, self._by_population)

    def density(self, x: Tensor, bandwidth: float, period: float | None = None) -> Tensor:
        """The density of all agents at `x`: [d, K, N] → [1, K, N].

        It is smoothed by a Gaussian whose standard deviation is `bandwidth`, on a circle of length
        `period` if there is one. If d is 1, `x` may lack that axis, and then so does the result.
        """
        found = self._densities(x, bandwidth, period, tf.transpose(self.shares))
        return found if len(x.shape) == 3 else found[0]

    def population_densities(
        self, x: Tensor, bandwidth: float, period: float | None = None
    ) -> Tensor:
        """The density of each population at `x`: [d, K, N] → [populations, K, N]."""
        each = tf.eye(self.shares.shape[0], dtype=self.shares.dtype)
        return self._densities(x, bandwidth, period, each)

    def marginal(self, *components: int) -> Law:
        """The law of some components alone."""
        particles, means, mean = (
            tf.stack([field[index] for index in components])
            for field in (self.particles, self.population_means, self.mean)
        )
        return self._replace(particles=particles, population_means=means, mean=mean)

    def _by_population(self, values: Tensor) -> Tensor:
        return _mean(values, self.present)

    def _quantile(self, level: Any, average: Callable[[Tensor], Tensor]) -> Tensor:
        if not (isinstance(level, Real) and 0 < float(level) < 1):
            raise InputError(f"quantile: level must be a number in (0, 1) (got {level!r:.60})")
        # A Hamiltonian's derivatives ask many times, and each would be traced and compiled anew.
        known = vars(self).setdefault("quantiles", {})
        if (key := (level, average.__name__, tf.compat.v1.get_default_graph())) not in known:
            with tf.name_scope("law_quantile"):
                known[key] = smoothed_quantile(
                    self.particles, float(level), average, equal=self.present is None
                )
        return known[key]

    def _densities(self, x: Tensor, bandwidth: Any, period: Any, mixtures: Tensor) -> Tensor:
        x, dim = tf.convert_to_tensor(x, self.particles.dtype), self.particles.shape[0]
        x = x[None] if x.shape.rank == 2 else x
        if x.shape.rank != 3 or x.shape[0] != dim or dim > 2:
            raise InputError(
                f"density: expected x of shape [d, K, N] for a law of d = 1 or 2 components, but "
                f"x is {x.shape.as_list()} and the law has {dim}; law.marginal(0) has the first"
            )
        for name, value in ("bandwidth", bandwidth), ("period", 1 if period is None else period):
            if not (isinstance(value, Real) and 0 < float(value) < np.inf):
                raise InputError(f"density: {name} must be a positive number (got {value!r:.60})")
        with tf.name_scope("law_density"):
            circle = None if period is None else float(period)
            counts = 1.0 if self.present is None else self.present / _mean(self.present)
            return kernel_densities(self.particles, x, float(bandwidth), circle, mixtures, counts)


def _mean(values: Tensor, weights: Tensor = None) -> Tensor:
    """Over the last axis."""
    if weights is None:
        return tf.reduce_mean(values, axis=-1, keepdims=True)
    return _mean(values * weights) / _mean(weights)


@keras.saving.register_keras_serializable("deepbsde_pa")
class EmpiricalLaw(keras.layers.Layer):
    """Particles [d, K, N] → their `Law`, with population k weighted by `shares[k]`."""

    def __init__(self, shares: Sequence[float], **kwargs: Any) -> None:
        super().__init__(**{"autocast": False, **kwargs})
        self.shares = tuple(float(share) for share in shares)

    def call(self, particles: Tensor, present: Tensor = None) -> Law:
        """If only some are `present`, [K, N], it is the law of those."""
        shares = tf.constant(np.array(self.shares)[:, None], particles.dtype)
        if present is None:
            return Law(particles, shares, None, None).of(particles)
        present = tf.maximum(present, _TRACE)
        mass = tf.reduce_sum(masses := shares * _mean(present))
        return Law(particles, masses / mass, None, None, present, mass).of(particles)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "shares": self.shares}


@keras.saving.register_keras_serializable("deepbsde_pa")
class CrowdState(keras.layers.Layer):
    """What an agent sees of its scenario: particles [..., d, K, N] → [..., width · d, K, N].

    That is its own population's variance, and every population's mean. With `shape`, it is also
    every population's variance, covariance with the other components, and smoothed distribution
    function at a few points. Of many populations it sees its own and their average. The N paths
    are `scenarios` equal runs, in standard units. With `exits` it sees their masses too.
    """

    MOST_POPULATIONS = 8
    POINTS = -1.2, 0.0, 1.2

    def __init__(
        self, scenarios: int, shape: bool = False, exits: bool = False, **kwargs: Any
    ) -> None:
        super().__init__(**{"autocast": False, **kwargs})
        self.scenarios, self.shape, self.exits = scenarios, shape, exits

    def width(self, dim: int, populations: int) -> int:
        moments = 1 + self.exits + self.shape * (1 + (dim > 1) + len(self.POINTS))
        seen = populations if populations <= self.MOST_POPULATIONS else 2
        return moments * seen + (not self.shape)

    def call(self, particles: Tensor, present: Tensor = None, agents: int | None = None) -> Tensor:
        """For so many `agents` of each population, if they are not the particles themselves."""
        *axes, d, populations, paths = particles.shape
        runs = tf.reshape(particles, (*axes, d, populations, self.scenarios, -1))
        weights = None if present is None else tf.reshape(present + _TRACE, runs.shape[-3:])
        average = partial(_mean, weights=weights)
        variances = average((runs - (means := average(runs))) ** 2)
        moments, seen = [means], list[Tensor]()
        if self.exits:
            moments.append(0 * means + 2 * (0.5 if weights is None else _mean(weights) - 0.5))
        if self.shape:
            own = runs - means
            products = [own * (tf.reduce_sum(own, -4, keepdims=True) - own) / d] * (d > 1)
            steps = (tf.tanh(2 * (runs - point)) + np.tanh(point).item() for point in self.POINTS)
            moments += [variances - 1, *map(average, (*products, *steps))]
        for moment in moments:
            few = populations <= self.MOST_POPULATIONS
            of_all = tf.reduce_mean(moment, axis=-3, keepdims=True)
            seen += tf.split(moment, populations, axis=-3) if few else [moment, of_all]
        paths = agents or paths
        shape = *runs.shape[:-1], paths // self.scenarios
        rows = [tf.broadcast_to(row, shape) for row in seen + [variances / 2] * (not self.shape)]
        return tf.reshape(tf.concat(rows, axis=-4), (*axes, len(rows) * d, populations, paths))

    def get_config(self) -> dict[str, Any]:
        own = {"scenarios": self.scenarios, "shape": self.shape, "exits": self.exits}
        return {**super().get_config(), **own}


@keras.saving.register_keras_serializable("deepbsde_pa")
class ClearingPrice(keras.layers.Layer):
    """The price at which trades Γ = −(Y + S)/γ net to zero, from the law of Y:

        S = −Σₖ (πₖ/γₖ) E[Yᵏ] / Σₖ (πₖ/γₖ).

    Args:
        trading_costs: The γₖ.
        component: Which component of Y is the adjoint of the traded good.
    """

    def __init__(self, trading_costs: Sequence[float], component: int = 0, **kwargs: Any) -> None:
        super().__init__(**{"autocast": False, **kwargs})
        self.trading_costs = tuple(float(cost) for cost in trading_costs)
        self.component = component

    def call(self, law_y: Law, trading_costs: Tensor = None) -> Tensor:
        """The price, a scalar. Other `trading_costs`, [K, 1], may take the place of its own."""
        costs = np.array(self.trading_costs)[:, None] if trading_costs is None else trading_costs
        liquidity = law_y.shares / costs  # [K, 1]
        demand = -liquidity * law_y.population_means[self.component]
        return tf.reduce_sum(demand) / tf.reduce_sum(liquidity)

    def get_config(self) -> dict[str, Any]:
        own = {"trading_costs": self.trading_costs, "component": self.component}
        return {**super().get_config(), **own}

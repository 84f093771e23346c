"""What a coefficient may ask of the laws and of the contract. `networks/` implements both."""

from __future__ import annotations

from typing import Any, Protocol

Tensor = Any


class Law(Protocol):
    """The empirical law of a d-dimensional process, over K populations of N particles."""

    @property
    def particles(self) -> Tensor:
        """[d, K, N]"""

    @property
    def shares(self) -> Tensor:
        """The πₖ, [K, 1]."""

    @property
    def population_means(self) -> Tensor:
        """[d, K, 1]"""

    @property
    def mean(self) -> Tensor:
        """The mean over all agents, [d, 1, 1]."""

    @property
    def mass(self) -> Tensor:
        """The share of all agents who have not left, a scalar. The law is theirs."""

    @property
    def present(self) -> Tensor:
        """What each of the `particles` counts for, [K, N]; None if all count alike."""

    def of(self, values: Tensor) -> Law:
        """The law of other values of the same agents, [d, K, N]."""

    def expect(self, values: Tensor) -> Tensor:
        """The crowd's mean of a function of `particles`, or of `s.x`: [..., K, N] → [..., 1, 1]."""

    def average(self, values: Tensor) -> Tensor:
        """Of these very values, weighted by the shares. A problem's methods use `expect`."""

    @property
    def variance(self) -> Tensor:
        """Of each component, over all agents, [d, 1, 1]."""

    @property
    def population_variances(self) -> Tensor:
        """[d, K, 1]"""

    def quantile(self, level: float) -> Tensor:
        """Of each component, over all agents, [d, 1, 1]."""

    def population_quantiles(self, level: float) -> Tensor:
        """[d, K, 1]"""

    def density(self, x: Tensor, bandwidth: float, period: float | None = None) -> Tensor:
        """The smoothed density of all agents at `x`: [d, K, N] → [1, K, N]."""

    def population_densities(
        self, x: Tensor, bandwidth: float, period: float | None = None
    ) -> Tensor:
        """That of each population: [d, K, N] → [populations, K, N]."""

    def marginal(self, *components: int) -> Law:
        """The law of some components alone."""


class Penalty(Protocol):
    """A period's ĝ, as a function of tensors."""

    def payoff(self, x: Tensor) -> Tensor:
        """ĝ(x), in the shape of `x`."""

    def slope(self, x: Tensor) -> Tensor:
        """ĝ′(x), in the shape of `x`."""

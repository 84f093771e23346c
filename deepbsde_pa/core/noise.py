"""Random inputs of a batch of paths.

They are drawn in NumPy and passed in, because XLA ignores the seeds of TensorFlow's own random
operations, and because comparing contracts needs the same draw twice.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum
from typing import Literal, NamedTuple

import numpy as np

from deepbsde_pa.core.principal import GROUPS
from deepbsde_pa.core.problem import FBSDE, dims_of
from deepbsde_pa.core.time_grid import TimeGrid

Sampling = Literal["plain", "antithetic", "sobol"]

_SOBOL_MODES = 4  # The slowest cosine modes carry 95% of a Brownian path's variance.
_SOBOL_MAX_DIM = 64  # Beyond this a thousand points are spread no better than random ones.
PATHS_PER_PARTICLE = 16


class Stream(IntEnum):
    """Independent uses of one seed. Reported figures never share paths with training."""

    WEIGHTS = 0
    TRAINING = 1
    VALIDATION = 2
    REPORT = 3
    SEARCH = 4
    CHECKS = 5
    SIMULATION = 6


def generator(seed: int, stream: Stream, *keys: int) -> np.random.Generator:
    """The generator for one use of a seed; `keys` tell apart its rounds or batches."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(stream, *keys)))


class Noise(NamedTuple):
    initial: np.ndarray
    """Standard normals that the problem turns into X₀, [state_dim, K, N]."""
    increments: np.ndarray
    """ΔW, [M, noise_dim, K, N]. Those of a common noise follow as further components."""

    def times(self, factor: float) -> Noise:
        return self if factor == 1 else Noise(*(factor * part for part in self))


@dataclass(frozen=True)
class NoiseSource:
    """Draws batches for one problem on one grid.

    Under a common noise, the N paths are `scenarios` runs of particles, one after another. The
    particles of a scenario share its path of W⁰, and make up its laws.
    """

    problem: FBSDE
    grid: TimeGrid
    dtype: str
    scenarios: int = 1

    def draw(self, rng: np.random.Generator, paths: int, sampling: Sampling) -> Noise:
        """One batch of `paths` paths for each population.

        `"antithetic"` pairs each path with its mirror image. That cancels every term of an
        estimate that is linear in the noise, such as ∫σ dW in X_T, as a control variate would.
        `"sobol"` also spreads X₀ and the slow modes of W evenly, by scrambled Sobol points.
        """
        problem, size = self.problem, self.particles(paths)
        agents = len(problem.shares), self.scenarios, size
        if self.scenarios == 1:  # Then each path has a common noise of its own.
            return self._draw(rng, problem.state_dim, dims_of(problem)[2], agents, sampling)
        own = self._draw(rng, problem.state_dim, problem.noise_dim, agents, sampling)
        # From a generator of its own, so that other grids and sizes see much the same scenarios.
        alone = 1, 1, self.scenarios
        common = self._draw(rng.spawn(1)[0], 0, problem.common_noise_dim, alone, sampling, False)
        return self._joined(own, common.increments)

    def for_a_report(self, seed: int, number: int, paths: int, sampling: Sampling) -> Noise:
        """The batch with this number. A batch has few scenarios, so those of each of the `GROUPS`
        follow each other in one Sobol sequence."""
        noise = self.draw(generator(seed, Stream.REPORT, number), paths, sampling)
        if self.scenarios == 1 or sampling != "sobol" or not number:
            return noise
        (run, group), own = divmod(number, GROUPS), self.problem.noise_dim
        rng, alone = generator(seed, Stream.REPORT, group, 1), (1, 1, self.scenarios * (run + 1))
        runs = self._draw(rng, 0, self.problem.common_noise_dim, alone, sampling, False).increments
        last = runs.reshape(*runs.shape[:-1], 2, run + 1, -1)[..., -1, :]  # Of both mirror images.
        common = last.reshape(*runs.shape[:-1], -1)
        return self._joined(noise._replace(increments=noise.increments[:, :own]), common)

    def _joined(self, own: Noise, common: np.ndarray) -> Noise:
        """With increments of W⁰, [M, common_noise_dim, 1, scenarios], for all agents."""
        populations, paths = own.initial.shape[1:]
        shared = np.repeat(
            np.repeat(common, paths // self.scenarios, axis=-1), populations, axis=-2
        )
        return Noise(own.initial, np.concatenate([own.increments, shared], axis=1))

    def particles(self, paths: int) -> int:
        """Of each population, in one scenario."""
        if self.scenarios == 1:
            return paths
        return 2 * max(1, paths // (2 * PATHS_PER_PARTICLE))

    def pairs(self, paths: int, among: int) -> np.ndarray:
        """Where an antithetic batch of `among` paths holds one of `paths`."""
        whole = self.particles(among)
        first = np.arange(min(self.particles(paths), whole) // 2)
        starts = whole * np.arange(self.scenarios)[:, None]
        return np.ravel(starts + np.r_[first, whole // 2 + first])

    def _draw(
        self,
        rng: np.random.Generator,
        state_dim: int,
        noise_dim: int,
        agents: tuple[int, int, int],
        sampling: Sampling,
        shuffled: bool = True,
    ) -> Noise:
        """For [populations, scenarios, particles] agents, with the last two axes joined."""
        (populations, scenarios, particles), dtype = agents, np.dtype(self.dtype)
        size = particles if sampling == "plain" else particles // 2
        shape = populations, scenarios * size
        initial = rng.standard_normal((state_dim, *shape), dtype)
        normals = rng.standard_normal((sum(self.grid.steps), noise_dim, *shape), dtype)
        if sampling == "sobol":  # A run of Sobol points is even too, so a scenario keeps its run.
            self._spread_evenly(rng, initial, normals, 1 if shuffled and scenarios == 1 else size)
        for period in self.grid.periods:
            roots = np.sqrt(self.grid.widths(period)).astype(dtype)
            normals[self.grid.step_slice(period)] *= roots[:, None, None, None]
        if sampling == "plain":
            return Noise(initial, normals)

        def antithetic(half: np.ndarray) -> np.ndarray:
            runs = half.reshape(*half.shape[:-1], scenarios, size)
            return np.concatenate([runs, -runs], -1).reshape(*half.shape[:-1], 2 * shape[1])

        return Noise(antithetic(initial), antithetic(normals))

    def _spread_evenly(
        self, rng: np.random.Generator, initial: np.ndarray, normals: np.ndarray, run: int
    ) -> None:
        """Replaces, in place, the coordinates that matter most by runs of quasi-random points."""
        state_dim, populations, size = initial.shape
        noise_dim = normals.shape[1]
        modes = min(_SOBOL_MODES, *self.grid.steps)
        dim = state_dim + len(self.grid.steps) * modes * noise_dim
        if dim > _SOBOL_MAX_DIM:
            return
        from scipy.special import ndtri
        from scipy.stats import qmc

        power = (size - 1).bit_length()  # The start of a net is less even, but still unbiased.
        nets = [qmc.Sobol(dim, seed=rng).random_base2(power)[:size] for _ in range(populations)]
        # Unless they are shuffled, the populations' points are correlated.
        points = [rng.permutation(net.reshape(-1, run, dim)).reshape(size, dim).T for net in nets]
        even = ndtri(np.stack(points, axis=1) + 2.0**-31).astype(initial.dtype)  # [dim, K, size]
        initial[:] = even[:state_dim]
        targets = even[state_dim:].reshape(modes, len(self.grid.steps), -1)
        for period, steps in enumerate(self.grid.steps):
            shares = self.grid.widths(period) / self.grid.length(period)
            phases = np.pi * np.outer(np.cumsum(shares) - shares / 2, np.arange(modes))
            basis, triangle = np.linalg.qr(np.sqrt(shares)[:, None] * np.cos(phases))
            cosines = (basis * np.sign(np.diag(triangle))).T.astype(even.dtype)
            block = normals[self.grid.step_slice(period)].reshape(steps, -1)  # A view.
            block += cosines.T @ (targets[:, period] - cosines @ block)

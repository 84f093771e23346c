"""What a check may ask of a solver that has been fitted."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, ClassVar, Protocol

from deepbsde_pa.core.contract import Contracts
from deepbsde_pa.core.noise import Noise, NoiseSource
from deepbsde_pa.core.paths import Paths
from deepbsde_pa.core.problem import FBSDE
from deepbsde_pa.core.settings import SolverSettings
from deepbsde_pa.core.time_grid import TimeGrid


class Solution(Protocol):
    """Every `Solver` is one, and explains these members."""

    exact: ClassVar[bool]
    by_value: bool
    problem: FBSDE
    settings: SolverSettings
    seed: int
    grid: TimeGrid
    noise: NoiseSource
    contracts: Contracts

    @property
    def structure(self) -> Any: ...

    def simulate(self, noise: Noise) -> Paths: ...

    def fresh_batches(self) -> Iterator[Paths]: ...

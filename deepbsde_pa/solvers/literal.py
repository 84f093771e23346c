"""The paper's solver as one would first write it down."""

from __future__ import annotations

from collections.abc import Sequence

import keras

from deepbsde_pa.core.contract import Contracts
from deepbsde_pa.core.problem import FBSDE
from deepbsde_pa.core.progress import Progress
from deepbsde_pa.core.result import Convergence
from deepbsde_pa.core.settings import KerasParts, OptimizerSettings, SolverSettings
from deepbsde_pa.solvers.baseline import Baseline
from deepbsde_pa.solvers.deep.shooting import ShootingTrainer


class LiteralSolver(Baseline, ShootingTrainer):
    """`HanE` with a Keras net for each step and population, the full gradient, and no XLA."""

    name = "literal"

    def __init__(
        self, problem: FBSDE, settings: SolverSettings | None = None, seed: int = 0
    ) -> None:
        own = {"architecture": "per_step", "full_gradient": True, "compile": False}
        settings = (settings or SolverSettings()).replace(**own)
        super().__init__(problem, settings, seed, parts=KerasParts(self._net))

    def _net(self, outputs: int) -> keras.Sequential:
        dense, dtype = keras.layers.Dense, self.settings.dtype
        hidden = [dense(n, self.settings.activation, dtype=dtype) for n in self.settings.hidden]
        return keras.Sequential([*hidden, dense(outputs, kernel_initializer="zeros", dtype=dtype)])

    def fit_once(self, contracts: Contracts, progress: Progress) -> Convergence:
        return ShootingTrainer.fit(self, contracts, progress)

    def refit(self, contracts: Contracts, search: OptimizerSettings, key: Sequence[int]) -> None:
        ShootingTrainer.refit(self, contracts, search, key)

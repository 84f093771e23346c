"""What solvers and searches return: an equilibrium that can show, evaluate and save itself."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.paths import Paths
from deepbsde_pa.core.result import Equilibrium, sensitivity_names

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure
    from numpy.typing import ArrayLike


@dataclass(frozen=True, repr=False)
class Result(Equilibrium):
    """An equilibrium, with the search that led to its contract if there was one.

    Every figure comes from paths that neither training nor the search saw.
    """

    @cached_property
    def _trained(self) -> Any:
        """The nets, joined to the problem again. The methods below ask it."""
        from deepbsde_pa.policy.trained import Trained

        return Trained(self)

    def policy(
        self, t: float, x: ArrayLike, *, population: int | str = 0, scenario: int = 0
    ) -> dict[str, np.ndarray]:
        """What an agent does at the time `t` in the states `x`: each control by name, [points].

        This, `adjoint` and `value` need the deep solver's feedback scheme. They warn of points
        that lie far from all paths.

        Args:
            t: From 0 to the horizon. A deadline counts as the start of the next period.
            x: [points, state_dim], or [points] if X has one component.
            population: Its name, or its index from 0.
            scenario: Under a common noise, the one of `paths` whose crowd the agent is in.
        """
        from deepbsde_pa.policy import controls, points

        return controls.policy(points.Points(self._trained, t, x, population, scenario))

    def adjoint(
        self, t: float, x: ArrayLike, *, population: int | str = 0, scenario: int = 0
    ) -> np.ndarray:
        """Y: [points], or [points, adjoint_dim] if it has several components. See `policy`."""
        from deepbsde_pa.policy import controls, points

        return controls.adjoint(points.Points(self._trained, t, x, population, scenario))

    def value(
        self, t: float, x: ArrayLike, *, population: int | str = 0, scenario: int = 0
    ) -> np.ndarray:
        """An agent's expected cost from `t` on, with penalties but without φ₀, [points].

        The agent follows the policy in the equilibrium's mean field. The cost is net of payments,
        and discounted to `t`. Of a risk-averse agent it is the certainty equivalent. See `policy`.
        """
        from deepbsde_pa.policy import points, value

        return value.value(points.Points(self._trained, t, x, population, scenario))

    def simulate(self, paths: int = 1024, seed: int = 0, *, scenario: int | None = None) -> Paths:
        """So many fresh paths of each population, which make up their own mean field.

        Under a common noise they are shared out among as many new scenarios as the result's own
        `paths` have, or given a `scenario`, all have that one's common noise. Either way their
        number is rounded up to a multiple of twice the scenarios.
        """
        return self._trained.simulate(paths, seed, scenario)

    def to_frame(self, table: str = "periods") -> pd.DataFrame:
        """A row for each of the `"periods"`, the `"populations"`, or the rounds of the `"search"`.

        A column `NAME_error` holds the error bar of `NAME`, or NaN if that was not estimated.
        """
        from deepbsde_pa.core.frames import summary_frame

        history = self.search.convergence.history if self.search else None
        return summary_frame(self.summary(), table, history)

    def plot_policy(
        self,
        times: Sequence[float] | None = None,
        *,
        population: int | str | None = None,
        scenario: int = 0,
    ) -> Figure:
        """The controls against X's first component, with the others at their means.

        By default it shows the first four populations.
        """
        from deepbsde_pa.reports.plots.policy import policy_figure

        return policy_figure(self._trained, times, population, scenario)

    def plot(self) -> Figure:
        """The contract, the search and the equilibrium, on one figure."""
        from deepbsde_pa.reports.plots.overview import overview

        return overview(self)

    def save(self, folder: str | Path, *, overwrite: bool = False) -> Path:
        """Writes a run folder. One that holds a run is replaced only if `overwrite` is set."""
        from deepbsde_pa.store.run_folder import save_result

        return save_result(self, Path(folder), overwrite=overwrite)

    def _repr_html_(self) -> str:
        from deepbsde_pa.reports.report import notebook_view

        return notebook_view(self)

    def __repr__(self) -> str:
        from deepbsde_pa.reports.readable import as_text

        return as_text(self.summary())


@dataclass(frozen=True, repr=False)
class BestContract(Result):
    """The best of all contracts, and the agents' equilibrium under it.

    `paths.payment` is the pay along each path. Y is the principal's adjoint.
    """

    def value(self, t: float, x: ArrayLike, **which: Any) -> np.ndarray:
        """Refused, since it depends on the pay so far, and not on X."""
        raise InputError("value: under this contract it depends on an agent's past, and not on X")

    def sensitivity(
        self, t: float, x: ArrayLike, *, population: int | str = 0, scenario: int = 0
    ) -> np.ndarray:
        """The pay for one more unit of X, in the shape of `adjoint`; 0 for what is not observed."""
        found = self.policy(t, x, population=population, scenario=scenario)
        none, names = 0 * next(iter(found.values())), sensitivity_names(self.paths.x.shape[1])
        columns = np.stack([found.get(name, none) for name in names], axis=-1)
        return columns if names[1:] else columns[:, 0]

"""How near a market of N firms comes to the mean-field price."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from deepbsde_pa.rec.finite import price_errors
from deepbsde_pa.reports.tables import markdown
from deepbsde_pa.result import Result
from deepbsde_pa.store.models import load_model
from deepbsde_pa.studies.study import Row, Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FIRMS = (4, 16, 64, 256, 1024)


@dataclass(frozen=True, repr=False)
class FiniteMarkets(Study):
    """For each number of firms, the price's root-mean-square error over time and markets."""

    rows: list[dict[str, float]]

    command, figures, files = "finite", ("finite.png",), ("finite.csv",)

    def tables(self) -> dict[str, list[Row]]:
        return {"finite": self.rows}

    def plot(self) -> Figure:
        from deepbsde_pa.reports.plots.studies import finite_market_errors

        return finite_market_errors(self.rows)

    def __repr__(self) -> str:
        return markdown(self.rows)


def finite_markets(
    result: Result, firms: Sequence[int] = FIRMS, *, markets: int = 128, seed: int = 0
) -> FiniteMarkets:
    """How far the price among N firms is from the mean-field price, relative to the latter.

    Args:
        result: A market's equilibrium, from the deep solver or from its run folder.
        firms: The values of N. Firms are shared among the populations as closely as can be.
        markets: At least so many independent markets are simulated for each N.
        seed: Fixes their noise.
    """
    model = result.model
    if model is None and result.folder and (result.folder / "model.keras").exists():
        model = load_model(result.folder / "model.keras")
    return FiniteMarkets(price_errors(result, model, firms, markets, seed))

"""Beyond the paper: the best penalty, and the price's volatility, as more of the noise is common.

Each firm's variance stays that of the paper's one-knot market. A share of it is moved from the
firm's own luck to the weather, which all firms share.
"""

import deepbsde_pa as dp
from deepbsde_pa.reports.plots.style import INK, panels
from deepbsde_pa.reports.tables import markdown
from paper.output import run_script, save_figure, save_table
from paper.runs import OURS, Runs

COMMON_SHARES = (0.0, 0.5, 0.9)
TITLE = "Beyond the paper: the best single weight under a common noise"


def with_weather(market: dp.Market, share: float) -> dp.Market:
    firms = [
        firm.replace(
            volatility=firm.volatility * (1 - share) ** 0.5,
            common_volatility=firm.volatility * share**0.5,
        )
        for firm in market.populations
    ]
    return market.replace(populations=firms)


def make(runs: Runs) -> None:
    market = runs.market("single-knot", OURS)
    market, rows = market.replace(solver=market.solver.replace(accuracy=0.01)), []
    for share in COMMON_SHARES:
        best = runs.optimize(with_weather(market, share), OURS)
        errors = best.errors or {}
        row = {"common_share": share, "weight": float(best.weights[0]), "price": best.prices[0]}
        row |= {"price_error": errors["prices"][0], "price_std": best.price_stds[0]}
        rows.append(row | {"loss": best.summary()["principal_loss"]})
        assert best.search
        rows[-1] |= {"loss_error": errors["principal_loss"], "search": best.search.method}
    labels = {"weight": "Best weight", "price_std": "Final price's deviation", "loss": "Loss"}
    with panels(1, 3, size=(3.5, 3.1)) as (figure, all_axes):
        for axes, (key, label) in zip(all_axes, labels.items(), strict=True):
            axes.plot(COMMON_SHARES, [row[key] for row in rows], "o-", color=INK)
            axes.set(xlabel="Share of the variance in common", ylabel=label)
        all_axes[0].set(ylim=(0, 1.2 * max(row["weight"] for row in rows)))
        save_figure(runs, figure, "weather_study", TITLE)
    save_table(runs, "weather_study", rows, f"{TITLE}.", number_format=".4f")
    print(markdown(rows, ".4f"))


if __name__ == "__main__":
    run_script(make)

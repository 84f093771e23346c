"""Table 1: the compliance parameters."""

from typing import Any

from paper.output import run_script, save_table
from paper.runs import Runs

SYMBOLS = {"dt": r"$\Delta t$", "T": "$T$", "K": "$K$", "lambda": r"$\lambda$", "R0": "$R_0$"}


def rows(runs: Runs) -> list[dict[str, Any]]:
    market = runs.market()
    period, principal = market.periods[0], market.principal
    assert principal
    row = {
        "dt": period.length / (market.solver.time_steps or period.steps),
        "T": period.length,
        "K": len(market.populations),
        "lambda": principal.trade_off,
        "R0": principal.reservation_cost,
    }
    return [row]


def make(runs: Runs) -> None:
    save_table(runs, "table_1", rows(runs), "Compliance parameters.", symbols=SYMBOLS)


if __name__ == "__main__":
    run_script(make)

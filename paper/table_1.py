"""Table 1: the compliance parameters."""

from paper.output import run_script, save_table
from paper.runs import Runs

SYMBOLS = {"dt": r"$\Delta t$", "T": "$T$", "K": "$K$", "lambda": r"$\lambda$", "R0": "$R_0$"}


def make(runs: Runs) -> None:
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
    save_table(runs, "table_1", [row], "Compliance parameters.", symbols=SYMBOLS)


if __name__ == "__main__":
    run_script(make)

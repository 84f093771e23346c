"""Table 2: the populations' parameters."""

from typing import Any

from paper.output import run_script, save_table
from paper.runs import Runs

SYMBOLS = {
    "share": r"$\pi_k$",
    "baseline_rate": "$h^k$",
    "volatility": r"$\sigma^k$",
    "rental_cost": r"$\zeta^k$",
    "trading_cost": r"$\gamma^k$",
    "initial_mean": "$v^k$",
    "initial_std": r"$\eta^k$",
    "expansion_cost": r"$\beta^k$",
}


def rows(runs: Runs) -> list[dict[str, Any]]:
    return [
        {"population": p.name} | {field: getattr(p, field) for field in SYMBOLS}
        for p in runs.market().populations
    ]


def make(runs: Runs) -> None:
    save_table(runs, "table_2", rows(runs), "Model parameters.", symbols=SYMBOLS)


if __name__ == "__main__":
    run_script(make)

"""Table 4: percentiles of the terminal inventory."""

from typing import Any

import deepbsde_pa as dp
from paper.output import LABELS, all_contracts, run_script, save_table
from paper.runs import Runs


def percentiles(result: dp.Result) -> list[dict[str, Any]]:
    return [
        {"population": p.name} | {f"{level}%": x for level, x in p.terminal_percentiles.items()}
        for p in result.populations
    ]


def rows(runs: Runs) -> list[dict[str, Any]]:
    return [
        {"made_by": LABELS[suffix]} | row
        for suffix, result in all_contracts(runs)
        for row in percentiles(result)
    ]


def make(runs: Runs) -> None:
    for suffix, result in all_contracts(runs):
        caption = f"Percentiles of the terminal inventory. {LABELS[suffix]}."
        save_table(runs, f"table_4{suffix}", percentiles(result), caption, number_format=".3f")


if __name__ == "__main__":
    run_script(make)

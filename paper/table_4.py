"""Table 4: percentiles of the terminal inventory."""

from paper.output import LABELS, both_contracts, run_script, save_table
from paper.runs import Runs


def make(runs: Runs) -> None:
    for suffix, result in both_contracts(runs):
        rows = [
            {"population": p.name}
            | {f"{level}%": value for level, value in p.terminal_percentiles.items()}
            | {"contract": LABELS[suffix]}
            for p in result.populations
        ]
        caption = "Percentiles of the terminal inventory, from the deep solver."
        save_table(runs, f"table_4{suffix}", rows, caption, number_format=".3f")


if __name__ == "__main__":
    run_script(make)

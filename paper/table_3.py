"""Table 3: the knots, the weights that each search finds, and their loss by the grid solver."""

from typing import Any

from paper.output import HAN_E, run_script, save_table
from paper.runs import GRID, OURS, Runs

CAPTION = (
    f"The weights of Algorithm 1 as printed, over {HAN_E}. Beside them are the paper's, those of "
    "our trust-region search, and the grid solver's. The last row is their loss on the grid."
)


def rows(runs: Runs) -> list[dict[str, Any]]:
    results = {
        "algorithm_1_weight": runs.optimized(),
        "published_weight": runs.published(GRID),
        "our_weight": runs.optimized(OURS),
        "grid_weight": runs.optimized(GRID),
    }
    knots = runs.market().periods[0].knots
    columns: dict[str, Any] = {"knot": [*(f"{knot:.2f}" for knot in knots), "loss"]}
    columns |= {name: [*one.weights.tolist(), runs.true_loss(one)] for name, one in results.items()}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def make(runs: Runs) -> None:
    save_table(runs, "table_3", rows(runs), CAPTION, number_format=".4f")


if __name__ == "__main__":
    run_script(make)

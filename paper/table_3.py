"""Table 3: the knots, and the weights that the search finds."""

from paper import published
from paper.output import run_script, save_table
from paper.runs import Runs


def make(runs: Runs) -> None:
    deep, grid = runs.optimized(), runs.optimized("grid")
    columns = {
        "knot": deep.contracts[0].knots,
        "our_weight": deep.weights.tolist(),
        "grid_weight": grid.weights.tolist(),
        "published_weight": published.TEN_WEIGHTS,
    }
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    assert deep.search
    caption = f"Our weights, by the {deep.search.method} search, beside the grid's and the paper's."
    save_table(runs, "table_3", rows, caption, number_format=".4f")


if __name__ == "__main__":
    run_script(make)

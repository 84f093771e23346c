import json
import subprocess
import sys
from pathlib import Path

import deepbsde_pa as dp
from deepbsde_pa.files.market_file import market_text

ROOT = Path(__file__).parent.parent
REFERENCE = json.loads((ROOT / "tests" / "reference.json").read_text())

QUICK = dp.SolverSettings(
    time_steps=12,
    paths=128,
    window=30,
    anneal_steps=200,
    evaluation_paths=512,
    evaluation_batches=8,
    best_response_steps=0,
)


def one_period(**contract):
    """The paper's firms under another contract."""
    return dp.example_market().replace(periods=[{"length": 1.0, **contract}])


def reference_market(name):
    return one_period(knots=REFERENCE[name]["knots"], weights=REFERENCE[name]["weights"])


def with_firms(market, **changes):
    return market.replace(populations=[p.replace(**changes) for p in market.populations])


def true_loss(market, weights):
    return dp.solve(market.with_weights(weights), solver="grid").principal_loss


def worst_percentile(result, reference):
    return max(
        abs(found.terminal_percentiles[level] - value)
        for found, wanted in zip(result.populations, reference["populations"], strict=True)
        for level, value in wanted["terminal_percentiles"].items()
    )


def write_market(path, market):
    path.write_text(market_text(market), encoding="utf-8")
    return path


def python(*arguments, **options):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False, **options)


def cli(*arguments, **options):
    return python("-m", "deepbsde_pa", *arguments, **options)

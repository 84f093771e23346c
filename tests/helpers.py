import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import deepbsde_pa as dp
from deepbsde_pa.store.market_text import market_text

ROOT = Path(__file__).parent.parent
REFERENCE = json.loads((ROOT / "tests" / "reference.json").read_text())
FORMAT_1 = ROOT / "tests" / "release" / "format_1"

QUICK = dp.SolverSettings(
    estimate_errors=False,
    time_steps=12,
    paths=128,
    anneal_steps=200,
    evaluation_paths=512,
    evaluation_batches=8,
    best_response_steps=0,
)
SHOOTING = QUICK.replace(scheme="shooting")
UNREFINED = dp.SolverSettings(refinements=0, best_response_steps=0)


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


def in_units(market, amount, price, time):
    """The same market, with certificates, prices and times all multiplied."""
    periods = [
        p.replace(
            length=p.length * time,
            knots=[knot * amount for knot in p.knots],
            weights=[weight * price for weight in p.weights],
            smoothing=p.smoothing * amount,
        )
        for p in market.periods
    ]
    factors = {
        "baseline_rate": amount / time,
        "volatility": amount / time**0.5,
        "rental_cost": price * time / amount,
        "trading_cost": price * time / amount,
        "expansion_cost": price * time**3 / amount,
        "initial_mean": amount,
        "initial_std": amount,
    }
    firms = [
        p.replace(**{key: getattr(p, key) * factor for key, factor in factors.items()})
        for p in market.populations
    ]
    principal = market.principal.replace(trade_off=market.principal.trade_off / price)
    return market.replace(principal=principal, periods=periods, populations=firms)


def _heed_ctrl_c():
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # A shell's background jobs would ignore it.


def start(*arguments, **options):
    """A Python process in a group of its own, with its output captured."""
    command = [sys.executable, *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(
        command, start_new_session=True, preexec_fn=_heed_ctrl_c, **pipes | options
    )


def wait_until(condition, process, seconds=240):
    deadline = time.monotonic() + seconds
    while not condition():
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.02)


def checkpointed(folder):
    """The JSON values of a folder's checkpoint so far."""
    if not (folder / "checkpoint.npz").exists():
        return {}
    with np.load(folder / "checkpoint.npz") as file:
        return json.loads(file["header"].item())["values"]

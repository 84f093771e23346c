import json
import os
from importlib.metadata import version

import numpy as np
import pytest
import tensorflow as tf
from helpers import QUICK, python, write_market

from deepbsde_pa import cache
from deepbsde_pa.networks.compilation import Compiled
from deepbsde_pa.networks.traces import Recipe

pytestmark = pytest.mark.skipif(
    version("tensorflow").startswith("2.20."), reason="it goes without the cache"
)


@pytest.fixture
def counter(tmp_path, monkeypatch):
    """Makes functions that add `step` to a variable of their own, and lists their traces."""
    view, traced = cache.View(tmp_path), []
    monkeypatch.setattr(cache, "_views", [view])
    view.fill("here")
    cache._number_functions_apart()

    def make(step, start, declared=True):
        total = tf.Variable(start)

        def add(times):
            traced.append(step)
            tf.while_loop(lambda i: i < times, lambda i: [i + 1 + 0 * total.assign_add(step)], [0])
            return {"total": total + 0, "none": []}

        return Compiled(add, True, Recipe.of([step], [total] * declared)), total

    yield make, traced
    view.close()


def test_a_kept_trace_serves_other_variables_but_not_other_facts(counter):
    make, traced = counter
    for step, start in (2, 0), (2, 100), (3, 0):
        function, total = make(step, start)
        found = function(np.array(5, np.int32))
        assert (int(found["total"]), int(total), found["none"]) == (start + 5 * step,) * 2 + ([],)
        assert function.is_compiled
    assert traced == [2, 3]


def test_nothing_is_kept_of_a_function_that_the_recipe_does_not_cover(counter, tmp_path):
    function, _ = counter[0](2, 100, declared=False)
    assert int(function(np.array(5, np.int32))["total"]) == 110
    assert not [*tmp_path.rglob("trace-*")]
    assert Recipe.of([lambda: 1], []) is None


@pytest.mark.slow
def test_a_command_gives_the_same_figures_whatever_the_cache_holds(market, tmp_path):
    market = market.replace(solver=QUICK.replace(estimate_errors=False))
    first, second = market.populations

    def solve(source, folder):
        """The figures, and the traces that are then kept."""
        if not isinstance(source, str):
            source = write_market(tmp_path / "m.toml", source)
        variables = os.environ | {cache.VARIABLE: folder}
        words = "deepbsde_pa", "solve", source, "--out", "run", "--overwrite"
        run = python("-m", *words, cwd=tmp_path, env=variables)
        assert run.returncode == 0, run.stderr
        assert "warning" not in run.stderr
        summary = json.loads((tmp_path / "run" / "summary.json").read_bytes())
        return summary["periods"][0]["price"], sorted(tmp_path.glob(f"{folder}/*/*trace-*"))

    prices, traces = solve(market, "kept")
    assert len(traces) == 2
    traces[0].write_bytes(traces[1].read_bytes())
    again, traces = solve(market, "kept")
    assert again == prices
    assert len(traces) == len({trace.read_bytes() for trace in traces}) == 2
    lighter = market.with_weights(np.array(market.periods[0].weights) / 2)
    assert solve(lighter, "kept") == (solve(lighter, "off")[0], traces)
    dearer = market.replace(populations=[first.replace(rental_cost=2.5), second])
    assert solve(dearer, "kept")[0] == solve(dearer, "off")[0] != prices

    # The same market, with code that its numbers do not show.
    (tmp_path / "patch.py").write_text(
        "import deepbsde_pa as dp\n"
        "market = dp.load_market('m.toml')\n"
        "type(market.game()).initial_state = lambda self, normal: 0 * normal\n"
    )
    assert solve("patch.py:market", "kept")[0] == solve("patch.py:market", "off")[0]

"""The searches of earlier formats, in today's terms."""

import json

import numpy as np
import pytest
from folders import FORMAT_2
from helpers import FORMAT_1, checkpointed

import deepbsde_pa as dp
from deepbsde_pa.api import make_search
from deepbsde_pa.store import migrate
from deepbsde_pa.store.checkpoint import Checkpoint

LATE = FORMAT_2.with_name("format_2_late")
MARKET = (LATE / "one.toml").read_text(encoding="utf-8").partition("[optimizer]")[0]


def optimizer(folder, *lines):
    (folder / "m.toml").write_text("\n".join([MARKET, "[optimizer]", *lines]), encoding="utf-8")
    return dp.load_market(folder / "m.toml").optimizer


@pytest.mark.parametrize(
    ("lines", "today"),
    [
        (["Gradients = false", "rounds = 3"], {"rounds": 3}),
        (["as_printed = true", "memory = 8"], {"as_printed": True}),
        (["as_printed = true", "conditioning = true"], {"method": "trust_region"}),
        (
            ["as_printed = true", "variance_reduction = true", "common_noise = true"],
            {"method": "algorithm1"},
        ),
        (
            ["conditioning = false", "adaptive_radius = false", "least_radius = 0"],
            {"method": "algorithm1"},
        ),
    ],
)
def test_the_switches_of_a_market_file_become_a_method(lines, today, tmp_path):
    assert optimizer(tmp_path, *lines).model_dump(exclude_defaults=True) == today


def test_a_value_that_is_passed_over_earns_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="optimizer.patience is no longer a setting"):
        optimizer(tmp_path, "patience = 5")


@pytest.mark.parametrize("path", sorted(FORMAT_1.parent.glob("format_*/**/*.toml")))
@pytest.mark.filterwarnings("error", "ignore:solver.window")  # Some have their own.
def test_every_stored_market_opens(path):
    assert not dp.load_market(path).optimizer.as_printed


@pytest.mark.parametrize(
    ("folder", "market", "weight"),
    [
        (FORMAT_1 / "interrupted", FORMAT_1 / "interrupted" / "start.toml", 0.1695 * 1.0694),
        (FORMAT_2 / "interrupted", FORMAT_2 / "interrupted" / "start.toml", 0.36 * 0.7),
        (LATE / "unfinished_search", LATE / "one.toml", 0.21 * 1.2578),
    ],
)
def test_an_unfinished_search_keeps_its_choice_and_its_history(folder, market, weight):
    """The weight follows from the history's last weight and its relative step."""
    market = dp.load_market(market)
    store = Checkpoint(folder / "checkpoint.npz", {"optimizer": market.optimizer.model_dump()})
    search, saved = make_search(dp.make_solver(market, "grid"), market.optimizer), store.load()
    search.load(*migrate.search_state(saved, store.version, store.found_job, search.choices))
    assert search.choice == pytest.approx([weight], rel=1e-3)
    assert search.state.history == checkpointed(folder)["history"]
    with pytest.raises(dp.InputError, match=r"optimizer\.rounds changed"):
        Checkpoint(folder / "checkpoint.npz", {"optimizer": {"rounds": 77}}).load()


def test_an_old_surrogate_can_be_saved_in_todays_form(tmp_path):
    stored = json.loads((LATE / "surrogate.json").read_bytes())
    dp.load_model(LATE / "search" / "surrogate.keras").save(tmp_path / "new.keras")
    found = dp.load_model(tmp_path / "new.keras")(np.array(stored["choices"]))
    np.testing.assert_allclose(found, stored["losses"], rtol=1e-9)

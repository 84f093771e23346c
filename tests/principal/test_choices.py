"""Free knots and instruments, as the searches see them."""

import numpy as np
import pytest
from games import game_of
from helpers import REFERENCE, one_period, write_market

import deepbsde_pa as dp
from deepbsde_pa.principal.choices import Choices
from deepbsde_pa.principal.direct import DerivativeFreeSearch, LatticeSearch

FREE = one_period(knots=[{"value": 0.9, "low": 0.6, "high": 1.6}])
TEN_KNOTS = REFERENCE["ten_knots_optimum"]["principal_loss"]


def true_loss(result):
    return dp.make_solver(FREE, "grid").solve(result.contracts).principal_loss


def test_a_vector_stands_for_weights_knots_and_instruments():
    contract = dp.Contract(knots=[1.0, dp.Instrument(value=2, low=1, high=3)], weights=[4, 5])
    instruments = {
        "fixed": {"value": 7, "low": 7, "high": 7},
        "tax": {"value": 0, "low": -1, "high": 1},
    }
    options = {"contract": contract, "principal": dp.Principal(trade_off=1)}
    choices = Choices(game_of(None, instruments=instruments, **options))
    assert choices.names == ["w1", "w2", "knot2", "instrument_tax"]
    np.testing.assert_array_equal(choices.start, [4, 5, 2, 0])
    terms = choices.terms(np.array([1, 2, 2.5, 9]))
    assert (terms[0].weights, terms[0].knots) == ((1, 2), (1, 2.5))
    assert terms.instruments == {"fixed": 7, "tax": 1}


@pytest.mark.parametrize(
    "period",
    [
        {"knots": [{"value": 2, "low": 0, "high": 1}]},
        {"knots": [{"value": 1}]},
        {"knots": [1.0], "knot_ranges": [[2, 3]]},
    ],
)
def test_a_knot_outside_its_range_is_refused(period):
    with pytest.raises(dp.InputError, match=r"periods\[1\]: knot"):
        one_period(**period)


def test_one_free_knot_beats_ten_fixed_ones_on_the_grid(tmp_path):
    market = dp.load_market(write_market(tmp_path / "m.toml", FREE))
    result = dp.optimize(market, solver="grid")
    assert result.converged
    assert result.principal_loss < TEN_KNOTS - 5e-4
    opened = dp.load_result(result.save(tmp_path / "run"))
    assert opened.contracts == result.contracts
    assert opened.problem.contracts[0].knot_ranges == ((0.6, 1.6),)


@pytest.mark.parametrize("kind", [DerivativeFreeSearch, LatticeSearch])
def test_the_classical_searches_move_a_knot_too(kind):
    result = kind(dp.make_solver(FREE, "grid"), None, budget=36).run()
    assert result.principal_loss < -0.808  # At 0.9 the best is −0.7957.


@pytest.mark.slow
def test_the_deep_search_does_as_well_with_one_free_knot(record_property):
    result = dp.optimize(FREE)
    record_property("found", [result.contracts, true_loss(result), result.search.inner_solves])
    assert result.converged
    assert true_loss(result) <= TEN_KNOTS

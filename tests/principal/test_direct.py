import pytest
from helpers import one_period

import deepbsde_pa as dp
from deepbsde_pa.principal.direct import DerivativeFreeSearch, LatticeSearch


@pytest.mark.parametrize("kind", [DerivativeFreeSearch, LatticeSearch])
def test_searches_keep_to_their_budget_and_find_the_optimum(kind):
    result = kind(dp.make_solver(one_period(knots=[0.9]), "grid"), None, budget=40).run()
    assert result.search.inner_solves <= 40
    assert result.weights[0] == pytest.approx(0.1906, abs=0.008)

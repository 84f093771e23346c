import numpy as np
import pytest
from helpers import SHOOTING

import deepbsde_pa as dp
from deepbsde_pa.deep.training import run_through, train


def test_an_undertrained_model_is_flagged(market):
    result = dp.solve(market, settings=SHOOTING.replace(max_steps=3))
    assert result.status == "not_converged"
    assert "max_steps" in result.training.message
    assert result.diagnostics["exploitability_share"] > 0.02
    assert "deviating" in result.warnings[0]


def test_a_rising_loss_is_not_a_plateau():
    losses = iter(1.01 ** np.arange(1000))
    ending = train(lambda rate: next(losses), dp.SolverSettings(), lambda *_: None)
    assert ending.status == "not_converged"


@pytest.mark.slow
def test_a_block_of_steps_is_those_steps_one_by_one(market):
    solver = dp.make_solver(market, settings=SHOOTING.replace(time_steps=4)).trainer
    solver.prepare(solver.contracts)
    fresh, rates, rng = solver.snapshot(), np.linspace(0.01, 0.02, 13), np.random.default_rng(0)
    singly, weights = [solver.step(rng, rate) for rate in rates], solver.model.get_weights()
    solver.restore(fresh)
    assert list(run_through(solver.stepper(np.random.default_rng(0)), rates)) == singly
    for found, wanted in zip(solver.model.get_weights(), weights, strict=True):
        np.testing.assert_array_equal(found, wanted)
    assert solver.train_step.traces == 1

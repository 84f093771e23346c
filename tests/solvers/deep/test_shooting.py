import numpy as np
from helpers import SHOOTING

import deepbsde_pa as dp
from deepbsde_pa.networks import ClearingPrice, DeepBSDE, EmpiricalLaw
from deepbsde_pa.solvers.deep.trainer import COLD


def test_an_undertrained_model_is_flagged(market):
    result = dp.solve(market, settings=SHOOTING.replace(max_steps=3))
    assert result.status == "not_converged"
    assert "max_steps" in result.training.message
    assert result.diagnostics["exploitability_share"] > 0.02
    assert "deviating" in result.warnings[0]


def test_a_rising_loss_is_not_a_plateau(market, monkeypatch):
    trainer, losses = (
        dp.make_solver(market, settings=SHOOTING).trainer,
        iter(1.01 ** np.arange(999)),
    )

    def run(batches, contracts, factors):
        return np.array([next(losses) for _ in factors])

    monkeypatch.setattr(trainer.programs.descent, "run", run)
    list(trainer.train(SHOOTING.anneal_steps, COLD))
    assert "the loss rose" in trainer.failure


def test_the_model_holds_its_layers_and_its_call_is_the_papers_rollout(market):
    trainer = dp.make_solver(market, settings=SHOOTING.replace(time_steps=3)).trainer
    model, game, rng = trainer.model, trainer.problem, np.random.default_rng(0)
    assert [type(layer) for layer in model.layers] == [DeepBSDE, EmpiricalLaw, ClearingPrice]
    trainer.nets.initialize(rng)
    trainer.nets.periods[0].centre.assign(np.full((3, 4, 2, 1), -0.1))  # So Y₀ = −0.1 and Z = 0.
    noise = trainer.noise.draw(rng, 64, "plain")
    mismatch = model(noise)

    # All firms value a certificate alike, so none trades.
    x, capacity, y_capacity = game.v + game.eta * noise.initial[0], 0.0, -0.1
    baseline = np.array([[firms.baseline_rate] for firms in market.populations])
    for dw in noise.increments[:, 0]:
        x = x + (baseline + 0.1 / game.zeta + capacity) / 3 + game.sigma * dw
        capacity, y_capacity = capacity - y_capacity / game.beta / 3, y_capacity + 0.1 / 3
    np.testing.assert_allclose(mismatch[0, 0], -0.1 - game.contracts[0].slope(x), atol=1e-6)
    np.testing.assert_allclose(mismatch[0, 1], y_capacity, atol=1e-6)

import numpy as np
import pytest
from helpers import QUICK

import deepbsde_pa as dp
from deepbsde_pa.catalogue import SystemicRisk, TeamEffort


@pytest.mark.slow
def test_the_best_response_recovers_a_known_gain():
    """With the wrong sign in its driver, Y is off by δ(t), which costs an agent ∫ δ²/2c."""

    class Mistaken(TeamEffort):
        def driver(self, s):
            return self.alpha * s.y

    result = dp.solve(
        Mistaken(weight=1.0), settings=QUICK.replace(best_response_steps=300, time_steps=50)
    )
    left = (np.arange(50) + 0.5) / 50
    known = np.mean((2 * np.sinh(0.25 * left)) ** 2) / 2
    assert "its driver is not" in result.failures[0]
    assert result.diagnostics["exploitability_method"] == "best_response"
    assert result.diagnostics["exploitability"] == pytest.approx(known, rel=0.05)
    assert any("by deviating" in warning for warning in result.warnings)  # However far the knot.


@pytest.mark.slow
def test_the_best_response_tells_a_trained_model_from_an_untrained_one():
    settings = QUICK.replace(best_response_steps=150, time_steps=60)
    good = dp.solve(SystemicRisk(), settings=settings)
    # The default scheme would start at this game's solution.
    bad = dp.solve(SystemicRisk(), solver="shooting", settings=settings.replace(max_steps=2))
    assert good.diagnostics["exploitability_share"] < 0.005
    assert bad.diagnostics["exploitability_share"] > 0.05
    assert bad.warnings

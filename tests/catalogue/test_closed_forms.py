import pytest

from deepbsde_pa.catalogue import LinearQuadratic, Merton, Prize, Team
from deepbsde_pa.catalogue.mean_field import SystemicRisk
from deepbsde_pa.verification.known import knows_its_solution


@pytest.mark.parametrize(
    ("game", "method", "cause"),
    [
        (LinearQuadratic().planner(), "exact_y0", "a planner"),
        (LinearQuadratic(risk_aversion=1), "exact_cost", "risk aversion"),
        (Prize(discount_rate=0.1), "exact_cost", "a discount rate"),
        (SystemicRisk(discount_rate=0.1), "exact", "a discount rate"),
        (Team(discount_rate=0.1), "best_loss", "a discount rate"),
    ],
)
def test_a_closed_form_is_not_offered_where_it_does_not_hold(game, method, cause):
    with pytest.raises(AttributeError, match=f"{method} does not hold with {cause}"):
        getattr(game, method)
    assert not knows_its_solution(game)


def test_a_planner_of_agents_who_do_not_interact_keeps_their_closed_form():
    assert Merton(rate=0, premium=0).planner().exact_cost() == 0.5

"""A game with a payment. Checkpoints know it by its text, so leave that as it is."""

import deepbsde_pa as dp


class Bonus(dp.ControlGame):
    def initial_state(self, normal):
        return 0.0 * normal

    def dynamics(self, s, a):
        return a

    def diffusion(self, s, dw):
        return 0.5 * dw

    def cost(self, s, a):
        return a[0] ** 2 / 2

    def payment(self, s):
        return s.instruments["share"] * s.x[0]

    def principal_terminal_cost(self, s):
        return -s.x[0]

    def exact_y0(self):
        return -0.2


game = Bonus(
    time_steps=4,
    risk_aversion=2,
    principal=dp.Principal(trade_off=1),
    instruments={"share": dp.Instrument(value=0.2, low=0, high=2)},
)
settings = dp.SolverSettings(
    estimate_errors=False,
    hidden=[4],
    paths=32,
    anneal_steps=200,
    evaluation_paths=32,
    evaluation_batches=4,
    best_response_steps=0,
)
optimizer = dp.OptimizerSettings(inner_steps=20, surrogate_hidden=[4])

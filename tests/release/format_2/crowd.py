"""The game of docs/games.md. Checkpoints know it by its text, so leave that as it is."""

import deepbsde_pa as dp


class Crowd(dp.ControlGame):
    def initial_state(self, normal):
        return 1 + 0.2 * normal

    def dynamics(self, s, a):
        return a

    def diffusion(self, s, dw):
        return 0.3 * dw

    def cost(self, s, a):
        return self.principal_cost(s, a) + s.instruments["tax"] * a[0]

    def terminal_cost(self, s):
        return s.x[0] ** 2

    def principal_cost(self, s, a):
        return a[0] ** 2 / 2 + a[0] * s.law_a.mean[0]

    def principal_terminal_cost(self, s):
        return self.terminal_cost(s)

    def exact_y0(self):
        return 1.0


game = Crowd(time_steps=6, instruments={"tax": dp.Instrument(value=0.0, low=-2.0, high=1.0)})
settings = dp.SolverSettings(
    estimate_errors=False,
    hidden=[4],
    paths=64,
    anneal_steps=200,
    evaluation_paths=64,
    evaluation_batches=4,
    best_response_steps=20,
)
optimizer = dp.OptimizerSettings(inner_steps=20, surrogate_hidden=[4])

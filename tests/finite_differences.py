"""A mean field game in one dimension with exits and walls, by finite differences.

It shares nothing with the package. V goes back and the crowd forward, by implicit steps.
"""

from types import SimpleNamespace

import numpy as np
from scipy.linalg import solve_banded


def reference(
    *,
    ends,
    start,
    control,
    volatility,
    cost,
    drift=lambda x, a: a,
    terminal=np.zeros_like,
    horizon=1.0,
    rate=0.0,
    aversion=0.0,
    damping=0.6,
    steps=2000,
    cells=600,
):
    """The mean cost, Y₀, the share that has left, and the others' mean at the horizon.

    `ends` has (level, "exit" or "wall", its cost) for both sides, and `start` is X₀'s range.
    `control(t, V′, V″, crowd)` and `cost(t, x, a, crowd)` see the crowd's `mass` and `flow`, which
    is the integral of the control over those who remain.
    """
    x, dx = np.linspace(ends[0][0], ends[1][0], cells + 1, retstep=True)
    times = horizon * (1 - np.linspace(1, 0, steps + 1) ** 2)
    first = np.clip(np.minimum(x - start[0], start[1] - x) / dx + 0.5, 0, 1)
    first /= first.sum()
    stays = np.r_[ends[0][1] == "wall", np.ones(cells - 1), ends[1][1] == "wall"]
    crowds = np.tile([1.0, 0.0], (steps, 1))

    def slopes(v):
        y, bend = np.gradient(v, dx, edge_order=2), np.pad(np.diff(v, 2), 1, "edge") / dx**2
        for i, sign, (_, kind, price) in zip((0, -1), (-1, 1), ends, strict=True):
            y[i] = sign * price if kind == "wall" else y[i]
        return y, bend

    for _ in range(60):
        v, chain = np.where(stays, terminal(x), np.where(x > x[1], ends[1][2], ends[0][2])), []
        for n in reversed(range(steps)):
            t, dt = (times[n] + times[n + 1]) / 2, times[n + 1] - times[n]
            crowd, (y, bend) = SimpleNamespace(mass=crowds[n, 0], flow=crowds[n, 1]), slopes(v)
            a = control(t, y, bend, crowd)
            variance, push = volatility(a) ** 2 + 0 * x, drift(x, a) * dx
            up, down = (np.maximum(variance, np.abs(push)) + [[1], [-1]] * push) / 2 / dx**2 * stays
            paid = cost(t, x, a, crowd) + aversion * np.exp(-rate * t) * variance * y**2 / 2
            paid[[0, -1]] += 2 * dx * np.array([down[0] * ends[0][2], up[-1] * ends[1][2]])
            up[0], down[-1], down[0], up[-1] = up[0] + down[0], up[-1] + down[-1], 0, 0
            chain.append((dt * up, dt * down, a))
            middle = 1 + dt * (up + down + rate * stays)
            v = solve_banded(
                (1, 1),
                [-dt * np.roll(up, 1), middle, -dt * np.roll(down, -1)],
                v + dt * paid * stays,
            )
        mass, new = first, []
        for up, down, a in reversed(chain):
            new.append([mass.sum(), mass @ a])
            mass = solve_banded((1, 1), [-down, 1 + up + down, -up], mass) * stays
        uses_the_crowd = np.ptp(
            [cost(0.1, 1.0, 1.0, SimpleNamespace(mass=m, flow=m)) for m in (0, 1)]
        )
        if not uses_the_crowd or np.abs(new - crowds).mean() < 1e-5:
            found = first @ v, first @ slopes(v)[0], 1 - mass.sum(), mass @ x / mass.sum()
            flows = np.array(new)[:, 1] ** 2 * np.diff(times) * np.exp(-rate * times[:-1])
            names = "cost", "y0", "exited", "mean"
            return SimpleNamespace(**dict(zip(names, found, strict=True)), flow_squared=flows.sum())
        crowds += damping * (new - crowds)
    raise AssertionError("the reference did not settle")

"""A checkpoint refuses a problem or a solver after any edit that could change the result."""

import sys

import pytest

import deepbsde_pa as dp
from deepbsde_pa.api import checkpoint_of
from deepbsde_pa.inputs.python_file import load_python

FILES = {
    "constants.py": "SPEED = 1.5\n",
    "base.py": """
import deepbsde_pa as dp

class Base(dp.ControlGame):
    def initial_state(self, normal):
        return 1 + 0.2 * normal

    def diffusion(self, s, dw):
        return 0.3 * dw
""",
    "game.py": """
import functools
import numpy as np
import constants
from base import Base
from deepbsde_pa import Solver

TABLE = {(0, 1): np.array([1.0, 2.0]), "kinds": {"one", "two"}}
UNUSED = 7

def scaled(factor):
    return lambda x: factor * x

@functools.cache
def target(shift=0.25):
    return 0.5 + shift

class Game(Base):
    weight = 2.0
    push = staticmethod(scaled(4.0))

    @functools.cached_property
    def price_of_effort(self):
        return 0.6

    def dynamics(self, s, a):
        # Agents steer.
        return constants.SPEED * self.push(a)

    def cost(self, s, a):
        return self.price_of_effort * TABLE[0, 1][1] * a[0] ** 2

    def terminal_cost(self, s):
        return self.weight * (s.x[0] - target()) ** 2

def width():
    return 16

class Mine(Solver):
    name = "mine"

    def fit(self, contracts, progress):
        return width()

game = Game(horizon=1.25)
""",
}


@pytest.fixture
def resume(tmp_path, monkeypatch):
    """Writes the files with one edit, runs them anew, and takes up the one checkpoint."""
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(sys, "path", [*sys.path])

    def run(old="", new=""):
        assert any(old in text for text in FILES.values())
        for name, text in FILES.items():
            (tmp_path / name).write_text(text.replace(old, new))
            sys.modules.pop(name.removesuffix(".py"), None)
        game = load_python(f"{tmp_path / 'game.py'}:game")[0]
        return game, take_up(game)

    def take_up(game):
        solver = sys.modules[type(game).__module__].Mine
        store = checkpoint_of(tmp_path / "checkpoint.npz", "solve", game, solver, 0, {})
        return store.load() or store.save({"work": 1}, {})

    run()
    run.take_up = take_up
    yield run
    for name in "base", "constants":
        sys.modules.pop(name, None)


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("weight = 2.0", "weight = 2.1", "the problem"),
        ("0.3 * dw", "0.4 * dw", "the problem"),
        ("SPEED = 1.5", "SPEED = 1.6", "the problem"),
        ("[1.0, 2.0]", "[1.0, 2.5]", "the problem"),
        ("scaled(4.0)", "scaled(5.0)", "the problem"),
        ("shift=0.25", "shift=0.35", "the problem"),
        ("return 0.6", "return 0.7", "the problem"),
        ("- target()", "+ target()", "the problem"),
        ("horizon=1.25", "horizon=2.0", "problem.horizon"),
        ("return 16", "return 32", "the solver"),
    ],
)
def test_an_edit_is_refused(resume, old, new, named):
    with pytest.raises(dp.InputError, match=f"another run: {named}"):
        resume(old, new)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("# Agents steer.", '"""Now a docstring."""\n\n'),
        ("UNUSED = 7", "UNUSED = 8\n\n\n"),
        ("", ""),
    ],
)
def test_an_edit_that_changes_nothing_is_not(resume, old, new):
    assert resume(old, new)[1][0] == {"work": 1}


def test_a_game_that_has_been_used_is_the_same_game(resume):
    game, _ = resume()
    game.hamiltonian("float32")
    assert "price_of_effort" in vars(game)
    assert resume.take_up(game)[0] == {"work": 1}

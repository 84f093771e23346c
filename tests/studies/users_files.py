"""A user's problem and solver, in files that a test can edit. They solve in no time."""

import sys

from deepbsde_pa.inputs.python_file import load_python

FILES = {
    "layers.py": "def net():\n    return 1.0\n",
    "parent.py": """
import numpy as np
import deepbsde_pa as dp

class Constant(dp.Solver):
    name = "constant"

    def level(self):
        return 1.00

    def fit(self, contracts, progress=None):
        return dp.Convergence("converged", "by formula")

    def simulate(self, noise):
        x = np.zeros((self.grid.steps[0] + 1, *noise.initial.shape))
        return dp.Paths(self.grid, x, x + self.level(), x[:, None], x[:1], x[0, 0], {}, None)
""",
    "scheme.py": """
from layers import net
from parent import Constant

def helper():
    return 1

class Mine(Constant):
    name, factor = "mine", 1.0
    network = staticmethod(net)

    def level(self):
        return super().level() * helper() * self.network() * self.factor

Mine.factor *= 1  # As a script might set it.

class Known:
    def exact_y0(self):
        return 2.0
""",
    "own.py": """
import deepbsde_pa as dp
from scheme import Known, Mine

class Still(Known, dp.FBSDE):
    def initial_state(self, normal):
        return normal

    def drift(self, s):
        return 0.0

    def diffusion(self, s, dw):
        return dw

    def driver(self, s):
        return 0.0

    def terminal(self, s):
        return 2.0

problem = Still(time_steps=2)
""",
}


def load(folder, old="", new=""):
    """The module of `own.py`, as a new process would see it after this edit."""
    assert any(old in text for text in FILES.values())
    for name, text in FILES.items():
        (folder / name).write_text(text.replace(old, new))
        sys.modules.pop(name.removesuffix(".py"), None)
    path, writes = [*sys.path], sys.dont_write_bytecode
    sys.dont_write_bytecode = True
    try:
        load_python(f"{folder / 'own.py'}:problem")
    finally:
        sys.path[:], sys.dont_write_bytecode = path, writes
    return sys.modules["_deepbsde_pa_own"]

"""Classes of a user's script. Old keys know them by their text, so leave that as it is."""

import numpy as np

from deepbsde_pa.catalogue import Linear
from deepbsde_pa.solvers.lsmc import LSMCSolver

RATE = 2.0


def helper():
    return 1.0


class Alone(LSMCSolver):
    name = "alone"

    def scale(self):
        return np.sqrt(2)


class Shifted(Linear):
    def exact_y0(self):
        return 2.3


class WithGlobal(LSMCSolver):
    rate = RATE


class WithHelper(LSMCSolver):
    def scale(self):
        return helper()


class WithBase(Alone):
    pass


class Altered(LSMCSolver):
    rate = 1.0


Altered.rate = 3.0

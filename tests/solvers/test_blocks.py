from functools import partial
from itertools import count
from time import sleep

import numpy as np
import pytest

from deepbsde_pa.core.noise import Noise
from deepbsde_pa.solvers.blocks import in_pairs, prefetched


@pytest.mark.parametrize("numbers", [1, 2**20, 2**22], ids=["blocks of 20", "of 2", "of 1"])
@pytest.mark.parametrize("total", [1, 2, 20, 21, 47])
def test_batches_are_drawn_in_order_and_none_in_vain(numbers, total):
    turns, increments = count(), np.broadcast_to(0.0, numbers)
    drawn = prefetched(lambda: Noise(next(turns), increments), total)
    assert [batch.initial for batch in drawn] == [*range(total)]
    assert next(turns) == total


def test_jobs_that_end_out_of_order_are_reported_in_order():
    def job(number):
        sleep(0.01 * (number % 2 == 0))
        return number

    assert [*in_pairs(partial(job, number) for number in range(7))] == [*range(7)]

import time
from functools import partial

from deepbsde_pa.workers import helping


def test_helpers_count_as_at_work_until_one_fails():
    waiting, failing = partial(time.sleep, 600), partial(int, "no number")
    with helping([waiting]) as at_work:
        assert at_work()
    with helping([waiting, failing]) as at_work:
        deadline = time.monotonic() + 240
        while at_work():
            assert time.monotonic() < deadline
            time.sleep(0.05)

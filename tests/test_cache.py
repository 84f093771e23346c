import os
from importlib.metadata import version
from pathlib import Path

import pytest
from helpers import python

from deepbsde_pa import cache

PROGRAM = """
import sys, deepbsde_pa as dp
dp.configure_tensorflow()
dp.runtime.load_keras()
import tensorflow as tf
for factor in map(float, sys.argv[1:]):
    print(float(tf.function(lambda x: factor * x, jit_compile=True)(tf.constant(1.0))))
"""


@pytest.mark.slow
@pytest.mark.skipif(version("tensorflow").startswith("2.20."), reason="it goes without the cache")
def test_compiled_code_is_reused_but_never_for_other_constants_or_when_damaged(tmp_path):
    def run(*factors):
        variables = os.environ | {cache.VARIABLE: str(tmp_path / "a folder")}
        assert python("-c", PROGRAM, *factors, env=variables).stdout.split() == [*factors]
        return {path: path.stat().st_ino for path in tmp_path.glob("*/compiled/*")}

    (first,) = (before := run("2.0"))
    (second,) = (after := run("2.0", "3.0")).keys() - {first}
    assert after[first] == before[first]
    second.write_bytes(first.read_bytes())
    first.write_bytes(b"damaged")
    assert len(run("2.0", "3.0")) == 2


def test_processes_share_a_bounded_cache_by_environment(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 25)
    views = [cache.View(tmp_path) for _ in range(4)]
    for number, view in enumerate(views[:3]):
        view.fill("here")
        (view.private / f"{number}.pb").write_bytes(b"0123456789")
        os.utime(view.private / f"{number}.pb", (number, number))
    for view in views[:3]:
        view.close()
    views[3].fill("here")
    assert {path.name for path in views[3].private.glob("*.pb")} == {"1.pb", "2.pb"}
    (other := cache.View(tmp_path)).fill("elsewhere")
    assert not [*other.private.glob("*.pb")]


def test_flags_change_the_environment_and_the_cache_can_be_turned_off(monkeypatch):
    before = cache.environment()
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
    assert cache.environment() != before
    monkeypatch.setenv(cache.VARIABLE, "off")
    assert cache.root() is None


def test_no_trace_is_named_after_source_that_changed_while_it_loaded(monkeypatch):
    import keras  # noqa: F401

    monkeypatch.setattr(cache, "_STARTED", float("inf"))
    assert cache._source.__wrapped__()
    monkeypatch.setattr(cache, "_STARTED", Path(cache.__file__).stat().st_mtime - 1)
    assert not cache._source.__wrapped__()

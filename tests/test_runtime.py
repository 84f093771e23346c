import os

import pytest
from helpers import QUICK, python, write_market

import deepbsde_pa as dp

SOLVE = "import deepbsde_pa as dp; print(dp.solve(dp.load_market('m.toml')).prices[0])"


@pytest.fixture
def folder(market, tmp_path):
    write_market(tmp_path / "m.toml", market.replace(solver=QUICK))
    return tmp_path


def test_another_keras_backend_is_explained_or_overridden(folder, monkeypatch):
    monkeypatch.setenv("KERAS_BACKEND", "jax")
    refusal = python("-c", SOLVE, cwd=folder).stderr.splitlines()[-1]
    assert "InputError: Keras is set to use jax" in refusal
    dp.configure_tensorflow()
    assert os.environ["KERAS_BACKEND"] == "tensorflow"


@pytest.mark.slow
def test_tensorflows_numpy_behaviour_changes_nothing(folder):
    switch = "import tensorflow as tf; tf.experimental.numpy.experimental_enable_numpy_behavior()"
    market = dp.load_market(folder / "m.toml")
    refined = market.solver.replace(estimate_errors=True, time_steps=None, refinements=0)
    write_market(folder / "m.toml", market.replace(solver=refined))
    run = python("-c", f"{switch}; {SOLVE}", cwd=folder)
    assert run.returncode == 0, run.stderr
    assert float(run.stdout) == pytest.approx(0.148, rel=0.01)

import os
import re

import pytest
from helpers import QUICK, ROOT, python, write_market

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


def test_tensor_float_32_is_off_once_tensorflow_is_loaded():
    program = (
        "import sys, deepbsde_pa as dp; dp.configure_tensorflow();"
        "print('tensorflow' in sys.modules); dp.make_solver(dp.example_market());"
        "print(sys.modules['tensorflow'].config.experimental.tensor_float_32_execution_enabled())"
    )
    assert python("-c", program).stdout.split() == ["False", "False"]


def test_no_keras_is_allowed_whose_safe_mode_can_be_evaded():
    (floor,) = re.findall(r'"keras>=3\.(\d+)', (ROOT / "setup.py").read_text(encoding="utf-8"))
    assert int(floor) >= 14


@pytest.mark.slow
def test_tensorflows_numpy_behaviour_changes_nothing(folder):
    switch = "import tensorflow as tf; tf.experimental.numpy.experimental_enable_numpy_behavior()"
    market = dp.load_market(folder / "m.toml")
    refined = market.solver.replace(estimate_errors=True, time_steps=None, refinements=0)
    write_market(folder / "m.toml", market.replace(solver=refined))
    run = python("-c", f"{switch}; {SOLVE}", cwd=folder)
    assert run.returncode == 0, run.stderr
    assert float(run.stdout) == pytest.approx(0.148, rel=0.01)

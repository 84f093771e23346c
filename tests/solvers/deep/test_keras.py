"""A user's own Keras nets, optimisers and callbacks, in `HanE` and in `solve`."""

import keras
import numpy as np
import pandas as pd
import pytest
from helpers import QUICK, SHOOTING

import deepbsde_pa as dp
from deepbsde_pa.catalogue import Basket, Crowd, Linear
from deepbsde_pa.core.result import Cause

EXACT = 2.30606  # Linear's Y₀.


def net(outputs):
    return keras.Sequential([keras.layers.Dense(32, "relu"), keras.layers.Dense(outputs)])


def normalised(outputs):
    layers = keras.layers
    hidden = layers.Dense(8, kernel_regularizer="l2"), layers.BatchNormalization(momentum=0.5)
    return keras.Sequential([*hidden, layers.Dropout(0.01), layers.Dense(outputs)])


def test_han_e_is_compiled_fitted_saved_and_judged(market, tmp_path):
    made = []
    model = dp.HanE(
        market, steps=4, z_net=lambda n: made.append(net(n)) or made[-1], settings=QUICK
    )
    first = [own.get_weights()[0] for own in made]
    assert not model.result().converged
    model.compile(
        optimizer=keras.optimizers.Adam(keras.optimizers.schedules.CosineDecay(0.02, 200))
    )
    log = keras.callbacks.CSVLogger(tmp_path / "log.csv")
    model.fit(model.batches(128), epochs=4, steps_per_epoch=50, callbacks=[log], verbose=0)
    result = model.result()
    assert len(made) == 4 * 2
    assert not any(np.allclose(a, own.get_weights()[0]) for a, own in zip(first, made, strict=True))
    assert result.converged
    assert result.prices[0] == pytest.approx(result.diagnostics["grid_price"], rel=0.04)  # Euler's.
    losses = pd.read_csv(tmp_path / "log.csv").loss.tolist()
    assert result.training.history == {"step": [50, 100, 150, 200], "loss": pytest.approx(losses)}

    model.save(file := tmp_path / "han.keras")
    for path in file, result.save(tmp_path / "run") / "model.keras":
        y0, z = dp.load_model(path)((result.paths.x, result.paths.y))
        np.testing.assert_allclose(y0[0], result.paths.y[0], atol=1e-5)
        np.testing.assert_allclose(z, result.paths.z[:-1], atol=1e-5)
    model.nets.initialize(np.random.default_rng(0))
    model.load_weights(file)
    assert model.result().prices == result.prices
    lines = []
    model.summary(print_fn=lambda text, **_: lines.append(text))
    assert all(name in "".join(lines) for name in ("EmpiricalLaw", "ClearingPrice"))


@pytest.mark.slow
def test_nets_with_a_state_and_a_penalty_train_as_in_keras():
    model = dp.HanE(Linear(), steps=3, y0_net=net, z_net=normalised, settings=QUICK)
    model.compile(optimizer="adam")
    stop = keras.callbacks.EarlyStopping("val_loss", min_delta=1e9, patience=1)
    validation = {"validation_data": model.batches(64, seed=1), "validation_steps": 2}
    log = model.fit(
        model.batches(64), epochs=9, steps_per_epoch=5, callbacks=[stop], verbose=0, **validation
    )
    assert len(log.epoch) == 2
    assert log.history["loss"][-1] > sum(model.losses) > 0
    variances = [own.layers[1].moving_variance.numpy() for own in model.nets.periods[0].z_nets.nets]
    assert np.ptp(variances, axis=0).min() > 0  # Each step's net has its own.


@pytest.mark.slow
@pytest.mark.parametrize("own", [None, net])
def test_a_classical_bsde(own):
    model = dp.HanE(Basket(5, draw=1), steps=20, y0_net=own, z_net=own)
    model.compile(
        optimizer=keras.optimizers.Adam(keras.optimizers.schedules.CosineDecay(0.01, 1500))
    )
    model.fit(model.batches(), epochs=3, steps_per_epoch=500, verbose=0)
    assert model.result().y0.item() == pytest.approx(Basket(5, draw=1).exact_y0(), rel=0.01)


@pytest.mark.slow
def test_the_papers_nets_reach_the_grid_solvers_price():
    model = dp.HanE(dp.example_market("single-knot"), steps=52, y0_net=net, z_net=net)
    model.compile(optimizer=keras.optimizers.Adam(1e-2))
    model.fit(model.batches(256, seed=0), epochs=20, steps_per_epoch=50, verbose=0)
    result = model.result()
    assert result.converged
    assert result.prices[0] == pytest.approx(result.diagnostics["grid_price"], rel=0.01)


def test_solve_trains_the_users_net_by_the_users_optimiser(tmp_path):
    seen, adam = [], keras.optimizers.AdamW(0.01, beta_1=0.6)
    watch = keras.callbacks.LambdaCallback(
        on_epoch_end=lambda epoch, logs: seen.append(logs["loss"])
    )
    own = {"network": net, "training_optimizer": adam, "callbacks": [watch]}
    result = dp.solve(Linear(), settings=QUICK, **own)
    assert result.converged
    assert result.y0.item() == pytest.approx(EXACT, rel=0.005)
    assert seen == result.training.history["loss"]
    assert int(adam.iterations) == QUICK.anneal_steps  # Of the last round.
    again = dp.load_result(result.save(tmp_path), Linear())
    np.testing.assert_array_equal(again.adjoint(0.5, [0.5]), result.adjoint(0.5, [0.5]))
    assert dp.load_model(tmp_path / "model.keras").own.nets[0].layers[0].units == 32


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem", [Crowd(), dp.example_market("single-knot")], ids=["game", "market"]
)
def test_keras_defaults_give_a_right_answer(problem):
    result = dp.solve(problem, network=net, training_optimizer=keras.optimizers.AdamW())
    assert result.converged
    found = (
        result.prices[0] / result.diagnostics["grid_price"] if result.prices else result.y0.item()
    )
    assert found == pytest.approx(1, rel=0.005)


@pytest.mark.slow
def test_shooting_in_solve_is_han_e_and_a_callback_can_stop_it():
    class Stop(keras.callbacks.Callback):
        def on_epoch_end(self, epoch, logs):
            self.model.stop_training = epoch == 2

    settings, stop = SHOOTING.replace(time_steps=4), Stop()
    result = dp.solve(Linear(), settings=settings, network=net, callbacks=[stop])
    assert isinstance(stop.model, dp.HanE)
    assert result.causes == (Cause.OUT_OF_TIME,)
    assert result.training.message.startswith("a callback stopped")


@pytest.mark.parametrize(
    ("own", "message"),
    [
        ({"network": net(1)}, "expected a function that makes a new net"),
        ({"network": lambda n: net(n + 1)}, "but was asked for 2 output"),
        ({"network": lambda n: None}, "must return a Keras layer"),
        ({"training_optimizer": "adam"}, "expected a Keras optimizer"),
        ({"network": net, "solver": "lsmc"}, "the lsmc solver takes none"),
    ],
)
def test_bad_parts_are_named(own, message):
    with pytest.raises(dp.InputError, match=message):
        dp.solve(Linear(), settings=QUICK, **own)

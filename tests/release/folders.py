"""Checks on stored folders, for every format."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import FORMAT_1

import deepbsde_pa as dp
from deepbsde_pa.cli import main

FORMAT_2 = FORMAT_1.with_name("format_2")
DROPPED = (
    *("surrogate_learning_rate", "surrogate_penalty", "descent_rate", "memory", "least_radius"),
    *("patience", "variance_reduction", "common_random_numbers", "common_noise", "conditioning"),
    *("adaptive_radius", "gradients", "plateau", "window", "bias_tolerance"),
)
"""The settings that format 3 no longer has."""


def status(*arguments):
    with pytest.raises(SystemExit) as ending:
        main([str(argument) for argument in arguments])
    return ending.value.code


def leaves(value, where=""):
    """Every value in a nest of dictionaries and lists, by its path."""
    if not isinstance(value, dict | list | tuple):
        return {where: value}
    items = value.items() if isinstance(value, dict) else enumerate(value)
    return {k: v for key, item in items for k, v in leaves(item, f"{where}/{key}").items()}


def nested_keys(value):
    """The path of every key, whatever the lengths of the lists on the way."""
    if isinstance(value, list):
        return {key for item in value for key in nested_keys(item)}
    if isinstance(value, dict):
        return {*value, *(f"{key}/{inner}" for key in value for inner in nested_keys(value[key]))}
    return set()


def keys(path):
    if path.suffix == ".json":
        return nested_keys(json.loads(path.read_bytes())) - {
            f"{table}/{k}" for table in ("solver", "optimizer") for k in DROPPED
        }
    found = pd.read_csv(path) if path.suffix == ".csv" else np.load(path)
    return {"falsely_converged" if key == "honest" else key for key in found}


def assert_same_league(stored, found):
    """`falsely_converged` has taken the place of its opposite."""
    assert stored.pop("honest").isin([True, "2 of 2"]).all()
    assert not found["falsely_converged"].any()
    pd.testing.assert_frame_equal(found[stored.columns], stored)


def columns(path):
    return pd.read_csv(path, dtype=object).map(float).to_dict("list")


def assert_has_all_of(stored, folder):
    for path in stored.iterdir():
        if path.suffix in (".json", ".csv") or path.name == "paths.npz":
            assert keys(path) <= keys(folder / path.name), path.name
        elif path.name != "start.toml":
            assert (folder / path.name).stat().st_size


def assert_opens_whole(folder):
    """Its figures, settings, paths and nets. Draws the report, and returns the result."""
    result, stored = dp.load_result(folder), json.loads((folder / "summary.json").read_bytes())
    assert leaves(stored).items() <= leaves(result.summary()).items()
    settings = json.loads((folder / "run.json").read_bytes())["solver"]
    settings = {key: value for key, value in settings.items() if key not in DROPPED}
    assert leaves(settings).items() <= leaves(result.settings.model_dump()).items()
    with np.load(folder / "paths.npz") as arrays:
        for key in arrays:
            batch, field, *name = key.split(".")
            found = getattr(getattr(result, batch), field)
            np.testing.assert_array_equal(found[name[0]] if name else found, arrays[key])
    assert result.training.history == columns(folder / "training.csv")
    paths, steps = result.paths, stored["periods"][0]["steps"]
    y0, z = dp.load_model(folder / "model.keras")((paths.x, paths.y))
    np.testing.assert_allclose(y0[0], paths.y[0], atol=1e-6)
    np.testing.assert_allclose(z[:steps], paths.z[:steps], atol=1e-6)
    assert status("report", folder) == 0
    assert "data:image/png;base64," in (folder / "report.html").read_text(encoding="utf-8")
    return result

"""All that is known of the searches of formats 1 and 2. The rest of the package knows format 3."""

from __future__ import annotations

import json
import warnings
import zipfile
from collections.abc import Mapping
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from deepbsde_pa.core.result import History
from deepbsde_pa.core.settings import OptimizerSettings
from deepbsde_pa.core.validated import plain_key
from deepbsde_pa.principal.choices import Choices
from deepbsde_pa.solvers.base import Saved

_SWITCHES = (
    *("variance_reduction", "common_random_numbers", "common_noise"),
    *("conditioning", "adaptive_radius", "gradients"),
)
_CONSTANTS = {
    "surrogate_learning_rate": (0.003,),
    "surrogate_penalty": (0.03, 0.0),
    "descent_rate": (0.1,),
    "memory": (8,),
    "least_radius": (0.12, 0.0),
    "patience": (2, 1),
}
"""Settings that are gone, with their defaults."""
_OTHER_DEFAULTS = {
    "radius": (0.3, 1.0),
    "descent_steps": (2000,),
    "radius_decay": (0.6,),
    "psi": ("relu",),
}
"""Settings that stay, with the defaults that they no longer have."""


def optimizer_settings(old: Mapping[str, Any]) -> dict[str, Any]:
    """Today's keys for those of any format. The switches become a `method`."""
    gone = {plain_key(k): v for k, v in old.items() if plain_key(k) in (*_SWITCHES, *_CONSTANTS)}
    new = {key: value for key, value in old.items() if plain_key(key) not in gone}
    named = {plain_key(key): key for key in new}
    if not gone or "method" in named:
        return new
    printed = new.get(key := named.get("as_printed", "as_printed"), False)

    def is_on(*names: str) -> bool:
        return bool(next((gone[name] for name in names if name in gone), not printed))

    if is_on("conditioning") or is_on("adaptive_radius") or is_on("least_radius"):
        return new | ({key: False, "method": "trust_region"} if printed else {})
    quiet = is_on("variance_reduction") and is_on("common_random_numbers", "common_noise")
    return new | ({key: False, "method": "algorithm1"} if quiet else {key: True})


def optimizer_table(old: Mapping[str, Any]) -> dict[str, Any]:
    """That of a market file, with a warning for each value that is now passed over."""
    for key, value in old.items():
        if value not in _CONSTANTS.get(plain_key(key), (value,)):
            message = f"optimizer.{key} is no longer a setting, and has no effect; delete it"
            warnings.warn(message, stacklevel=2)
    return optimizer_settings(old)


def job(old: dict[str, Any], version: int) -> dict[str, Any]:
    """A checkpoint's job, without the settings that cannot be compared with today's."""
    if version >= 3 or not old.get("optimizer"):
        return old
    given = {key: value for key, value in old["optimizer"].items() if value is not None}
    settings = optimizer_settings(given).items()
    return old | {"optimizer": {k: v for k, v in settings if v not in _OTHER_DEFAULTS.get(k, ())}}


def search_method(stored: Mapping[str, Any], settings: OptimizerSettings, samples: History) -> str:
    """That of a folder whose summary of the search names none."""
    if "SLSQP" in stored["message"]:
        return "slsqp"
    if stored["inner_solves"] == 2 * len(samples.get("loss", ())):  # It stored one of two solves.
        return "first_best_gradient"
    return "algorithm1" if settings.as_printed else settings.method or "trust_region"


def search_state(saved: Saved, version: int, old_job: Any, choices: Choices) -> Saved:
    """An older search keeps its choice and its history. Its nets and samples are made again."""
    if version >= 3:
        return saved
    (values, arrays), settings, count = saved, old_job["optimizer"], choices.weights
    u = arrays["position"][0]  # ψ maps it to the weights, and the other choices are in [0, 1].
    psi: Any = {"relu": np.positive, "exp": np.exp, "softplus": lambda u: np.logaddexp(0, u)}
    change = np.r_[choices.unit * psi[settings["psi"]](u[:count]), choices.spans * u[count:]]
    state = {name: values[name] for name in ("radius", "round", "history")}
    state["settled"] = values["small_steps"] >= settings["patience"]
    state["inner_solves"] = sum(1 + len(losses) for losses in arrays["losses"])
    return state, {"choice": [np.clip(choices.low + change, choices.low, choices.high)]}


def surrogate(path: Path) -> Any:
    """Today's `Surrogate` with the values of an older one's file. None for any other model."""
    import keras

    from deepbsde_pa.networks.surrogate import Surrogate

    with zipfile.ZipFile(path) as archive, archive.open("config.json") as file:
        stored = json.loads(file.read(2**26))
    if stored["class_name"] != "Surrogate" or "name" in stored["config"]:
        return None
    n, hidden = stored["config"]["knots"], stored["config"]["hidden"]

    class Subnets(keras.layers.Layer):
        """Keras finds a layer's weights in the file by the name of its class."""

    # level + unit · (bᵀv + vᵀAv + net_unit · net(v)), with v = whitening · (w − centre).
    old, net = keras.Model(dtype="float64"), Subnets(dtype="float64")
    shapes = [(out, width) for fan_in, out in pairwise((n, *hidden, 1)) for width in (fan_in, 1)]
    stacks = [net.add_weight((1, 1, *shape), "zeros") for shape in shapes]
    shapes = [(n,), (n,), (n, n), (n, n), (), (), ()]
    constants = [old.add_weight(shape, "zeros", trainable=False) for shape in shapes]
    old.net, old.built, net.built = net, True, True
    old.load_weights(path)
    centre, b, whitening, a, level, unit, net_unit = (one.numpy() for one in constants)
    model = Surrogate(n, hidden)
    model.set_frame(centre, whitening)
    model.set_quadratic(unit * b, unit * a)
    model.level.assign(level)
    model.unit.assign(unit * net_unit)
    for layer, kernel, bias in zip(model.net.layers, stacks[::2], stacks[1::2], strict=True):
        layer.set_weights([kernel.numpy()[0, 0].T, bias.numpy()[0, 0, :, 0]])
    return model

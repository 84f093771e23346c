"""All that is known of formats 1 and 2. The rest of the package knows format 3.

Only what Keras must find by a class's name stands apart, in `networks/migrate.py`.
"""

from __future__ import annotations

import ast
import hashlib
import inspect
import json
import re
import sys
import warnings
import zipfile
from collections.abc import Mapping
from dataclasses import is_dataclass
from itertools import pairwise
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from deepbsde_pa.core.problem import FBSDE, preferences_of
from deepbsde_pa.core.result import History, Saved
from deepbsde_pa.core.settings import OptimizerSettings, SolverSettings
from deepbsde_pa.core.validated import Validated, plain_key
from deepbsde_pa.store.fingerprint import is_installed, users_modules
from deepbsde_pa.text import read_text

_SETTINGS = {
    "accuracy": 0.005, "refinements": 6, "estimate_errors": True, "scheme": None,
    "time_steps": None, "architecture": "time_conditioned", "hidden": [16, 16],
    "activation": "tanh", "paths": 256, "learning_rate": 0.01, "max_steps": 8000,
    "tolerance": 1e-6, "plateau": 0.1, "window": 60, "anneal_steps": 550, "bias_tolerance": 0.03,
    "full_gradient": False, "variance_reduction": True, "evaluation_paths": 1024,
    "evaluation_batches": 64, "best_response_steps": 300, "grid_tolerance": 5e-4,
    "dtype": "float32", "compile": True, "scenarios": 64,
}  # fmt: skip
"""The solver's, with their defaults."""
_LEFT_OUT = (
    ("time_limit", None),
    ("times", None),
    ("preferences", {"risk_aversion": 0.0, "discount_rate": 0.0}),
)
_SOLVER_CONSTANTS = {name: (_SETTINGS[name],) for name in ("plateau", "window", "bias_tolerance")}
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


def solver_settings(old: Mapping[str, Any], version: int = 2) -> dict[str, Any]:
    """Today's keys for those of any format. Format 1 always shot, and estimated no error."""
    implied = {"scheme": "shooting", "estimate_errors": False} if version == 1 else {}
    return implied | {k: v for k, v in old.items() if plain_key(k) not in _SOLVER_CONSTANTS}


def settings_table(name: str, old: Mapping[str, Any]) -> dict[str, Any]:
    """`solver` or `optimizer` in a market file. Warns of each value that is passed over."""
    gone: Mapping[str, Any] = _SOLVER_CONSTANTS if name == "solver" else _CONSTANTS
    for key, value in old.items():
        if value not in gone.get(plain_key(key), (value,)):
            message = f"{name}.{key} is no longer a setting, and has no effect; delete it"
            warnings.warn(message, stacklevel=2)
    return solver_settings(old) if name == "solver" else optimizer_settings(old)


def arrays(old: Mapping[str, Any], version: int) -> Mapping[str, Any]:
    """Those of a checkpoint. Older nets have another layout, and are trained again."""
    return {name: own for name, own in old.items() if version >= 3 or name != "solver"}


def league_row(row: Mapping[str, Any]) -> dict[str, Any]:
    """An older one has no Y₀, CPU time or curve, and says the opposite under another name."""
    new = dict(row)
    if "honest" in new:
        new["falsely_converged"] = not new.pop("honest")
    return new


def sweep_row(row: dict[str, Any]) -> dict[str, Any]:
    """An older one said only in words that its time had run out."""
    return row | {"causes": row.get("causes", "out_of_time" * ("time_limit = " in row["reason"]))}


def job(old: dict[str, Any], version: int) -> dict[str, Any]:
    """A checkpoint's job, without the settings that cannot be compared with today's."""
    if version >= 3:
        return old
    if old.get("solver", {}).get("max_steps") == _SETTINGS["max_steps"]:  # It may now be larger.
        old = old | {"solver": {k: v for k, v in old["solver"].items() if k != "max_steps"}}
    if not old.get("optimizer"):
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


def search_state(saved: Saved, version: int, old_job: Any, choices: Any) -> Saved:
    """An older search keeps its choice and its history. Its nets and samples are made again."""
    if version >= 3:
        return saved
    (values, stored), settings, count = saved, old_job["optimizer"], choices.weights
    u = stored["position"][0]  # ψ maps it to the weights, and the other choices are in [0, 1].
    psi: Any = {"relu": np.positive, "exp": np.exp, "softplus": lambda u: np.logaddexp(0, u)}
    change = np.r_[choices.unit * psi[settings["psi"]](u[:count]), choices.spans * u[count:]]
    state = {name: values[name] for name in ("radius", "round", "history")}
    state["settled"] = values["small_steps"] >= settings["patience"]
    state["inner_solves"] = sum(1 + len(losses) for losses in stored["losses"])
    return state, {"choice": [np.clip(choices.low + change, choices.low, choices.high)]}


def model(path: Path) -> Any:
    """Today's model for a file of any format."""
    import keras

    found = _surrogate(path) or keras.saving.load_model(path, compile=False, safe_mode=True)
    return found.migrated() if hasattr(found, "migrated") else found


def _surrogate(path: Path) -> Any:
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


def league_key(
    problem: FBSDE, solver: str | type, settings: SolverSettings, seed: int
) -> str | None:
    """The key under which an older league stored this run; None if that row could be stale.

    It covered the text of the problem's class and of the solver's, the problem's attributes, and
    the whole file of a `FILE.py:NAME`. It missed all other code.
    """
    if solver == "shooting":
        solver, settings = "deep", settings.replace(scheme="shooting")
    kinds = type(problem), solver
    try:
        file = _file_of(type(problem))
        if file:
            covered = _imports_only_libraries(file)
        else:
            covered = _stands_alone(type(problem)) and not users_modules(vars(problem))
        if not (covered and (isinstance(solver, str) or _stands_alone(solver))):
            return None
        code = [kind if isinstance(kind, str) else inspect.getsource(kind) for kind in kinds]
        code = [re.sub(r"^@closed_forms.*\n", "", text) for text in code]  # Marked since then.
        job = [_described(problem, file), code, _SETTINGS | settings.model_dump(exclude_unset=True)]
        plain = json.loads(json.dumps([*job, seed], default=_plain, skipkeys=True))
    except (OSError, TypeError, ValueError, ArithmeticError, LookupError):  # As in a notebook.
        return None
    return _digest(json.dumps(_trimmed(plain), sort_keys=True))


def _file_of(kind: type) -> ast.Module | None:
    """The file that defined it, if a command ran one."""
    is_run = kind.__module__.startswith("_deepbsde_pa_")
    return ast.parse(read_text(Path(inspect.getfile(kind)))) if is_run else None


def _imports_only_libraries(file: ast.Module) -> bool:
    nodes = [*ast.walk(file)]
    modules = [one.name for node in nodes if isinstance(node, ast.Import) for one in node.names]
    modules += [node.module or "" for node in nodes if isinstance(node, ast.ImportFrom)]
    packages = {module.partition(".")[0] for module in modules} - sys.stdlib_module_names
    return all(map(is_installed, packages))


def _stands_alone(kind: type) -> bool:
    """Whether it is ours, or names only libraries and is not altered after its definition."""
    if not (modules := users_modules(kind)):
        return True
    module, name = sys.modules[kind.__module__], kind.__qualname__
    if modules != {module.__name__} or "." in name or f"{name}." in inspect.getsource(module):
        return False
    nodes = ast.walk(ast.parse(inspect.getsource(kind)))
    named = {node.id for node in nodes if isinstance(node, ast.Name)} & vars(module).keys()
    return all(
        inspect.ismodule(one) or (getattr(one, "__name__", "") == key and not users_modules([one]))
        for key, one in vars(module).items()
        if key in named - {name}
    )


def _described(problem: FBSDE, file: ast.Module | None) -> dict[str, Any]:
    own = vars(problem)
    fields = {
        "problem": {"class": type(problem).__name__, **own},
        "planner": problem.cooperative,
        "preferences": preferences_of(problem),
        "instruments": [*problem.instruments.items()],
        "tensors": {name: one.numpy() for name, one in own.items() if hasattr(one, "numpy")},
        "fixed steps": problem.steps_are_fixed(),
    }
    if file:
        fields["the file's code"] = _digest(ast.unparse(file))
    if problem.principal and callable(utility := problem.principal.utility):
        with np.errstate(all="ignore"):
            values = [np.ravel(utility(np.array([10.0**power])))[0] for power in range(-2, 7)]
        fields["utility"] = [f"{value:.6g}" for value in values]
    return fields


def _plain(value: Any) -> Any:
    if isinstance(value, Validated):
        return value.model_dump()
    if is_dataclass(value) or isinstance(value, SimpleNamespace):
        return getattr(value, "__dict__", repr(value))
    name = type(value).__name__
    name = "_Cache" if name == "Cache" else name  # As a `ControlGame`'s was called.
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else name


def _trimmed(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _trimmed(one) for name, one in value.items() if (name, one) not in _LEFT_OUT}
    return [*map(_trimmed, value)] if isinstance(value, list) else value


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]

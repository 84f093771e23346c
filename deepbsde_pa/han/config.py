"""The original project's JSON configuration files, and built-in presets of the same form."""

from __future__ import annotations

import difflib
import json
import warnings
from collections.abc import Mapping
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.limits import refuse_beyond_limit
from deepbsde_pa.core.settings import MAX_TIME_STEPS
from deepbsde_pa.core.validated import Count, Positive, Real, Validated, Whole, plain_key
from deepbsde_pa.han.constants import CONSTANTS, PUBLISHED_Y0
from deepbsde_pa.han.forks import without_extras
from deepbsde_pa.text import blaming, read_text

if TYPE_CHECKING:
    from deepbsde_pa.han.equations import Equation

MAX_DIM = 10_000
_EARLIER_NAMES = {"pricingoption": "PricingDiffRate"}

# dim, total_time, num_time_interval, y_init_range, lr_values, lr_boundaries, num_iterations
_PRESETS: dict[str, tuple[Any, ...]] = {
    "HJBLQ": (100, 1.0, 20, (0, 1), (1e-2,), (), 2000),
    "AllenCahn": (100, 0.3, 20, (0.3, 0.5), (5e-4,), (), 4000),
    "PricingDefaultRisk": (100, 1.0, 40, (40, 50), (8e-3,), (), 6000),
    "PricingDiffRate": (100, 0.5, 20, (15, 18), (5e-3,), (), 4000),
    "BurgersType": (50, 0.2, 30, (2, 4), (1e-2, 1e-3, 1e-4), (15000, 25000), 30000),
    "QuadraticGradient": (100, 1.0, 30, (2, 4), (5e-3,), (), 4000),
    "ReactionDiffusion": (100, 1.0, 30, (0, 1), (1e-2,), (), 24000),
}


def _known_name(name: Any) -> str:
    names = {known.lower(): known for known in CONSTANTS} | _EARLIER_NAMES
    if (key := str(name).strip().lower()) not in names:
        raise InputError(f"eqn_name: {name!r} is not one of {', '.join(CONSTANTS)}")
    return names[key]


class EquationConfig(Validated):
    """`eqn_config`. The equation's constants may stand beside these keys."""

    eqn_name: str
    total_time: Positive
    dim: Annotated[Count, Field(le=MAX_DIM)]
    num_time_interval: Annotated[Count, Field(le=MAX_TIME_STEPS)]
    constants: dict[str, Real] = Field(default_factory=dict)

    @classmethod
    def _tidy(cls, data: Mapping[Any, Any]) -> dict[str, Any]:
        """Gathers the constants that stand among the other keys."""
        rest = {plain_key(key): value for key, value in data.items()}
        if "eqn_name" not in rest or len(rest) < len(data):
            return super()._tidy(data)
        name = rest["eqn_name"] = _known_name(rest["eqn_name"])
        if unknown := [key for key in rest if key not in (*CONSTANTS[name], *cls.model_fields)]:
            close = difflib.get_close_matches(unknown[0], [*CONSTANTS[name], *cls.model_fields], 1)
            hint = (
                f"did you mean {close[0]}?" if close else f"{name} has {', '.join(CONSTANTS[name])}"
            )
            raise ValueError(f"{unknown[0]}: unknown key; {hint}")
        if loose := {key: rest.pop(key) for key in CONSTANTS[name] if key in rest}:
            rest["constants"] = {**dict(rest.get("constants", {})), **loose}
        return rest

    @model_validator(mode="after")
    def _constants_fit(self) -> Self:
        for key, value in self.constants.items():
            if key not in CONSTANTS[self.eqn_name]:
                raise ValueError(f"{key}: is no constant of {self.eqn_name}")
            if key in ("lambda", "sigma", "alpha", "offset") and value <= 0:
                raise ValueError(f"{key}: must be greater than 0 (got {value:g})")
        return self


class NetConfig(Validated):
    """`net_config`. The rate is `lr_values[i]` up to and including step `lr_boundaries[i]`."""

    y_init_range: tuple[Real, Real]
    num_hiddens: tuple[Annotated[Count, Field(le=2 * MAX_DIM)], ...] = Field(max_length=16)
    lr_values: tuple[Positive, ...]
    lr_boundaries: tuple[Whole, ...]
    num_iterations: Whole
    batch_size: Annotated[Count, Field(le=2**20)] = 64
    valid_size: Annotated[Count, Field(le=2**20)] = 256
    logging_frequency: Count = 100
    dtype: Literal["float32", "float64"] = "float64"
    verbose: bool = True

    @model_validator(mode="after")
    def _schedule_fits(self) -> Self:
        if len(self.lr_values) != len(self.lr_boundaries) + 1:
            raise ValueError("lr_values must have one more entry than lr_boundaries")
        if list(self.lr_boundaries) != sorted(self.lr_boundaries):
            raise ValueError("lr_boundaries must increase")
        if self.y_init_range[0] > self.y_init_range[1]:
            raise ValueError("y_init_range must give its lower end first")
        return self


class Config(Validated):
    """An equation and the settings with which the original architecture is trained on it."""

    eqn_config: EquationConfig
    net_config: NetConfig

    @model_validator(mode="after")
    def _fits_in_memory(self) -> Self:
        equation, net = self.eqn_config, self.net_config
        sizes = (equation.dim, *net.num_hiddens, equation.dim)
        numbers = 5 * sum(a * b for a, b in pairwise(sizes))
        numbers += 6 * sum(sizes) * max(net.batch_size, net.valid_size)
        keys = "dim, num_time_interval, num_hiddens, batch_size or valid_size"
        refuse_beyond_limit(8 * equation.num_time_interval * numbers, keys)
        return self

    def changed(self, **changes: Any) -> Self:
        """A copy with other values for any keys of either table, or for constants."""
        changes = {plain_key(key): value for key, value in changes.items()}
        net = {k: v for k, v in changes.items() if k in NetConfig.model_fields}
        equation = self.eqn_config.model_dump() | {k: v for k, v in changes.items() if k not in net}
        return self.replace(eqn_config=equation, net_config=self.net_config.model_dump() | net)

    def published_y0(self) -> float | None:
        """The literature's value, if this is the equation that it is for."""
        own = self.eqn_config
        usual = CONSTANTS[own.eqn_name]
        same = (own.dim, own.total_time) == _PRESETS[own.eqn_name][:2]
        return PUBLISHED_Y0.get(own.eqn_name) if same and usual | own.constants == usual else None

    def equation(self) -> Equation:
        """The equation, as a problem for any solver."""
        from deepbsde_pa.han import equations

        own = self.eqn_config
        kind = getattr(equations, own.eqn_name)
        return kind(own.dim, own.total_time, own.num_time_interval, **own.constants)


def preset(name: str, dim: int | None = None) -> Config:
    """An equation at its published size, or in `dim` dimensions with nets to match."""
    name = _known_name(name)
    usual_dim, horizon, steps, start, rates, boundaries, iterations = _PRESETS[name]
    dim = usual_dim if dim is None else dim
    tables: dict[str, Any] = {
        "eqn_config": {
            "eqn_name": name,
            "dim": dim,
            "total_time": horizon,
            "num_time_interval": steps,
        },
        "net_config": {
            "y_init_range": start,
            "num_hiddens": (dim + 10, dim + 10),
            "lr_values": rates,
            "lr_boundaries": boundaries,
            "num_iterations": iterations,
        },
    }
    return Config(**tables)


def _without_comments(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    keys = [key for key, _ in pairs if not key.startswith("_")]
    if len(set(keys)) < len(keys):
        raise InputError(f"{max(keys, key=keys.count)} is given twice")
    return {key: value for key, value in pairs if not key.startswith("_")}


def load_config(path: str | Path) -> Config:
    """Reads a configuration file. Keys that start with `_` are comments; see also `forks.py`."""
    with blaming(Path(path)):
        try:
            tables = json.loads(read_text(Path(path)), object_pairs_hook=_without_comments)
        except (json.JSONDecodeError, RecursionError) as error:
            raise InputError(f"is not valid JSON: {error}") from None
        if not isinstance(tables, dict):
            raise InputError("must be an object with eqn_config and net_config")
        known = {"eqn_config": EquationConfig.model_fields, "net_config": NetConfig.model_fields}
        tables, ignored = without_extras(tables, known)
        config = Config(**tables)
    if ignored:
        message = f"{path}: ignored, as not the original project's: {', '.join(ignored)}"
        warnings.warn(message, stacklevel=2)
    return config

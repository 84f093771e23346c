"""The base of every record that a user fills in, from a file or from Python."""

from __future__ import annotations

import difflib
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    WrapValidator,
    model_validator,
)

from deepbsde_pa.core.errors import InputError


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool | np.bool_):
        raise ValueError("must be a number, not true or false")
    return value


Real = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(_not_boolean)]
Positive = Annotated[Real, Field(gt=0)]
NonNegative = Annotated[Real, Field(ge=0)]
Whole = Annotated[int, Field(ge=0), BeforeValidator(_not_boolean)]
Count = Annotated[int, Field(ge=1), BeforeValidator(_not_boolean)]

_FEW_KEYS = 6
_ALIKE = 0.75  # Less alike than this, a key is no misspelling of another.
_MESSAGES = {
    "missing": "is required",
    "tuple_type": "must be a list",
    "model_type": "must be a table",
}


def one_of(expected: str) -> WrapValidator:
    """Gives a union one message, where pydantic would give one for each alternative."""

    def check(value: Any, handler: Callable[[Any], Any]) -> Any:
        try:
            return handler(value)
        except ValidationError:
            raise ValueError(f"must be {expected} (got {value!r:.60})") from None

    return WrapValidator(check)


def plain_key(key: Any) -> str:
    return str(key).strip().lower().replace("-", "_").replace(" ", "_")


def _describe(error: Mapping[str, Any]) -> list[str]:
    """Lines like `population[2].volatility: ...`, with lists counted from 1."""
    where = "".join(f"[{p + 1}]" if isinstance(p, int) else f".{p}" for p in error["loc"])
    where = where.lstrip(".")
    if error["type"] == "extra_forbidden":
        known = np.ravel(error["input"]).astype(str).tolist()
        close = difflib.get_close_matches(error["loc"][-1], known, 1, _ALIKE)
        few = f"; the keys are {', '.join(known)}" * (len(known) <= _FEW_KEYS)
        return [f"{where}: unknown key" + (f"; did you mean {close[0]}?" if close else few)]
    if error["type"] == "value_error":
        lines = str(error["ctx"]["error"]).splitlines()
        return [f"{where}: {line}" if where else line for line in lines]
    if error["type"] == "too_long":
        most, count = error["ctx"]["max_length"], len(error["input"])
        return [f"{where}: there may be at most {most}, and there are {count}"]
    message = _MESSAGES.get(error["type"], error["msg"].replace("Input should", "must"))
    if error["type"] != "missing":
        message += f" (got {error['input']!r:.60})"
    return [f"{where}: {message}"]


def _lines(failure: ValidationError) -> list[str]:
    return [line for error in failure.errors() for line in _describe(error)]


if TYPE_CHECKING:
    from pydantic._internal._model_construction import ModelMetaclass
else:
    ModelMetaclass = type(BaseModel)


class _ClearErrors(ModelMetaclass):
    """Turns pydantic's report into one `InputError` that lists every faulty key."""

    def __call__(cls, /, *args: Any, **fields: Any) -> Any:
        try:
            return super().__call__(*args, **fields)
        except ValidationError as failure:
            raise InputError("\n".join(_lines(failure))) from None


class Validated(BaseModel, metaclass=_ClearErrors):
    """An immutable record whose keys may come in any case, and whose unknown keys are errors."""

    model_config = ConfigDict(frozen=True, extra="forbid", validate_by_name=True)

    @model_validator(mode="wrap")
    @classmethod
    def _check_all_at_once(cls, data: Any, build: Callable[[Any], Self]) -> Self:
        """Pydantic would skip the checks between keys as soon as one key is wrong."""
        if not isinstance(data, Mapping):
            return build(data)
        given = cls._tidy(data)
        if not (faults := list(cls._faults_between_keys(given))):
            return build(given)
        try:
            build(given)
        except ValidationError as failure:
            faults += _lines(failure)
        raise ValueError("\n".join(faults))

    @classmethod
    def _faults_between_keys(cls, given: Mapping[str, Any]) -> Iterator[str]:
        """Faults that involve several keys, from values that have not been checked yet."""
        yield from ()

    @classmethod
    def _tidy(cls, data: Mapping[Any, Any]) -> dict[str, Any]:
        known = [field.alias or name for name, field in cls.model_fields.items()]
        tidy: dict[str, Any] = {}
        for key, value in data.items():
            name = plain_key(key)
            if name in tidy:
                raise ValueError(f"{name} is given twice")
            if name not in known and name not in cls.model_fields:
                value = known  # Reaches `_describe`, which suggests the nearest.
            tidy[name] = value.tolist() if isinstance(value, np.ndarray) else value
        return tidy

    @classmethod
    def of(cls, given: Self | Mapping[str, Any] | None) -> Self:
        """A record from a record, from its keys, or from its defaults."""
        if not isinstance(given, cls | Mapping | None):
            raise InputError(f"expected {cls.__name__} or a dictionary, got {type(given).__name__}")
        return given if isinstance(given, cls) else cls(**dict(given or {}))

    def replace(self, **changes: Any) -> Self:
        """A checked copy with some fields changed."""
        given = {name: getattr(self, name) for name in self.model_fields_set}
        return type(self)(**{**given, **changes})

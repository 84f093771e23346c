"""A short name for an object, which changes whenever what the object does may have changed.

It follows all that the object can reach: its attributes, its class and that class's bases, and
each function's code, defaults, closure and globals. Comments, docstrings and the place of a line in
its file do not count. Code of this package or of an installed library counts by its name alone.
"""

from __future__ import annotations

import hashlib
import inspect
import sys
import sysconfig
from collections.abc import Iterator, Mapping, Set
from dis import get_instructions
from functools import cache, cached_property
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

_LIBRARIES = (
    *(Path(sysconfig.get_path(kind)).resolve() for kind in ("stdlib", "purelib", "platlib")),
    Path(__file__).resolve().parent.parent,
)
_PLAIN = type(None), bool, int, float, complex, str, bytes, np.generic


def fingerprint(*objects: Any) -> str:
    digest = hashlib.sha256()
    for token in _Reader(objects).tokens(objects):
        digest.update(token.encode(errors="replace") + b"\0")
    return digest.hexdigest()[:16]


def users_modules(*objects: Any) -> set[str]:
    """The names of the modules whose code counts in the fingerprint of these objects."""
    reader = _Reader(objects)
    list(reader.tokens(objects))
    return reader.modules


class _Reader:
    def __init__(self, objects: tuple[Any, ...]) -> None:
        self.modules: set[str] = set()
        self._subjects = {type(one).__module__ for one in objects} | {
            getattr(one, "__module__", None) for one in objects
        }
        self._open: list[Any] = []
        self._code_read: set[Any] = set()

    def tokens(self, value: Any) -> Iterator[str]:
        if isinstance(value, _PLAIN):
            yield repr(value)
        elif any(value is outer for outer in self._open):
            yield "a circle"
        else:
            self._open.append(value)
            for part in self._parts(value):
                yield from self.tokens(part)
            self._open.pop()
            yield "end"

    def _parts(self, value: Any) -> list[Any]:
        if isinstance(value, list | tuple):
            return [type(value), *value]
        if isinstance(value, Mapping):
            return [*value.items()]
        if isinstance(value, Set):
            return sorted(map(fingerprint, value))
        if isinstance(value, type | FunctionType):
            return [value.__qualname__, *self._definition(value)]
        if isinstance(value, ModuleType):
            return [value.__name__]
        if isinstance(value, property | cached_property):
            return [value.fget if isinstance(value, property) else value.func]
        if inspect.ismethod(value):
            return [value.__func__, value.__self__]
        if wrapped := inspect.getattr_static(value, "__wrapped__", None):  # As by tf.function.
            return [value.__wrapped__ if inspect.isdatadescriptor(wrapped) else wrapped]
        if hasattr(type(value), "__array__") and not np.asarray(value).dtype.hasobject:
            array = np.asarray(value)
            return [array.shape, array.dtype.str, hashlib.sha256(array.tobytes()).hexdigest()]
        if hasattr(type(value), "get_config"):  # Keras numbers the names of its objects.
            inner = getattr(value, "layers", []), getattr(value, "weights", [])
            return [type(value), _unnamed(value.get_config()), *inner]
        return [type(value), _state(value)]

    def _definition(self, code: type | FunctionType) -> list[Any]:
        """What a user's class or function consists of, the first time that it is met."""
        if code in self._code_read:
            return []
        self._code_read.add(code)
        module = code.__module__ if isinstance(code, type) else code.__globals__.get("__name__", "")
        if not (is_users := self._is_users(module)) and isinstance(code, type):
            return []
        self.modules |= {module} if is_users else set()
        if isinstance(code, type):
            members = vars(code).items()
            own = {k: v for k, v in members if callable(v) or not k.startswith(("__", "_abc_"))}
            return [code.__bases__, own]
        closure = [cell.cell_contents for cell in code.__closure__ or () if _is_filled(cell)]
        if not is_users:  # A library's decorator holds the user's function.
            return [one for one in closure if isinstance(one, FunctionType)]
        steps, names = _instructions(code.__code__), _names(code.__code__)
        scope = self._looked_up(code.__globals__, names, set())
        imported = {name: sys.modules[name] for name in names if name in sys.modules}
        scope |= self._looked_up(imported, names, set())
        return [steps, code.__defaults__, code.__kwdefaults__, closure, scope]

    def _looked_up(self, scope: Mapping[str, Any], names: list[str], seen: set[str]) -> Any:
        """Those of these names that a scope has, and that the user's modules among them have."""
        found = {name: scope[name] for name in names if name in scope}
        for name, value in [*found.items()]:
            if isinstance(value, ModuleType):
                follow = value.__name__ not in seen and self._is_users(value.__name__)
                del found[name]
                if follow:
                    self.modules.add(value.__name__)
                    found[name] = self._looked_up(vars(value), names, seen | {value.__name__})
        return found

    def _is_users(self, module: str) -> bool:
        """An installed package is the user's too, if one of the objects comes from it."""
        package = module.partition(".")[0]
        subjects = {name.partition(".")[0] for name in self._subjects if isinstance(name, str)}
        ours = package in (*sys.stdlib_module_names, "deepbsde_pa", "keras", "tensorflow", "numpy")
        return not ours and (package in subjects or not is_installed(package))


@cache
def is_installed(package: str) -> bool:
    file = getattr(sys.modules.get(package), "__file__", None)
    folders = Path(file).resolve().parents if file else ()
    return any(folder in _LIBRARIES or folder.name == "site-packages" for folder in folders)


def _instructions(code: CodeType) -> list[Any]:
    """With constants by value, since a docstring would shift their places."""
    return [
        (step.opname, _instructions(value) if isinstance(value, CodeType) else value)
        for step in get_instructions(code)
        for value in [code.co_consts[step.arg or 0] if step.opname == "KW_NAMES" else step.argval]
        if step.opname != "NOP"
    ]


def _names(code: CodeType) -> list[str]:
    inner = (name for one in code.co_consts if isinstance(one, CodeType) for name in _names(one))
    return sorted({*code.co_names, *inner})


def _is_filled(cell: Any) -> bool:
    return cell != type(cell)()


def _unnamed(config: Any) -> Any:
    if isinstance(config, dict):
        return {k: _unnamed(v) for k, v in config.items() if k not in ("name", "shared_object_id")}
    return [*map(_unnamed, config)] if isinstance(config, list) else config


def _state(value: Any) -> Any:
    """What a copy of it would be made from, less what it has only cached."""
    try:
        recipe = value.__reduce_ex__(4)
    except TypeError:  # Such as a lock or an open file, which hold no numbers.
        return None
    if isinstance(recipe, str):
        return recipe
    parts = [*recipe, None]
    arguments, state, items = parts[1], parts[2], parts[3:]
    if isinstance(state, dict):
        cached = {k for k in state if isinstance(getattr(type(value), k, 0), cached_property)}
        state = {key: one for key, one in state.items() if key not in cached}
    return [arguments, state, *(list(more or ()) for more in items[:2])]

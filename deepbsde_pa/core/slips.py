"""Refuses a problem's class if a solver would ignore, or could not call, a part of it."""

from __future__ import annotations

import difflib
import inspect
import re
from collections.abc import Iterator, Mapping
from types import CodeType
from typing import Any

import numpy as np

from deepbsde_pa.core.errors import InputError

CONTROLLED_NOISE = (
    "reads the controls. A ControlGame may take them as a last argument, as in diffusion(s, dw, a)"
)
BASES = "deepbsde_pa.core.problem", "deepbsde_pa.control.game", "deepbsde_pa.control.reduction"
"""The modules of the classes that a problem inherits from."""
_WITHOUT_A_STATE = "initial_state", "starting_adjoint", "weight_scale"
_MAY_BE_HELPERS = {"exit_cost", "wall_cost"}  # In a game without exits or walls.
_DERIVED = {
    "drift": "dynamics",
    "driver": "cost",
    "running_cost": "cost",
    "terminal": "terminal_cost",
    "principal_running_cost": "principal_cost",
}
"""What a `ControlGame` derives, and from what."""
_ALIKE, _MISSPELT = 0.7, 0.85  # Names, by difflib. A method of the state need only be alike.


def refuse_unknown_arguments(kind: type, unknown: Mapping[str, Any]) -> None:
    for name in unknown:
        known = sorted(_arguments(kind.__mro__))
        close = difflib.get_close_matches(name, known, 1)
        advice = f"did you mean {close[0]}?" if close else f"it takes {', '.join(known)}"
        raise InputError(f"{name}: is not an argument of {kind.__name__}; {advice}")


def refuse_slips(problem: Any) -> None:
    """A member that the class's own code reads is a helper, whatever its name."""
    classes = type(problem).__mro__[:-1]
    bases = [kind for kind in classes if kind.__module__ in BASES]
    methods, arguments = _methods(bases), _arguments(bases)
    own = [kind for kind in classes if kind not in bases]
    read = names_read(problem)
    methods = {name: one for name, one in methods.items() if name not in read & _MAY_BE_HELPERS}
    defined: set[str] = set()
    derived = {name: one for name, one in _DERIVED.items() if "dynamics" in methods}
    for kind in own:
        members = {name: one for name, one in vars(kind).items() if name not in defined}
        defined |= {*members}
        for name, member in members.items():
            fault = None
            if name in derived and name not in read:  # It may extend the one that it inherits.
                fault = f"is derived in a ControlGame; write {derived[name]}, or subclass Game"
            elif name in methods:
                method, may_steer = getattr(problem, name), derived and name.endswith("diffusion")
                steers = bool(may_steer) and callable(method) and takes_the_controls(method)
                fault = _wrong_signature(name, method, methods[name] + ["a"] * steers)
            elif name in arguments:
                fault = _overruled(problem, name, member, arguments[name], name in read)
            elif not (name in read or name[0] == "_" or any(hasattr(b, name) for b in bases)):
                unwritten = [one for one in methods if one not in {*defined, *derived}]
                fault = _misspelt(name, member, unwritten) or _mislaid(name, member, arguments)
            if fault:
                raise InputError(f"{type(problem).__name__}.{name} {fault}")


def names_read(problem: Any) -> set[str]:
    """By the code of the problem's own classes."""
    own = (kind for kind in type(problem).__mro__[:-1] if kind.__module__ not in BASES)
    return {name for kind in own for member in vars(kind).values() for name in _names(member)}


def takes_the_controls(diffusion: Any) -> bool:
    """Whether a method needs an argument besides `s` and `dw`."""
    parameters = inspect.signature(diffusion).parameters.values()
    return sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters) > 2


def refuse_near_misses(kind: type, base: type) -> None:
    """Of a user's scheme: a member that nothing reads, under nearly the name of one of `base`."""
    read = {name for member in vars(kind).values() for name in _names(member)}
    for name in vars(kind).keys() - read - {*dir(base)}:
        if name[0] != "_" and (
            close := difflib.get_close_matches(name, dir(base), 1, _ALIKE + 0.1)
        ):
            raise InputError(f"{kind.__name__}.{name} is never used; did you mean {close[0]}?")


def _arguments(classes: Any) -> dict[str, Any]:
    """Those of the constructors, with their defaults."""
    constructors = (vars(kind)["__init__"] for kind in classes if "__init__" in vars(kind))
    found = (p for one in constructors for p in [*inspect.signature(one).parameters.values()][1:])
    return {p.name: p.default for p in found if p.kind in (p.KEYWORD_ONLY, p.POSITIONAL_OR_KEYWORD)}


def _methods(bases: list[type]) -> dict[str, list[str]]:
    """Those that a problem may write, with their parameters."""
    found = {
        name: [*inspect.signature(member).parameters][1:]
        for kind in bases
        for name, member in vars(kind).items()
        if inspect.isfunction(member)
    }
    return {name: own for name, own in found.items() if "s" in own or name in _WITHOUT_A_STATE}


def _names(member: Any) -> Iterator[str]:
    """The attributes that a method's code reads, or spells out for `getattr`."""
    function = getattr(member, "fget", None) or getattr(member, "func", member)
    code = member if isinstance(member, CodeType) else None
    if code := code or getattr(inspect.unwrap(function), "__code__", None):
        yield from code.co_names
        for constant in code.co_consts:
            yield from [constant] if isinstance(constant, str) else _names(constant)


def _wrong_signature(name: str, method: Any, wanted: list[str]) -> str | None:
    form = f"{name}({', '.join(['self', *wanted])})"
    if not callable(method):
        return f"must be a method, {form}; give anything else another name"
    signature = inspect.signature(method)
    needed = [p.name for p in signature.parameters.values() if p.default is p.empty]
    takes_a_control = "a" not in wanted and {"a", "control", "controls"} & {*needed}
    if takes_a_control and name.endswith("diffusion"):
        return CONTROLLED_NOISE
    if needed != wanted and sorted(needed) == sorted(wanted):
        return f"must be {form}, in that order"
    try:
        signature.bind(*wanted)
    except TypeError:
        unseen = ". The principal does not see the control: put a tax on it into cost"
        return f"must be {form}" + unseen * bool(takes_a_control and name.endswith("payment"))
    return None


def _overruled(problem: Any, name: str, value: Any, default: Any, is_read: bool) -> str | None:
    """Of a class attribute that has the name of an argument."""
    if name in vars(problem):
        used = np.array(vars(problem)[name], object)
        ignored = np.array_equal(used, default) and not np.array_equal(used, value)
    else:
        ignored = not (is_read or name == "common_noise_dim" or hasattr(value, "__get__"))
    return f"has no effect as a class attribute; pass {name}= to the constructor" * ignored


def _mislaid(name: str, value: Any, arguments: Mapping[str, Any]) -> str | None:
    """Of a number that nothing reads, under nearly the name of an argument."""
    begun = [one for one in arguments if one.startswith(f"{name}_")]
    meant = begun + difflib.get_close_matches(name, arguments, 1, _MISSPELT)
    if meant and isinstance(value, int | float):
        return f"is never read; did you mean to pass {meant[0]}= to the constructor?"
    return None


def _misspelt(name: str, member: Any, unwritten: list[str]) -> str | None:
    function = getattr(member, "__func__", member)
    if not inspect.isfunction(function):
        return None
    plain = re.sub("(?<=[a-z])(?=[A-Z])", "_", name).lower()
    of_a_state = bool({"s", "state"} & {*inspect.signature(function).parameters})
    inside = [one for one in unwritten if of_a_state and {*one.split("_")} < {*plain.split("_")}]
    close = difflib.get_close_matches(plain, unwritten, 2, _ALIKE if of_a_state else _MISSPELT)
    if meant := [*dict.fromkeys(close + inside)]:
        return (
            f"is never called; did you mean {' or '.join(meant)}? If it is a helper of your own, "
            "begin its name with an underscore"
        )
    return None

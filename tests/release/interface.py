"""Describes the public interface of whichever deepbsde_pa is imported.

To pin a release, run this with that release on the path, and its checkout as the argument.
"""

import inspect
import json
import pkgutil
import re
import sys
from pathlib import Path

import typer

from deepbsde_pa.cli import app

UNPINNED = {
    *(
        "getting_ready",
        "rough_fit",
        "second_order",
        "shoots",
    ),
    *("particles_coincide", "first_scenario", "deadline_prices", "hamiltonian", "options"),
    *("steps_are_fixed", "without_weights", "has_principal", "has_principal_costs", "cell", "memo"),
}
"""Members through which the package's own parts talk, and which no page or lesson names."""


def parameters(function):
    """As they would be written: `*` before the keyword-only ones, and `=` after optional ones."""
    written = []
    for p in inspect.signature(function).parameters.values():
        if p.kind == p.KEYWORD_ONLY and "*" not in written:
            written.append("*")
        if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL):
            written.append(p.name + ("" if p.default is p.empty else "="))
    return " ".join(written)


def defaults(function):
    """Those that are plain values, as JSON holds them."""
    given = {name: p.default for name, p in inspect.signature(function).parameters.items()}
    plain = bool | int | float | str | tuple | None
    return json.loads(json.dumps({k: v for k, v in given.items() if isinstance(v, plain)}))


def describe(name, signature=parameters):
    """The name and its public members: the `signature` of each function, and None for data."""
    item = pkgutil.resolve_name(name)
    if inspect.ismodule(item):
        own = [
            k for k, v in vars(item).items() if str(getattr(v, "__module__", "")).startswith(name)
        ]
        return {
            k: v
            for key in own
            if key[0] != "_"
            for k, v in describe(f"{name}.{key}", signature).items()
        }
    if not inspect.isclass(item):
        return {name: signature(item)}
    found = {name: None if issubclass(item, Exception) else signature(item)}
    for base in reversed(item.__mro__):
        if base.__module__.startswith("deepbsde_pa"):
            for key in [*vars(base).get("__annotations__", ()), *vars(base)]:
                if key[0] != "_" and not key.startswith("model_"):
                    member = getattr(item, key, None)
                    found[f"{name}.{key}"] = (
                        signature(member) if inspect.isroutine(member) else None
                    )
    return found


def commands():
    """Each command's arguments and flags; `!` marks those that are required."""
    return {
        name: [p.opts[0] + "!" * p.required for p in command.params]
        for name, command in typer.main.get_command(app).commands.items()
    }


def flag_defaults():
    """By command and flag. The number of workers depends on the machine."""
    return {
        f"{name} {p.opts[0]}": p.default
        for name, command in typer.main.get_command(app).commands.items()
        for p in command.params
        if not p.required and p.name != "workers"
    }


def offered(checkout):
    """The names on the API page, and those that the pages and the lessons import from elsewhere."""
    files = [checkout / "README.md", *checkout.glob("docs/*.md"), *checkout.glob("docs/*/*.ipynb")]
    text = "\n".join(file.read_text(encoding="utf-8") for file in sorted(files))
    listed = re.findall(r"^::: (.+)", text, re.MULTILINE)
    imported = [
        f"{module}.{name}"
        for module, names in re.findall(r"from (deepbsde_pa[\w.]*) import ([\w, ]+)", text)
        for name in names.split(", ")
        if module not in listed
    ]
    return list(dict.fromkeys(listed + imported))


def pins(checkout):
    def pinned(name, signature):
        members = describe(name, signature).items()
        return {key: value for key, value in members if key.rpartition(".")[2] not in UNPINNED}

    names = offered(checkout)
    return {
        "api": {name: pinned(name, parameters) for name in names},
        "defaults": {k: v for name in names for k, v in pinned(name, defaults).items() if v},
        "commands": commands(),
        "flag_defaults": flag_defaults(),
    }


if __name__ == "__main__":
    print(json.dumps(pins(Path(sys.argv[1])), indent=1))

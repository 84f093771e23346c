"""Describes the interface that the docs show, of whichever deepbsde_pa is imported.

To pin a release, run this with that release on the path, and its checkout as the argument.
"""

import inspect
import json
import pkgutil
import re
import sys
from pathlib import Path

import pydantic
import typer

from deepbsde_pa.cli.commands import app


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


def members(kind):
    """The names of a class's public methods, fields and attributes, with where each comes from."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("deepbsde_pa")]
    return {
        key: base
        for base in ours
        for key in [*vars(base).get("__annotations__", ()), *vars(base)]
        if not key.startswith(("_", "model_"))
    }


def commands():
    """Each command's arguments and flags; `!` marks those that are required."""
    return {
        name: " ".join(p.opts[0] + "!" * p.required for p in command.params)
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


def code_shown(checkout):
    """All code in the pages and the lessons, and the entries of the API page."""
    pages = [checkout / "README.md", *sorted(checkout.glob("docs/*.md"))]
    text = "\n".join(page.read_text(encoding="utf-8") for page in pages)
    for lesson in sorted(checkout.glob("docs/*/*.ipynb")):
        for cell in json.loads(lesson.read_bytes())["cells"]:
            source = "".join(cell["source"])
            text += f"\n```\n{source}\n```\n" if cell["cell_type"] == "code" else f"\n{source}"
    code = re.findall(r"^```.*?^```|`[^`\n]+`|^::: [\w.]+", text, re.DOTALL | re.MULTILINE)
    return "\n".join(code)


def shown(checkout):
    """By its full name, each function, class and member that the docs' code names.

    The value is what a program may call, or None if it only reads it.
    """
    code = code_shown(checkout)
    words, names = set(re.findall(r"\w+", code)), re.findall(r"^::: (.+)", code, re.MULTILINE)
    for module, imported in re.findall(r"from (deepbsde_pa[\w.]*) import ([\w, ]+)", code):
        names += [f"{module}.{name}" for name in imported.split(", ")]
    items = {name: pkgutil.resolve_name(name) for name in names}
    for name, module in [*items.items()]:
        if inspect.ismodule(module):
            del items[name]
            items |= {f"{name}.{k}": getattr(module, k) for k in module.__all__}
    found = {}
    for name, item in items.items():
        if not inspect.isclass(item):
            found[name] = item
            continue
        is_made = re.search(rf"\b{item.__name__}[()]", code) or issubclass(item, pydantic.BaseModel)
        found[name] = item if is_made and not issubclass(item, Exception) else None
        for key, base in members(item).items():
            if key in words and (base is item or base not in items.values()):
                member = getattr(item, key, None)
                found[f"{name}.{key}"] = member if inspect.isroutine(member) else None
    return found


def pins(checkout):
    found = shown(checkout)
    return {
        "api": {name: item and parameters(item) for name, item in found.items()},
        "defaults": {name: own for name, item in found.items() if item and (own := defaults(item))},
        "commands": commands(),
        "flag_defaults": flag_defaults(),
    }


if __name__ == "__main__":
    print(json.dumps(pins(Path(sys.argv[1])), indent=1))

"""Self-contained HTML pages. All text is escaped, so a name stays a name."""

from __future__ import annotations

import base64
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from jinja2 import Environment, PackageLoader

Picture = tuple[bytes, str]
"""A PNG, and its caption."""


@dataclass(frozen=True)
class Section:
    """A heading, with any of a paragraph, a table, a wide image and smaller pictures."""

    heading: str
    text: str = ""
    header: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    flagged: Collection[int] = ()
    """The indices of rows to highlight."""
    png: bytes = b""
    pictures: Sequence[Picture] = ()
    is_minor: bool = False
    """Whether it belongs under the heading before it."""


def page(title: str, sections: Sequence[Section], notice: str = "", is_good: bool = False) -> str:
    """The `notice` stands first, as a warning unless it `is_good`."""
    environment = Environment(
        loader=PackageLoader("deepbsde_pa"), autoescape=True, trim_blocks=True
    )
    environment.filters["base64"] = lambda data: base64.b64encode(data).decode()
    return environment.get_template("page.html").render(
        title=title, sections=sections, notice=notice, is_good=is_good
    )

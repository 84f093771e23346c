"""Self-contained HTML pages. All text is escaped, so a name stays a name."""

from __future__ import annotations

import base64
import io
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

from jinja2 import Environment, PackageLoader

from deepbsde_pa.core.result import Result
from deepbsde_pa.files.readable import tables


@dataclass(frozen=True)
class Section:
    """A heading, with any of a paragraph, a table and an image."""

    heading: str
    text: str = ""
    header: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    flagged: Collection[int] = ()
    """The indices of rows to highlight."""
    png: bytes = b""


def page(title: str, sections: Sequence[Section], notice: str = "") -> str:
    environment = Environment(
        loader=PackageLoader("deepbsde_pa"), autoescape=True, trim_blocks=True
    )
    environment.filters["base64"] = lambda data: base64.b64encode(data).decode()
    return environment.get_template("page.html").render(
        title=title, sections=sections, notice=notice
    )


def run_report(summary: Mapping[str, Any], overview: bytes) -> str:
    """The page of one run, from its summary and its figure."""
    sections = [
        Section(title, header=rows[0], rows=rows[1:])
        if not rows[0][0]
        else Section(title, rows=rows)
        for title, rows in tables(summary)
    ]
    sections.insert(1, Section("Overview", png=overview))
    unfinished = "This run did not converge: do not rely on its figures."
    return page("deepbsde-pa run", sections, "" if summary["status"] == "converged" else unfinished)


def notebook_view(result: Result) -> str:
    """The summary and the figure, without styles that would leak into the notebook."""
    image = io.BytesIO()
    result.plot().savefig(image, format="png", dpi=70)
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    figure = f'<img alt="Overview" style="max-width:100%" src="{source}">'
    return f"<pre>{escape(repr(result))}</pre>{figure}"

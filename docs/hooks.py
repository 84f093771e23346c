"""MkDocs hooks: notebooks become pages, and formulas become MathML, so the site works offline."""

import html
import json
import re
from itertools import groupby
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

_FOLDED = '<details markdown="1">\n<summary>Solution</summary>\n\n{}\n\n</details>'
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def _output(output: dict[str, Any]) -> str:
    data = {kind: "".join(lines) for kind, lines in output.get("data", {}).items()}
    if "image/png" in data:
        return f'<img alt="Output" src="data:image/png;base64,{data["image/png"].strip()}">'
    if "text/html" in data:
        return f"<div>{data['text/html']}</div>"
    return f"```text\n{data.get('text/plain') or ''.join(output.get('text', ''))}\n```"


def _cell(cell: dict[str, Any]) -> str:
    source = "".join(cell["source"])
    shown = source if cell["cell_type"] == "markdown" else f"```python\n{source}\n```"
    return "\n\n".join([shown, *map(_output, cell.get("outputs", []))])


def _is_solution(cell: dict[str, Any]) -> bool:
    return "solution" in cell["metadata"].get("tags", ())


def _page(notebook: Path) -> str:
    """Solutions are folded away."""
    cells = [c for c in json.loads(notebook.read_bytes())["cells"] if c.get("id") != "install"]
    parts = []
    for is_solution, run in groupby(cells, _is_solution):
        text = "\n\n".join(map(_cell, run))
        parts.append(_FOLDED.format(text) if is_solution else text)
    return "\n\n".join([*parts, f"[Download this notebook]({notebook.name})"])


def on_files(files: Files, config: Any) -> Files:
    for file in [file for file in files if file.src_uri.endswith(".ipynb")]:
        content = _page(Path(config.docs_dir, file.src_uri))
        files.append(File.generated(config, file.src_uri[:-5] + "md", content=content))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """The plain files link to notebooks; on the site those links lead to their pages."""
    return re.sub(r"\((course/[\w-]+)\.ipynb\)", r"(\1.md)", markdown)


def on_page_content(content: str, **_: Any) -> str:
    def mathml(match: re.Match[str]) -> str:
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    return _FORMULA.sub(mathml, content)

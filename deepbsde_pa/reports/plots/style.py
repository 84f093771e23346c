"""The look that all figures share."""

from __future__ import annotations

import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

RED, BLUE, INK = "#c8282d", "#1f5fb4", "#222222"


def _style() -> Any:
    """Ours, but in the user's fonts. Labels hold names and symbols that LaTeX would refuse."""
    return {
        **{key: value for key, value in sns.axes_style("ticks").items() if "font" not in key},
        **sns.plotting_context("paper", font_scale=1.15),
        "font.family": [*dict.fromkeys([*matplotlib.rcParams["font.family"], "DejaVu Sans"])],
        "text.usetex": False,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.formatter.useoffset": False,
        "legend.frameon": False,
    }


class ShownFigure(Figure):
    """A figure that a notebook shows even when pyplot has never been used."""

    def draw(self, renderer: Any) -> None:
        with matplotlib.rc_context(_style()):  # Ticks are made only now.
            super().draw(renderer)

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        with matplotlib.rc_context(_style()):
            super().savefig(*args, **kwargs)

    def _repr_png_(self) -> bytes:
        return png(self, dpi=100)


def png(figure: Figure, dpi: int) -> bytes:
    figure.savefig(image := io.BytesIO(), format="png", dpi=dpi)
    return image.getvalue()


@contextmanager
def panels(
    rows: int, columns: int, size: tuple[float, float] = (4.2, 3.1), **sharing: Any
) -> Iterator[tuple[Figure, list[Axes]]]:
    """A figure and its axes, row by row, each of about `size` inches. Draw inside the block."""
    with matplotlib.rc_context(_style()):
        figure = ShownFigure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
        yield figure, list(figure.subplots(rows, columns, squeeze=False, **sharing).flat)


def population_colours(count: int) -> list[Any]:
    """Red and blue, as in the paper, and then others."""
    return [RED, BLUE, *sns.husl_palette(max(count - 2, 1), h=0.35, l=0.6)][:count]


def literal(text: str) -> str:
    """A user's text as a label, with no `$` to start mathematics."""
    return "".join(filter(str.isprintable, text)).replace("$", r"\$")


def population_legend(axes: Axes, names: Sequence[str], **options: Any) -> None:
    """Names the populations, when there are few enough to tell apart."""
    if 1 < len(names) <= 8:
        lines = [Line2D([], [], color=colour, lw=2) for colour in population_colours(len(names))]
        legend = axes.legend(lines, ["name"] * len(names), **options)
        for text, name in zip(legend.get_texts(), names, strict=True):
            text.set_text(literal(name[:40]))  # Passed as a label, "_name" would be dropped.

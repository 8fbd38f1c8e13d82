"""The table of the numbers at risk, under a time axis."""

import itertools
import textwrap
from typing import Any

import pandas as pd

from coxnn._system.extras import import_extra
from coxnn.plotting._display import DIGIT_WIDTH, make_room, small_font_size

_GID = "at_risk"
# In multiples of the font's size.
_LINE_HEIGHT, _GAP = 1.4, 0.9
# Labels that would take more than this share of the axes' width go above their rows.
_LABEL_SHARE = 0.3


def width_in_digits(ax: Any) -> float:
    """Return about how many of the table's digits fit along these axes, or along new ones."""
    if ax is None:
        inches = 0.8 * import_extra("matplotlib", "plot").rcParams["figure.figsize"][0]
    else:
        inches = ax.bbox.width / ax.figure.dpi
    return float(72 * inches / (DIGIT_WIDTH * small_font_size()))


def cell(count: float, is_small: bool = False) -> str:
    return f"{count:.2g}" if is_small else f"{count:,.0f}"


def wrapped(ax: Any, label: str) -> list[str]:
    return textwrap.wrap(label, max(int(width_in_digits(ax)), 10)) or [label]


def headings(ax: Any, labels: list[str]) -> list[list[str]]:
    """Return the lines above each row: none if all labels fit beside their rows."""
    fit = max(map(len, labels)) <= _LABEL_SHARE * width_in_digits(ax)
    return [[] if fit else wrapped(ax, label) for label in labels]


def draw_at_risk(ax: Any, counts: pd.DataFrame, colours: list[Any], title: str) -> None:
    """Write a row for each of `counts`, whose columns are times, below any that are there.

    The cells are annotations of the axes, placed in points below its label, so that they follow it
    through any resizing and a layout engine leaves room for them.
    """
    size, above = small_font_size(), headings(ax, list(counts.index))
    earlier = [text for text in ax.texts if text.get_gid() == _GID]
    top = min((text.xyann[1] for text in earlier), default=0) - _LINE_HEIGHT * size
    heights = itertools.count(top, -_LINE_HEIGHT * size)
    # Sums of weights may be far below 1.
    is_small = counts.to_numpy().max() < 100 and bool((counts % 1).to_numpy().any())
    cells = [[cell(count, is_small) for count in row] for row in counts.to_numpy()]
    indent = (_GAP + DIGIT_WIDTH * max(len(row[0]) for row in cells) / 2) * size

    def write(text: str, x: float, system: str, offset: tuple[float, float], **style: Any) -> Any:
        place = {"xycoords": (system, ax.xaxis.label), "textcoords": "offset points"}
        font = {"fontsize": size, "va": "baseline", "parse_math": False, "gid": _GID}
        return ax.annotate(text, (x, 0), offset, annotation_clip=False, **place | font | style)

    if title not in (text.get_text() for text in earlier):
        write(title, 0, "axes fraction", (0, next(heights)), fontweight="bold")
    numbers = []
    for label, lines, row, colour in zip(counts.index, above, cells, colours, strict=True):
        for line in lines:
            write(line, 0, "axes fraction", (0, next(heights)), color=colour)
        y = next(heights)
        if not lines:
            write(label, 0, "axes fraction", (-indent, y), ha="right", color=colour)
        for time, text in zip(counts.columns, row, strict=True):
            numbers.append(write(text, time, "data", (0, y), ha="center"))

    def hide_outside(_: Any) -> None:
        low, high = sorted(ax.get_xlim())
        for number in numbers:
            number.set_visible(low <= number.xy[0] <= high)

    ax.callbacks.connect("xlim_changed", hide_outside)
    make_room(ax)

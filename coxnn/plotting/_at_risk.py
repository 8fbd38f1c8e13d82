"""The table of the numbers at risk, under a time axis."""

from typing import Any

import pandas as pd

from coxnn._system.extras import import_extra

_GID = "at_risk"
# In multiples of the font's size.
_LINE_HEIGHT, _DIGIT_WIDTH, _GAP = 1.4, 0.65, 0.9


def draw_at_risk(ax: Any, counts: pd.DataFrame, colours: list[Any], title: str) -> None:
    """Write a row for each of `counts`, whose columns are times, below any that are there.

    The cells are annotations of the axes, placed in points below its label, so that they follow it
    through any resizing and a layout engine leaves room for them.
    """
    fonts = import_extra("matplotlib.font_manager", "plot")
    size = fonts.FontProperties(size="small").get_size_in_points()
    earlier = [text for text in ax.texts if text.get_gid() == _GID]
    top = min((text.xyann[1] for text in earlier), default=0) - _LINE_HEIGHT * size
    cells = [[f"{count:,.0f}" for count in row] for row in counts.to_numpy()]
    indent = (_GAP + _DIGIT_WIDTH * max(len(row[0]) for row in cells) / 2) * size

    def write(text: str, x: float, system: str, offset: tuple[float, float], **style: Any) -> Any:
        place = {"xycoords": (system, ax.xaxis.label), "textcoords": "offset points"}
        font = {"fontsize": size, "va": "baseline", "parse_math": False, "gid": _GID}
        return ax.annotate(text, (x, 0), offset, annotation_clip=False, **place | font | style)

    if title not in (text.get_text() for text in earlier):
        write(title, 0, "axes fraction", (0, top), fontweight="bold")
        top -= _LINE_HEIGHT * size
    numbers = []
    for i, (label, row, colour) in enumerate(zip(counts.index, cells, colours, strict=True)):
        y = top - i * _LINE_HEIGHT * size
        write(label, 0, "axes fraction", (-indent, y), ha="right", color=colour)
        for time, cell in zip(counts.columns, row, strict=True):
            numbers.append(write(cell, time, "data", (0, y), ha="center"))

    def hide_outside(_: Any) -> None:
        low, high = sorted(ax.get_xlim())
        for number in numbers:
            number.set_visible(low <= number.xy[0] <= high)

    ax.callbacks.connect("xlim_changed", hide_outside)
    if ax.figure.get_layout_engine() is None:
        _make_room(ax)


def _make_room(ax: Any) -> None:
    """Shrink the axes until the table lies within the figure."""
    drawn = ax.get_tightbbox().transformed(ax.figure.transSubfigure.inverted())
    box = ax.get_position()
    left = min(max(0.01 - drawn.x0, 0), box.width / 2)
    bottom = min(max(0.01 - drawn.y0, 0), box.height * 2 / 3)
    if left or bottom:
        ax.set_position([box.x0 + left, box.y0 + bottom, box.width - left, box.height - bottom])

"""What all displays share."""

from abc import ABC, abstractmethod
from typing import Any, Self

from coxnn._system.extras import import_extra
from coxnn.plotting._docstrings import display_doc

REFERENCE_STYLE = {"color": "black", "linestyle": "--", "linewidth": 1.5}
PROBABILITY_LIMITS = (-0.02, 1.02)
DIGIT_WIDTH = 0.65  # In multiples of the font's size.


def line_style(keywords: dict[str, Any]) -> dict[str, Any]:
    """Expand aliases such as `c`, so that they override a default instead of conflicting."""
    line = import_extra("matplotlib.lines", "plot").Line2D
    return dict(import_extra("matplotlib.cbook", "plot").normalize_kwargs(keywords, line))


def legend_label(*parts: Any) -> str | None:
    """Join the parts that are not None. Escape "$" and a first "_", which are Matplotlib markup."""
    text = ", ".join(str(part) for part in parts if part is not None).replace("$", r"\$")
    return " " * text.startswith("_") + text or None


def draw_legend(ax: Any, **options: Any) -> None:
    """Draw a legend if there are labels, with those of `legend_label` back in their plain form."""
    if not ax.get_legend_handles_labels()[1]:
        return
    for text in ax.legend(**options).get_texts():
        label = text.get_text()
        if label.count("$") == label.count(r"\$"):
            label = label.removeprefix(" ") if label.startswith(" _") else label
            text.set(text=label.replace(r"\$", "$"), parse_math=False)


def small_font_size() -> float:
    fonts = import_extra("matplotlib.font_manager", "plot")
    return float(fonts.FontProperties(size="small").get_size_in_points())


def make_room(ax: Any) -> None:
    """Shrink the axes until their text and legend lie within the figure."""
    if ax.figure.figure.get_layout_engine() is not None:
        return
    drawn = ax.get_tightbbox().transformed(ax.figure.transSubfigure.inverted())
    box = ax.get_position()
    left = min(max(0.01 - drawn.x0, 0), box.width / 2)
    right = min(max(drawn.x1 - 0.99, 0), box.width * 0.8 - left)
    bottom = min(max(0.01 - drawn.y0, 0), box.height * 2 / 3)
    if left or right or bottom:
        width = box.width - left - right
        ax.set_position([box.x0 + left, box.y0 + bottom, width, box.height - bottom])


class Display(ABC):
    name: str | None = None
    time_unit: str | None = None

    @abstractmethod
    def _draw(self, ax: Any, style: dict[str, Any]) -> None: ...

    def _new_axes(self) -> Any:
        return import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]

    def _labelled(self, part: Any, alone: bool = False) -> dict[str, Any]:
        """Label a line "name, part". If it is the display's only line, the name is enough."""
        return {"label": legend_label(self.name, None if alone and self.name is not None else part)}

    def _in_unit(self, unit: str | None) -> Self:
        """Take the unit that y or the model records, which `time_unit=` may yet replace."""
        self.time_unit = unit
        return self

    @display_doc
    def plot(
        self,
        ax: Any = None,
        *,
        name: str | None = None,
        time_unit: str | None = None,
        **kwargs: Any,
    ) -> Self:
        """Draw the display.

        Parameters
        ----------
        $ax
        $name
        $time_unit
        $style_and_returns
        """
        self.name = self.name if name is None else name
        self.time_unit = self.time_unit if time_unit is None else time_unit
        ax = self._new_axes() if ax is None else ax
        n_lines = len(ax.lines)
        if ax.get_legend() is not None:
            ax.get_legend().remove()
        self._draw(ax, line_style(kwargs))
        if ax.get_legend() is None:
            draw_legend(ax, fontsize="small")
        self.ax_, self.figure_, self.lines_ = ax, ax.figure, list(ax.lines[n_lines:])
        return self

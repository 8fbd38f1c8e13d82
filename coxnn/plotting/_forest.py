"""A forest plot of hazard ratios."""

import textwrap
from typing import Any, Self

import numpy as np
import pandas as pd

from coxnn._inputs.arrays import Array
from coxnn._system.extras import import_extra
from coxnn.plotting._display import (
    DIGIT_WIDTH,
    REFERENCE_STYLE,
    Display,
    draw_legend,
    make_room,
    small_font_size,
)
from coxnn.plotting._docstrings import display_doc
from coxnn.plotting._forest_rows import forest_rows
from coxnn.plotting._regression import Regression, is_informative, p_text

_GID = "forest"
_ROW_INCHES, _MARGIN_INCHES, _AXIS_INCHES = 0.24, 1.0, 3.4
_LABEL_CHARACTERS, _NOTE_CHARACTERS, _MOST_DECIMALS = 60, 70, 8


def _ratio_text(row: pd.Series) -> str:
    """Write a ratio and its interval, with enough decimals to tell the three numbers apart."""
    ratio, lower, upper = row[["hazard_ratio", "lower", "upper"]]
    if row["kind"] == "reference" or np.isnan(ratio):
        return "reference" if row["kind"] == "reference" else "no estimate"
    gaps = [abs(ratio - 1), ratio] if np.isnan(lower) else [ratio - lower, lower]
    gaps = [gap for gap in gaps if gap > 0]
    decimals = np.clip(np.ceil(-np.log10(min(gaps, default=1) / 2)), 2, _MOST_DECIMALS)

    def text(value: float) -> str:
        return f"{value:.{decimals:.0f}f}" if 1e-3 < value < 1e4 else f"{value:.2g}"

    return text(ratio) + (" (shrunk)" if np.isnan(lower) else f" ({text(lower)} to {text(upper)})")


def _limits(table: pd.DataFrame) -> Array:
    """Span 1 and the informative intervals. The others run off the axis."""
    with np.errstate(divide="ignore"):
        logs = np.log(table[["hazard_ratio", "lower", "upper"]].to_numpy(dtype=np.float64))
    logs = logs[is_informative(logs[:, 1], logs[:, 2])]
    logs = np.append(logs[np.abs(logs) < np.log(1e100)], 0)
    margin = 0.06 * np.ptp(logs) or 1
    return np.exp([logs.min() - margin, logs.max() + margin])


def _ticks(low: float, high: float) -> Array:
    """Choose round ratios: 1, 2 and 5 times a power of ten, or even steps on a narrow axis."""
    ticker = import_extra("matplotlib.ticker", "plot")
    if high / low < 6:
        locator = ticker.MaxNLocator(7, steps=[1, 2, 5, 10])
    else:
        locator = ticker.LogLocator(subs=(1, 2, 5) if high / low < 300 else (1,), numticks=7)
    ticks = np.asarray(locator.tick_values(low, high))
    return ticks[(ticks >= low) & (ticks <= high)]


@display_doc
class ForestDisplay(Display):
    """Hazard ratios and their intervals on a log axis, with the numbers beside them.

    Parameters
    ----------
    table : DataFrame
        A row for each term, such as those of :meth:`~coxnn.CoxGAM.summary`: ``hazard_ratio``,
        ``lower``, ``upper`` and ``p_value``. It may also have a ``remark`` for the label, and a
        ``kind``: "estimate", "reference" or "shrunk".
    level : float, default=0.95
        The level of the intervals, for the heading.
    notes : list of str, optional
        Written under the axis.

    $attributes

    See Also
    --------
    EffectDisplay : Effects that bend, or change with time.

    Examples
    --------
    >>> from coxnn import CoxGAM, plotting
    >>> from sksurv.datasets import load_veterans_lung_cancer
    >>> model = CoxGAM(penalty=0, smooth=False, time_varying=False)
    >>> model = model.fit(*load_veterans_lung_cancer())
    >>> display = plotting.ForestDisplay.from_estimator(model, ["Treatment"])
    >>> display.table["hazard_ratio"].round(2).to_dict()
    {'Treatment=standard': 1.0, 'Treatment=test': 1.34}
    """

    def __init__(
        self, table: pd.DataFrame, *, level: float = 0.95, notes: list[str] | None = None
    ) -> None:
        self.table, self.level, self.notes = table, level, notes

    @classmethod
    @display_doc
    def from_estimator(
        cls,
        estimator: Any,
        features: Any = None,
        *,
        cause: Any = None,
        level: float = 0.95,
        max_terms: int = 30,
        name: str | None = None,
        ax: Any = None,
        **kwargs: Any,
    ) -> Self:
        """Plot the hazard ratios that :meth:`~coxnn.CoxGAM.summary` reports.

        A number's ratio is for one unit of it. A label says where an effect holds only at one value
        of another column, and where the summary finds it nonlinear or varying with time (p < 0.01).

        Parameters
        ----------
        estimator : fitted estimator, Pipeline or search
            It must end in a ``CoxGAM``.
        features : list of names or positions, optional
            Columns as the ``CoxGAM`` got them, each drawn with its interactions. By default, all.
        $cause
        level : float, default=0.95
            The confidence level of the intervals.
        max_terms : int, default=30
            Beyond this, only the most important columns and the extremes of a large category are
            drawn, and a note says so.
        $name
        $ax
        $style_and_returns
        """
        if isinstance(max_terms, bool) or not isinstance(max_terms, int | np.integer):
            raise ValueError(f"max_terms must be a whole number, got {max_terms!r}.")
        if max_terms < 2:
            raise ValueError(f"max_terms must be at least 2, got {max_terms}.")
        regression = Regression(estimator, cause, level, cls.__name__)
        table, notes = forest_rows(regression, features, int(max_terms))
        return cls(table, level=level, notes=notes).plot(ax, name=name, **kwargs)

    @property
    def _rows(self) -> pd.DataFrame:
        if missing := sorted({"hazard_ratio", "lower", "upper"} - set(self.table.columns)):
            raise ValueError(f"The table lacks the columns {missing}, which summary() has.")
        defaults = {"p_value": np.nan, "remark": "", "kind": "estimate"}
        return self.table.assign(**{k: v for k, v in defaults.items() if k not in self.table})

    def _labels(self) -> list[str]:
        pairs = zip(self.table.index, self._rows["remark"], strict=True)
        return [
            f"{_shortened(str(term))} ({remark})" if remark else _shortened(str(term))
            for term, remark in pairs
        ]

    def _columns(self) -> dict[str, list[str]]:
        rows = self._rows
        return {
            f"Hazard ratio ({100 * self.level:g}% CI)": [
                _ratio_text(r) for _, r in rows.iterrows()
            ],
            "p": ["" if np.isnan(p) else p_text(p) for p in rows["p_value"]],
        }

    def _note_lines(self) -> list[str]:
        return [line for note in self.notes or [] for line in textwrap.wrap(note, _NOTE_CHARACTERS)]

    def _new_axes(self) -> Any:
        ax = super()._new_axes()
        texts = [self._labels(), *([title, *cells] for title, cells in self._columns().items())]
        characters = sum(max(map(len, column)) for column in texts)
        width = _AXIS_INCHES + characters * DIGIT_WIDTH * small_font_size() / 72
        n_rows = len(self.table) + len(self._note_lines())
        ax.figure.set_size_inches(width, _MARGIN_INCHES + _ROW_INCHES * n_rows)
        return ax

    def _draw(self, ax: Any, style: dict[str, Any]) -> None:
        if ax.get_gid() == _GID and ax.lines:
            raise ValueError(
                "These axes have a forest plot already, whose labels a second would cover. Draw it "
                "on other axes, or pass ForestDisplay one table with the rows of both."
            )
        rows, y = self._rows, np.arange(len(self.table))
        low, high = _limits(rows)
        ratio, kind = rows["hazard_ratio"].to_numpy(), rows["kind"].to_numpy()
        is_inside = (ratio >= low) & (ratio <= high)
        points = {"marker": "s", "markersize": 5, "linestyle": "", **self._labelled(None)} | style
        drawn = is_inside & (kind == "estimate")
        colour = ax.plot(ratio[drawn], y[drawn], **points)[0].get_color()
        others = {"shrunk": {"markerfacecolor": "white"}, "reference": {"color": "grey"}}
        for name, own in others.items():
            if (drawn := is_inside & (kind == name)).any():
                ax.plot(ratio[drawn], y[drawn], **points | {"color": colour, "label": None} | own)
        lower, upper = rows["lower"].to_numpy(), rows["upper"].to_numpy()
        ax.hlines(y, np.clip(lower, low, high), np.clip(upper, low, high), color=colour)
        for end, is_cut, arrow in ((low, lower < low, "<"), (high, upper > high, ">")):
            ends = np.full(is_cut.sum(), end)
            ax.scatter(ends, y[is_cut], s=20, marker=arrow, color=colour, clip_on=False)
        ax.axvline(1, **REFERENCE_STYLE | {"linewidth": 0.8})
        self._draw_axes(ax, low, high)
        self._write(ax)
        draw_legend(ax, fontsize="small", frameon=False, loc="lower left", bbox_to_anchor=(0, 1))
        make_room(ax)

    def _draw_axes(self, ax: Any, low: float, high: float) -> None:
        ax.set(xscale="log", xlabel="Hazard ratio", gid=_GID)
        ax.set_xticks(ticks := _ticks(low, high), [f"{tick:.8g}" for tick in ticks], size="small")
        ax.set_xticks([], minor=True)
        ax.set_yticks(range(len(self.table)), self._labels(), size="small", parse_math=False)
        ax.set(xlim=(low, high), ylim=(len(self.table) - 0.5, -0.5))
        ax.tick_params(axis="y", length=0)
        ax.spines[["left", "top", "right"]].set_visible(False)

    def _write(self, ax: Any) -> None:
        font = {"textcoords": "offset points", "size": "small", "parse_math": False}
        digit, place = DIGIT_WIDTH * small_font_size(), ("axes fraction", "data")
        x = 2 * digit
        for title, cells in self._columns().items():
            ax.annotate(title, (1, 1), (x, 2), "axes fraction", weight="bold", va="bottom", **font)
            for y, cell in enumerate(cells):
                ax.annotate(cell, (1, y), (x, 0), place, va="center", annotation_clip=False, **font)
            x += digit * (max(map(len, [title, *cells])) + 1)
        if lines := self._note_lines():
            place = "axes fraction", ax.xaxis.label
            ax.annotate("\n".join(lines), (0, 0), (0, -digit), place, va="top", **font)


def _shortened(label: str) -> str:
    """Cut the middle of a long label, whose start names the column and whose end the level."""
    half = _LABEL_CHARACTERS // 2
    return label if len(label) <= _LABEL_CHARACTERS else f"{label[: half - 1]}…{label[-half:]}"

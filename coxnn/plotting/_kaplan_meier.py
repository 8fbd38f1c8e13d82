"""The Kaplan-Meier plot."""

from typing import Any, Self

import numpy as np
import pandas as pd

from coxnn._base.settings import read_level
from coxnn._inputs.arrays import Array
from coxnn._inputs.wording import time_label
from coxnn._nonparametric.grid import read_steps
from coxnn._prediction.group_tables import strata_name, whole_if_all_are
from coxnn._prediction.groups import AtRisk, Estimates
from coxnn._system.extras import import_extra
from coxnn._wrapped import Model
from coxnn.estimators.kaplan_meier import KaplanMeier
from coxnn.metrics._checks import cause_number, read_grid
from coxnn.plotting._at_risk import cell, draw_at_risk, headings, width_in_digits, wrapped
from coxnn.plotting._display import PROBABILITY_LIMITS, Display, draw_legend, legend_label
from coxnn.plotting._docstrings import display_doc

_MOST_LEVELS, _N_COLOURS = 20, 10
_MOST_TICKS = 8
# Months are counted in quarters and years.
_MONTH_STEPS = np.array([1, 2, 3, 6, 12, 24, 36, 60])
_ROW_INCHES = 0.17
_DASHES = ("-", "--", ":", "-.", (0, (8, 2)), (0, (6, 1.5, 1, 1.5, 1, 1.5)))
# Beyond these numbers, bands get paler and marks smaller, or they would hide the curves.
_FEW_BANDS, _FEW_MARKS = 3, 150


def _curve(estimates: Estimates, at_risk: AtRisk, cause: int | None, level: Any) -> pd.DataFrame:
    """Tabulate a level's curve from its first entry to its last exit."""
    times = np.union1d(at_risk.entries[:1], at_risk.exits)
    if at_risk.exits[0] == times[0]:
        times = np.append(times[0], times)  # An event at the very start is a drop from 1.
    if cause is None:
        steps, bounds = estimates.survival, estimates.survival_bounds(times, level or 0.5)
    else:
        steps = estimates.incidence[cause] if len(estimates.incidence) else 1 - estimates.survival
        bounds = estimates.incidence_bounds(times, level or 0.5)[:, cause]
    before = float(cause is None)
    values = np.array([read_steps(steps, estimates.times, times, before), *bounds])
    values[:, 0] = before
    curve = pd.DataFrame(values.T, pd.Index(times, name="time"), ["estimate", "lower", "upper"])
    curve["censored"] = np.append(False, np.isin(times[1:], at_risk.censorings))
    return curve if level else curve.drop(columns=["lower", "upper"])


def _text(label: Any) -> str:
    """Write a code as 1 and not 1.0: one missing value makes a column of codes float."""
    return str(label).removesuffix(".0") if isinstance(label, float) else str(label)


def _round_times(first: float, last: float, unit: str | None, most: int) -> Array:
    steps = _MONTH_STEPS[(last - first) / _MONTH_STEPS < most]
    if unit in ("month", "months") and len(steps) and last - first > 3:
        ticks = np.arange(0, last + 1, steps[0], dtype=np.float64)
    else:
        locator = import_extra("matplotlib.ticker", "plot").MaxNLocator
        ticks = locator(most - 1, steps=[1, 2, 5, 10]).tick_values(first, last)
    ticks = ticks[(ticks >= first) & (ticks <= last)]
    return np.asarray(ticks if len(ticks) else [first])


@display_doc
class KaplanMeierDisplay(Display):
    """Each level's Kaplan-Meier curve, with its band, censoring marks and numbers at risk.

    Parameters
    ----------
    curves : dict of DataFrame
        By level. Each is indexed by time, and has the ``estimate``. Where it has ``lower`` and
        ``upper`` a band is drawn, and where ``censored`` is true a mark.
    at_risk : DataFrame, optional
        A row for each level, and a column for each time at which the axis has a tick.
    strata : str, optional
        The title of the legend.
    ylabel : str, default="Survival probability"
        What the curves estimate.
    at_risk_title : str, default="Number at risk"
        The heading of the table.

    $attributes

    See Also
    --------
    coxnn.KaplanMeier : The estimator, with medians and the log-rank test.
    SurvivalCurveDisplay : The predicted curves of any model.

    Examples
    --------
    >>> from coxnn import KaplanMeier, plotting
    >>> from sksurv.datasets import load_veterans_lung_cancer
    >>> model = KaplanMeier(strata="Treatment").fit(*load_veterans_lung_cancer())
    >>> display = plotting.KaplanMeierDisplay.from_estimator(model, times=[0, 100, 200])
    >>> display.at_risk.to_numpy()
    array([[69, 34, 12],
           [68, 21, 13]])
    """

    _limits: tuple[float, float] | None = None
    _ticks: Array | None = None

    def __init__(
        self,
        curves: dict[Any, pd.DataFrame],
        *,
        at_risk: pd.DataFrame | None = None,
        strata: str | None = None,
        ylabel: str = "Survival probability",
        at_risk_title: str = "Number at risk",
    ) -> None:
        self.curves, self.at_risk, self.strata = curves, at_risk, strata
        self.ylabel, self.at_risk_title = ylabel, at_risk_title

    @classmethod
    @display_doc
    def from_estimator(
        cls,
        estimator: Any,
        *,
        cause: Any = None,
        times: Any = None,
        level: float | None = 0.95,
        censoring_marks: bool = True,
        at_risk: bool = True,
        name: str | None = None,
        ax: Any = None,
        **kwargs: Any,
    ) -> Self:
        """Plot the curves of the rows that the estimator was fitted on.

        Each curve runs from its level's first entry to its last exit, without any ``tail``.

        Parameters
        ----------
        estimator : fitted KaplanMeier
            Or a Pipeline that ends in one.
        cause : one of ``causes_``, optional
            Plot this cause's cumulative incidence. By default, survival free of any event.
        times : array-like of shape (n_times,), optional
            The ticks of the time axis, which then spans them, and the times of the numbers at risk.
        level : float or None, default=0.95
            The confidence level of the pointwise bands. None leaves them out.
        censoring_marks : bool, default=True
            Whether to mark each time at which a subject's follow-up ended without an event.
        at_risk : bool, default=True
            Whether to write the numbers at risk under the axis.
        $drawing_and_returns
        """
        model = Model(estimator)
        if not isinstance(final := model.final, KaplanMeier):
            raise ValueError(
                f"KaplanMeierDisplay needs a KaplanMeier, got a {model.name}. For the curves that "
                "a model predicts, use SurvivalCurveDisplay."
            )
        level = None if level is None else read_level(level)
        results = final._results if level is None else final._results_with_errors()
        followed = {g.label: g.at_risk for g in results.groups if g.at_risk is not None}
        strata = strata_name(final._fitted)
        if not followed:
            raise ValueError(
                "max_times left out times that the marks and the numbers at risk need. Fit again "
                "with max_times=None."
            )
        if len(followed) > _MOST_LEVELS:
            raise ValueError(
                f"{strata!r} has {len(followed)} levels, but only {_MOST_LEVELS} curves can be "
                "told apart. Merge levels, with pandas.qcut for a number, or fit on some of them."
            )
        k = None if cause is None else cause_number(model.causes, cause) - 1
        curves = {g.label: _curve(g.estimates, followed[g.label], k, level) for g in results.groups}
        if not censoring_marks:
            curves = {label: curve.drop(columns="censored") for label, curve in curves.items()}
        first = min(float(own.entries[0]) for own in followed.values())
        last = max(float(own.exits[-1]) for own in followed.values())
        if times is None:
            digits = max(len(cell(own.entered[-1])) for own in followed.values()) * at_risk
            most = int(np.clip(width_in_digits(ax) / (digits + 2), 3, _MOST_TICKS))
            ticks = _round_times(first, last, kwargs.get("time_unit") or model.unit, most)
        else:
            ticks = np.unique(read_grid(times, model.unit))
        counts = np.array([own.at(ticks) for own in followed.values()])
        table = pd.DataFrame(whole_if_all_are(counts), list(followed), ticks)
        display = cls(
            curves,
            at_risk=table if at_risk else None,
            strata=strata,
            ylabel=_quantity(model.causes, cause),
            at_risk_title="Number at risk" + " (weighted)" * results.has_sampling_weights,
        )
        display._ticks = ticks
        display._limits = (ticks[0], ticks[-1]) if times is not None and len(ticks) > 1 else None
        return display._in_unit(model.unit).plot(ax, name=name, **kwargs)

    def _new_axes(self) -> Any:
        ax = super()._new_axes()
        if self.at_risk is not None:
            rows = sum(1 + len(lines) for lines in headings(ax, self._names(self.at_risk.index)))
            ax.figure.set_figheight(ax.figure.get_figheight() + _ROW_INCHES * rows)
        ax.spines[["top", "right"]].set_visible(False)
        return ax

    def _names(self, levels: Any) -> list[str]:
        if len(self.curves) == 1 and self.strata is None:
            return [self.name or ""] * len(levels)
        return [f"{self.name}, " * (self.name is not None) + _text(level) for level in levels]

    def _draw(self, ax: Any, style: dict[str, Any]) -> None:
        colours, n_curves = [], len(self.curves)
        paleness = min(1, _FEW_BANDS / n_curves)
        n_marks = max(np.sum(curve.get("censored", 0)) for curve in self.curves.values())
        shrink = max(_FEW_MARKS / max(n_marks, _FEW_MARKS), 0.25)
        names = self._names(self.curves)
        for i, (name, curve) in enumerate(zip(names, self.curves.values(), strict=True)):
            label = legend_label("\n".join(wrapped(ax, name)))
            own: dict[str, Any] = {"drawstyle": "steps-post", "label": label}
            # Curves of one colour differ in their dashes.
            if repeat := i if "color" in style else i // _N_COLOURS:
                own["linestyle"] = _DASHES[repeat % len(_DASHES)]
            (line,) = ax.plot(curve.index, curve["estimate"], **own | style)
            colours.append(colour := line.get_color())
            if "lower" in curve:
                band = {"step": "post", "color": colour, "alpha": 0.15 * paleness, "linewidth": 0}
                ax.fill_between(curve.index, curve["lower"], curve["upper"], **band)
            if "censored" in curve:
                marked = curve["estimate"][curve["censored"]]
                marks = {"marker": "|", "s": 36 * shrink, "linewidths": 0.9 * shrink**0.5}
                ax.scatter(marked.index, marked, color=colour, zorder=line.get_zorder(), **marks)
        self._draw_axes(ax)
        font = {"fontsize": "small", "title_fontsize": "small", "alignment": "left"}
        place: dict[str, Any] = {"loc": "best"}
        if n_curves > _N_COLOURS:  # No corner is free of so many curves.
            place = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
        draw_legend(ax, title=legend_label(self.strata), frameon=False, **font | place)
        if self.at_risk is not None:
            table = self.at_risk.set_axis(self._names(self.at_risk.index))
            draw_at_risk(ax, table, colours, self.at_risk_title)

    def _draw_axes(self, ax: Any) -> None:
        ax.set(xlabel=time_label(self.time_unit), ylabel=self.ylabel)
        ticks = self._ticks if self.at_risk is None else self.at_risk.columns
        if ticks is not None:
            ax.set_xticks(ticks)
        first, last = self._limits or ax.dataLim.intervalx
        margin = 0.02 * (last - first) or 0.5
        ax.set_xlim(first - margin, last + margin)
        top, earlier_top = 1.0, 0 if ax.get_autoscaley_on() else ax.get_ylim()[1]
        if all(curve["estimate"].iloc[0] == 0 for curve in self.curves.values()):
            # An incidence may stay small, so its axis ends a little above what is shown.
            shown = (
                c.loc[: last + margin].filter(["estimate", "upper"]) for c in self.curves.values()
            )
            highest = max(values.to_numpy().max(initial=0) for values in shown)
            top = min(max(1.1 * highest, earlier_top), 1.0) or 1.0
        ax.set_ylim(np.multiply(PROBABILITY_LIMITS, top))


def _quantity(causes: tuple[Any, ...], cause: Any) -> str:
    if len(causes) == 1:
        return "Survival probability" if cause is None else "Cumulative incidence"
    if cause is None:
        return "Probability of no event of any cause"
    name = cause if isinstance(cause, str) else f"cause {cause}"
    return f"Cumulative incidence of {legend_label(name)}"

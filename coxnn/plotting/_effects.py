"""Plots of the estimated effects of an additive Cox model."""

from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from coxnn._gam.inference.effects import effect_tables
from coxnn._gam.inference.splines import trend
from coxnn._inputs.arrays import Array, spread_rows
from coxnn._inputs.wording import time_label
from coxnn._system.extras import import_extra
from coxnn.plotting._display import REFERENCE_STYLE, draw_legend, legend_label, line_style
from coxnn.plotting._docstrings import display_doc
from coxnn.plotting._regression import Regression, extremes, is_informative, p_text

_MAX_COLUMNS, _MAX_LEVELS, _MAX_COURSES, _MAX_POINTS = 6, 20, 6, 1000
_ZOOM = 4  # The least gain in scale for which residuals are left off the axis.
_ZERO_STYLE = REFERENCE_STYLE | {"linewidth": 0.8}


@display_doc
class EffectDisplay:
    """Each column's effect in a :class:`~coxnn.CoxGAM`, and its course over time, with bands.

    A column has two panels. The upper is the log hazard ratio along its values, averaged over
    time: to the average row for a number, and to the first level for a category. The lower is its
    coefficient along time, which is constant where hazards are proportional. Bands are pointwise.

    Levels are drawn as :meth:`~coxnn.CoxGAM.summary` reports them. A panel titled "shrunk" shows
    the penalised fit: its effects are pulled towards 0, so its bands cannot serve as tests. Of many
    levels, only the lowest and the highest are drawn.

    Parameters
    ----------
    effects : dict of DataFrame
        By column: ``value``, ``effect``, ``low`` and ``high``.
    courses : dict of DataFrame, optional
        By column: ``term``, ``time``, ``effect``, ``low`` and ``high``.
    residuals : dict of DataFrame, optional
        By column: ``term``, ``time``, the scaled Schoenfeld ``residual`` and their ``trend``.

    Attributes
    ----------
    ax_ : ndarray of Axes, of shape (1 or 2, n_columns)
        The panels.
    $figure_and_lines

    See Also
    --------
    ForestDisplay : All hazard ratios in one panel.
    coxnn.inspection.hazard_ratio : One covariate's effect over time, in any Cox model.

    Examples
    --------
    >>> from coxnn import CoxGAM
    >>> from coxnn.plotting import EffectDisplay
    >>> from sksurv.datasets import load_veterans_lung_cancer
    >>> model = CoxGAM().fit(*load_veterans_lung_cancer())
    >>> EffectDisplay.from_estimator(model, features=["Karnofsky_score", "Celltype"]).ax_.shape
    (2, 2)
    """

    name: str | None = None
    time_unit: str | None = None
    residuals: dict[str, pd.DataFrame] | None = None

    def __init__(
        self,
        effects: dict[str, pd.DataFrame],
        courses: dict[str, pd.DataFrame] | None = None,
        residuals: dict[str, pd.DataFrame] | None = None,
    ) -> None:
        self.effects, self.courses, self.residuals = effects, courses, residuals

    @classmethod
    @display_doc
    def from_estimator(
        cls,
        estimator: Any,
        features: Any = None,
        *,
        X: Any = None,
        y: Any = None,
        sample_weight: Any = None,
        cause: Any = None,
        level: float = 0.95,
        name: str | None = None,
        ax: Any = None,
        **kwargs: Any,
    ) -> Self:
        """Plot the effects of a fitted model.

        Given what the model was fitted on, the lower panels also check proportional hazards. They
        have the scaled Schoenfeld residuals of up to 1,000 events, a dashed spline through all of
        them, and the p-value of :meth:`~coxnn.CoxGAM.test_proportional_hazards`.

        Parameters
        ----------
        estimator : fitted estimator, Pipeline or search
            It must end in a ``CoxGAM``.
        features : list of names or positions, optional
            Columns as the ``CoxGAM`` got them. By default, the six most important.
        X : array-like or data frame of shape (n_samples, n_features), optional
            The rows that ``fit`` was given.
        y : structured array of shape (n_samples,), optional
            Their outcomes.
        sample_weight : array-like of shape (n_samples,), optional
            Their weights, if ``fit`` had any.
        $cause
        level : float, default=0.95
            The confidence level of the bands.
        $name
        $panels
        **kwargs
            The ``time_unit``, as in :meth:`plot`, and the style of the lines.

        Returns
        -------
        Display
            The display, drawn.
        """
        if (X is None) != (y is None) or (X is None and sample_weight is not None):
            raise ValueError("The residuals need both X and y, as fit was given them.")
        regression = Regression(estimator, cause, level, cls.__name__)
        regression.results.warn_of_cautions()
        chosen = regression.chosen(features)[: _MAX_COLUMNS if features is None else None]
        tables = {regression.columns[j].name: _tables(regression, j) for j in chosen}
        effects, courses = ({key: pair[i] for key, pair in tables.items()} for i in (0, 1))
        if X is None:
            display = cls(effects, None if regression.final._proportional else courses)
        else:
            display = cls(effects, courses, _residuals(regression, courses, X, y, sample_weight))
        display.time_unit = regression.model.unit
        return display.plot(ax, name=name, **kwargs)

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
        $panels
        $name
        $time_unit
        $style_and_returns
        """
        self.name = self.name if name is None else name
        self.time_unit = self.time_unit if time_unit is None else time_unit
        style = line_style(kwargs)
        shape = 1 + (self.courses is not None), len(self.effects)
        if ax is None:
            size = max(2.8 * shape[1], 4), 2.8 * shape[0]
            pyplot = import_extra("matplotlib.pyplot", "plot")
            _, ax = pyplot.subplots(*shape, figsize=size, layout="constrained")
            for other in np.reshape(ax, shape)[0, 1:]:
                other.sharey(np.ravel(ax)[0])
        if np.size(ax) != shape[0] * shape[1]:
            raise ValueError(f"ax must hold {shape[0]} × {shape[1]} Axes, got {np.size(ax)}.")
        self.ax_, self.lines_ = np.reshape(ax, shape), list[Any]()
        self.figure_ = self.ax_[0, 0].figure
        for panels, (column, effect) in zip(self.ax_.T, self.effects.items(), strict=True):
            cut = self._draw_effect(panels[0], effect, {"label": legend_label(self.name)} | style)
            panels[0].set_xlabel(column, parse_math=False)
            _write_titles(panels[0], effect, cut)
            if self.courses is not None:
                residuals = (self.residuals or {}).get(column)
                cut = self._draw_course(panels[1], self.courses[column], residuals, style)
                _write_titles(panels[1], self.courses[column], cut, _test_text(residuals))
        for panel in self.ax_.flat:
            panel.axhline(0, **_ZERO_STYLE)
        self.ax_[0, 0].set(ylabel="Log hazard ratio")
        if self.name is not None:
            draw_legend(self.ax_[0, 0], fontsize="x-small")
        return self

    def _band(self, ax: Any, along: Any, table: pd.DataFrame, style: dict[str, Any]) -> Any:
        self.lines_ += ax.plot(along, table["effect"], **style)
        colour = self.lines_[-1].get_color()
        ax.fill_between(along, table["low"], table["high"], color=colour, alpha=0.2, linewidth=0)
        return colour

    def _draw_effect(self, ax: Any, effect: pd.DataFrame, style: dict[str, Any]) -> str:
        """Return a note of any levels that are left out."""
        if pd.api.types.is_float_dtype(effect["value"]):
            self._band(ax, effect["value"], effect, style)
            return ""
        shown, note = _shown(effect, _MAX_LEVELS, "levels")
        effect = effect.iloc[shown]
        positions, labels = np.arange(len(effect)), effect["value"]
        points = {"marker": "o", "linestyle": ""} | style
        self.lines_ += ax.plot(positions, effect["effect"], **points)
        ax.vlines(positions, effect["low"], effect["high"], color=self.lines_[-1].get_color())
        slant: dict[str, Any] = {}
        if len(effect) > _MAX_LEVELS // 2:
            slant = {"rotation": 90, "size": "x-small"}
        elif labels.str.len().sum() > 20:
            slant = {"rotation": 30, "ha": "right"}
        ax.set_xticks(positions, labels, parse_math=False, **slant)
        ax.set(xlim=(-0.5, len(effect) - 0.5))
        return note

    def _draw_course(
        self, ax: Any, course: pd.DataFrame, residuals: pd.DataFrame | None, style: dict[str, Any]
    ) -> str:
        """Return a note of any terms that are left out."""
        terms, note = _terms_to_draw(course)
        for term in terms:
            rows = course[course["term"] == term]
            own = {"label": legend_label(self.name, term)} | style
            colour = self._band(ax, rows["time"], rows, own)
            if residuals is not None:
                rows = residuals[residuals["term"] == term]
                dots = {"s": 6, "alpha": 0.3, "linewidths": 0}
                ax.scatter(rows["time"], rows["residual"], color=colour, **dots)
                self.lines_ += ax.plot(rows["time"], rows["trend"], color=colour, linestyle="--")
        if terms:
            draw_legend(ax, fontsize="x-small")
        ax.set(xlabel=time_label(self.time_unit), ylabel="Coefficient")
        if residuals is None or not terms:
            return note
        return "\n".join(
            filter(None, [note, _zoom(ax, course[course["term"].isin(terms)], residuals)])
        )


def _tables(regression: Regression, j: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    final, partners = regression.final, regression.partners(j)
    arguments = final._fitted, regression.results, regression.cause, j, regression.level
    effect, course = effect_tables(*arguments)
    for table in (effect, course):
        table.attrs["shrunk"] &= not final._classical
    if partners:
        names = (regression.columns[k].name for k in partners)
        effect.attrs["note"] = f"averaged over {', '.join(names)}"
        course.attrs["note"] = regression.condition(j)
    return effect, course


def _residuals(
    regression: Regression, courses: dict[str, pd.DataFrame], X: Any, y: Any, sample_weight: Any
) -> dict[str, pd.DataFrame]:
    rows = regression.model.transform(X)
    scaled, weight = regression.final._residuals(rows, y, sample_weight)(regression.cause).by_time()
    shown, tables = spread_rows(len(scaled), _MAX_POINTS), {}
    for column, course in courses.items():
        values = scaled[_terms_to_draw(course)[0]]
        trends = trend(values.to_numpy(), scaled.index.to_numpy(), weight)
        table = values.iloc[shown].melt(value_name="residual", ignore_index=False).reset_index()
        tables[column] = table.assign(trend=trends[shown].T.ravel())
        chi2, df = regression.posterior.ph_tests.get(column, (np.nan, 0))
        tables[column].attrs["p_value"] = float(chdtrc(df, chi2)) if df else np.nan
    return tables


def _zoom(ax: Any, course: pd.DataFrame, residuals: pd.DataFrame) -> str:
    """Leave out the far residuals that a rare level has, which would flatten the curves."""
    points = residuals["residual"].dropna()
    curves = course[is_informative(course["low"], course["high"])][["low", "high"]]
    values = np.r_[0, curves.to_numpy().ravel(), residuals["trend"], points.quantile([0.1, 0.9])]
    low, high = np.nanmin(values), np.nanmax(values)
    if points.max() - points.min() <= _ZOOM * (high - low) or low == high:
        return ""
    limits = ax.set_ylim(low - 0.1 * (high - low), high + 0.1 * (high - low))
    return f"{1 - points.between(*limits).mean():.1%} of the residuals are off the axis"


def _shown(table: pd.DataFrame, most: int, what: str) -> tuple[Array, str]:
    if len(table) <= most:
        return np.arange(len(table)), ""
    shown = extremes(table["effect"], is_informative(table["low"], table["high"]), most)
    return shown, f"{len(shown)} lowest and highest of {len(table)} {what}"


def _terms_to_draw(course: pd.DataFrame) -> tuple[list[str], str]:
    means = course.groupby("term", sort=False)[["effect", "low", "high"]].mean()
    shown, note = _shown(means, _MAX_COURSES, "terms")
    return means.index[shown].tolist(), note


def _test_text(residuals: pd.DataFrame | None) -> str:
    p_value = np.nan if residuals is None else residuals.attrs.get("p_value", np.nan)
    if np.isnan(p_value):
        return ""
    return f"Proportional hazards: p = {p_text(p_value)}".replace("= <", "< ")


def _write_titles(ax: Any, table: pd.DataFrame, *notes: str) -> None:
    lines = [note for note in (table.attrs.get("note"), *notes) if note]
    if table.attrs.get("shrunk"):
        lines.append("shrunk")
    ax.set_title("\n".join(lines), loc="right", fontsize="x-small", parse_math=False)

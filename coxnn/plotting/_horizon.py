"""Plots that evaluate the predicted risk by one horizon."""

from typing import Any, Self

import numpy as np

from coxnn._inputs.arrays import Array, spread_rows, warn
from coxnn._inputs.categories import held_out_rows
from coxnn._inputs.times import read_horizon
from coxnn._inputs.wording import format_time
from coxnn.metrics._benefit import benefit_curve, read_thresholds
from coxnn.metrics._checks import check_count
from coxnn.metrics._horizon import (
    AtHorizon,
    observed_risk,
    observed_to_expected,
    smoothed_risk,
    warn_if_predictions_change,
)
from coxnn.metrics._reading import read_curves
from coxnn.metrics._weights import KaplanMeierWeights
from coxnn.plotting._display import REFERENCE_STYLE, Display
from coxnn.plotting._docstrings import display_doc
from coxnn.plotting._scores import by_name, scoring_data_by_name

_MAX_POINTS = 400


def _of_estimators(
    caller: str, estimator: Any, X: Any, y: Any, horizon: Any, kwargs: dict[str, Any]
) -> dict[str, AtHorizon]:
    """Predict each model's risks. The scoring options are removed from `kwargs`."""
    cause, weight = kwargs.pop("cause", None), kwargs.pop("sample_weight", None)
    options = {name: kwargs.pop(name, None) for name in ("censoring", "conditional_after")}
    result = {}
    with held_out_rows():
        scored = scoring_data_by_name(caller, estimator, X, y, cause, weight, **options)
        for name, (data, k) in scored.items():
            times = data.asked_times([read_horizon(horizon, unit=data.outcome.unit)])
            risk = data.model.incidence_at(data.X, times)[:, k - 1, 0]
            warn_if_predictions_change(data.outcome, risk)
            result[name] = AtHorizon(data.weights(times), k, 0, risk)
            kwargs.setdefault("time_unit", data.outcome.unit or data.model.unit)
    return result


def _of_curves(
    caller: str, y: Any, curves: Any, times: Any, horizon: Any, cause: Any, weight: Any
) -> AtHorizon:
    at = AtHorizon.read(read_curves(caller, y, curves, times, cause, weight), horizon)
    warn_if_predictions_change(at.weights.outcome, at.risk)
    return at


def _calibration_points(at: AtHorizon, n_bins: int) -> tuple[Array, Array]:
    """Return each group's predicted and observed risk, or NaN if its follow-up is too short."""
    (risk, case, ipcw), outcome = at.states(), at.weights.outcome
    counted = outcome.weight > 0
    edges = np.quantile(risk[counted], np.linspace(0, 1, n_bins + 1)[1:-1])
    group, points = np.searchsorted(edges, risk), []
    for members in (counted & (group == k) for k in np.unique(group[counted])):
        share = ipcw[members]
        if isinstance(at.weights, KaplanMeierWeights):
            in_group = KaplanMeierWeights(outcome.take(members), np.array([at.time]))
            share = in_group.of(slice(None))[:, 0] * in_group.known[0]
        observed = share @ case[members] / share.sum() if share.any() else np.nan
        # An imputed copy of a row counts by its IPCW weight, not as one more row.
        imputed = at.weights.source is not None and share.any()
        weight = share if imputed else outcome.weight[members]
        points.append((np.average(risk[members], weights=weight), observed))
    predicted, observed = np.transpose(points)
    return predicted, observed


def _calibration_line(at: AtHorizon) -> tuple[Array, Array]:
    risk, case, ipcw = (values[at.weights.outcome.weight > 0] for values in at.states())
    shown = np.argsort(risk)[spread_rows(len(risk), _MAX_POINTS)]
    return risk[shown], smoothed_risk(risk, case, ipcw)[shown]


@display_doc
class CalibrationDisplay(Display):
    """Observed against predicted risk by a horizon.

    The points are Kaplan-Meier or Aalen-Johansen estimates in groups of equal size. The line is
    the smooth curve of :func:`~coxnn.metrics.integrated_calibration_index`.

    Parameters
    ----------
    predicted, observed : ndarray of shape (n_bins,)
        The risks of the groups.
    smooth : pair of ndarray
        Predicted and observed risk along the line.
    $horizon
    name : str
        The model's name in the legend.

    $attributes

    See Also
    --------
    coxnn.evaluate : Calibration and other measures, with confidence intervals.

    References
    ----------
    The lifelines manual, ``calibration.survival_probability_calibration``.

    $examples
    >>> model = CoxGAM().fit(X, y)
    >>> display = plotting.CalibrationDisplay.from_estimator(model, X, y, horizon=5)
    """

    def __init__(
        self, predicted: Array, observed: Array, *, smooth: Any, horizon: float, name: str
    ) -> None:
        self.predicted, self.observed, self.smooth = predicted, observed, smooth
        self.horizon, self.name = horizon, name

    @classmethod
    def _of(cls, at: AtHorizon, name: str, n_bins: int) -> Self:
        points = _calibration_points(at, n_bins)
        display = cls(*points, smooth=_calibration_line(at), horizon=at.time, name=name)
        return display._in_unit(at.weights.outcome.unit)

    @classmethod
    def _plotted(cls, at: AtHorizon, name: str, n_bins: int = 10, **kwargs: Any) -> Self:
        check_count("n_bins", n_bins, 1)
        display = cls._of(at, name, n_bins)
        if (unknown := np.isnan(display.observed)).any():
            warn(
                f"{unknown.sum()} of the {len(unknown)} groups are not followed to the horizon, so "
                "they have no point. Choose an earlier horizon, or fewer n_bins."
            )
        return display.plot(**kwargs)

    @classmethod
    @display_doc
    def from_estimator(
        cls, estimator: Any, X: Any, y: Any, *, horizon: Any, name: str | None = None, **kwargs: Any
    ) -> Self:
        """Plot the calibration of a fitted model.

        Parameters
        ----------
        $estimator
        $X
        $y
        $horizon
        $name
        $scoring_and_returns
        """
        (key, at), *others = _of_estimators(cls.__name__, estimator, X, y, horizon, kwargs).items()
        if others:
            raise ValueError("Plot one model at a time, and pass the same ax= for each.")
        return cls._plotted(at, key if name is None else name, **kwargs)

    @classmethod
    @display_doc
    def from_predictions(
        cls,
        y: Any,
        survival: Any,
        times: Any,
        *,
        horizon: Any,
        cause: Any = None,
        sample_weight: Any = None,
        n_bins: int = 10,
        name: str = "Model",
        ax: Any = None,
        **kwargs: Any,
    ) -> Self:
        """Plot the calibration of predicted curves. Pass ``ax`` again to add another model.

        Parameters
        ----------
        $y
        survival : array-like of shape (n_samples, n_times)
            Survival curves. With a ``cause``, cumulative incidences.
        $times
        $horizon
        $cause
        $sample_weight
        n_bins : int, default=10
            The number of groups.
        $drawing_and_returns
        """
        at = _of_curves(cls.__name__, y, survival, times, horizon, cause, sample_weight)
        return cls._plotted(at, name, n_bins, ax=ax, **kwargs)

    def _draw(self, ax: Any, style: dict[str, Any]) -> None:
        if "Perfect" not in ax.get_legend_handles_labels()[1]:
            ax.axline((0, 0), slope=1, label="Perfect", **REFERENCE_STYLE)
        (line,) = ax.plot(*self.smooth, **self._labelled(None) | style)
        ax.plot(self.predicted, self.observed, "o", color=line.get_color())
        by = f"risk by {format_time(self.horizon, self.time_unit)}"
        ax.set(xlabel=f"Predicted {by}", ylabel=f"Observed {by}")


@display_doc
class DecisionCurveDisplay(Display):
    """Net benefit against the risk at which one would act, beside acting on all and on none.

    Parameters
    ----------
    thresholds : ndarray of shape (n_thresholds,)
        The risks at which one would act.
    net_benefit : dict of ndarray of shape (n_thresholds,)
        By the model's name.
    observed_risk : float
        The share of all rows with the event by the horizon.
    $horizon

    $attributes

    See Also
    --------
    coxnn.metrics.net_benefit : The values that are drawn.

    References
    ----------
    Sjoberg, D. D. dcurves: Decision Curve Analysis for Model Evaluation. R package manual.

    $examples
    >>> model = CoxGAM().fit(X, y)
    >>> display = plotting.DecisionCurveDisplay.from_estimator(model, X, y, horizon=5)
    """

    def __init__(
        self,
        thresholds: Array,
        net_benefit: dict[str, Array],
        *,
        observed_risk: float,
        horizon: float,
    ) -> None:
        self.thresholds, self.net_benefit = thresholds, net_benefit
        self.observed_risk, self.horizon = observed_risk, horizon

    @classmethod
    def _of(cls, named: dict[str, AtHorizon], thresholds: Any = None) -> Self:
        for at in named.values():
            at.warn_of_dependence(
                {"the observed risk": observed_risk, "observed/expected": observed_to_expected}
            )
        states = {name: at.states() for name, at in named.items()}
        _, case, ipcw = next(iter(states.values()))
        if thresholds is None:
            highest = max(np.quantile(risk, 0.99) for risk, _, _ in states.values())
            thresholds = np.linspace(0, np.clip(max(highest, 1.5 * ipcw @ case), 1e-3, 0.95), 96)
        thresholds = np.sort(read_thresholds(thresholds))
        curves = {name: benefit_curve(*each, thresholds) for name, each in states.items()}
        first = next(iter(named.values()))
        display = cls(thresholds, curves, observed_risk=float(ipcw @ case), horizon=first.time)
        return display._in_unit(first.weights.outcome.unit)

    @classmethod
    @display_doc
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any,
        *,
        horizon: Any,
        thresholds: Any = None,
        name: str | None = None,
        ax: Any = None,
        **kwargs: Any,
    ) -> Self:
        """Plot the decision curves of one or several fitted models.

        Parameters
        ----------
        $estimators
        $X
        $y
        $horizon
        $thresholds
        $name
        $ax
        $scoring_and_returns
        """
        named = _of_estimators(cls.__name__, estimator, X, y, horizon, kwargs)
        return cls._of(named, thresholds).plot(ax, name=name, **kwargs)

    @classmethod
    @display_doc
    def from_predictions(
        cls,
        y: Any,
        survival: Any,
        times: Any,
        *,
        horizon: Any,
        thresholds: Any = None,
        cause: Any = None,
        sample_weight: Any = None,
        name: str | None = None,
        ax: Any = None,
        **kwargs: Any,
    ) -> Self:
        """Plot the decision curves of predictions.

        Parameters
        ----------
        $y
        $curves
        $times
        $horizon
        $thresholds
        $cause
        $sample_weight
        $drawing_and_returns
        """
        named = {
            key: _of_curves(cls.__name__, y, curves, times, horizon, cause, sample_weight)
            for key, curves in by_name(survival).items()
        }
        return cls._of(named, thresholds).plot(ax, name=name, **kwargs)

    def _draw(self, ax: Any, style: dict[str, Any]) -> None:
        for key, values in self.net_benefit.items():
            label = self._labelled(key, len(self.net_benefit) == 1)
            ax.plot(self.thresholds, values, **label | style)
        if "Act on all" not in ax.get_legend_handles_labels()[1]:
            act_on_all = (self.observed_risk - self.thresholds) / (1 - self.thresholds)
            ax.plot(self.thresholds, act_on_all, label="Act on all", **REFERENCE_STYLE)
            ax.axhline(0, label="Act on none", **REFERENCE_STYLE | {"linestyle": ":"})
        top = max(self.observed_risk, 1e-3)
        by = format_time(self.horizon, self.time_unit)
        ax.set(xlabel=f"Threshold of risk by {by}", ylabel="Net benefit")
        ax.set_ylim(-0.15 * top, 1.08 * top)

"""Plots that judge predictions against outcomes."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from coxnn.curves.grid import read_steps
from coxnn.curves.kaplan_meier import aalen_johansen
from coxnn.inputs.arrays import Array, as_indexable
from coxnn.inputs.outcome import read_outcome
from coxnn.inputs.times import read_horizon
from coxnn.metrics import brier_score
from coxnn.metrics._brier import WeightedScore, squared_error
from coxnn.metrics._calibration import smoothed_risk
from coxnn.metrics._checks import read_curves, read_grid
from coxnn.metrics._scoring import refuse_competing
from coxnn.plotting._display import REFERENCE_STYLE, Display
from coxnn.wrapped import Model


class BrierScoreDisplay(Display):
    """The Brier score over time, for one model or several. Lower is better.

    Parameters
    ----------
    times : ndarray of shape (n_times,)
    scores : dict of ndarray of shape (n_times,)
        By the model's name.
    """

    def __init__(self, times: Array, scores: dict[str, Array]) -> None:
        self.times, self.scores = times, scores

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: Any, y: Any, *, times: Any = None, ax: Any = None, **kwargs: Any
    ) -> Self:
        """Plot a fitted model, or a dict of them by name.

        ``times`` defaults to 100 points from the first time of ``y`` to just before its last.
        """
        X = as_indexable(X)
        outcome = read_outcome(y, X=X)
        if times is None:  # At the last time nobody is left to be a survivor.
            times = np.linspace(outcome.time.min(), outcome.time.max(), 100, endpoint=False)
        if not isinstance(estimator, Mapping):
            estimator = {type(Model(estimator).final).__name__: estimator}
        times, scores = read_grid(times), {}
        for name, model in zip(estimator, map(Model, estimator.values()), strict=True):
            refuse_competing(model, outcome, cls.__name__)
            total = WeightedScore(outcome, times, squared_error)
            for rows, block in model.survival_blocks(X, times):
                total.add(rows, block)
            scores[name] = total.by_time
        return cls(times, scores).plot(ax, **kwargs)

    @classmethod
    def from_predictions(
        cls, y: Any, survival: Any, times: Any, *, ax: Any = None, **kwargs: Any
    ) -> Self:
        """Plot curves of shape (n_samples, n_times), or a dict of such arrays by name."""
        named = survival if isinstance(survival, Mapping) else {"Model": survival}
        scores = {name: brier_score(y, curves, times) for name, curves in named.items()}
        return cls(read_grid(times), scores).plot(ax, **kwargs)

    def _draw(self, ax: Any, style: dict[str, Any]) -> None:
        for name, scores in self.scores.items():
            ax.plot(self.times, scores, **{"label": name} | style)
        ax.set(xlabel="Time", ylabel="Brier score")


class CalibrationDisplay(Display):
    """Observed against predicted risk by a horizon.

    The points are Kaplan-Meier estimates in groups of equal size. The line is the smooth curve
    of :func:`~coxnn.metrics.integrated_calibration_index`.

    Parameters
    ----------
    predicted, observed : ndarray of shape (n_bins,)
    smooth : pair of ndarray
        Predicted and observed risk along the line.
    horizon : float
    name : str
    """

    def __init__(
        self, predicted: Array, observed: Array, *, smooth: Any, horizon: float, name: str
    ) -> None:
        self.predicted, self.observed, self.smooth = predicted, observed, smooth
        self.horizon, self.name = horizon, name

    @classmethod
    def from_estimator(cls, estimator: Any, X: Any, y: Any, *, horizon: Any, **kwargs: Any) -> Self:
        """Plot a fitted model. Other arguments go to :meth:`from_predictions`."""
        model, times = Model(estimator), [read_horizon(horizon)]
        refuse_competing(model, read_outcome(y, X=as_indexable(X)), cls.__name__)
        kwargs.setdefault("name", type(model.final).__name__)
        return cls.from_predictions(
            y, model.survival_at(X, times), times, horizon=horizon, **kwargs
        )

    @classmethod
    def from_predictions(
        cls,
        y: Any,
        survival: Any,
        times: Any,
        *,
        horizon: Any,
        n_bins: int = 10,
        name: str = "Model",
        ax: Any = None,
        **kwargs: Any,
    ) -> Self:
        """Plot curves of shape (n_samples, n_times). Pass ``ax`` again to add another model."""
        outcome, survival, grid = read_curves(cls.__name__, y, survival, times)
        at = np.array([read_horizon(horizon)])
        if at[0] > outcome.time.max():
            raise ValueError(f"Follow-up ends at {outcome.time.max():g}, before the horizon.")
        risk = 1 - read_steps(survival, grid, at, 1.0)[:, 0].astype(float)
        edges = np.quantile(risk, np.linspace(0, 1, n_bins + 1)[1:-1])
        group = np.searchsorted(edges, risk)
        predicted, observed = [], []
        for members in (group == k for k in np.unique(group)):
            steps, curve, _ = aalen_johansen(outcome.take(members))
            predicted.append(risk[members].mean())
            observed.append(1 - np.append(1, curve)[np.searchsorted(steps, at[0], side="right")])
        order = np.argsort(risk)
        smooth = risk[order], smoothed_risk(outcome, risk, at[0])[order]
        points = np.array(predicted), np.array(observed)
        return cls(*points, smooth=smooth, horizon=at[0], name=name).plot(ax, **kwargs)

    def _draw(self, ax: Any, style: dict[str, Any]) -> None:
        if "Perfect" not in ax.get_legend_handles_labels()[1]:
            ax.axline((0, 0), slope=1, label="Perfect", **REFERENCE_STYLE)
        (line,) = ax.plot(*self.smooth, **{"label": self.name} | style)
        ax.plot(self.predicted, self.observed, "o", color=line.get_color())
        by = f"risk by time {self.horizon:g}"
        ax.set(xlabel=f"Predicted {by}", ylabel=f"Observed {by}")

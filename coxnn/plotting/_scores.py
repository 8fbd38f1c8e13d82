"""Plots of a score over time."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np

from coxnn._inputs.arrays import Array
from coxnn._inputs.categories import held_out_rows
from coxnn._inputs.outcome import read_outcome
from coxnn._inputs.wording import time_label
from coxnn._wrapped import Model
from coxnn.metrics import brier_score, cumulative_dynamic_auc
from coxnn.metrics._checks import read_grid
from coxnn.metrics._scoring import auc_by_time, brier_by_time
from coxnn.metrics._scoring_data import ScoringData
from coxnn.plotting._display import REFERENCE_STYLE, Display
from coxnn.plotting._docstrings import display_doc

_QUANTILES = np.linspace(0.05, 0.95, 37)


def scoring_data_by_name(
    caller: str, estimator: Any, X: Any, y: Any, cause: Any, sample_weight: Any, **options: Any
) -> dict[str, tuple[ScoringData, int]]:
    """Take a model, or a dict of them. Return each one's data and the cause's number, by name."""
    named = estimator if isinstance(estimator, Mapping) else {Model(estimator).name: estimator}
    if not named:
        raise ValueError("The dict of models is empty.")
    first, scored = ScoringData.read(next(iter(named.values())), X, y, sample_weight, **options), {}
    for name, model in named.items():
        data = first.with_estimator(model)
        if cause is None:
            data.refuse_competing(caller, "Say which to plot, with cause=.")
        scored[name] = data.by_cause(), data.cause_numbers(cause)[0]
    return scored


def by_name(predictions: Any) -> Mapping[str, Any]:
    return predictions if isinstance(predictions, Mapping) else {"Model": predictions}


class _ScoreOverTime(Display):
    _label: ClassVar[str]
    _metric: ClassVar[Any]  # The score of predictions,
    _score: ClassVar[Any]  # and that of a ScoringData, given the times and the cause's number.

    def __init__(self, times: Array, scores: dict[str, Array]) -> None:
        self.times, self.scores = times, scores

    @staticmethod
    @abstractmethod
    def _default_times(data: ScoringData, cause: int) -> Array: ...

    @classmethod
    @display_doc
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any,
        *,
        times: Any = None,
        cause: Any = None,
        censoring: Any = None,
        conditional_after: Any = None,
        sample_weight: Any = None,
        name: str | None = None,
        ax: Any = None,
        **kwargs: Any,
    ) -> Self:
        """Plot the score of one or several fitted models.

        Parameters
        ----------
        $estimators
        $X
        $y
        times : array-like of shape (n_times,), optional
            By default a grid within the follow-up of ``y``.
        $cause
        censoring, conditional_after : optional
            As in :func:`~coxnn.metrics.get_scorer`.
        $sample_weight
        $drawing_and_returns
        """
        options = {"censoring": censoring, "conditional_after": conditional_after}
        scored = scoring_data_by_name(
            cls.__name__, estimator, X, y, cause, sample_weight, **options
        )
        first, number = next(iter(scored.values()))
        unit = first.outcome.unit
        grid = cls._default_times(first, number) if times is None else read_grid(times, unit)
        scores = {}
        with held_out_rows():
            for key, (data, number) in scored.items():
                if times is None:
                    data.warn_of_extrapolation()
                else:
                    data.asked_times(grid)
                scores[key] = cls._score(data, grid, number)
        return cls(grid, scores)._in_unit(unit or first.model.unit).plot(ax, name=name, **kwargs)

    @classmethod
    @display_doc
    def from_predictions(
        cls,
        y: Any,
        survival: Any,
        times: Any,
        *,
        cause: Any = None,
        sample_weight: Any = None,
        name: str | None = None,
        ax: Any = None,
        **kwargs: Any,
    ) -> Self:
        """Plot the score of curves that have been predicted.

        Parameters
        ----------
        $y
        $curves
        $times
        $cause
        $sample_weight
        $drawing_and_returns
        """
        scores = {
            key: cls._metric(y, curves, times, cause=cause, sample_weight=sample_weight)
            for key, curves in by_name(survival).items()
        }
        unit = read_outcome(y, who="This display").unit
        return cls(read_grid(times, unit), scores)._in_unit(unit).plot(ax, name=name, **kwargs)

    def _draw(self, ax: Any, style: dict[str, Any]) -> None:
        few = {"marker": "o"} if len(self.times) < 6 else {}
        for key, scores in self.scores.items():
            ax.plot(self.times, scores, **self._labelled(key, len(self.scores) == 1) | few | style)
        ax.set(xlabel=time_label(self.time_unit), ylabel=self._label)


@display_doc
class BrierScoreDisplay(_ScoreOverTime):
    """The Brier score over time, for one model or several. Lower is better.

    Parameters
    ----------
    $times
    $scores

    $attributes

    See Also
    --------
    coxnn.metrics.brier_score : The score, with its formula and references.

    $examples
    >>> display = plotting.BrierScoreDisplay.from_estimator(CoxGAM().fit(X, y), X, y)
    """

    _label, _metric = "Brier score", staticmethod(brier_score)
    _score = staticmethod(brier_by_time)

    @staticmethod
    def _default_times(data: ScoringData, cause: int) -> Array:
        return data.integration_times(None, endpoint=False)


@display_doc
class AUCDisplay(_ScoreOverTime):
    """The time-dependent AUC, for one model or several. Higher is better.

    Parameters
    ----------
    $times
    $scores

    $attributes

    See Also
    --------
    coxnn.metrics.cumulative_dynamic_auc : The score, with its formula and references.

    $examples
    >>> display = plotting.AUCDisplay.from_estimator(CoxGAM().fit(X, y), X, y)
    """

    _label, _metric = "AUC", staticmethod(cumulative_dynamic_auc)
    _score = staticmethod(auc_by_time)

    @staticmethod
    def _default_times(data: ScoringData, cause: int) -> Array:
        return data.event_times(None, cause, _QUANTILES)

    def _draw(self, ax: Any, style: dict[str, Any]) -> None:
        super()._draw(ax, style)
        if "Chance" not in ax.get_legend_handles_labels()[1]:
            ax.axhline(0.5, label="Chance", **REFERENCE_STYLE)

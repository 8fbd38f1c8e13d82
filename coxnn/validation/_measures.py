"""The measures of a report at one horizon, with intervals from their influence functions."""

from collections.abc import Iterator
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit, ndtri, stdtrit

from coxnn._inputs.arrays import Array
from coxnn.metrics import _horizon
from coxnn.metrics._checks import UndefinedError
from coxnn.metrics._dependence import Measure
from coxnn.metrics._ranking import uno_measure
from coxnn.metrics._weights import Weights

AUC, UNO, BRIER, SCALED = "auc", "concordance_uno", "brier_score", "scaled_brier_score"
SLOPE, RATIO, BENEFIT = "calibration_slope", "observed_expected_ratio", "net_benefit"
_SCORES: dict[str, _horizon.Score] = {
    AUC: _horizon.auc,
    BRIER: _horizon.brier,
    SCALED: _horizon.scaled_brier,
    SLOPE: _horizon.slope,
    RATIO: _horizon.observed_to_expected,
    BENEFIT: _horizon.net_benefit_of,  # Named with its threshold, as in "net_benefit@0.2".
}


class Measured(NamedTuple):
    value: float
    influence: Array | float  # w dθ/dw for each row
    note: str = ""


def as_measure(metric: str, cause: int, risk: Array, hazard: Array) -> Measure:
    name, _, threshold = metric.partition("@")
    if name == UNO:
        return uno_measure(hazard)
    score = partial(_SCORES[name], threshold=float(threshold)) if threshold else _SCORES[name]
    return _horizon.as_measure(score, cause, risk, hazard)


def _critical_value(level: float, clusters: float) -> float:
    """Allow for a variance that is estimated from a limited number of clusters."""
    if np.isinf(clusters):
        return float(ndtri(level))
    if clusters < 1.5:
        return np.nan
    df = max(clusters - 1, 1)
    return float(stdtrit(df, level) * np.sqrt(1 + 1 / df))


class HorizonMeasures:
    """The measures of predicted risks of one cause by one time."""

    def __init__(self, weights: Weights, column: int, cause: int, confidence: float) -> None:
        self._weights, self._column, self._cause = weights, column, cause
        self._case, self._ipcw = weights.cases(column, cause), weights.at(column)
        self._z = _critical_value((1 + confidence) / 2, weights.outcome.effective_clusters)

    def measure(self, metric: str, risk: Array, hazard: Array) -> Measured:
        """Estimate one metric from a risk, and -log(1 - risk), for each scored row."""
        measure = as_measure(metric, self._cause, risk, hazard)
        rows = self._weights.expand(np.arange(len(risk)))
        try:
            value, influence = measure(self._weights, self._column, rows)
        except UndefinedError as error:
            return Measured(np.nan, np.nan, str(error))
        return Measured(value, influence())

    def observed_risk(self) -> Measured:
        value, gradient, _ = _horizon.mean_of(self._case, self._ipcw)
        return Measured(value, self._weights.influence(self._column, gradient))

    def interval(self, measured: Measured, scale: str = "") -> tuple[float, float]:
        """Return a normal interval, taken on a scale that keeps it inside the metric's range."""
        value, influence, _ = measured
        if np.isnan(value):
            return np.nan, np.nan
        if (subject := self._weights.outcome.subject) is not None:
            influence = np.bincount(subject, influence)
        margin = self._z * np.linalg.norm(influence) * np.array([-1.0, 1.0])
        if scale in (AUC, UNO, BRIER) and 0 < value < 1:
            low, high = expit(logit(value) + margin / (value * (1 - value)))
        elif scale == RATIO:
            low, high = value * np.exp(margin / value)
        elif scale == SCALED and value < 1:
            low, high = 1 - (1 - value) * np.exp(-margin / (1 - value))
        else:
            low, high = value + margin
        return float(min(low, value)), float(max(high, value))

    def rows(
        self, metric: str, risks: dict[str, Array], hazards: dict[str, Array], null: str
    ) -> Iterator[dict[str, Any]]:
        """Yield each model's row of the table, and then one for each pair of models."""
        # Constant predictions have no slope, so they get no row rather than a warning.
        names = [
            name
            for name, hazard in hazards.items()
            if metric != SLOPE or not np.allclose(hazard, hazard[0], rtol=1e-10, atol=0)
        ]
        measured = {name: self.measure(metric, risks[name], hazards[name]) for name in names}
        if metric not in (SLOPE, RATIO):
            observed = np.full(len(self._ipcw), self._ipcw @ self._case)
            measured[null] = self.measure(metric, observed, observed)  # The hazard only ranks here.
            if metric == SCALED and not measured[null].note:
                measured[null] = Measured(0.0, np.zeros(len(self._ipcw)))
        for name, each in measured.items():
            yield _row(metric, name, "", each, self.interval(each, metric))
        for (name, one), (versus, other) in combinations(measured.items(), 2):
            difference = Measured(
                one.value - other.value, one.influence - other.influence, one.note or other.note
            )
            yield _row(metric, name, versus, difference, self.interval(difference))


def _row(metric: str, model: str, versus: str, measured: Measured, interval: Any) -> dict[str, Any]:
    values = {"estimate": measured.value, "low": interval[0], "high": interval[1]}
    return {"metric": metric, "model": model, "versus": versus, **values, "note": measured.note}

"""The measures of a report at one horizon, with intervals from their influence functions."""

from collections.abc import Iterator
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit, ndtri

from coxnn.inputs.arrays import Array
from coxnn.metrics import _horizon
from coxnn.metrics._checks import UndefinedError
from coxnn.metrics._ranking import uno_and_influence, uno_by_model
from coxnn.metrics._weights import KaplanMeierWeights, Weights

AUC, UNO, BRIER, SCALED = "auc", "concordance_uno", "brier_score", "scaled_brier_score"
SLOPE, RATIO, BENEFIT = "calibration_slope", "observed_expected_ratio", "net_benefit"


class Measured(NamedTuple):
    value: float
    influence: Array | float  # w dθ/dw for each row
    note: str = ""


class Horizon:
    """Measures predicted risks of one cause by one time."""

    def __init__(self, weights: Weights, column: int, cause: int, confidence: float) -> None:
        self._weights, self._column = weights, column
        self._case, self._mass = weights.cases(column, cause), weights.at(column)
        self._z = float(ndtri((1 + confidence) / 2))

    def _with_influence(self, estimate: _horizon.Estimate) -> Measured:
        influence = self._weights.influence(self._column, estimate.pull) + estimate.direct
        return Measured(estimate.value, influence)

    def observed_risk(self) -> Measured:
        return self._with_influence(_horizon.mean_of(self._case, self._mass))

    def _uno(self, risk: Array) -> Measured:
        weights = self._weights
        if isinstance(weights, KaplanMeierWeights):
            return Measured(*uno_and_influence(weights.outcome, risk, weights.times[self._column]))
        return Measured(*uno_by_model(weights, self._column, risk))

    def measure(self, metric: str, risk: Array) -> Measured:
        scores: dict[str, _horizon.Score] = {
            AUC: _horizon.auc,
            BRIER: _horizon.brier,
            SCALED: _horizon.scaled_brier,
            SLOPE: _horizon.slope,
            RATIO: partial(_horizon.observed_to_expected, outcome=self._weights.outcome),
        }
        name, _, threshold = metric.partition("@")
        if name == BENEFIT:
            scores[name] = partial(_horizon.net_benefit_of, threshold=float(threshold))
        try:
            if name == UNO:
                return self._uno(risk)
            return self._with_influence(scores[name](risk, self._case, self._mass))
        except UndefinedError as error:
            return Measured(np.nan, np.nan, str(error))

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

    def rows(self, metric: str, risks: dict[str, Array], null: str) -> Iterator[dict[str, Any]]:
        """Yield each model's row of the table, and then one for each pair of models."""
        measured = {name: self.measure(metric, risk) for name, risk in risks.items()}
        # Constant predictions have no slope, which is no fault of the data.
        if metric == SLOPE:
            measured = {name: m for name, m in measured.items() if np.ptp(risks[name]) > 1e-12}
        if metric not in (SLOPE, RATIO):
            measured[null] = self.measure(metric, np.full(len(self._mass), self._mass @ self._case))
            if metric == SCALED and not measured[null].note:
                measured[null] = Measured(0.0, np.zeros(len(self._mass)))
        for name, each in measured.items():
            yield _row(name, "", each, self.interval(each, metric))
        for (name, one), (versus, other) in combinations(measured.items(), 2):
            gap = Measured(
                one.value - other.value, one.influence - other.influence, one.note or other.note
            )
            yield _row(name, versus, gap, self.interval(gap))


def _row(model: str, versus: str, measured: Measured, interval: Any) -> dict[str, Any]:
    values = {"estimate": measured.value, "low": interval[0], "high": interval[1]}
    return {"model": model, "versus": versus, **values, "note": measured.note}

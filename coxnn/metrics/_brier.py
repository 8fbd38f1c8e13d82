"""The Brier score and the binomial log-likelihood, weighted for censoring."""

from collections.abc import Callable
from typing import Any

import numpy as np

from coxnn._inputs.arrays import Array, row_blocks, warn
from coxnn._inputs.wording import format_end, format_value
from coxnn.metrics._aliases import incidence_alias
from coxnn.metrics._checks import BLOCK_CELLS, undefined
from coxnn.metrics._dependence import checked_columns
from coxnn.metrics._docstrings import metric_docstring
from coxnn.metrics._horizon import (
    AtHorizon,
    Estimate,
    at_each_time,
    mean_of,
    scaled_brier,
    warn_if_predictions_change,
)
from coxnn.metrics._reading import Curves, read_curves
from coxnn.metrics._weights import Weights

_SMALLEST_PROBABILITY = 1e-7


def squared_error(probability: Array) -> Array:
    return (1 - probability) ** 2


def log_probability(probability: Array) -> Array:
    return np.asarray(np.log(np.clip(probability, _SMALLEST_PROBABILITY, 1)))


class WeightedScore:
    """Sums, block by block, an IPCW score of the probability given to the observed state."""

    def __init__(self, weights: Weights, score: Callable[[Array], Array], cause: int = 1) -> None:
        self._weights, self._score, self._cause = weights, score, cause
        self._total, self._observed = np.zeros((2, len(weights.times)))
        # The predictions at a few times are kept, for the checks that need all rows.
        self._checked = checked_columns(weights)
        self._kept = np.zeros((len(weights.outcome), len(self._checked) + 1))

    def add(self, rows: Array | slice, event_free: Array) -> None:
        """Take the predicted probability that each row has not met the cause by each time."""
        outcome, source = self._weights.outcome, self._weights.source
        if source is not None:
            place = np.full(len(source), -1)
            place[rows] = np.arange(len(event_free))
            rows = np.flatnonzero(place[source] >= 0)
            event_free = event_free[place[source[rows]]]
        ipcw = self._weights.of(rows)
        ended = outcome.time[rows, None] <= self._weights.times
        case = ended & (outcome.cause[rows, None] == self._cause)
        scores = self._score(np.where(case, 1 - event_free, event_free))
        self._total += np.einsum("rt,rt->t", ipcw, scores)
        self._observed += np.einsum("rt,rt->t", ipcw, case)
        self._kept[rows] = event_free[:, [*self._checked, -1]]

    def _at_one_time(self, risk: Array, case: Array, ipcw: Array) -> Estimate:
        return mean_of(self._score(np.where(case, risk, 1 - risk)), ipcw)

    def _check(self, scaled: bool = False) -> str | None:
        """Warn of look-ahead bias and dependent censoring. Return why a time has no score."""
        warn_if_predictions_change(self._weights.outcome, self._kept[:, -1])
        score = scaled_brier if scaled else self._at_one_time
        for column, event_free in zip(self._checked, self._kept.T, strict=False):
            at = AtHorizon(self._weights, self._cause, column, 1 - event_free)
            if at.warn_of_dependence({"the score": score}):
                break
        unknown = np.flatnonzero(~self._weights.known)
        return self._weights.why_unknown(unknown[0]) if len(unknown) else None

    def by_time(self) -> Array:
        if reason := self._check():
            known = self._weights.known
            undefined(f"{reason} There is no score at {(~known).sum()} of the {len(known)} times.")
        return np.where(self._weights.known, self._total, np.nan)

    def _mean(self, values: Array) -> float:
        times, values = self._weights.times[self._weights.known], values[self._weights.known]
        span = times[-1] - times[0]
        return float(np.trapezoid(values, times) / span if span else values[0])

    def integral(self, scaled: bool = False) -> float:
        """Average over the times that the data supports. `scaled` is for the Brier score."""
        times = self._weights.times[self._weights.known]
        if reason := self._check(scaled):
            if not len(times):
                return undefined(reason)
            end = format_end(times[-1], self._weights.outcome.unit)
            warn(f"{reason} The score is averaged from {format_value(times[0])} to {end} only.")
        if not scaled:
            return self._mean(self._total)
        if (null := self._mean(self._observed * (1 - self._observed))) < 1e-14:
            return undefined("Either nobody or everybody has the event by these times.")
        return 1 - self._mean(self._total) / null


def _summed(score: Callable[[Array], Array], curves: Curves) -> WeightedScore:
    total = WeightedScore(curves.weights(), score, curves.cause)
    for rows in row_blocks(len(curves.values), len(curves.times), BLOCK_CELLS // 8):
        event_free = curves.values[rows] if curves.is_survival else 1 - curves.values[rows]
        total.add(rows, event_free.astype(float, copy=False))
    return total


@metric_docstring
def brier_score(
    y: Any, survival: Any, times: Any, *, cause: Any = None, sample_weight: Any = None
) -> Array:
    r"""Compute the Brier score at each time. Lower is better.

    .. math::

        BS(t) = \frac{1}{n} \sum_i \frac{S(t | x_i)^2 \, 1\{T_i \le t, D_i = 1\}}{G(T_i-)}
        + \frac{(1 - S(t | x_i))^2 \, 1\{T_i > t\}}{G(t)}

    The inverse probability of censoring weights (IPCW) come from G, the reverse Kaplan-Meier
    estimate of the scored rows. At a time when all who remain are censored, they count as
    survivors. With entry times, G is the probability of being under observation, and the score is
    that of the population before left truncation. With a ``cause``, a row that has had another is
    known not to have had this one, and is weighted as an event.

    $parameters_with_cause

    $returns_by_time

    $see_probabilities

    $cites_brier

    $examples
    >>> metrics.brier_score(y, survival, times)
    array([0.0775, 0.195 ])
    """
    curves = read_curves("brier_score", y, survival, times, cause, sample_weight)
    return _summed(squared_error, curves).by_time()


@metric_docstring
def integrated_brier_score(
    y: Any, survival: Any, times: Any, *, cause: Any = None, sample_weight: Any = None
) -> float:
    """Average the Brier score over the span of ``times``, by the trapezoid rule.

    $parameters_with_cause

    $returns_integral

    $see_probabilities

    $cites_brier

    $examples
    >>> round(metrics.integrated_brier_score(y, survival, times), 3)
    0.136
    """
    curves = read_curves("integrated_brier_score", y, survival, times, cause, sample_weight)
    return _summed(squared_error, curves).integral()


@metric_docstring
def binomial_log_likelihood(
    y: Any, survival: Any, times: Any, *, sample_weight: Any = None
) -> Array:
    """Compute the mean log-probability given to each row's state, at each time.

    Higher is better. The censoring weights are those of :func:`brier_score`. A probability
    below 1e-7 counts as 1e-7, so one sure and wrong prediction does not give minus infinity.

    $parameters

    $returns_by_time

    $see_probabilities

    $cites_binomial

    $examples
    >>> metrics.binomial_log_likelihood(y, survival, times).round(2)
    array([-0.28, -0.57])
    """
    curves = read_curves("binomial_log_likelihood", y, survival, times, None, sample_weight)
    return _summed(log_probability, curves).by_time()


@metric_docstring
def integrated_binomial_log_likelihood(
    y: Any, survival: Any, times: Any, *, sample_weight: Any = None
) -> float:
    """Average the binomial log-likelihood over the span of ``times``, by the trapezoid rule.

    $parameters

    $returns_integral

    $see_probabilities

    $cites_binomial

    $examples
    >>> round(metrics.integrated_binomial_log_likelihood(y, survival, times), 2)
    -0.43
    """
    curves = read_curves(
        "integrated_binomial_log_likelihood", y, survival, times, None, sample_weight
    )
    return _summed(log_probability, curves).integral()


@metric_docstring
def scaled_brier_score(
    y: Any, survival: Any, times: Any, *, cause: Any = None, sample_weight: Any = None
) -> Array:
    """Compute the index of prediction accuracy (IPA), 1 - Brier score / that of a null model.

    The null model is the Kaplan-Meier estimate of ``y``, or with a ``cause`` Aalen-Johansen's. So
    1 is perfect, 0 is no better than ignoring X, and less is worse.

    $parameters_with_cause

    $returns_by_time

    $see_probabilities

    $cites_brier

    $examples
    >>> metrics.scaled_brier_score(y, survival, times).round(2)
    array([0.59, 0.22])
    """
    curves = read_curves("scaled_brier_score", y, survival, times, cause, sample_weight)
    return at_each_time(scaled_brier, curves.weights(), curves.risk(), curves.cause)


brier_score_incidence = incidence_alias(brier_score)
integrated_brier_score_incidence = incidence_alias(integrated_brier_score)
scaled_brier_score_incidence = incidence_alias(scaled_brier_score)

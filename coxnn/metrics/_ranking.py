"""Harrell's and Uno's concordance, of one risk score a row."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from coxnn._inputs.arrays import Array, as_series, check_aligned, warn
from coxnn._inputs.numbers import read_numbers
from coxnn._inputs.outcome import Outcome, read_outcome
from coxnn._inputs.ties import snap
from coxnn._inputs.times import read_horizon
from coxnn._nonparametric.kaplan_meier import KaplanMeierJumps
from coxnn.metrics._checks import FOR_COMPETING, UndefinedError, undefined
from coxnn.metrics._dependence import DependenceCheck, Measure
from coxnn.metrics._docstrings import metric_docstring
from coxnn.metrics._intervals import begins_spell, next_rows, scored_rows
from coxnn.metrics._pairs import NO_PAIR, rows_by_stratum, running_total, weight_below
from coxnn.metrics._reading import with_strata
from coxnn.metrics._weights import KaplanMeierWeights, Weights


class _Pairs:
    """Pairs of an event and a row of its stratum that is at risk then and outlasts it."""

    def __init__(self, outcome: Outcome, risk: Array) -> None:
        self._risk, self._cases = risk, np.flatnonzero(outcome.event)
        times = np.unique(outcome.time)
        # A place numbers a time within a stratum. `first` is the first place of a row's stratum.
        self._first = first = np.zeros(len(outcome), dtype=np.int64)
        if outcome.stratum is not None:
            first += outcome.stratum.astype(np.int64) * (len(times) + 1)
        # Row j is compared with the cases whose place lies in enters[j] <= place < leaves[j].
        self._leaves = first + np.searchsorted(times, outcome.time) + ~outcome.event
        self._enters = first
        if outcome.entry is not None:
            self._enters = first + np.searchsorted(times, outcome.entry, side="right")

    def _compare(
        self, rows: Array, places: Array, weight: Array, low: Array, high: Array, risk: Array
    ) -> Array:
        """Weigh the rows with low <= place < high: those below each risk, and all of them."""
        order = np.argsort(places[rows], kind="stable")
        rows, placed = rows[order], places[rows][order]
        low, high = np.searchsorted(placed, low), np.searchsorted(placed, high)
        below, equal = weight_below(self._risk[rows], weight[rows], low, high, risk)
        total = running_total(weight[rows])
        return np.array([below + equal / 2, total[high] - total[low]])

    def of_cases(self, weight: Array) -> Array:
        """For each row, weigh the others in its concordant pairs as a case, and in all of them."""
        rows, cases = np.arange(len(weight)), self._cases
        query = (self._first[cases], self._leaves[cases] + 1, self._risk[cases])
        result = np.zeros((2, len(weight)))
        result[:, cases] = self._compare(rows, self._enters, weight, *query)
        result[:, cases] -= self._compare(rows, self._leaves, weight, *query)
        return result

    def of_controls(self, case_weight: Array) -> Array:
        """The same, for the pairs in which each row outlasts a case."""
        query = (self._enters, self._leaves, self._risk)
        below, total = self._compare(self._cases, self._leaves, case_weight, *query)
        return np.array([total - below, total])


def _concordance(
    outcome: Outcome, risk: Array, factor: Array | float, with_gradients: bool
) -> tuple[float, Array, Array]:
    """Return C, with pairs weighted by their case's factor, and dC/dlog w as case and control."""
    case_weight = outcome.weight * factor * outcome.event
    if not case_weight.any():
        raise UndefinedError(NO_PAIR)
    pairs = _Pairs(outcome, risk)
    as_control = pairs.of_controls(case_weight) * outcome.weight
    concordant, comparable = as_control.sum(axis=1)
    if comparable <= 0:
        raise UndefinedError(NO_PAIR)
    value = float(np.clip(concordant / comparable, 0, 1))
    as_case = pairs.of_cases(outcome.weight) * case_weight if with_gradients else 0 * as_control
    by_case, by_control = ((p[0] - value * p[1]) / comparable for p in (as_case, as_control))
    return value, by_case, by_control


def harrell(outcome: Outcome, risk: Array, factor: Array | float = 1.0) -> float:
    """Return Harrell's C, with each pair weighted by its case's factor."""
    try:
        return _concordance(outcome, risk, factor, False)[0]
    except UndefinedError as error:
        return undefined(str(error))


def _by_horizon(outcome: Outcome, horizon: float | None) -> Array:
    """Tell which rows end early enough to be cases. As in R, the horizon itself counts."""
    if horizon is None:
        return np.ones(len(outcome), dtype=bool)
    horizon = float(snap(np.array([horizon]), np.unique(outcome.time))[0])
    return np.asarray(outcome.time <= horizon)


def uno_by_weights(weights: Weights, column: int, risk: Array) -> tuple[float, Array]:
    """Return Uno's C up to a time and each row's influence, from a risk for each of `outcome`."""
    if not isinstance(weights, KaplanMeierWeights):
        return uno_by_model(weights, column, risk)
    outcome, jumps = weights.outcome, weights.jumps
    counted = _by_horizon(outcome, weights.times[column])
    factor = (jumps.per_weight * outcome.weight.sum()) ** 2 * counted
    value, by_case, by_control = _concordance(outcome, risk, factor, True)
    return value, by_case + by_control + jumps.influence(2 * by_case)


def uno_by_model(weights: Weights, column: int, risk: Array) -> tuple[float, Array]:
    """Compare the rows whose state at the horizon is known, each with its IPCW."""
    known, rows = weights.uncensored_sample(column)
    value, by_case, by_control = _concordance(known, risk[rows], 1.0, True)
    return value, weights.influence(column, np.bincount(rows, by_case + by_control))


def uno_measure(risk: Array) -> Measure:
    def measure(weights: Weights, column: int, rows: Array) -> tuple[float, Callable[[], Array]]:
        value, influence = uno_by_weights(weights, column, risk[rows])
        return value, lambda: influence

    return measure


def _warn_of_dependence(outcome: Outcome, risk: Array, horizon: float | None) -> None:
    # Within strata each has its own weights, which the check does not follow.
    if outcome.stratum is None and outcome.event.any():
        late = np.quantile(outcome.time[outcome.event], 0.9, method="inverted_cdf")
        weights = KaplanMeierWeights(outcome, np.array([late if horizon is None else horizon]))
        DependenceCheck(weights, 0, risk, ranks_only=True).warn(uno_measure(risk), "Uno's C")


def uno(outcome: Outcome, risk: Array, horizon: Any) -> float:
    if horizon is not None:
        horizon = read_horizon(horizon, unit=outcome.unit)
        if not (weights := KaplanMeierWeights(outcome, np.array([horizon]))).known[0]:
            warn(
                f"{weights.why_unknown(0)} So this is the concordance over the follow-up, and not "
                "up to the horizon."
            )
    _warn_of_dependence(outcome, risk, horizon)
    factor = np.zeros(len(outcome))
    for rows in rows_by_stratum(outcome, np.arange(len(outcome))):
        # As in R, each stratum has its own censoring curve.
        part = outcome.take(rows)
        size = part.weight @ begins_spell(next_rows(part))
        factor[rows] = (KaplanMeierJumps(part).per_weight * size) ** 2
    counted = _by_horizon(outcome, horizon)
    if lost := (counted & outcome.event & (outcome.weight > 0) & (factor == 0)).sum():
        warn(
            f"All who were at risk at one time had an event before the others entered, so {lost} "
            "later events get no weight. Start later, with conditional_after."
        )
    return harrell(outcome, risk, factor * counted)


def warn_if_survival(outcome: Outcome, risk: Array, name: str) -> None:
    """Warn of probabilities that rank the rows the wrong way round, by far more than chance."""
    counted = risk[outcome.weight > 0]
    if counted.min() < 0 or counted.max() > 1 or np.isin(counted, (0, 1)).all():
        return
    with suppress(UndefinedError):
        value = _concordance(outcome, risk, 1.0, False)[0]
        # The standard error of C is at most about 0.35 / sqrt(events).
        if value < 0.5 - 1.4 / np.count_nonzero(outcome.event * outcome.weight) ** 0.5:
            warn(
                f"{name} lies between 0 and 1 and is higher for those who last longer, so it looks "
                "like survival. Higher must be riskier: pass what the model's predict gives."
            )


def _read(
    who: str, y: Any, risk: Any, strata: Any, sample_weight: Any, all_events: bool
) -> tuple[Outcome, Array]:
    check_aligned(y=y, risk=risk, sample_weight=sample_weight)
    outcome = with_strata(read_outcome(y, sample_weight, who=who), strata, y)
    outcome.refuse_competing(who, FOR_COMPETING)
    values = read_numbers(as_series(risk, "risk"), "risk")
    if len(values) != len(outcome) or np.isnan(values).any():
        raise ValueError("risk must have one value for each row of y, and none missing.")
    outcome, values = scored_rows(outcome, values, all_events)
    warn_if_survival(outcome, values, "risk")
    return outcome, values


@metric_docstring
def concordance_harrell(
    y: Any, risk: Any, *, strata: Any = None, sample_weight: Any = None
) -> float:
    """Compute Harrell's C: how often the row that has the event first has the higher risk.

    It equals R's ``concordance``. Tied risks count a half, a row censored at an event's time
    outlasts it, and two events at one time are not compared. Entry times are honoured.

    Parameters
    ----------
    $y
    $risk
    $strata
    $sample_weight

    $returns_concordance

    $see_ranking

    $cites_concordance

    $examples
    >>> metrics.concordance_harrell(y, risk=[4, 2, 3, 1])
    0.8
    """
    return harrell(*_read("concordance_harrell", y, risk, strata, sample_weight, all_events=True))


@metric_docstring
def concordance_uno(
    y: Any, risk: Any, *, horizon: Any = None, strata: Any = None, sample_weight: Any = None
) -> float:
    """Compute Uno's C, which unlike Harrell's does not depend on how much is censored.

    A pair whose event is at T has the weight :math:`1 / G(T-)^2`, for the reverse Kaplan-Meier
    estimate G of the scored rows. Entry times are honoured. Of recurrent events, only the first
    counts. It takes O(n log n) time.

    Parameters
    ----------
    $y
    $risk
    horizon : float, optional
        Only events up to it count. Late events have large weights, so choose a time at which
        many are still at risk. Events at the horizon itself count, as in R. scikit-survival leaves
        them out.
    $strata
    $sample_weight

    $returns_concordance

    $see_ranking

    References
    ----------
    The scikit-survival reference manual, ``sksurv.metrics.concordance_index_ipcw``.

    $examples
    >>> metrics.concordance_uno(y, risk=[4, 2, 3, 1], horizon=3)
    0.8
    """
    outcome, values = _read("concordance_uno", y, risk, strata, sample_weight, all_events=False)
    return uno(outcome, values, horizon)

"""Scores of a fitted model on X and y, from one pass over blocks of rows."""

from dataclasses import replace
from typing import Any

import numpy as np

from coxnn.curves.breslow import LogRisk
from coxnn.curves.grid import read_steps, time_grid
from coxnn.inputs.arrays import Array, as_indexable, take_rows
from coxnn.inputs.outcome import Outcome
from coxnn.metrics._brier import WeightedScore, log_probability, squared_error
from coxnn.metrics._checks import FOR_COMPETING, cause_number, read_grid
from coxnn.metrics._concordance import count_pairs
from coxnn.metrics._likelihood import SMALLEST_HAZARD, likelihood_terms, mean_over_events
from coxnn.metrics._pairs import PairCounter
from coxnn.wrapped import Model

CONCORDANCE = "concordance_td"
BRIER = "neg_integrated_brier_score"
BINOMIAL = "integrated_binomial_log_likelihood"
_N_INTEGRATION_POINTS = 100
_N_HAZARD_INTERVALS = 20


def _integration_times(outcome: Outcome, times: Any) -> Array:
    if times is not None:
        return read_grid(times)
    counted = outcome.time[outcome.weight > 0]
    return np.linspace(counted.min(), counted.max(), _N_INTEGRATION_POINTS)


def refuse_competing(model: Model, outcome: Outcome, who: str) -> None:
    outcome.refuse_competing(who, FOR_COMPETING)
    if len(model.causes) > 1:
        raise ValueError(f"{who} is not for a model of competing risks. {FOR_COMPETING}")


def curve_scores(
    model: Model,
    X: Any,
    outcome: Outcome,
    names: tuple[str, ...],
    ties: str = "ishwaran",
    times: Any = None,
) -> dict[str, float]:
    refuse_competing(model, outcome, names[0])
    grid, times = model.grid(X), _integration_times(outcome, times)
    counter = PairCounter(outcome, grid, ties) if CONCORDANCE in names else None
    sums = {
        name: WeightedScore(outcome, times, score)
        for name, score in ((BRIER, squared_error), (BINOMIAL, log_probability))
        if name in names
    }
    row_size = max(len(grid), 4 * len(times))
    for rows, block in model.blocks(X, row_size, counter.order if counter else None):
        survival = model.survival(block)
        if counter:
            counter.add(survival)
        for total in sums.values():
            total.add(rows, read_steps(survival, grid, times, 1.0))
    scores = {CONCORDANCE: counter.result()} if counter else {}
    return scores | {k: v.integral() * (-1 if k == BRIER else 1) for k, v in sums.items()}


def _cause_numbers(model: Model, outcome: Outcome, cause: Any) -> list[int]:
    if cause is not None:
        return [cause_number(model.causes, cause)]
    return np.unique(outcome.cause[outcome.event]).tolist() or [1]


def incidence_concordance(
    model: Model, X: Any, outcome: Outcome, cause: Any = None, ties: str = "ishwaran"
) -> float:
    predict, grid = model.fitted("predict_cumulative_incidence"), model.grid(X)
    outcome = outcome.with_causes(model.causes)
    counters = {
        k: PairCounter(outcome, grid, ties, k) for k in _cause_numbers(model, outcome, cause)
    }
    order = next(iter(counters.values())).order
    for _, block in model.blocks(X, len(grid) * len(model.causes), order):
        incidence = predict(block, times=grid)
        for number, counter in counters.items():
            counter.add(-incidence[:, number - 1])
    return float(np.mean([counter.result() for counter in counters.values()]))


def incidence_brier(
    model: Model, X: Any, outcome: Outcome, cause: Any = None, times: Any = None
) -> float:
    predict = model.fitted("predict_cumulative_incidence")
    outcome, times = outcome.with_causes(model.causes), _integration_times(outcome, times)
    numbers = _cause_numbers(model, outcome, cause)
    sums = {k: WeightedScore(outcome, times, squared_error, k) for k in numbers}
    for rows, block in model.blocks(X, 4 * len(times) * len(model.causes)):
        incidence = predict(block, times=times)
        for number, total in sums.items():
            total.add(rows, 1 - incidence[:, number - 1])
    return -float(np.mean([total.integral() for total in sums.values()]))


def mortality_concordance(model: Model, X: Any, outcome: Outcome) -> float:
    refuse_competing(model, outcome, "concordance_mortality")
    risk = np.concatenate([model.final.predict(block) for _, block in model.blocks(X, 256)])
    counter = PairCounter(outcome, np.zeros(1), "harrell")
    return count_pairs(counter, risk[:, None], sign=-1)


def _log_risk_from_curves(model: Model, X: Any, outcome: Outcome, times: Array) -> LogRisk:
    """For a model without a g: the log of its hazard, summed over a few intervals of time."""
    grid = model.grid(X)
    ends = time_grid(outcome.time[outcome.event], outcome.event[outcome.event], _N_HAZARD_INTERVALS)
    if len(ends) == _N_HAZARD_INTERVALS:
        ends = ends[1:]  # The first event alone would make an interval in which no curve moves.
    interval = np.searchsorted(ends, times)

    def log_risk(rows: Array, n_times: int) -> Array:
        block = model.transform(take_rows(X, rows))
        if len(model.causes) > 1:
            incidence = model.fitted("predict_cumulative_incidence")(block, times=ends)
        else:
            incidence = 1 - read_steps(model.survival(block), grid, ends, 1.0)[:, None]
        drops = np.diff(incidence, prepend=0.0)
        survival = np.maximum(1 - incidence.sum(axis=1, keepdims=True), 1e-300)
        hazard = -np.diff(np.log(survival), prepend=0.0)
        hazard = hazard * drops / np.maximum(drops.sum(axis=1, keepdims=True), 1e-300)
        return np.asarray(np.log(np.maximum(hazard, SMALLEST_HAZARD))[..., interval[:n_times]])

    return log_risk


def partial_likelihood(model: Model, X: Any, outcome: Outcome, ties: str = "breslow") -> float:
    final, outcome = model.final, outcome.with_causes(model.causes)
    times = np.unique(outcome.time[outcome.event])
    log_risk: Array | LogRisk
    if hasattr(final, "predict_log_risk"):
        X = as_indexable(model.transform(X))
        outcome = replace(outcome, stratum=model.strata(X))
        if final._proportional:
            log_risk = final.predict_log_risk(X).reshape(len(outcome), -1)
        else:

            def log_risk(rows: Array, n_times: int) -> Array:
                g = final.predict_log_risk(take_rows(X, rows), times=times[:n_times])
                return np.asarray(g.reshape(len(rows), -1, n_times))

    elif model.is_linear_cox:
        log_risk = final.predict(model.transform(X))[:, None]
    else:
        log_risk = _log_risk_from_curves(model, X, outcome, times)
    return mean_over_events(outcome, likelihood_terms(outcome, log_risk, ties))

"""Scores of a fitted model on X and y, from one pass over blocks of rows."""

from dataclasses import replace
from typing import Any

import numpy as np

from coxnn.curves.breslow import LogRisk
from coxnn.curves.grid import read_steps, time_grid
from coxnn.inputs.arrays import Array, as_indexable, take_rows, warn
from coxnn.inputs.outcome import Outcome
from coxnn.inputs.times import read_horizon
from coxnn.metrics._brier import WeightedScore, log_probability, squared_error
from coxnn.metrics._checks import UndefinedError, undefined
from coxnn.metrics._horizon import auc, warn_if_predictions_change
from coxnn.metrics._likelihood import SMALLEST_HAZARD, likelihood_terms, mean_over_events
from coxnn.metrics._pairs import Concordance
from coxnn.metrics._ranking import harrell, uno, uno_by_model
from coxnn.metrics._task import Task
from coxnn.metrics._weights import Weights
from coxnn.wrapped import Model

CONCORDANCE = "concordance_td"
BRIER = "neg_integrated_brier_score"
BINOMIAL = "integrated_binomial_log_likelihood"
_N_HAZARD_INTERVALS = 20


def curve_scores(
    task: Task, names: tuple[str, ...], ties: str = "ishwaran", times: Any = None
) -> dict[str, float]:
    task.refuse_competing(names[0])
    model, X = task.model, task.X
    if times is None or CONCORDANCE in names:
        task.warn_if_outlived()
    grid = model.grid(X)
    counter = Concordance(task.outcome, grid, ties) if CONCORDANCE in names else None
    scores = {n: s for n, s in ((BRIER, squared_error), (BINOMIAL, log_probability)) if n in names}
    weights = task.weights(task.integration_times(times)) if scores else None
    sums = {n: WeightedScore(weights, s) for n, s in scores.items()} if weights else {}
    row_size = model.row_size(X, 4 * len(weights.times) if weights else 0)
    order = counter.order if counter else None
    for rows, block in model.blocks(X, max(row_size, len(grid) * bool(counter)), order):
        if counter:
            counter.add(survival := model.survival(block))
        if weights is None:
            continue
        if counter and not model.has_tail:
            survival = read_steps(survival, grid, weights.times, 1.0)
        else:
            survival = model.survival_on(block, weights.times)
        for total in sums.values():
            total.add(rows, survival)
    result = {CONCORDANCE: counter.result()} if counter else {}
    return result | {k: v.integral() * (-1 if k == BRIER else 1) for k, v in sums.items()}


def incidence_concordance(task: Task, cause: Any = None, ties: str = "ishwaran") -> float:
    task, model = task.by_cause(), task.model
    task.warn_if_outlived()
    grid = model.grid(task.X)
    counters = {k: Concordance(task.outcome, grid, ties, k) for k in task.cause_numbers(cause)}
    order = next(iter(counters.values())).order
    for _, block in model.blocks(task.X, model.row_size(task.X, len(grid)), order):
        incidence = model.incidence_on(block, grid)
        for number, counter in counters.items():
            counter.add(-incidence[:, number - 1])
    return float(np.mean([counter.result() for counter in counters.values()]))


def brier_sums(task: Task, weights: Weights, numbers: list[int]) -> list[WeightedScore]:
    sums = [WeightedScore(weights, squared_error, number) for number in numbers]
    for rows, incidence in task.model.incidence_blocks(task.X, weights.times):
        for number, total in zip(numbers, sums, strict=True):
            total.add(rows, 1 - incidence[:, number - 1])
    return sums


def incidence_brier(
    task: Task, cause: Any = None, times: Any = None, scaled: bool = False
) -> float:
    task = task.by_cause()
    if times is None:
        task.warn_if_outlived()
    sums = brier_sums(task, task.weights(task.integration_times(times)), task.cause_numbers(cause))
    return float(np.mean([total.integral(scaled) for total in sums])) * (1 if scaled else -1)


def _mean_auc(weights: Weights, risk: Array, cause: int) -> float:
    """Weigh each time by the share of the rows that met the cause since the time before."""
    warn_if_predictions_change(weights.outcome, risk[:, -1])
    values, reached, reason = [], [], ""
    for k, time in enumerate(weights.times):
        try:
            case, mass = weights.cases(k, cause), weights.at(k)
            values.append(auc(risk[:, k], case, mass).value)
            reached.append(mass @ case)
        except UndefinedError as error:
            reason = f"There is no AUC at time {time:g}. {error}"
    if not values:
        return undefined(reason)
    if reason:
        warn(f"{reason} The mean is over {len(values)} of the {len(weights.times)} times.")
    return float(np.average(values, weights=np.diff(np.maximum.accumulate(reached), prepend=0)))


def incidence_auc(task: Task, cause: Any = None, times: Any = None) -> float:
    task, means = task.by_cause(), []
    if times is None:
        task.warn_if_outlived()
    for number in task.cause_numbers(cause):
        weights = task.weights(task.event_times(times, number))
        risk = task.model.incidence_at(task.X, weights.times)[:, number - 1]
        means.append(_mean_auc(weights, risk, number))
    return float(np.mean(means))


def _risk(task: Task) -> Array:
    model, X = task.model, task.X
    row_size = 256 if task.landmark is None else model.row_size(X, len(model.grid(X)))
    return np.concatenate([model.risk(block) for _, block in model.blocks(X, row_size)])


def mortality_concordance(task: Task) -> float:
    task.refuse_competing("concordance_mortality")
    return harrell(task.outcome, _risk(task))


def uno_concordance(task: Task, horizon: Any = None) -> float:
    task.refuse_competing("concordance_uno")
    horizon = None if horizon is None else read_horizon(horizon)
    if task.censoring is None:
        return uno(task.outcome, _risk(task), horizon)
    try:
        return uno_by_model(task.weights(np.array([horizon])), 0, _risk(task))[0]
    except UndefinedError as error:
        return undefined(str(error))


def hazards_between(incidence: Array) -> Array:
    """Turn incidences (rows, causes, times) into each cause's hazard since the time before."""
    drops = np.diff(incidence, prepend=0.0)
    survival = np.maximum(1 - incidence.sum(axis=1, keepdims=True), 1e-300)
    hazard = -np.diff(np.log(survival), prepend=0.0)
    return np.asarray(hazard * drops / np.maximum(drops.sum(axis=1, keepdims=True), 1e-300))


def _log_risk_from_curves(model: Model, X: Any, outcome: Outcome, times: Array) -> LogRisk:
    """For a model without a g: the log of its hazard, summed over a few intervals of time."""
    ends = time_grid(outcome.time[outcome.event], outcome.event[outcome.event], _N_HAZARD_INTERVALS)
    if len(ends) == _N_HAZARD_INTERVALS:
        ends = ends[1:]  # The first event alone would make an interval in which no curve moves.
    interval = np.searchsorted(ends, times)

    def log_risk(rows: Array, n_times: int) -> Array:
        block = model.transform(take_rows(X, rows))
        hazard = hazards_between(model.incidence_on(block, ends))
        return np.asarray(np.log(np.maximum(hazard, SMALLEST_HAZARD))[..., interval[:n_times]])

    return log_risk


def partial_likelihood(task: Task, ties: str = "breslow") -> float:
    model, X, final = task.model, task.X, task.model.final
    outcome = task.outcome.with_causes(model.causes)
    # Weights enter the sums over risk sets, so their scale would shift the score.
    outcome = replace(outcome, weight=outcome.weight / outcome.weight[outcome.weight > 0].mean())
    times = np.unique(outcome.time[outcome.event])
    log_risk: Array | LogRisk
    if hasattr(final, "predict_log_risk"):
        X = as_indexable(model.transform(X))
        outcome = replace(outcome, stratum=model.strata(X))
        if final._proportional:
            log_risk = final.predict_log_risk(X).reshape(len(outcome), -1)
        else:
            task.warn_if_outlived()
            times = np.minimum(times, model.grid(X)[-1])

            def log_risk(rows: Array, n_times: int) -> Array:
                g = final.predict_log_risk(take_rows(X, rows), times=times[:n_times])
                return np.asarray(g.reshape(len(rows), -1, n_times))

    elif model.is_linear_cox:
        log_risk = final.predict(model.transform(X))[:, None]
    elif len(times):
        task.warn_if_outlived()
        log_risk = _log_risk_from_curves(model, X, outcome, times)
    else:
        log_risk = np.zeros((len(outcome), len(model.causes)))
    return mean_over_events(outcome, likelihood_terms(outcome, log_risk, ties))

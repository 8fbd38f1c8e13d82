"""Scores of a fitted model on X and y, from one pass over blocks of rows."""

from dataclasses import replace
from typing import Any

import numpy as np

from coxnn._inputs.arrays import Array, as_indexable, take_rows, warn
from coxnn._inputs.outcome import Outcome
from coxnn._inputs.times import read_horizon
from coxnn._nonparametric.curves import risk_of_hazard
from coxnn._nonparametric.grid import read_steps, time_grid
from coxnn._nonparametric.partial_likelihood import likelihood_terms
from coxnn._nonparametric.risk_sums import LogRisk
from coxnn._wrapped import Model
from coxnn.metrics._brier import WeightedScore, log_probability, squared_error
from coxnn.metrics._checks import UndefinedError, undefined
from coxnn.metrics._horizon import at_each_time, auc, scores_by_time
from coxnn.metrics._interval_scoring import MOST_HAZARD, likelihood_of_model
from coxnn.metrics._likelihood import SMALLEST_HAZARD, mean_over_events
from coxnn.metrics._pairs import Concordance
from coxnn.metrics._ranking import harrell, uno, uno_by_model
from coxnn.metrics._scoring_data import ScoringData
from coxnn.metrics._weights import Weights

CONCORDANCE = "concordance_td"
BRIER = "neg_integrated_brier_score"
BINOMIAL = "integrated_binomial_log_likelihood"
_N_HAZARD_INTERVALS = 20


def _log_survival(data: ScoringData, block: Any, grid: Array) -> Array:
    """Return log S on the grid: curves that both round to 0, or to 1, must not tie."""
    is_model_grid = len(grid) == len(data.model.grid(data.X))
    hazard = data.model.minus_log_survival(block, None if is_model_grid else grid)
    return np.negative(np.minimum(hazard, MOST_HAZARD, out=hazard), out=hazard)


def curve_scores(
    data: ScoringData, names: tuple[str, ...], ties: str = "ishwaran", times: Any = None
) -> dict[str, float]:
    """Compute several scores in one pass. Only the concordance uses recurrent events."""
    scores = {n: s for n, s in ((BRIER, squared_error), (BINOMIAL, log_probability)) if n in names}
    if scores and (first := data.until_first_event()) is not data:
        ranked = curve_scores(data, (CONCORDANCE,), ties) if CONCORDANCE in names else {}
        return ranked | curve_scores(first, tuple(scores), times=times)
    model, X = data.model, data.X
    if times is None or CONCORDANCE in names:
        data.warn_of_extrapolation(in_pairs=times is not None or not scores)
    grid = data.grid()
    counter = Concordance(data.outcome, grid, ties) if CONCORDANCE in names else None
    weights = data.weights(data.integration_times(times)) if scores else None
    sums = {n: WeightedScore(weights, s) for n, s in scores.items()} if weights else {}
    row_size = model.row_size(X, 4 * len(weights.times) if weights else 0)
    order = counter.order if counter else None
    for rows, block in model.blocks(X, max(row_size, len(grid) * bool(counter)), order):
        if counter:
            counter.add(log_survival := _log_survival(data, block, grid))
        if weights is None:
            continue
        if counter and not model.has_tail:
            survival = np.exp(read_steps(log_survival, grid, weights.times, 0.0))
        else:
            survival = model.survival_on(block, weights.times)
        for total in sums.values():
            total.add(rows, survival)
    result = {CONCORDANCE: counter.result()} if counter else {}
    return result | {k: v.integral() * (-1 if k == BRIER else 1) for k, v in sums.items()}


def incidence_concordance(data: ScoringData, cause: Any = None, ties: str = "ishwaran") -> float:
    data, model = data.by_cause(), data.model
    data.warn_of_extrapolation(in_pairs=True)
    grid = data.grid()
    counters = {k: Concordance(data.outcome, grid, ties, k) for k in data.cause_numbers(cause)}
    order = next(iter(counters.values())).order
    for _, block in model.blocks_for(data.X, grid, order):
        if len(model.causes) == 1:
            event_free = _log_survival(data, block, grid)[:, None]
        else:
            event_free = -model.incidence_on(block, grid)
        for number, counter in counters.items():
            counter.add(event_free[:, number - 1])
    return float(np.mean([counter.result() for counter in counters.values()]))


def _brier_sums(data: ScoringData, times: Array, numbers: list[int]) -> list[WeightedScore]:
    weights = data.weights(times)
    sums = [WeightedScore(weights, squared_error, number) for number in numbers]
    for rows, block in data.model.blocks_for(data.X, weights.times):
        incidence = data.model.incidence_on(block, weights.times)
        for number, total in zip(numbers, sums, strict=True):
            total.add(rows, 1 - incidence[:, number - 1])
    return sums


def brier_by_time(data: ScoringData, times: Array, cause: int) -> Array:
    return _brier_sums(data, times, [cause])[0].by_time()


def incidence_brier(
    data: ScoringData, cause: Any = None, times: Any = None, scaled: bool = False
) -> float:
    data = data.by_cause()
    if times is None:
        data.warn_of_extrapolation()
    sums = _brier_sums(data, data.integration_times(times), data.cause_numbers(cause))
    return float(np.mean([total.integral(scaled) for total in sums])) * (1 if scaled else -1)


def auc_by_time(data: ScoringData, times: Array, cause: int) -> Array:
    """Rank by the hazard, in which risks that round to 1 do not tie."""
    hazard = data.model.cause_hazard_at(data.X, times)[:, cause - 1]
    return at_each_time(auc, data.weights(times), risk_of_hazard(hazard), cause, hazard)


def _mean_auc(weights: Weights, hazard: Array, cause: int) -> float:
    """Weigh each time by the share of the rows that met the cause since the time before."""
    values, failures = scores_by_time(auc, weights, risk_of_hazard(hazard), cause, hazard)
    defined = np.flatnonzero(~np.isnan(values)).tolist()
    reason = f"There is no AUC at {failures[-1]}" if failures else ""
    if not defined:
        return undefined(reason)
    if reason:
        warn(f"{reason} The mean is over {len(defined)} of the {len(weights.times)} times.")
    reached = np.maximum.accumulate([weights.at(k) @ weights.cases(k, cause) for k in defined])
    return float(np.average(values[defined], weights=np.diff(reached, prepend=0)))


def incidence_auc(data: ScoringData, cause: Any = None, times: Any = None) -> float:
    data, means = data.by_cause(), []
    grids = {number: data.event_times(times, number) for number in data.cause_numbers(cause)}
    if times is None:
        data.warn_of_extrapolation(np.sort(np.concatenate(list(grids.values()))))
    for number, grid in grids.items():
        weights = data.weights(grid)
        hazard = data.model.cause_hazard_at(data.X, weights.times)[:, number - 1]
        means.append(_mean_auc(weights, hazard, number))
    return float(np.mean(means))


def _risk(data: ScoringData) -> Array:
    model, X, row_size, risk = data.model, data.X, 256, data.model.risk
    if data.landmark is not None:
        row_size = model.row_size(X, len(model.grid(X)))
        if not model.grid(X)[-1]:
            data.warn_of_extrapolation()
        elif data.outcome.stratum is None:
            model.warn_of_short_strata(X)
    elif data.outcome.stratum is None and model.strata(model.block(X, slice(0, 1))) is not None:
        risk = model.fitted("_risk_across_strata")
    return np.concatenate([risk(block) for _, block in model.blocks(X, row_size)])


def mortality_concordance(data: ScoringData) -> float:
    return harrell(data.outcome, _risk(data))


def uno_concordance(data: ScoringData, horizon: Any = None) -> float:
    if data.censoring is None:
        return uno(data.outcome, _risk(data), horizon)
    try:
        weights = data.weights(np.array([read_horizon(horizon, unit=data.outcome.unit)]))
        return uno_by_model(weights, 0, weights.expand(_risk(data)))[0]
    except UndefinedError as error:
        return undefined(str(error))


def _hazard_steps(model: Model, block: Any, ends: Array) -> Array:
    """Return each cause's hazard in each interval, also where the curves round to 0 or 1."""
    hazard = np.minimum(model.minus_log_survival(block, ends), MOST_HAZARD)[:, None]
    total = np.diff(hazard, prepend=0.0)
    if len(model.causes) == 1:
        return total
    incidence = model.incidence_on(block, ends)
    drops = np.diff(incidence, prepend=0.0)
    survival = np.maximum(1 - incidence.sum(axis=1, keepdims=True), 1e-300)
    steps = -np.diff(np.log(survival), prepend=0.0)
    by_cause = steps * drops / np.maximum(drops.sum(axis=1, keepdims=True), 1e-300)
    # Once survival rounds to 0, the causes keep the shares that they had so far.
    shares = (incidence + 1e-300) / (incidence + 1e-300).sum(axis=1, keepdims=True)
    rounded = (hazard > 25) | ((hazard > 0) & (hazard < 1e-11))
    return np.where(rounded, total * shares, by_cause)


def _log_risk_from_curves(model: Model, X: Any, outcome: Outcome, times: Array) -> LogRisk:
    """For a model with no log relative risk, use the log of its hazard in a few intervals."""
    ends = time_grid(outcome.time[outcome.event], outcome.event[outcome.event], _N_HAZARD_INTERVALS)
    if len(ends) == _N_HAZARD_INTERVALS:
        ends = ends[1:]  # The first event alone would make an interval in which no curve moves.
    interval = np.searchsorted(ends, times)

    def log_risk(rows: Array, n_times: int) -> Array:
        hazard = _hazard_steps(model, model.block(X, rows), ends)
        log_hazard = np.log(np.where(hazard > 0, hazard, SMALLEST_HAZARD))
        return np.asarray(log_hazard[..., interval[:n_times]])

    return log_risk


def partial_likelihood(data: ScoringData, ties: str = "breslow") -> float:
    model, X, final = data.model, data.X, data.model.final
    outcome = data.outcome.with_causes(model.causes)
    # Weights enter the sums over risk sets, so their scale would shift the score.
    outcome = replace(outcome, weight=outcome.weight / outcome.weight.mean())
    times = np.unique(outcome.time[outcome.event])
    log_risk: Array | LogRisk
    if hasattr(final, "predict_log_risk"):
        X = as_indexable(model.transform(X))
        outcome = replace(outcome, stratum=model.strata(X))
        if final._proportional:
            log_risk = final.predict_log_risk(X).reshape(len(outcome), -1)
        else:
            data.warn_of_extrapolation(np.zeros(0))
            times = np.minimum(times, model.grid(X)[-1])

            def log_risk(rows: Array, n_times: int) -> Array:
                g = final.predict_log_risk(take_rows(X, rows), times=times[:n_times])
                return np.asarray(g.reshape(len(rows), -1, n_times))

    elif model.is_linear_cox:
        log_risk = final.predict(model.transform(X))[:, None]
    elif len(times):
        data.warn_of_extrapolation(in_pairs=True)
        log_risk = _log_risk_from_curves(model, X, outcome, times)
    else:
        log_risk = np.zeros((len(outcome), len(model.causes)))
    return mean_over_events(outcome, likelihood_terms(outcome, log_risk, ties))


def full_likelihood(data: ScoringData, times: Any = None) -> float:
    data.warn_of_extrapolation()
    return likelihood_of_model(data.model, data.X, data.outcome, times)

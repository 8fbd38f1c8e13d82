"""The scorers that take an interval-censored y."""

from typing import Any

import numpy as np

from coxnn._inputs.arrays import Array, as_indexable, warn
from coxnn._inputs.outcome import Outcome, read_outcome
from coxnn._nonparametric.grid import interval_grid
from coxnn._wrapped import Model
from coxnn.metrics._checks import read_grid
from coxnn.metrics._interval_censored import interval_concordance
from coxnn.metrics._likelihood import likelihood_of_curves
from coxnn.metrics._scoring_data import check_unit

# The likelihood draws the cumulative hazard through so many times. An exact event needs its slope,
# which more times would make rough.
_TIMES_FOR_EXACT, _TIMES_FOR_INTERVALS = 30, 200
# Stands for an infinite cumulative hazard, so that log survival stays finite.
MOST_HAZARD = 1e300


def _read(estimator: Any, X: Any, y: Any, sample_weight: Any) -> tuple[Model, Any, Outcome]:
    model, X = Model(estimator), as_indexable(X)
    outcome = read_outcome(y, sample_weight, X, intervals=True)
    check_unit(estimator, outcome, warn)
    if len(model.causes) > 1:
        raise ValueError(f"This score is for one kind of event, but the model has {model.causes}.")
    if outcome.event.any():  # A few events past the model's follow-up change little.
        model.warn_past_follow_up(X, np.quantile(outcome.time[outcome.event], [0.85]))
    return model, X, outcome


def concordance(estimator: Any, X: Any, y: Any, sample_weight: Any) -> float:
    model, X, outcome = _read(estimator, X, y, sample_weight)
    grid = model.grid(X)

    def curves(rows: Array) -> Array:
        return -np.minimum(model.minus_log_survival(model.block(X, rows)), MOST_HAZARD)

    return interval_concordance(outcome, grid, curves)


def likelihood_of_model(model: Model, X: Any, outcome: Outcome, times: Any) -> float:
    """It takes exact times too."""
    if times is not None:
        grid = read_grid(times, outcome.unit)
    elif outcome.left is None or (outcome.event & (outcome.left == outcome.time)).any():
        shares = np.arange(1, _TIMES_FOR_EXACT + 1) / _TIMES_FOR_EXACT
        events = outcome.time[outcome.event] if outcome.event.any() else outcome.time
        grid = np.union1d(np.quantile(events, shares, method="inverted_cdf"), outcome.time.max())
    else:
        grid = interval_grid(outcome, _TIMES_FOR_INTERVALS)
    survival = np.vstack([model.survival_on(rows, grid) for _, rows in model.blocks_for(X, grid)])
    return likelihood_of_curves(outcome, survival, grid)


def log_likelihood(estimator: Any, X: Any, y: Any, sample_weight: Any, times: Any = None) -> float:
    model, X, outcome = _read(estimator, X, y, sample_weight)
    return likelihood_of_model(model, X, outcome, times)

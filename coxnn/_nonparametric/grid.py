"""Time grids, and reading step functions on them."""

import numpy as np

from coxnn._inputs.arrays import Array
from coxnn._inputs.outcome import Outcome
from coxnn._inputs.ties import snap
from coxnn._nonparametric.risk_sets import RiskSets

_EVEN_STEPS = 500


def _by_quantile(times: Array, most: int) -> Array:
    distinct = np.unique(times)
    if len(distinct) <= most:
        return distinct
    ranks = np.linspace(0, len(times) - 1, most).round().astype(np.int64)
    return np.unique(np.sort(times)[ranks])


def time_grid(time: Array, event: Array, max_times: int | None) -> Array:
    """Return the distinct times, thinned by quantile to `max_times`.

    Curves only move at events, so event times are kept first. The last time is always kept.
    """
    distinct = np.unique(time)
    if max_times is None or len(distinct) <= max_times:
        return distinct
    grid = np.union1d(_by_quantile(time[event], max_times - 1), distinct[-1:])
    others = time[~np.isin(time, grid)]
    return np.union1d(grid, _by_quantile(others, max_times - len(grid)))


def _by_importance(times: Array, importance: Array, most: int) -> Array:
    """Keep `most` of the times, with as little importance between neighbours as can be."""
    # A time is kept only once, so its importance is capped at the share of one kept time.
    ordered = np.sort(importance)[::-1]
    per_place = np.cumsum(ordered[::-1])[::-1][:most] / np.arange(most, 0, -1)
    cap = per_place.min()
    passed = np.floor(np.cumsum(np.minimum(importance, cap)) / cap + 1e-6)
    return times[np.diff(passed, prepend=0) > 0]


def curve_grid(risk_sets: RiskSets, max_times: int | None) -> Array:
    """Return the times at which a model's curves step: the distinct times, or `max_times` of them.

    An event whose time is left out moves to the next time that is kept. That costs least if each
    step holds a like share of the events and of the Nelson-Aalen hazard. So a large step, where
    few are at risk in a stratum, keeps its own time.
    """
    outcome = risk_sets.outcome
    times, which = np.unique(risk_sets.set_time, return_inverse=True)
    if max_times is None or len(times) < max_times:
        return time_grid(outcome.time, outcome.event, max_times)
    events = risk_sets.sum_over_events(outcome.weight).sum(axis=1)
    hazard = events / risk_sets.weight_at_risk()
    importance = np.bincount(which, events / events.sum() + hazard / hazard.sum())
    last = outcome.time.max()
    return np.union1d(_by_importance(times, importance, max_times - int(last > times[-1])), last)


def interval_grid(outcome: Outcome, max_times: int | None, ends: Array | None = None) -> Array:
    """Return `ends`, by default those of all intervals, and even steps in which curves can fall."""
    assert outcome.left is not None
    if ends is None:
        ends = np.append(outcome.left[outcome.left > 0], outcome.time)
    ends = np.append(ends, outcome.time.max())
    n_even = min(_EVEN_STEPS, (max_times or 2 * _EVEN_STEPS) // 2)
    ends = np.unique(ends) if max_times is None else _by_quantile(ends, max_times - n_even)
    first = 0 if outcome.entry is None else outcome.entry.min()
    return np.union1d(ends, snap(np.linspace(first, ends[-1], n_even + 1)[1:], ends))


def step_columns(grid: Array, times: Array) -> Array:
    """Return the column in force at each time, -1 before the first.

    A time that falls short of a step only by rounding has reached it.
    """
    return np.searchsorted(grid, snap(times, grid), side="right") - 1


def read_steps(values: Array, grid: Array, times: Array, before: float) -> Array:
    """Evaluate right-continuous steps, at shared `times` (1-D) or at each row's own (2-D)."""
    columns = step_columns(grid, times)
    if times.ndim == 1:
        picked = np.take(values, columns, axis=-1)
    else:
        columns = np.expand_dims(columns, tuple(range(1, values.ndim - 1)))
        picked = np.take_along_axis(values, columns, axis=-1)
    return np.where(columns < 0, before, picked) if (columns < 0).any() else picked


def interpolation_weights(knots: Array, points: Array) -> Array:
    """Return the (knots, points) matrix that interpolates linearly and is flat outside."""
    position = np.interp(points, knots, np.arange(len(knots)))
    return np.maximum(1 - np.abs(position - np.arange(len(knots))[:, None]), 0)

"""Time grids, and reading step functions on them."""

import numpy as np

from coxnn.inputs.arrays import Array
from coxnn.inputs.ties import snap


def _by_quantile(times: Array, most: int) -> Array:
    distinct = np.unique(times)
    if len(distinct) <= most:
        return distinct
    ranks = np.linspace(0, len(times) - 1, most).round().astype(np.int64)
    return np.unique(np.sort(times)[ranks])


def time_grid(time: Array, event: Array, max_times: int | None) -> Array:
    """Return the distinct times, thinned by quantile to `max_times`.

    Curves only move at events, so events get their places first, and the last time keeps one.
    """
    distinct = np.unique(time)
    if max_times is None or len(distinct) <= max_times:
        return distinct
    grid = np.union1d(_by_quantile(time[event], max_times - 1), distinct[-1:])
    others = time[~np.isin(time, grid)]
    return np.union1d(grid, _by_quantile(others, max_times - len(grid)))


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

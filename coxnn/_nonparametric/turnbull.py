"""Turnbull's estimate: the nonparametric maximum likelihood curve of interval-censored times.

The likelihood is concave in the hazards of the innermost intervals, also with late entry. Each
iteration takes a step of EM and one of the iterative convex minorant algorithm.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression
from sklearn.exceptions import ConvergenceWarning

from coxnn._inputs.arrays import Array, warn
from coxnn._inputs.outcome import Outcome
from coxnn._nonparametric.risk_sets import sum_where_covered

# Stands for the infinite hazard of an interval that nobody is known to have survived.
CERTAIN = 35.0
_TOLERANCE, _MAX_ITERATIONS, _HALVINGS = 1e-7, 2000, 8


class Turnbull(NamedTuple):
    """The hazard of each innermost interval (left, right]. Equal ends are an exact time."""

    left: Array
    right: Array
    hazard: Array

    def cumulative_hazard(self, times: Array) -> Array:
        """The data does not say when the curve falls within an interval, so it falls evenly."""
        k = np.searchsorted(self.right, times, side="right")
        left, right = np.append(self.left, np.inf)[k], np.append(self.right, np.inf)[k]
        within = times > left
        share = np.zeros(len(times))
        share[within] = (times - left)[within] / (right[within] - left[within])
        drop = -np.expm1(-np.append(self.hazard, 0)[k])
        return np.asarray(np.append(0, np.cumsum(self.hazard))[k] - np.log1p(-share * drop))


class _Likelihood:
    """A row survives some cells, which makes `exposure`, and has its event in cells low to high."""

    def __init__(self, exposure: Array, low: Array, high: Array, weight: Array) -> None:
        keys, which = np.unique(low * (len(exposure) + 1) + high, return_inverse=True)
        self.low, self.high = np.divmod(keys, len(exposure) + 1)
        self.exposure, self.weight = exposure, np.bincount(which, weight, len(keys))

    def _within(self, hazard: Array) -> Array:
        total = np.append(0, np.cumsum(hazard))
        return np.maximum(total[self.high] - total[self.low], 1e-300)

    def covering(self, values: Array) -> Array:
        return _sum_over_ranges(self.low, self.high, values, len(self.exposure))

    def value(self, hazard: Array) -> float:
        return float(
            self.weight @ np.log(-np.expm1(-self._within(hazard))) - self.exposure @ hazard
        )

    def _slopes(self, hazard: Array) -> Array:
        return np.asarray(1 / np.expm1(np.minimum(self._within(hazard), 700)))

    def gain(self, hazard: Array) -> Array:
        """Return the gradient over the exposure, plus 1. It is 1 at a maximum, or less at 0."""
        return self.covering(self.weight * self._slopes(hazard)) / self.exposure

    def em_step(self, hazard: Array) -> Array:
        events = self.covering(self.weight * (1 + self._slopes(hazard)))
        return hazard * events / (self.exposure + self.covering(self.weight))

    def minorant_step(self, hazard: Array) -> Array:
        """Take a diagonal Newton step in the cumulative hazard, which must not fall."""
        slopes, size = self._slopes(hazard), len(hazard) + 1
        gradient = -np.diff(self.covering(self.weight * slopes) - self.exposure, append=0)
        of_rows = self.weight * slopes * (1 + slopes)
        at_ends = np.bincount(self.low, of_rows, size) + np.bincount(self.high, of_rows, size)
        curvature = at_ends[1:] + 1e-3 * self.exposure
        total = isotonic_regression(np.cumsum(hazard) + gradient / curvature, weights=curvature).x
        step, before = np.diff(np.maximum(total, 0), prepend=0) - hazard, self.value(hazard)
        for k in range(_HALVINGS):
            if self.value(moved := np.maximum(hazard + step / 2**k, 0)) > before:
                return moved
        return hazard


def _sum_over_ranges(low: Array, high: Array, values: Array, size: int) -> Array:
    """Rounding can leave a sum just below 0."""
    return np.maximum(sum_where_covered(low, high, values, size), 0)


def _maximise(likelihood: _Likelihood) -> Array:
    hazard = np.full(size := len(likelihood.exposure), 1 / max(size, 1))
    for _ in range(_MAX_ITERATIONS):
        hazard = likelihood.minorant_step(likelihood.em_step(hazard))
        # How much a cell's hazard could still add to the log-likelihood, for each unit of weight.
        excess = likelihood.gain(hazard) - 1
        slack = np.maximum(excess, np.minimum(hazard, 1) * np.abs(excess)) * likelihood.exposure
        if slack.max(initial=0) < _TOLERANCE * likelihood.weight.sum() or not size:
            return hazard
    warn("Turnbull's estimate has not converged. Round the times a little.", ConvergenceWarning)
    return hazard


def turnbull(outcome: Outcome) -> Turnbull:
    assert outcome.left is not None
    event, weight = outcome.event, outcome.weight
    entry = np.zeros(len(outcome)) if outcome.entry is None else outcome.entry
    times, ranks = np.unique([entry, outcome.left, outcome.time], return_inverse=True)
    # Time k has the mark 2k + 1, and an exact event there lies in (2k, 2k + 1].
    start, low, high = 2 * ranks.reshape(3, -1) + 1
    low -= event & (low == high)
    start = np.where(entry > 0, start, 0)
    # An innermost interval runs from a left end to the next mark, if that is a right end or entry.
    marks = np.unique([start, low, high])
    is_cell = np.isin(marks[:-1], low) & np.isin(marks[1:], np.append(high[event], start))
    begins, ends = marks[:-1][is_cell], marks[1:][is_cell]

    def ranges(ends: Array) -> tuple[Array, ...]:
        return tuple(np.searchsorted(ends, mark, side="right") for mark in (start, low, high))

    first, last, stop = ranges(ends)
    is_possible = _sum_over_ranges(last[event], stop[event], np.ones(event.sum()), len(ends)) > 0.5
    begins, ends = begins[is_possible], ends[is_possible]
    first, last, stop = ranges(ends)
    is_free = _sum_over_ranges(first, last, np.ones(len(first)), len(ends)) > 0.5
    # An event whose interval holds a certain cell has the probability 1.
    certain = np.append(0, np.cumsum(~is_free))
    counted = event & (certain[stop] == certain[last])
    first, last, stop = ranges(ends[is_free])
    exposure = np.maximum(_sum_over_ranges(first, last, weight, is_free.sum()), 1e-300)
    hazard = np.full(len(ends), CERTAIN)
    hazard[is_free] = _maximise(
        _Likelihood(exposure, last[counted], stop[counted], weight[counted])
    )
    return Turnbull(times[begins // 2], times[ends // 2], hazard)

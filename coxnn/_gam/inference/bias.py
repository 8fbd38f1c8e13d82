"""A Firth-type adjustment of the score, which removes the first-order bias of Cox's estimate.

For a row, let d(t) be its covariates less the risk set's mean, h = d' C d under the covariance C,
and A(t) its subject's expected less observed events before t. The adjustment is

    the sum over the rows of the integral of  d(t) h (A(t) - 1/2)  over the row's cumulative hazard.

The half is Firth's term. A(t) is there because earlier outcomes decide who is still at risk.
"""

import numpy as np
import pandas as pd

from coxnn._cox.design import dense
from coxnn._cox.moments import Moments
from coxnn._inputs.arrays import Array, row_blocks
from coxnn._inputs.outcome import Outcome

_BLOCK_CELLS = 2**18
# Relative risks are kept within this factor of the median risk set's, so that products are finite.
_MAX_RISK = 1e100
# Corrections divide by 1 - hat. The cap keeps one row from multiplying them by more than 5.
MAX_HAT = 0.8
# Under the model, 2% of subjects outlast this many expected events. Beyond that, the expansion
# fails, so such rows are weighted down.
_MAX_EXPECTED = 4.0


def score_bias(
    moments: Moments, covariance: Array, factors: Array, copies: Array
) -> tuple[Array, Array]:
    """Return the adjustment, (factors, columns), and the diagonal of the hat matrix, (rows,).

    It is that of the design's x times each of `factors`, (risk sets, factors). A row's h is
    taken at its average d, and only for the effects that are constant in time. Each row stands
    for so many independent `copies`, which share its weight.
    """
    point, likelihood, x = moments.point, moments.likelihood, dense(moments.design.x)
    episodes, sets, width = likelihood.episodes, likelihood.sets, x.shape[1]
    run, scale, means = episodes.run, np.median(point.risk_sum), moments.means[:, :width]
    row = np.repeat(np.arange(len(x)), episodes.counts)
    risk = np.minimum(point.risk / scale, _MAX_RISK)
    risk_sum = np.clip(point.risk_sum / scale, 1 / _MAX_RISK, _MAX_RISK)
    step = likelihood.sum_by_set(likelihood.event_weight) / risk_sum
    in_episode = risk * episodes.sum_over_time(step)[run]
    expected = np.bincount(row, in_episode, len(x))

    shares = episodes.matrix(risk / np.maximum(expected, 1e-200)[row]).T
    sums, h = episodes.sum_over_time(step[:, None] * means), np.zeros(len(x))
    for block in row_blocks(len(x), width, _BLOCK_CELLS):
        distance = x[block] - shares[block] @ sums
        h[block] = np.einsum("ij,ij->i", distance @ covariance[:width, :width], distance)
    hat = h * expected / copies
    # This undoes a row's influence on its own fit, as leaving it out would.
    leave_one_out = 1 / (1 - min(hat @ expected / expected.sum(), MAX_HAT))
    excess = np.maximum(expected / likelihood.outcome.weight / _MAX_EXPECTED, 1)
    inflation = (leave_one_out / excess**2 / copies)[row]

    # In an episode, A(t) - 1/2 is slope * baseline(t) + offset. Tied events count as consecutive.
    before = _running_sums(step, sets.set_stratum * episodes.n_periods + episodes.set_period)
    n_tied = np.maximum(likelihood.sum_by_set(copies[likelihood.event_rows]), 1)
    baseline, slope = before + step * (1 - 1 / n_tied) / 2, inflation * risk
    earlier = np.cumsum(in_episode) - in_episode
    earlier -= earlier[episodes.row_bounds[row]]
    offset = inflation * (earlier + _earlier_rows(likelihood.outcome, expected)[row]) - 0.5
    first = episodes.row_bounds[:-1][episodes.counts > 0]
    offset[first] -= slope[first] * before[sets.start[row[first]]]

    by_row, by_set = np.zeros((len(x), factors.shape[1])), np.zeros(len(step))
    for size, increments in ((slope, step * baseline), (offset, step)):
        weights = episodes.matrix(h[row] * risk * size)
        by_row += weights.T @ episodes.sum_over_time(increments[:, None] * factors)
        by_set += increments * episodes.sum_at_risk(weights.sum(axis=1))
    return by_row.T @ x - (by_set * factors.T) @ means, hat


def _running_sums(values: Array, group: Array) -> Array:
    """Sum the values before each one in its group. The groups must be sorted."""
    shifted = np.where(np.diff(group, prepend=-1), 0, np.roll(values, 1))
    return pd.Series(shifted).groupby(group).cumsum().to_numpy()


def _earlier_rows(outcome: Outcome, expected: Array) -> Array:
    """Return the expected less the observed events in the rows that a subject had before each."""
    if outcome.individual is None or outcome.entry is None:
        return np.zeros(len(outcome))
    order, sums = np.lexsort((outcome.time, outcome.individual)), np.empty(len(outcome))
    excess = expected - outcome.weight * outcome.event
    sums[order] = _running_sums(excess[order], outcome.individual[order])
    return sums

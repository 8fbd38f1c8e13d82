"""Pooling the baselines of the strata."""

import numpy as np

from coxnn.estimation.sample import Data
from coxnn.fitted.strata import PooledBaseline
from coxnn.inputs.arrays import Array

_ROUNDS = 20
# Added to a stratum's observed and expected events, so that one with none is not free of risk.
_PRIOR_EVENTS = 1.0


def pool_baselines(data: Data, typical: Array, typical_log_risk: Array) -> PooledBaseline:
    """Fit hazard = a stratum's ratio × a pooled hazard, as a Poisson model, by turns.

    `typical` holds the increments of a typical row, (strata, causes, times), and
    `typical_log_risk` its g, (causes, times).
    """
    at_risk = data.at_risk()
    events = at_risk[:, None] * typical
    by_time, by_stratum, ratio = events.sum(axis=0), events.sum(axis=2), np.ones(typical.shape[:2])
    for _ in range(_ROUNDS):
        pooled = by_time / np.maximum(ratio.T @ at_risk, 1e-300)
        ratio = (by_stratum + _PRIOR_EVENTS) / (at_risk @ pooled.T + _PRIOR_EVENTS)
    seen = at_risk > 0
    first, last = seen.argmax(axis=1), seen.shape[1] - 1 - seen[:, ::-1].argmax(axis=1)
    followed = np.column_stack([first, np.where(seen.any(axis=1), last, -1)])
    with np.errstate(divide="ignore"):
        return PooledBaseline(np.log(pooled) - typical_log_risk, np.log(ratio), followed)

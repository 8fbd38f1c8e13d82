"""The log-rank test that groups have one hazard, and its robust form."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from coxnn._inputs.arrays import Array
from coxnn._inputs.outcome import Outcome
from coxnn._nonparametric.risk_sets import RiskSets

# A direction has no variance if it has less than this share of the largest.
_SINGULAR = 1e-10


def logrank(
    outcome: Outcome, group: Array, cause: int, cluster: Array | None, scale: float
) -> tuple[float, int]:
    """Return chi² and its degrees of freedom for one cause, at which the others censor.

    With `cluster` it is the robust score test of Cox's model under Breslow's rule. Without, the
    variance is hypergeometric, and a row stands for `scale` × its weight equal rows.
    """
    event, weight, n_groups = outcome.cause == cause, outcome.weight, int(group.max()) + 1
    sets = RiskSets(replace(outcome, cause=event.astype(np.int64), stratum=None))
    if not sets.n_sets:
        return 0.0, 0
    own_set = sets.stop[event] - 1
    events = np.bincount(own_set, weight[event], sets.n_sets)
    shares = _at_risk_by_group(sets, group, n_groups)
    at_risk = shares.sum(axis=0)
    shares /= at_risk
    # A group is compared only where it is at risk beside another, and not everyone fails.
    has_survivors = sets.size() > np.bincount(own_set)
    compared = ((shares > 0) & (shares < 1) & has_survivors).any(axis=1)
    score = np.bincount(group, weight * event, n_groups) - shares @ events
    if cluster is None:
        others = scale * at_risk - 1
        tied = np.divide(scale * (at_risk - events), others, out=0 * others, where=others > 1e-9)
        spread = events * np.clip(tied, 0, 1) / scale
        variance = np.diag(shares @ spread) - (shares * spread) @ shares.T
    else:
        hazard = events / at_risk
        martingale = weight * (event - _over_rows(sets, hazard))
        residuals = np.empty((n_groups, cluster.max() + 1))
        for g, share in enumerate(shares):
            by_row = (group == g) * martingale + weight * _over_rows(sets, share * hazard)
            by_row[event] -= weight[event] * share[own_set]
            residuals[g] = np.bincount(cluster, by_row)
        variance = residuals @ residuals.T
    return _quadratic_form(score[compared], variance[np.ix_(compared, compared)])


def _at_risk_by_group(sets: RiskSets, group: Array, n_groups: int) -> Array:
    """Return the weight at risk, which is exactly 0 where no row is: (groups, sets)."""

    def covering(values: Array) -> Array:
        places = np.tile(group, 2), np.append(sets.stop, sets.start)
        changes = sparse.coo_array(
            (np.append(values, -values), places), (n_groups, sets.n_sets + 1)
        )
        return np.asarray(changes.toarray()[:, :0:-1].cumsum(axis=1)[:, ::-1])

    return covering(sets.outcome.weight) * (covering(np.ones(len(group))) > 0)


def _over_rows(sets: RiskSets, values: Array) -> Array:
    """Add up, for each row, the values of the risk sets that it is in."""
    total = np.append(0, values.cumsum())
    return total[sets.stop] - total[sets.start]


def _quadratic_form(score: Array, variance: Array) -> tuple[float, int]:
    varies = np.diag(variance) > 0
    spread = np.sqrt(np.diag(variance)[varies])
    values, vectors = np.linalg.eigh(variance[np.ix_(varies, varies)] / np.outer(spread, spread))
    kept = values > _SINGULAR * values.max(initial=0)
    projected = (score[varies] / spread) @ vectors[:, kept]
    return float((projected**2 / values[kept]).sum()), int(kept.sum())

"""What the confidence bands need of the baseline's steps, in a form that holds no training row.

The delta method needs the mean covariates of those at risk, and the mean of a small risk set
nearly reveals a row. So means are stored only for groups of steps with enough subjects. A step
that fits in no such group substitutes another mean, and records roughly how far off that is.
"""

from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from coxnn._cox.design import Matrix, PartlySparse
from coxnn._cox.likelihood import Point
from coxnn._cox.moments import Moments
from coxnn._inputs.arrays import Array
from coxnn._inputs.outcome import Outcome
from coxnn._nonparametric.risk_sets import RiskSets
from coxnn._prediction.parts import part

# Two risk sets that differ by one event would reveal that row, so a group has several.
_MIN_EVENTS = 5
# By Kish's count. With this many, no subject makes up more than half of a mean.
MIN_SUBJECTS = 4
# A group also takes this share of the events that follow it: a large risk set changes slowly.
_GROUP_GROWTH = 0.04


def standard_errors(rows: Array, covariance: Array) -> Array:
    return np.sqrt(np.maximum(((rows @ covariance) * rows).sum(axis=1), 0))


def number_steps(sets: RiskSets, grid: Array) -> tuple[Array, Array]:
    """Return the `BaselineSteps.keys`, and the step of each risk set."""
    keys = sets.set_stratum * len(grid) + np.searchsorted(grid, sets.set_time)
    return np.unique(keys, return_inverse=True)


@part
class BaselineSteps:
    """Step i is at ``keys[i]`` among (strata, times), flattened."""

    keys: Array
    variance: Array  # Relative to the step's square, given the coefficients.
    group: Array
    means: Array  # For each group, the mean of the design's x among those at risk.
    # For a step with a substituted mean, the standard error of g between that and its own; else 0.
    # It is rounded up to a power of √2, so that it reveals little of a row. Format 2 has none.
    mean_error: Array | None = None

    @classmethod
    def of(
        cls, moments: Moments, covariance: Array, grid: Array, rows_per_weight: float | None
    ) -> Self:
        likelihood, design, sets = moments.likelihood, moments.design, moments.likelihood.sets
        keys, step = number_steps(sets, grid)
        weight, squares, events = (
            np.bincount(step[likelihood.event_set], likelihood.event_weight**k) for k in (1, 2, 0)
        )
        variance = 1 / (weight * rows_per_weight) if rows_per_weight else squares / weight**2

        # Bins are numbered back from a stratum's last event, and grow with the events after them.
        strata, so_far = keys // len(grid), np.cumsum(events)
        later = so_far[np.searchsorted(strata, strata, side="right") - 1] - so_far
        bins = np.floor(np.log1p(later * _GROUP_GROWTH / _MIN_EVENTS) / _GROUP_GROWTH)
        label, substituted = _group_risk_sets(moments.point, bins.astype(np.int64)[step])
        labels, group = np.unique(label, return_inverse=True)
        # Events count equally. Weighted by the hazard, the last row at risk would dominate.
        counted = likelihood.n_tied * ~substituted
        share = counted / np.maximum(np.bincount(group, counted), 1)[group]
        average = sparse.csr_array((share, (group, np.arange(len(step)))), (len(labels), len(step)))
        # A stratum without a group of its own gets 0, which is the mean of all rows.
        shares = sparse.vstack([average, sparse.eye_array(len(step), format="csr")[substituted]])
        means, true_means = np.split(moments.averaged_means(shares), [len(labels)])

        psi, distance = design.psi[likelihood.episodes.set_period[substituted]], np.zeros(len(step))
        difference = design.expand(true_means - means[group[substituted]], psi)
        distance[substituted] = standard_errors(difference, covariance)
        distance = np.bincount(step, distance) / np.bincount(step)
        with np.errstate(divide="ignore"):
            mean_error = 2 ** (np.ceil(2 * np.log2(distance)) / 2)
        first = np.searchsorted(step, np.arange(len(keys)))
        return cls(keys, variance, group[first], means.copy(), mean_error)


def _group_risk_sets(point: Point, bins: Array) -> tuple[Array, Array]:
    """Return each risk set's group, -1 if its stratum has none, and whether that is a substitute.

    Going back from its last event, each stratum joins bins until they are enough for a group.
    """
    stratum, counter = point.likelihood.sets.set_stratum, _SubjectCounter(point)
    label, earliest = np.full(len(bins), -1), np.full(counter.n_strata, -1)
    for k in np.unique(bins).tolist():
        waiting = (bins <= k) & (label < 0)
        events = np.bincount(stratum[waiting], point.likelihood.n_tied[waiting], counter.n_strata)
        waiting &= (events >= _MIN_EVENTS)[stratum]
        closing = waiting & counter.has_enough(waiting)
        label[closing] = earliest[stratum[closing]] = k * counter.n_strata + stratum[closing]

    # What is left at the start of a stratum joins the next group, or else is the only one.
    left = label < 0
    enough = left & counter.has_enough(left)
    alone = stratum[enough & (earliest[stratum] < 0)]
    earliest[alone] = alone
    return np.where(left, earliest[stratum], label), left & ~enough


def _subjects(outcome: Outcome, x: Matrix) -> Array:
    """If y names none, equal rows that are never at risk together may be one subject's."""
    if outcome.subject is not None:
        return outcome.subject
    if outcome.entry is None:
        return np.arange(len(outcome))
    if isinstance(x, PartlySparse):
        # Under arbitrary weights, rows with different levels have different sums.
        x = np.column_stack([x.dense, x.levels @ np.random.default_rng(0).random(len(x.offset))])
    kind = pd.util.hash_pandas_object(pd.DataFrame(x, copy=False), index=False).factorize()[0]
    order = np.lexsort((outcome.entry, kind))
    overlaps = (np.diff(kind[order]) == 0) & (outcome.entry[order][1:] < outcome.time[order][:-1])
    return np.where(np.isin(kind, kind[order][1:][overlaps]), -1 - np.arange(len(kind)), kind)


class _SubjectCounter:
    """Kish's effective number of subjects in a mean over risk sets."""

    def __init__(self, point: Point) -> None:
        likelihood, episodes = point.likelihood, point.likelihood.episodes
        self.point, self.stratum = point, likelihood.sets.set_stratum
        self.n_strata, self.risk = int(self.stratum.max()) + 1, episodes.matrix(point.risk).T
        subject = np.unique(_subjects(likelihood.outcome, point.design.x), return_inverse=True)[1]
        stratum = self.stratum[np.minimum(likelihood.sets.start, len(self.stratum) - 1)]
        # A member is one subject in one stratum.
        members, self.member = np.unique(subject * self.n_strata + stratum, return_inverse=True)
        self.member_stratum, max_rows = members % self.n_strata, np.bincount(self.member).max()
        # A large risk set has enough subjects even if all rows of each are in it.
        with np.errstate(over="ignore"):
            squares = episodes.sum_episodes_at_risk(point.risk**2)
            self.is_large = MIN_SUBJECTS * max_rows * squares < point.risk_sum**2

    def has_enough(self, chosen: Array) -> Array:
        """Tell for each risk set whether the mean over its stratum's `chosen` may be stored."""
        if self.is_large[chosen].all():
            return chosen
        likelihood = self.point.likelihood
        hazard = likelihood.episodes.sum_over_time(likelihood.n_tied * chosen / self.point.risk_sum)
        shares = np.bincount(self.member, self.risk @ hazard)
        total = np.bincount(self.member_stratum, shares, self.n_strata)
        squares = np.bincount(self.member_stratum, shares**2, self.n_strata)
        return np.asarray(MIN_SUBJECTS * squares < total**2 * (1 + 1e-9))[self.stratum]

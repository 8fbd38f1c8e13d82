"""What a robust variance of the cumulative hazard adds to that of independent steps.

A subject's influence on the cumulative hazard is h'e + a'd. Here d is its influence on the
coefficients and a their gradient, while e is its martingale residual in each of a few periods,
relative to the period's events, and h the hazard that each period adds. The variance needs only
the sums over the subjects of ee', ed' and dd', so no row is stored.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy import linalg, sparse

from coxnn._cox.likelihood import Point
from coxnn._gam.inference.baseline_steps import MIN_SUBJECTS, number_steps
from coxnn._inputs.arrays import Array
from coxnn._inputs.outcome import Outcome
from coxnn._prediction.parts import part

# A period's variance is estimated from its events, so it needs several.
_EVENTS_PER_PERIOD, _MAX_PERIODS = 10, 12


class Members:
    """A member is one subject in one stratum."""

    def __init__(self, outcome: Outcome, n_strata: int) -> None:
        rows = np.arange(len(outcome))
        subject = rows if outcome.subject is None else np.unique_inverse(outcome.subject)[1]
        stratum = 0 if outcome.stratum is None else outcome.stratum
        members, self.of_row = np.unique_inverse(subject * n_strata + stratum)
        self.subject, self.stratum = np.divmod(members, n_strata)
        self.n_strata = n_strata
        n_periods = outcome.event.sum() // (_EVENTS_PER_PERIOD * n_strata * len(outcome.causes))
        self.n_periods = int(np.clip(n_periods, 1, _MAX_PERIODS))

    def sum_of_squares(self, by_member: Array) -> Array:
        return np.bincount(self.stratum, by_member**2, self.n_strata)


class Influence(NamedTuple):
    """The influences on one cause's estimates."""

    coef: Array  # d: (subjects, coefficients).
    baseline: Array  # e: (members, periods). It is 0 in a period with too few subjects.
    independent: Array  # The sum of ee that independent steps account for: (strata, periods).
    period: Array  # Of each step of the baseline.

    @classmethod
    def of(cls, point: Point, coef: Array, members: Members, grid: Array) -> Self:
        likelihood, n_periods = point.likelihood, members.n_periods
        keys, step = number_steps(likelihood.sets, grid)
        stratum, events = keys // len(grid), np.bincount(step, likelihood.n_tied)
        totals = np.bincount(stratum, events, members.n_strata)
        before = np.cumsum(events) - events / 2 - (np.cumsum(totals) - totals)[stratum]
        period = (n_periods * before / totals[stratum]).astype(np.int64)

        cell = (stratum * n_periods + period)[step]
        per_event = 1 / np.bincount(cell, likelihood.sum_by_set(likelihood.event_weight))[cell]
        baseline = np.zeros((len(members.stratum), n_periods))
        independent = np.zeros((members.n_strata, n_periods))
        event_member = members.of_row[likelihood.event_rows]
        for k in range(n_periods):
            factor = per_event * (period[step] == k)
            shares = likelihood.event_weight * factor[likelihood.event_set]
            observed = np.bincount(event_member, shares, len(baseline))
            expected = np.bincount(members.of_row, point.scaled_expected(factor).sum(axis=1))
            enough = MIN_SUBJECTS * members.sum_of_squares(observed) < 1 + 1e-9
            baseline[:, k] = (observed - expected) * enough[members.stratum]
            squares = np.bincount(members.stratum[event_member], shares**2, members.n_strata)
            # Residuals add up to 0, which takes this share from the sum of their squares.
            independent[:, k] = squares * (1 - members.sum_of_squares(expected)) * enough
        return cls(coef, baseline, independent, period)


@part
class RobustBands:
    """The periods and the coefficients of all causes that had events are put end to end."""

    strata: Array  # Those with a period that has enough subjects.
    baseline: Array  # ee', less the independent steps' part: (strata, periods, periods).
    cross: Array  # ed': (strata, periods, coefficients).
    between_causes: Array  # dd', without each cause's own block.
    periods: list[Array]  # For each cause, the period of each step.

    @classmethod
    def of(cls, influences: list[Influence], members: Members) -> Self:
        e, d, independent = (np.hstack([i[k] for i in influences]) for k in (1, 0, 2))
        strata, width = np.flatnonzero(independent.any(axis=1)), e.shape[1]
        kept = np.flatnonzero(np.isin(members.stratum, strata))
        cells = np.searchsorted(strata, members.stratum[kept])[:, None] * width + np.arange(width)

        def sum_of_products(values: Array, rows: Array) -> Array:
            entries = e[kept].ravel(), (cells.ravel(), np.repeat(rows, width))
            sums = sparse.csr_array(entries, (len(strata) * width, len(values))) @ values
            return np.asarray(sums).reshape(len(strata), width, values.shape[1])

        baseline = sum_of_products(e, kept) - independent[strata, :, None] * np.eye(width)
        between = np.zeros((0, 0))
        if len(influences) > 1:
            own = linalg.block_diag(*(np.ones((i.coef.shape[1],) * 2) for i in influences))
            between = d.T @ d * (1 - own)
        cross = sum_of_products(d, members.subject[kept])
        return cls(strata, baseline, cross, between, [i.period for i in influences])

    @property
    def n_periods(self) -> int:
        return self.baseline.shape[1] // len(self.periods)

    def correction(self, stratum: int, hazards: Array, gradient: Array) -> Array:
        """Return what is added to each row's variance, given its h and a."""
        added = np.zeros(len(hazards))
        if self.between_causes.size:
            added += ((gradient @ self.between_causes) * gradient).sum(axis=1)
        for s in np.flatnonzero(self.strata == stratum):
            covariances = hazards @ self.baseline[s] + 2 * gradient @ self.cross[s].T
            added += (hazards * covariances).sum(axis=1)
        return added

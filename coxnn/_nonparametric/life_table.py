"""One group's Kaplan-Meier and Aalen-Johansen estimates at each exit time, and their variances.

To first order, an estimate's error is a sum over times of a coefficient times the error of the
hazard there. Greenwood's formula takes those errors as independent and binomial. The robust
variance is the infinitesimal jackknife: the sum of the squared influences of the clusters.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from coxnn._inputs.arrays import Array
from coxnn._inputs.outcome import Outcome
from coxnn._nonparametric.kaplan_meier import product_limit
from coxnn._nonparametric.risk_sets import RiskSets, interval_log_sums, sum_where_covered


class LifeTable:
    """It has a step at each time of an event or a censoring. Every weight must be positive."""

    def __init__(self, outcome: Outcome) -> None:
        sets = RiskSets(replace(outcome, cause=np.ones_like(outcome.cause), stratum=None))
        self.outcome, self.times = outcome, sets.set_time
        self.start, self.stop = sets.start, sets.stop
        n_steps, n_causes = sets.n_sets, len(outcome.causes)
        cell = outcome.cause * n_steps + self.stop - 1
        exits = np.bincount(cell, outcome.weight, (n_causes + 1) * n_steps).reshape(-1, n_steps)
        self.events = exits[1:].sum(axis=0)
        # Survivors are summed directly, so that the curve is exactly 0 where there are none.
        last, log_weight = self.stop - outcome.event, np.log(outcome.weight)[:, None]
        self.surviving = np.exp(interval_log_sums(self.start, last, log_weight, n_steps)[:, 0])
        self.at_risk = self.surviving + self.events
        self.hazards = exits[1:] / self.at_risk  # (causes, steps)
        curve = product_limit(self.surviving / self.at_risk)
        self.survival, self.survival_before = curve[1:], curve[:-1]
        self.incidence = np.cumsum(self.hazards * self.survival_before, axis=1)

    @cached_property
    def per_survivor(self) -> Array:
        """1 / the weight that survives each step. If none does, the hazard of 1 has no error."""
        surviving = self.surviving
        return np.divide(1, surviving, out=np.zeros(len(surviving)), where=surviving > 0)


class Influence(NamedTuple):
    """A cluster's influence is its latest `constant`, less its weight at risk × the `rate`."""

    constant: Array  # At each change point.
    rate: Array  # At each step.


class Jackknife:
    """Sums over clusters of products of influences, at every step, in O(n log n).

    Between the entries and exits of its rows, a cluster's influence is linear in one function of
    time that all clusters share. So the sums change only at those 2n change points.
    """

    def __init__(self, table: LifeTable, weight: Array, cluster: Array | None) -> None:
        """Without `cluster`, each row is one."""
        self.table, self._weight = table, weight
        # A row enters in the first half of its first step, and leaves in the second of its last.
        halves = np.column_stack([2 * table.start, 2 * table.stop - 1]).ravel()
        owner = np.repeat(np.arange(len(weight)) if cluster is None else cluster, 2)
        self._order: Array | slice = slice(None)
        if cluster is not None:
            self._order = np.argsort(owner * 2 * len(table.times) + halves)
        self._steps, self._is_exit = np.divmod(halves[self._order], 2)
        self._firsts = np.flatnonzero(np.diff(owner[self._order], prepend=-1))
        self._sizes = np.diff(self._firsts, append=len(halves))
        self._at_risk = self._running(weight, -weight)
        self._squares = self._squared_weights(self._steps)

    def _squared_weights(self, since: Array) -> Array:
        """Add up the squares of the clusters' weights at risk, given when each change counts."""
        until, lasts = np.roll(since, -1), self._firsts - 1
        until[lasts] = since[lasts]
        return sum_where_covered(since, until, self._at_risk**2, len(self.table.times))

    def _running(self, at_entry: Array, at_exit: Array) -> Array:
        """Add up the changes within each cluster, in order of time."""
        total = np.column_stack([at_entry, at_exit]).ravel()[self._order].cumsum()
        return total - np.repeat(np.append(0, total[self._firsts[1:] - 1]), self._sizes)

    def _total(self, values: Array) -> Array:
        """Add up, at each step, each cluster's value at its latest change point."""
        changes = np.diff(values, prepend=0)
        changes[self._firsts] = values[self._firsts]
        return np.bincount(self._steps, changes, len(self.table.times)).cumsum()

    def influence(self, coefficients: Array, cause: int | None = None) -> Influence:
        """Return that on the running sum of coefficients × (events - expected events)."""
        table, weight = self.table, self._weight
        hazard = table.hazards.sum(axis=0) if cause is None else table.hazards[cause]
        event = table.outcome.event if cause is None else table.outcome.cause == cause + 1
        rate = np.append(0, np.cumsum(coefficients * hazard))
        at_exit = event * coefficients[table.stop - 1] - rate[table.stop]
        return Influence(self._running(weight * rate[table.start], weight * at_exit), rate[1:])

    def covariance(self, a: Influence, b: Influence) -> Array:
        of_a = self._total(a.constant * self._at_risk)
        of_b = of_a if b is a else self._total(b.constant * self._at_risk)
        mixed = a.rate * of_b + b.rate * of_a
        return self._total(a.constant * b.constant) - mixed + a.rate * b.rate * self._squares

    @cached_property
    def on_hazard(self) -> Influence:
        """The influence on minus the log of survival."""
        return self.influence(self.table.per_survivor)

    @cached_property
    def hazard_variance(self) -> Array:
        return self.covariance(self.on_hazard, self.on_hazard)

    def moments(self, other: Influence) -> tuple[Array, Array, Array]:
        """Return the variance of -log S, its covariance with another sum, and that one's own."""
        both = self.covariance(self.on_hazard, other)
        return self.hazard_variance, both, self.covariance(other, other)

    def effective_size(self) -> Array:
        """Return Kish's effective number of the clusters at risk at each step."""
        squares = self._squared_weights(self._steps + self._is_exit)
        return np.maximum(self.table.at_risk**2 / np.maximum(squares, 1e-300), 1)


class Variances(NamedTuple):
    hazard: Array  # Of minus the log of survival.
    area: Array  # Of the area under the curve so far.
    area_with_hazard: Array  # The covariance of those two.
    incidence: Array  # (causes, steps). Empty for one cause.


def variances(
    table: LifeTable, area: Array, jackknife: Jackknife | None, scale: float
) -> Variances:
    """Return the robust variances; or without a jackknife those for `scale` × weight equal rows.

    `area` is that under the curve up to each step, from any origin.
    """
    if jackknife is None:
        greenwood = table.events / table.at_risk * table.per_survivor / scale
        hazard, both, other = (np.cumsum(greenwood * area**power) for power in range(3))
    else:
        hazard, both, other = jackknife.moments(jackknife.influence(area * table.per_survivor))
    incidence = np.zeros((0, len(area)))
    if len(table.incidence) > 1:
        # R's survfit has only the jackknife for incidences. A row that stands for w equal rows adds
        # w squared influences, as does one row of weight √w.
        rows = jackknife or Jackknife(table, np.sqrt(table.outcome.weight / scale), None)
        incidence = np.array([*_incidence_variances(table, rows)])
    of_area = _variance_of_integral(area, hazard, both, other)
    return Variances(np.maximum(hazard, 0), of_area, both - area * hazard, incidence)


def _variance_of_integral(value: Array, hazard: Array, both: Array, other: Array) -> Array:
    """An error in -log S at one step scales all that an integral of S gains after it.

    So the integral's error is another sum, less its `value` × the error of -log S.
    """
    return np.maximum(other - 2 * value * both + value**2 * hazard, 0)


def _incidence_variances(table: LifeTable, jackknife: Jackknife) -> Iterator[Array]:
    for cause, incidence in enumerate(table.incidence):
        direct = jackknife.influence(table.survival_before / table.at_risk, cause)
        through_survival = jackknife.influence(incidence * table.per_survivor)
        total = Influence(*map(np.add, direct, through_survival))
        yield _variance_of_integral(incidence, *jackknife.moments(total))

"""Cohorts with any combination of the things that real data brings, and their true curves.

Each cause has a hazard that is constant within a month, times exp(slope * x). The columns
`noise` and, without the option "strata", `site` have no effect. Follow-up ends at month 24.
"""

import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from coxnn import make_target, target_from_intervals

OPTIONS = (
    "ties",  # All times are rounded up to quarters of a year.
    "spike",  # A third have the first cause at exactly month 1.
    "plateau",  # The first cause stops at month 9.
    "strata",  # Site "new" has twice the hazard, and is followed for 9 months.
    "weights",  # Those with an early event are sampled less often, and weigh more.
    "entry",  # The riskier enter later.
    "censoring",  # The riskier are censored sooner.
    "split",  # Follow-up is cut into rows with the same X.
    "recurrent",  # Follow-up goes on after an event, up to the fourth.
    "causes",  # A second cause, whose hazard rises in month 4 and falls with x.
    "extreme",  # The hazard ratio is 20 for a standard deviation.
)
COMBINATIONS = [c for size in (0, 1, 2) for c in itertools.combinations(OPTIONS, size)]
END, SHORT_END = 24.0, 9.0
MONTHS = np.arange(1201.0)


@dataclass(frozen=True)
class Cohort:
    X: pd.DataFrame
    y: np.ndarray
    weight: np.ndarray | None


@dataclass(frozen=True)
class Population:
    options: tuple[str, ...] = ()
    effects: bool = True  # Without them, X changes who is seen but not what happens.

    def __contains__(self, option):
        assert option in OPTIONS
        return option in self.options

    @property
    def rates(self):
        """The baseline hazard in each month: (causes, months)."""
        month = MONTHS[1:]
        first = np.where((month > 9) & ("plateau" in self), 0, 0.05)
        first[0] = 0.4 if "spike" in self else first[0]
        return np.array([first, np.where(month > 3, 0.03, 0.01)][: 1 + ("causes" in self)])

    def log_risk(self, X):
        """Return g, without the site's part: (rows, causes)."""
        slopes = np.array([3.0 if "extreme" in self else 0.8, -0.5])[: len(self.rates)]
        return np.outer(X["x"], slopes * self.effects)

    def risk(self, X):
        doubled = (X["site"] == "new").to_numpy() & ("strata" in self) & self.effects
        return np.exp(self.log_risk(X)) * (1 + doubled[:, None])

    def _cumulative(self, times):
        total = np.pad(self.rates.cumsum(axis=1), ((0, 0), (1, 0)))
        return np.array([np.interp(times, MONTHS, own) for own in total])

    def hazard(self, X, times):
        return self.risk(X) @ self._cumulative(times)

    def survival(self, X, times, after=0):
        return np.exp(self.hazard(X, [after]) - self.hazard(X, np.add(times, after)))

    def incidence(self, X, times):
        knots = np.union1d(MONTHS[np.max(times) > MONTHS], times)
        steps = self.risk(X)[..., None] * np.diff(self._cumulative(knots), prepend=0)
        drops = -np.diff(self.survival(X, knots), prepend=1)[:, None]
        shares = steps / np.maximum(steps.sum(axis=1, keepdims=True), 1e-300)
        return (shares * drops).cumsum(axis=2)[..., np.searchsorted(knots, times)]

    def rounded(self, times):
        """Round up as the records do."""
        times = np.maximum(times, 1) if "spike" in self else times
        return 3 * np.ceil(times / 3) if "ties" in self else times

    def mean_time(self, X, horizon):
        """The mean of the recorded time, restricted to a horizon."""
        edges = np.linspace(0, horizon, 601)
        width, middles = edges[1], edges[1:] - edges[1] / 2
        last_record = 3 * np.floor(middles / 3) if "ties" in self else middles
        last_record = np.where((last_record < 1) & ("spike" in self), 0, last_record)
        return self.survival(X, last_record).sum(axis=1) * width

    def rows(self, n, rng):
        site = rng.choice(["old", "new"], n)
        return pd.DataFrame({"x": rng.normal(size=n), "noise": rng.normal(size=n), "site": site})

    def _next_event(self, X, since, rng):
        wanted = self._cumulative(since).T + rng.exponential(size=self.risk(X).shape) / self.risk(X)
        waits = []
        for own, hazard in zip(self._cumulative(MONTHS), wanted.T, strict=True):
            rising = np.append(True, np.diff(own) > 0)
            waits.append(np.interp(hazard, own[rising], MONTHS[rising], right=1e4))
        return self.rounded(np.min(waits, axis=0)), 1 + np.argmin(waits, axis=0)

    def _target(self, cause, time, **more):
        return make_target(cause if "causes" in self else cause > 0, time, censored=0, **more)

    def whole(self, n, seed):
        """Return everyone's first event, with nothing hidden before the end."""
        rng = np.random.default_rng(seed)
        time, cause = self._next_event(X := self.rows(n, rng), np.zeros(n), rng)
        return Cohort(X, self._target(cause * (time <= END), np.minimum(time, END)), None)

    def cohort(self, n, seed):
        """Return what a study records of n subjects, less those whom it never sees."""
        rng = np.random.default_rng(seed)
        X, entry = self.rows(n, rng), np.zeros(n)
        x = X["x"].to_numpy()
        if "entry" in self:
            entry = rng.uniform(-6, 6, n) + 1.5 * x
            entry = np.where(entry > 0, self.rounded(entry), 0)
        rate = 0.05 * np.exp(x) if "censoring" in self else np.full(n, 0.02)
        end = np.where((X["site"] == "new") & ("strata" in self), SHORT_END, END)
        end = np.minimum(self.rounded(entry + rng.exponential(1 / rate)), end)

        time, cause = self._next_event(X, np.zeros(n), rng)
        weight = np.where((time <= 6) & (time <= end) & ("weights" in self), 2.5, 1.0)
        followed = (time > entry) & (end > entry) & (rng.random(n) * weight < 1)
        periods, since = [], entry
        for _ in range(4 if "recurrent" in self else 1):
            own = np.arange(n), since, np.minimum(time, end), cause * (time <= end)
            periods.append(np.array(own)[:, followed])
            followed, since = followed & (time < end), np.minimum(time, END)
            time, cause = self._next_event(X, since, rng)
        who, start, stop, cause = np.concatenate(periods, axis=1)
        who, cause = who.astype(int), cause.astype(int)

        more = {"entry": start} if "entry" in self or "recurrent" in self else {}
        more |= {"subject": who} if "recurrent" in self else {}
        weight = weight[who] if "weights" in self else None
        cohort = Cohort(
            X.iloc[who].reset_index(drop=True), self._target(cause, stop, **more), weight
        )
        return split_rows(cohort, rng, self.rounded) if "split" in self else cohort


def split_rows(cohort, rng, rounded=lambda times: times):
    """Cut the rows in two at a random time, where rounding leaves room for one."""
    y, rows = cohort.y, np.arange(len(cohort.y))
    start = y["entry"] if "entry" in y.dtype.names else np.zeros(len(y))
    who = y["subject"] if "subject" in y.dtype.names else rows
    cut = rounded(rng.uniform(start + (y["time"] - start) / 10, y["time"]))
    is_cut = cut < y["time"] - (y["time"] - start) / 10
    rows = np.append(rows[is_cut], rows)
    event = np.append(np.zeros_like(y["event"][is_cut]), y["event"])
    entry = np.append(start[is_cut], np.where(is_cut, cut, start))
    time = np.append(cut[is_cut], y["time"])
    split = make_target(event, time, entry=entry, subject=who[rows], censored=0)
    weight = None if cohort.weight is None else cohort.weight[rows]
    return Cohort(cohort.X.iloc[rows].reset_index(drop=True), split, weight)


def in_clusters(cohort):
    """Group the subjects in fives, so that the rows of a `subject` overlap in time."""
    columns = {name: cohort.y[name] for name in cohort.y.dtype.names}
    cluster = columns.get("subject", np.arange(len(cohort.y))) // 5
    y = make_target(**columns | {"subject": cluster}, censored=0)
    return Cohort(cohort.X, y, cohort.weight)


def at_visits(cohort, seed=0):
    """Tell only between which visits an event came. Any entry and the end of follow-up are visits.

    A row that drops out is censored when it does, as if it had been seen then.
    """
    y, rng = cohort.y, np.random.default_rng(seed)
    entry = y["entry"] if "entry" in y.dtype.names else np.zeros(len(y))
    visits = entry[:, None] + np.cumsum(rng.uniform(1, 5, (len(y), 25)), axis=1)
    visits = np.minimum(np.column_stack([entry, visits]), END)
    after, rows = (visits < y["time"][:, None]).sum(axis=1), np.arange(len(y))
    left = np.where(y["event"] > 0, visits[rows, after - 1], y["time"])
    right = np.where(y["event"] > 0, visits[rows, after], np.inf)
    more = {"entry": entry} if entry.any() else {}
    return Cohort(cohort.X, target_from_intervals(left, right, **more), cohort.weight)


class TrueModel(BaseEstimator):
    """Predicts the population's true curves, through scikit-survival's interface."""

    def __init__(self, population):
        self.population = population
        self.causes_ = np.arange(1, len(population.rates) + 1)
        self.unique_times_ = np.unique(population.rounded(np.arange(1, 4 * END + 1) / 4))

    def fit(self, X, y):
        return self

    def predict(self, X):
        return self.population.hazard(X, [6])[:, 0]

    def predict_survival_function(self, X, return_array=True):
        return self.population.survival(X, self.unique_times_)

    def predict_cumulative_incidence(self, X, times):
        passed = np.searchsorted(self.unique_times_, times, side="right")
        return self.population.incidence(X, np.append(0, self.unique_times_)[passed])

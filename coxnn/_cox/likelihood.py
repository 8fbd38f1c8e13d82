"""Cox's partial likelihood for one cause: its value, martingale residuals and score.

A risk set here is that of one stratum at one event time, as `RiskSets` numbers them.
"""

from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from coxnn._cox.design import Design
from coxnn._cox.episodes import Episodes
from coxnn._inputs.arrays import Array
from coxnn._inputs.outcome import Outcome
from coxnn._nonparametric.risk_sets import RiskSets

# A row's risk may underflow, but the sum over a risk set must stay well within float64.
_MAX_LOG_RISK, _MIN_RISK_SUM = 600.0, 1e-280


class Likelihood:
    """All that does not depend on the covariates. Every weight must be positive.

    Efron's rule is R's: m tied events are m steps, each with their mean weight, and step l takes
    the `fraction` l / m of the tied rows out of the risk set. Breslow's fraction is 0.
    """

    def __init__(
        self, outcome: Outcome, cause: int = 1, ties: str = "efron", edges: Array | None = None
    ) -> None:
        outcome = replace(outcome, cause=(outcome.cause == cause).astype(np.int64), causes=(True,))
        self.outcome, self.sets, self.ties = outcome, RiskSets(outcome), ties
        rows = np.flatnonzero(outcome.event & (self.sets.start < self.sets.stop))
        self.event_rows = rows[np.argsort(self.sets.stop[rows], kind="stable")]
        self.event_set = self.sets.stop[self.event_rows] - 1
        self.event_weight, self.log_weight = outcome.weight[self.event_rows], np.log(outcome.weight)
        self.n_events, self.n_tied = len(rows), self.sum_by_set(np.ones(len(rows))).astype(np.int64)
        self.step_weight = (self.sum_by_set(self.event_weight) / self.n_tied)[self.event_set]
        step = np.arange(len(rows)) - (np.cumsum(self.n_tied) - self.n_tied)[self.event_set]
        self.fraction = step / self.n_tied[self.event_set] * (ties == "efron")
        self.tied_sets = np.flatnonzero(self.sum_by_set(self.fraction))
        self._set_periods(np.zeros(0) if edges is None else edges)

    def _set_periods(self, edges: Array) -> None:
        self.edges, self.episodes = edges, Episodes(self.sets, edges)
        self.event_episode = self.episodes.row_bounds[self.event_rows + 1] - 1

    def with_periods(self, edges: Array) -> Self:
        """Return the same risk sets, with time split into the periods that end at `edges`."""
        other = copy(self)
        other._set_periods(edges)
        return other

    def sum_by_set(self, by_event: Array) -> Array:
        return np.bincount(self.event_set, by_event, self.sets.n_sets)


class Point:
    """The partial likelihood at some coefficients. Its `value` is -inf where it overflows.

    `risk` is each episode's weight * exp(g), up to a common factor. Where a method takes a
    `factor`, each risk set's contribution is multiplied by it.
    """

    def __init__(self, likelihood: Likelihood, design: Design, coef: Array) -> None:
        self.likelihood, self.design, self.coef = likelihood, design, coef
        episodes, event_set, width = likelihood.episodes, likelihood.event_set, design.x.shape[1]
        eta = design.x @ coef[:width] + likelihood.log_weight
        if likelihood.outcome.offset is not None:
            eta += likelihood.outcome.offset
        if len(design.varying):
            slopes = coef[width:].reshape(-1, len(design.varying)).T @ design.psi.T
            eta = episodes.gather(lambda rows: design.x_varying[rows] @ slopes + eta[rows, None])
        else:
            eta = np.repeat(eta, episodes.counts)
        highest = eta.max()
        eta -= max((highest + eta.min()) / 2, highest - _MAX_LOG_RISK)
        event_g = eta[likelihood.event_episode] - likelihood.log_weight[likelihood.event_rows]
        with np.errstate(all="ignore"):
            self.risk = np.exp(eta, out=eta)
            self.risk_sum = episodes.sum_episodes_at_risk(self.risk)
            tied_share = likelihood.sum_by_set(self.risk[likelihood.event_episode]) / self.risk_sum
            # The share of the risk sum that remains at each of Efron's steps.
            self.remaining = 1 - likelihood.fraction * tied_share[event_set]
            value = likelihood.event_weight @ event_g
            value -= likelihood.step_weight @ np.log(self.remaining * self.risk_sum[event_set])
        is_valid = np.isfinite(value) and self.risk_sum.min() > _MIN_RISK_SUM
        self.value = float(value) if is_valid else -np.inf

    @classmethod
    def of_log_risks(cls, likelihood: Likelihood, g: Array) -> Self:
        return cls(likelihood, Design(g[:, None].astype(np.float64)), np.ones(1))

    def value_at_scale(self, scale: float) -> float:
        """Return the value that it would have if every weight were multiplied by `scale`."""
        return float(scale * (self.value - self.likelihood.event_weight.sum() * np.log(scale)))

    def efron_sum(self, a: int, b: int) -> Array:
        """Sum weight * fraction ** a / remaining ** b over the steps of each risk set."""
        weight, fraction = self.likelihood.step_weight, self.likelihood.fraction
        return self.likelihood.sum_by_set(weight * fraction**a / self.remaining**b)

    def scaled_expected(self, factor: Array | float) -> Array:
        """Return the expected weight of events, risk * cumulative baseline: (rows, periods)."""
        likelihood, episodes = self.likelihood, self.likelihood.episodes
        step, tied_step = (self.efron_sum(a, 1) * factor / self.risk_sum for a in (0, 1))
        hazard = episodes.sum_over_time(step)[episodes.run]
        hazard[likelihood.event_episode] -= tied_step[likelihood.event_set]
        hazard *= self.risk
        return episodes.table(hazard)

    @cached_property
    def expected(self) -> Array:
        return self.scaled_expected(1.0)

    def martingale_residuals(self, factor: Array | None = None) -> Array:
        """Return the observed less the expected weight of events: (rows, periods)."""
        likelihood, event_set = self.likelihood, self.likelihood.event_set
        table = -(self.expected if factor is None else self.scaled_expected(factor))
        observed = likelihood.event_weight * (1 if factor is None else factor[event_set])
        table[likelihood.event_rows, likelihood.episodes.set_period[event_set]] += observed
        return table

    def score(self, factor: Array | None = None) -> Array:
        """Return the gradient: the covariates times the martingale residuals."""
        design, residuals = self.design, self.martingale_residuals(factor)
        constant = (residuals @ np.ones(residuals.shape[1])) @ design.x
        if not len(design.varying):
            return np.asarray(constant)
        return np.append(constant, design.psi.T @ (residuals.T @ design.x_varying))

"""The curves of a block of rows, and their summaries."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from coxnn._inputs.arrays import Array
from coxnn._nonparametric import curves
from coxnn._nonparametric.grid import read_steps
from coxnn._prediction.distributions import RowDistributions
from coxnn._prediction.tail import RowTails

_ROUNDING = 1e-9


@dataclass(frozen=True)
class Block:
    """Times are on the model's clock: shared by all rows (1-D), or each row's own (2-D)."""

    grid: Array
    increments: Array  # (rows, causes, times)
    tails: RowTails | RowDistributions | None

    @cached_property
    def steps(self) -> Array:
        """The cumulative hazard on the grid, without the tails."""
        return curves.cumulative_hazard(self.increments)

    def hazard(self, times: Array | None = None) -> Array:
        """Return the cumulative hazard, by default on the grid."""
        hazard = self.steps if times is None else read_steps(self.steps, self.grid, times, 0.0)
        if self.tails is None:
            return hazard
        return hazard + self.tails.hazard(self.grid if times is None else times)

    def incidence(self, times: Array) -> Array:
        steps = curves.cumulative_incidence(self.increments)
        incidence = read_steps(steps, self.grid, times, 0.0)
        if self.tails is None:
            return incidence
        drop = -np.expm1(-self.tails.hazard(times)) * np.exp(-self.steps[:, -1:])
        return incidence + self.tails.shares(times) * drop[:, None]

    def quantiles(self, levels: Array) -> Array:
        """Return when each row's chance of an event first reaches each level, or inf."""
        wanted = -np.log1p(-levels)
        # A curve that falls short of a level only by rounding has reached it.
        reached = wanted * (1 - _ROUNDING)
        columns = np.stack([(self.steps < hazard).sum(axis=1) for hazard in reached], axis=1)
        times = np.append(self.grid, np.inf)[columns]
        if self.tails is None:
            return times
        return np.where(np.isinf(times), self.tails.time_to_add(wanted - self.steps[:, -1:]), times)

    def area(self, begin: Array, end: Array, discount_rate: float) -> Array:
        """Integrate survival, discounted from `begin`. Both limits are columns."""
        survival = np.exp(-self.steps)
        stop = end if self.tails is None else np.minimum(end, self.tails.begin)
        edges = np.clip(np.concatenate([[0], self.grid, [np.inf]]), begin, stop)
        if discount_rate:
            edges = -np.expm1(-discount_rate * (edges - begin)) / discount_rate
        widths = np.diff(edges, axis=1)
        area = widths[:, 0] + (survival * widths[:, 1:]).sum(axis=1)
        if self.tails is not None:
            discounted = survival[:, -1:] * np.exp(-discount_rate * (self.tails.begin - begin))
            beyond = np.where(discounted > 0, self.tails.area(end, discount_rate), 0)
            area += (discounted * beyond)[:, 0]
        return area

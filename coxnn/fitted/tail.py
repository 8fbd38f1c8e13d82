"""Continuing each row's own curve past the end of follow-up."""

from dataclasses import dataclass

import numpy as np

from coxnn.fitted.parts import part
from coxnn.inputs.arrays import Array

# Past this much hazard, or this much discounting, nothing is left to add to a mean.
_SPENT = 45.0
_DECADES = 10
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(96)


@dataclass(frozen=True)
class RowTails:
    """From `begin`, a row's hazard adds up to level × (t / unit) ** shape. Each is (rows, 1)."""

    unit: float
    begin: Array
    level: Array
    shape: Array
    shares: Array  # Of each cause in that hazard: (rows, causes).

    def of_row(self, row: int) -> "RowTails":
        return RowTails(
            self.unit, *(v[[row]] for v in (self.begin, self.level, self.shape, self.shares))
        )

    def hazard(self, times: Array) -> Array:
        """Return what has been added by each time: (rows, times)."""
        with np.errstate(over="ignore"):
            grown = (np.maximum(times, self.begin) / self.unit) ** self.shape
        grown -= (self.begin / self.unit) ** self.shape
        return np.multiply(self.level, grown, out=np.zeros_like(grown), where=self.level > 0)

    def time_to_add(self, hazard: Array) -> Array:
        with np.errstate(divide="ignore", over="ignore"):
            grown = (self.begin / self.unit) ** self.shape + np.maximum(hazard, 1e-300) / self.level
            return np.asarray(np.maximum(self.unit * grown ** (1 / self.shape), self.begin))

    def area(self, end: Array, discount_rate: float) -> Array:
        """Integrate exp(-hazard), discounted from `begin`, up to `end`: (rows, 1)."""
        reach = np.minimum(end, self.time_to_add(np.array(_SPENT))) - self.begin
        reach = np.clip(reach, 0, _SPENT / discount_rate if discount_rate else np.inf)
        endless = np.isinf(reach)
        # Gauss-Legendre on the log of the time since `begin`, so that any scale is resolved.
        half = _DECADES * np.log(10) / 2
        since = np.where(endless, 0, reach) * np.exp(half * (_NODES - 1))
        alive = np.exp(-self.hazard(self.begin + since) - discount_rate * since)
        return np.where(endless, np.inf, (alive * since) @ (half * _WEIGHTS[:, None]))


@part
class Tail:
    """Fits a Weibull hazard to the events that a row's own hazard would cause in those at risk.

    Its shape gives their mean log time, and its level their number in the later part of
    follow-up. The exponential tail is the one whose only shape is 1.
    """

    at_risk: Array  # (strata, times)
    late_at_risk: Array  # The same, but 0 before the later part.
    log_time: Array  # (times,), of the middle of the step that ends at each.
    shapes: Array
    mean_log_time: Array  # (strata, shapes), increasing.
    log_exposure: Array  # (strata, shapes): turns the later events into a level.

    def of_rows(self, increments: Array, strata: Array, begin: Array, unit: float) -> RowTails:
        late = np.einsum("rkt,rt->rk", increments, self.late_at_risk[strata])
        total = late.sum(axis=1, keepdims=True)
        log_shape, log_exposure = np.log(self.shapes[0]), self.log_exposure[strata, 0]
        if len(self.shapes) > 1:
            events = increments.sum(axis=1) * self.at_risk[strata]
            mean = events @ self.log_time / np.maximum(events.sum(axis=1), 1e-300)
            table = self.mean_log_time[strata]
            passed = np.clip((mean[:, None] - table[:, :-1]) / np.diff(table), 0, 1)
            log_shape = log_shape + passed @ np.diff(np.log(self.shapes))
            log_exposure = log_exposure + (passed * np.diff(self.log_exposure[strata])).sum(axis=1)
        level = total / np.exp(log_exposure)[:, None]
        shape = np.broadcast_to(np.exp(log_shape), len(level))[:, None]
        return RowTails(unit, begin, level, shape, late / np.maximum(total, 1e-300))

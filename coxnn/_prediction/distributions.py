"""Curves of an accelerated failure time model, from their formulas.

Each cause has a latent log time, location + scale × Z, and so a cause-specific hazard. A cured
share has no event of any cause. The rest are called susceptible.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import log_ndtr, ndtri_exp, roots_sh_legendre

from coxnn._inputs.arrays import Array
from coxnn._prediction.tail import SPENT

LOG_SCALE_LIMITS = -7.0, 4.0
LARGEST_Z, LOG_OF_ZERO = 600.0, -1e4
# The causes' shares are summed over so many steps of log time, from and to so many scales.
SHARE_STEPS, SHARE_FROM, SHARE_TO = 160, -6.0, 14.0
_BISECTIONS = 60
# Survival is integrated in pieces, between the times at which the hazard reaches these.
_PIECES = np.array([1e-6, 1e-3, 0.03, 0.2, 0.7, 1.5, 3, 6, 12, 24, SPENT])
_NODES, _WEIGHTS = roots_sh_legendre(12)


class _Family(NamedTuple):
    hazard: Callable[[Array], Array]  # The cumulative hazard of Z.
    inverse: Callable[[Array], Array]


FAMILIES = {
    "weibull": _Family(lambda z: np.exp(np.minimum(z, LARGEST_Z)), np.log),
    "lognormal": _Family(lambda z: -log_ndtr(-z), lambda h: -ndtri_exp(-h)),
    "loglogistic": _Family(lambda z: np.logaddexp(0, z), lambda h: h + np.log(-np.expm1(-h))),
}


@dataclass(frozen=True)
class RowDistributions:
    """Each row's distribution, given survival to `begin`, (rows, 1). It serves as `RowTails` do."""

    family: str
    unit: float
    begin: Array
    location: Array  # Like scale, (rows, causes, 1), of the log of time / unit.
    scale: Array
    cure_odds: Array | None  # The log odds of cure: (rows, 1).

    def of_row(self, row: int) -> Self:
        arrays: dict[str, Any] = {
            k: v[[row]] for k, v in vars(self).items() if isinstance(v, np.ndarray)
        }
        return replace(self, **arrays)

    def _log(self, times: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.clip(np.log(times / self.unit), LOG_OF_ZERO, -LOG_OF_ZERO)

    def _by_cause(self, log_times: Array) -> Array:
        """Return the cumulative hazards of the susceptible: (rows, causes, times)."""
        return FAMILIES[self.family].hazard((log_times[:, None] - self.location) / self.scale)

    def susceptible_hazard(self, times: Array) -> Array:
        """Return what all causes add from `begin` to each time: (rows, times)."""
        total = self._by_cause(self._log(np.maximum(times, self.begin))).sum(axis=1)
        return np.maximum(total - self._by_cause(self._log(self.begin)).sum(axis=1), 0)

    def log_cured_and_not(self) -> tuple[Array, Array]:
        """Return the logs of both chances, given survival to `begin`."""
        if self.cure_odds is None:
            return np.full_like(self.begin, -np.inf), np.zeros_like(self.begin)
        odds = self.cure_odds + self._by_cause(self._log(self.begin)).sum(axis=1)
        return -np.logaddexp(0, -odds), -np.logaddexp(0, odds)

    def hazard(self, times: Array) -> Array:
        hazard = self.susceptible_hazard(times)
        if self.cure_odds is None:
            return hazard
        cured, susceptible = self.log_cured_and_not()
        risk = -np.exp(susceptible) * np.expm1(-hazard)
        large = -np.logaddexp(cured, susceptible - hazard)
        return np.where(risk < 0.5, -np.log1p(-np.minimum(risk, 0.5)), large)

    def _log_time_for_one_cause(self, hazard: Array) -> Array:
        """Return the first log time by which a single cause has added `hazard`."""
        reached = self._by_cause(self._log(self.begin)) + np.atleast_2d(hazard)[:, None]
        z = FAMILIES[self.family].inverse(np.maximum(reached, 1e-300))
        return np.asarray((self.location + self.scale * z).min(axis=1))

    def _time(self, log_times: Array) -> Array:
        return np.maximum(self.unit * np.exp(np.minimum(log_times, LARGEST_Z)), self.begin)

    def time_to_add(self, hazard: Array) -> Array:
        left = -np.expm1(-hazard) * np.exp(np.minimum(-self.log_cured_and_not()[1], LARGEST_Z))
        never, n_causes = left >= 1, self.location.shape[1]
        wanted = -np.log1p(-np.where(never, 0.5, left))
        low, high = (self._log_time_for_one_cause(wanted / k) for k in (n_causes, 1))
        for _ in range(_BISECTIONS * (n_causes > 1)):
            is_short = self.susceptible_hazard(self._time(middle := (low + high) / 2)) < wanted
            low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
        return np.where(never, np.inf, self._time(high))

    def shares(self, times: Array) -> Array:
        """Return each cause's share of the events up to each time: (rows, causes, times or 1).

        The drop of survival in a short step is shared as the hazards in that step are.
        """
        if self.location.shape[1] == 1:
            return np.ones_like(self.location)
        begin = self._log(self.begin)
        low = np.maximum((self.location + SHARE_FROM * self.scale).min(axis=1), begin)
        high = (np.maximum(self.location, low[:, None]) + SHARE_TO * self.scale).min(axis=1)
        width, start = (high - low) / SHARE_STEPS, self._by_cause(begin)
        knots = self._by_cause(np.hstack([begin, low + width * np.arange(SHARE_STEPS + 1)])) - start
        so_far = np.cumsum(_events(knots[..., :-1], knots[..., 1:]), axis=2)
        at = self._log(np.maximum(times, self.begin))
        passed = np.clip(np.floor((at - low) / width) + 1, 0, SHARE_STEPS + 1).astype(np.int64)
        events = np.take_along_axis(np.pad(so_far, ((0, 0), (0, 0), (1, 0))), passed[:, None], 2)
        events += _events(np.take_along_axis(knots, passed[:, None], 2), self._by_cause(at) - start)
        return np.asarray(events / np.maximum(events.sum(axis=1, keepdims=True), 1e-300))

    def area(self, end: Array, discount_rate: float) -> Array:
        """Integrate exp(-hazard), discounted from `begin`, up to `end`: (rows, 1)."""
        span = np.maximum(end - self.begin, 0)
        area = self._susceptible_area(span, discount_rate)
        if self.cure_odds is None:
            return area
        cured, susceptible = np.exp(self.log_cured_and_not())
        whole = -np.expm1(-discount_rate * span) / discount_rate if discount_rate else span
        return np.asarray(
            np.maximum(cured, 1e-300) * whole + np.maximum(susceptible, 1e-300) * area
        )

    def _susceptible_area(self, span: Array, discount_rate: float) -> Array:
        edges = self._time(self._log_time_for_one_cause(_PIECES)) - self.begin
        if discount_rate:
            span = np.minimum(span, SPENT / discount_rate)
            edges = np.hstack([edges, np.broadcast_to(_PIECES / discount_rate, edges.shape)])
        is_endless = np.isinf(span)
        last = np.where(is_endless, edges[:, -1:], span)
        edges = np.minimum(np.sort(np.hstack([edges, last]), axis=1), last)
        # Gauss-Legendre on the log of the time since `begin`. Before the first edge, survival is 1.
        logs = np.log(np.maximum(edges, 1e-300))
        widths = np.diff(logs)[..., None]
        since = np.exp(logs[:, :-1, None] + widths * _NODES).reshape(len(edges), -1)
        alive = np.exp(-self.susceptible_hazard(self.begin + since) - discount_rate * since)
        weights = (widths * _WEIGHTS).reshape(since.shape)
        area = edges[:, :1] + (alive * since * weights).sum(axis=1, keepdims=True)
        if self.family != "loglogistic" or not is_endless.any():
            return np.asarray(area)
        # Its survival ends as a power of time, whose integral may be infinite.
        excess, end = (1 / self.scale).sum(axis=1) - 1, self.begin + last
        rest = end * np.exp(-self.susceptible_hazard(end)) / np.where(excess > 0, excess, 1)
        return np.where(is_endless, np.where(excess > 0, area + rest, np.inf), area)


def _events(before: Array, after: Array) -> Array:
    """Return each cause's events between two values of the cumulative hazards."""
    added = np.maximum(after - before, 0)
    total = added.sum(axis=1, keepdims=True)
    drop = np.exp(-before.sum(axis=1, keepdims=True)) * -np.expm1(-total)
    return np.asarray(drop * (added / np.maximum(total, 1e-300)))

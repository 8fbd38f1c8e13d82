"""What KaplanMeier keeps about each level of its strata, beside the curves that predict."""

import numpy as np
from scipy.special import ndtri

from coxnn._inputs.arrays import Array
from coxnn._inputs.ties import snap
from coxnn._nonparametric.grid import read_steps, step_columns
from coxnn._prediction.marginal import IgnoredColumns
from coxnn._prediction.parts import part

# A curve this near a half is a half, as in R.
_ROUNDING = 1.5e-8


def _loglog_error(probability: Array, variance: Array) -> Array:
    """Return the standard error of log(-log p), or 0 where p is 0 or 1."""
    inside = np.where((probability > 0) & (probability < 1), probability, np.nan)
    return np.nan_to_num(np.sqrt(variance) / (-inside * np.log(inside)))


def _loglog_bounds(probability: Array, error: Array, level: float) -> Array:
    power = np.exp(np.minimum(ndtri((1 + level) / 2) * error, 100))
    return np.array([probability**power, probability ** (1 / power)])


def _median(times: Array, curve: Array) -> float:
    """Return when a curve falls to a half: the middle of a stretch on which it is exactly that."""
    reached, below = times[curve < 0.5 + _ROUNDING], times[curve < 0.5 - _ROUNDING]
    if not len(reached):
        return np.inf
    return float((reached[0] + below[0]) / 2 if len(below) else reached[0])


@part
class Estimates:
    """One level's curves and their variances at each step, until survival is 0."""

    times: Array
    survival: Array
    hazard_variance: Array  # Of minus the log of survival.
    # The variance of the area under the curve, in units of the last time, and its covariance with
    # minus the log of survival.
    area_variance: Array
    area_with_hazard: Array
    # The number of uncensored subjects that would tell as much: those at risk over survival.
    effective_size: Array
    incidence: Array  # Like its variance (causes, steps), and empty for one cause.
    incidence_variance: Array

    def _survival_error(self) -> Array:
        return _loglog_error(self.survival, self.survival**2 * self.hazard_variance)

    def _bounds(
        self, estimate: Array, reached: Array, error: Array, times: Array, level: float
    ) -> Array:
        """`estimate` is the value that the steps have `reached`, or else goes on in a tail."""
        low, high = _loglog_bounds(estimate, read_steps(error, self.times, times, 0.0), level)
        # At 0 and 1 there is no variance. The bound there is the exact binomial one.
        following = np.searchsorted(self.times, snap(times, self.times))
        size = self.effective_size[np.minimum(following, len(self.times) - 1)]
        exact = np.where((times > 0) | (self.times[0] == 0), ((1 - level) / 2) ** (1 / size), 1)
        is_0, is_1 = reached <= 0, reached >= 1
        low = np.select([is_0, is_1], [0, exact], low)
        return np.array([low, np.select([is_0, is_1], [1 - exact, 1], high)])

    def survival_bounds(self, times: Array, level: float, estimate: Array | None = None) -> Array:
        """Return the lower and upper bounds: (2, times)."""
        reached = read_steps(self.survival, self.times, times, 1.0)
        estimate = reached if estimate is None else estimate
        return self._bounds(estimate, reached, self._survival_error(), times, level)

    def incidence_bounds(self, times: Array, level: float, estimate: Array | None = None) -> Array:
        """Return the lower and upper bounds: (2, causes, times)."""
        if not len(self.incidence):
            survival = None if estimate is None else 1 - estimate[0]
            return 1 - self.survival_bounds(times, level, survival)[::-1, None]
        reached = read_steps(self.incidence, self.times, times, 0.0)
        error = _loglog_error(self.incidence, self.incidence_variance)
        return self._bounds(reached if estimate is None else estimate, reached, error, times, level)

    def median(self, level: float) -> list[float]:
        """Return the median, and Brookmeyer and Crowley's interval: the bounds' own medians."""
        median, inside = _median(self.times, self.survival), self.survival > 0
        bounds = _loglog_bounds(self.survival, self._survival_error(), level)
        low, high = (_median(self.times[inside], bound[inside]) for bound in bounds)
        return [median, min(low, median), high]

    def area_error(self, horizon: float) -> float:
        """Return the standard error of the area under the curve up to a horizon."""
        if (j := int(step_columns(self.times, np.array([horizon]))[0])) < 0:
            return 0.0
        unit = self.times[-1] or 1.0
        rest = self.survival[j] * (horizon - self.times[j]) / unit
        added = rest**2 * self.hazard_variance[j] - 2 * rest * self.area_with_hazard[j]
        return float(unit * np.sqrt(max(self.area_variance[j] + added, 0)))


@part
class AtRisk:
    """Who was followed when. The weights are running totals, after 0, 1, 2, ... of the times."""

    entries: Array
    entered: Array
    exits: Array
    left: Array
    censorings: Array  # The times at which a subject's follow-up ended without an event.

    def at(self, times: Array) -> Array:
        """Return the weight at risk just before each time, or at the very start just after."""
        begun = np.searchsorted(self.entries, snap(times, self.entries))
        begun = np.where(snap(times, self.entries) == self.entries[0], 1, begun)
        gone = np.searchsorted(self.exits, snap(times, self.exits))
        return np.maximum(self.entered[begun] - self.left[gone], 0)


@part
class Group:
    stratum: int
    label: str | float
    n: float
    events: float
    estimates: Estimates
    at_risk: AtRisk | None  # None if `max_times` left times out.


@part
class GroupResults(IgnoredColumns):
    groups: list[Group]  # In the order of reporting. A level without any weight has none.
    tests: Array | None  # Log-rank chi² and df: (causes, 2). None for one level or too many.
    has_sampling_weights: bool
    # Warnings that the fit defers, because its curves are sound and may be all that is wanted.
    error_warnings: list[str]
    test_warnings: list[str]

"""Whether Kaplan-Meier IPCW biases a score, because entry or censoring depends on the risk.

A warning needs both of two things. A log-rank test finds the dependence. And under weights that
allow for it, the score moves by a material amount and by more than sampling error.
"""

from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from coxnn._inputs.arrays import Array, spread_rows, warn
from coxnn._inputs.outcome import Outcome
from coxnn._inputs.wording import format_time
from coxnn._nonparametric.risk_sets import sum_where_covered
from coxnn.metrics._checks import UndefinedError
from coxnn.metrics._event_model import log_hazards
from coxnn.metrics._imputation import ImputedWeights
from coxnn.metrics._intervals import begins_spell, next_rows
from coxnn.metrics._weights import KaplanMeierWeights, Weights

_LEAST_Z = 3.7  # With up to four tests, about one clean data set in a thousand exceeds it.
_LEAST_EVENTS = 20
_LEAST_SHIFT, _LEAST_RELATIVE_SHIFT = 0.005, 0.025
_MOST_ROWS = 50_000
# Set by a caller that has made the check already.
DEPENDENCE_IS_CHECKED = ContextVar("dependence_is_checked", default=False)

# Takes weights, the column of one time, and which scored row each weighted row is. Returns the
# score, and a function that gives each row's influence on it.
Measure = Callable[[Weights, int, Array], tuple[float, Callable[[], Array]]]


def normal_scores(values: Array) -> Array:
    _, position, counts = np.unique(values, return_inverse=True, return_counts=True)
    return np.asarray(ndtri((np.cumsum(counts) - counts / 2) / len(values))[position])


def _log_rank(score: Array, weight: Array, start: Array, stop: Array, set_id: Array) -> float:
    """Return |z| of the score test that a hazard, of entry or of censoring, depends on `score`.

    A row is in the risk sets from `start` to before `stop`. It fails in `set_id`, or never (-1).
    """
    fails, n_sets = set_id >= 0, int(stop.max())

    def moments(weight: Array) -> list[Array]:
        return [sum_where_covered(start, stop, weight * score**k, n_sets) for k in range(3)]

    (total, first, _), squared = moments(weight), moments(weight**2)
    total = np.maximum(total, 1e-9)
    mean, share = first / total, np.bincount(set_id[fails], weight[fails], n_sets) / total
    sum_of_squares = squared[2] - 2 * mean * squared[1] + mean**2 * squared[0]
    variance = float(np.clip(share * (1 - share), 0, 1) @ sum_of_squares)
    excess = weight[fails] @ (score[fails] - mean[set_id[fails]])
    return abs(float(excess)) / variance**0.5 if variance > 1e-6 else 0.0


def _dependent_processes(outcome: Outcome, risk: Array, time: float) -> list[str]:
    """Return which of "entry" and "censoring" depend on the risk."""
    following, score = next_rows(outcome), normal_scores(risk)
    entry = np.zeros(len(outcome)) if outcome.entry is None else outcome.entry
    tests = {}
    # Looking back in time, an entry is an event among those who are under observation just after.
    if (enters := begins_spell(following) & (entry > 0)).any():
        times = np.unique(entry[enters])
        start, stop = np.searchsorted(times, entry), np.searchsorted(times, outcome.time)
        tests["entry"] = start, stop, np.where(enters, start, -1)
    if (leaves := ~outcome.event & (following < 0) & (outcome.time <= time)).any():
        times = np.unique(outcome.time[leaves])
        start = np.searchsorted(times, entry, "right") if entry.any() else np.zeros_like(following)
        # An event comes before a censoring at the same time.
        before, through = (np.searchsorted(times, outcome.time, side) for side in ("left", "right"))
        stop = np.where(outcome.event, before, through)
        tests["censoring"] = start, stop, np.where(leaves, before, -1)
    weight = outcome.weight / outcome.weight.mean()
    return [
        name
        for name, test in tests.items()
        if any(_log_rank(each, weight, *test) > _LEAST_Z for each in (score, score**2))
    ]


class DependenceCheck:
    """Checks the scores of one model at one time. If `ranks_only`, `hazard` is any risk score."""

    def __init__(
        self, weights: Weights, column: int, hazard: Array, ranks_only: bool = False
    ) -> None:
        self._outcome, self._time = outcome, time = weights.outcome, weights.times[column]
        self._hazard, self._ranks_only, self._dependent = hazard, ranks_only, []
        if (
            isinstance(weights, KaplanMeierWeights)
            and weights.known[column]
            and not DEPENDENCE_IS_CHECKED.get()
            and (outcome.event & (outcome.time <= time)).sum() >= _LEAST_EVENTS
        ):
            self._dependent = _dependent_processes(outcome, hazard, time)

    @cached_property
    def _weightings(self) -> tuple[Array, Weights, ImputedWeights]:
        outcome, rows = self._outcome, np.arange(len(self._outcome))
        if len(rows) > _MOST_ROWS and (next_rows(outcome) < 0).all():
            rows = np.lexsort((self._hazard, outcome.time, outcome.cause))
            rows = rows[spread_rows(len(rows), _MOST_ROWS)]
        marginal = KaplanMeierWeights(outcome.take(rows), np.array([self._time]))
        score = (normal_scores if self._ranks_only else log_hazards)(self._hazard[rows])
        return rows, marginal, ImputedWeights(marginal, score[:, None])

    def shift(self, measure: Measure) -> float:
        """Return what allowing for the dependence would add to a score, or 0 if that is nothing."""
        if not self._dependent:
            return 0.0
        rows, marginal, imputed = self._weightings
        with suppress(UndefinedError):
            before, first = measure(marginal, 0, rows)
            after, second = measure(imputed, 0, imputed.expand(rows))
            shift, subject = after - before, marginal.outcome.subject
            if abs(shift) > max(_LEAST_SHIFT, _LEAST_RELATIVE_SHIFT * abs(before)):
                influence = first()
                # The shift must exceed the score's standard error, and twice that of the shift.
                parts = (influence, 2 * (second()[: len(rows)] - influence))
                sums = (part if subject is None else np.bincount(subject, part) for part in parts)
                if abs(shift) > max(np.linalg.norm(each) for each in sums):
                    return shift
        return 0.0

    def truncation_warning(self) -> str:
        """Return a warning if entry depends on the risk too much to estimate the shift, or ""."""
        reason = "entry" in self._dependent and self._weightings[2].truncation
        return f"Entry depends on the predicted risk. {reason}" if reason else ""

    def message(self, effect: str) -> str:
        what = " and ".join(self._dependent).capitalize()
        return (
            f"{what} depend{'s' * (len(self._dependent) == 1)} on the predicted risk, which "
            f"Kaplan-Meier weights do not allow for, so {effect}. Even a correct model can look "
            "wrong. Pass censoring=coxnn.CoxGAM() to evaluate, get_scorer or a display's "
            "from_estimator."
        )

    def warn(self, measure: Measure, what: str) -> bool:
        if shift := self.shift(measure):
            when = format_time(self._time, self._outcome.unit)
            warn(self.message(f"{what} at {when} is off by about {abs(shift):.2g}"))
        elif reason := self.truncation_warning():
            warn(reason)
        return bool(shift or reason)


def checked_columns(weights: Weights) -> list[int]:
    """Pick up to three of the times to check. The ends of a long grid have too few rows."""
    known = np.flatnonzero(weights.known)
    if len(known) > 10:
        known = known[len(known) // 5 : -len(known) // 5]
    return list(known[spread_rows(len(known), 3)][::-1].tolist())

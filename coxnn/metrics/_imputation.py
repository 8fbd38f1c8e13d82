"""Weights that impute unobserved follow-up from a model of the events.

IPCW needs positivity: rows of every kind must be observed at every time. Late entry that depends
on X rarely allows that, nor does recent enrolment. So a row that entered at L also represents the
1 / S(L | x) - 1 like it who had the event before they could enter, as in Turnbull's estimate, and
a censored row is shared among the states that it may have reached since.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from coxnn._inputs.arrays import Array
from coxnn._inputs.outcome import Outcome
from coxnn._inputs.wording import format_time
from coxnn._system.memory import check_fits
from coxnn.metrics._event_model import EventModel
from coxnn.metrics._intervals import begins_spell, last_rows, next_rows
from coxnn.metrics._weights import Weights

# A row is rarely followed to a time if its probability of that is below this share of the mean.
RARELY = 0.2
_LEAST_Z = 3.7
_HARMLESS_SHARE, _HARMLESS_UNSEEN_SHARE = 0.2, 0.02
_QUANTILE_LEVELS = (np.arange(4) + 0.5) / 4
_DIFFERENCE_STEP = 1e-6


def first_spells(outcome: Outcome) -> tuple[Array, Array]:
    """Tell which rows are a subject's first, and which come before its first gap."""
    following = next_rows(outcome)
    first = begins_spell(following)
    if outcome.individual is not None and outcome.entry is not None:
        earliest = np.full(outcome.individual.max() + 1, np.inf)
        np.minimum.at(earliest, outcome.individual, outcome.entry)
        first = outcome.entry == earliest[outcome.individual]
    last = last_rows(following)
    return first, np.isin(last, last[first])


def why_rarely_followed(outcome: Outcome, rarely_followed: Array, time: float) -> str:
    """Return a warning if many `rarely_followed` rows are censored before a time, or ""."""
    ends = next_rows(outcome) < 0
    weight = outcome.weight * ends / (outcome.weight @ ends)
    lost = rarely_followed & ~outcome.event & (outcome.time < time)
    if weight @ lost <= _HARMLESS_UNSEEN_SHARE:
        return ""
    when = format_time(time, outcome.unit)
    return (
        f"Rows like {weight @ rarely_followed:.0%} of these are hardly ever followed to {when}, "
        "so no weights can make up for their censoring. What became of them is "
        "extrapolated from the other rows. Score at earlier times to do without that."
    )


class ImputedWeights(Weights):
    """`outcome` has the scored rows, and then a copy for each state that a row may represent.

    `imputed` marks, for each row and time, whether its state after censoring is imputed, as by
    default it always is. Elsewhere the weights are those of `base`.
    """

    source: Array

    def __init__(self, base: Weights, scores: Array, imputed: Array | None = None) -> None:
        self._rows = rows = base.outcome
        self._base, self.times, self.known = base, base.times, base.known
        self._model, self._scores = EventModel(rows, scores), scores
        self._imputed, self._ends = imputed, next_rows(rows) < 0
        # As with censoring, weights are truncated at the square root of the number of rows.
        self._most_hazard = np.log(max(len(rows), 100)) / 2
        self._entry = np.zeros(len(rows)) if rows.entry is None else rows.entry
        first, self._unbroken = first_spells(rows)
        self._late = np.flatnonzero(first & (self._entry > 0))
        censored = self._unbroken & ~rows.event & self._ends & (rows.time < self.times[-1])
        if imputed is not None:
            censored &= imputed.any(axis=1)
        self._censored = np.flatnonzero(censored)

        # A row is copied as a survivor and as a case of each cause, before entry and after exit.
        n_states, copied = len(rows.causes) + 1, np.append(self._late, self._censored)
        self.source = np.append(np.arange(len(rows)), np.tile(copied, n_states))
        cause = np.repeat(np.arange(n_states), len(copied))
        self.outcome = replace(
            rows.take(self.source),
            time=np.append(rows.time, np.where(cause > 0, 0.0, np.inf)),
            cause=np.append(rows.cause, cause),
            entry=np.append(self._entry, np.full(len(cause), np.inf)),
        )
        self._jacobian: tuple[int, Array] | None = None
        check_fits((len(self.source), len(self.times)), "Score at fewer times.")
        self._ipcw = np.empty((len(self.source), len(self.times)))
        for k, ipcw in enumerate(self._ipcw.T):
            ipcw[:] = np.append(self._observed(k), self._unobserved(k, self._model.coef))
            ipcw /= ipcw.sum() or 1

    def _observed(self, column: int) -> Array:
        """Return the weights of the scored rows, before they are scaled to add up to 1."""
        rows, time = self._rows, self.times[column]
        lasts = (rows.time > time) | ((rows.time == time) & self._ends)
        ipcw = rows.weight * (self._unbroken & (self._entry <= time) & (lasts | rows.event))
        if self._imputed is None:
            return np.asarray(ipcw)
        given = self._base.of(slice(None), slice(column, column + 1))[:, 0] * rows.weight.sum()
        return np.where(self._imputed[:, column], ipcw, given)

    def _windows(self, column: int) -> tuple[Array, Array, Array]:
        """Return the copied rows, and from when to when each was not observed."""
        late, censored, time = self._late, self._censored, self.times[column]
        start = np.append(np.full(len(late), -1.0), self._rows.time[censored])
        stop = np.append(np.minimum(self._entry[late], time), np.full(len(censored), time))
        return np.append(late, censored), start, stop

    def _hazard_until(self, rows: Array, stop: Array, coef: Array) -> Array:
        return self._model.probabilities(rows, np.full(len(rows), -1.0), stop, coef)[1]

    def _unobserved(self, column: int, coef: Array) -> Array:
        """Return the weights of the copies, before they are scaled to add up to 1."""
        late, censored, time = self._late, self._censored, self.times[column]
        copied, start, stop = self._windows(column)
        incidence, hazard = self._model.probabilities(copied, start, stop, coef)
        before_entry = self._hazard_until(late, self._entry[late], coef)
        size = np.exp(np.minimum(before_entry, self._most_hazard))
        is_imputed = self._rows.time[censored] < time
        if self._imputed is not None:
            is_imputed &= self._imputed[censored, column]
        # One who has entered by now is a survivor, or a case, in their own row.
        survival = np.exp(-hazard) * np.append(self._entry[late] > time, np.ones(len(censored)))
        scale = np.append(size, is_imputed) * self._rows.weight[copied]
        return np.asarray((np.vstack([survival, incidence.T]) * scale).ravel())

    def of(self, rows: Array | slice, columns: slice = slice(None)) -> Array:
        return self._ipcw[rows, columns]

    def why_unknown(self, column: int) -> str:
        return self._base.why_unknown(column)

    def warning_at(self, column: int) -> str:
        if not self.known[column]:
            return ""
        if self._imputed is not None:
            return self._base.warning_at(column)
        reason = why_rarely_followed(self._rows, self._rarely_followed(column), self.times[column])
        return f"{reason} {self.truncation}".strip()

    @cached_property
    def _ranks(self) -> list[Array]:
        scores = np.vstack([self._scores.T, -self._scores.T])
        return [np.unique(score, return_inverse=True)[1] for score in scores]

    def _rarely_followed(self, column: int) -> Array:
        """Find the rows at either end of a score whose survivors were nearly all censored."""
        rows, ipcw = self._rows, self._ipcw[:, column]
        seen = ipcw[: len(rows)] * ~(rows.event & (rows.time <= self.times[column]))
        alive, rarely_followed = seen.copy(), np.zeros(len(rows), dtype=bool)
        alive[self._censored] += ipcw[len(rows) + len(self._late) :][: len(self._censored)]
        chance = seen.sum() / (alive.sum() or 1)
        for rank in self._ranks:
            shortfall = np.cumsum(np.bincount(rank, RARELY * chance * alive - seen))
            end = rank <= shortfall.argmax()
            error = np.sqrt(chance * (1 - chance) * (end @ alive**2))
            if shortfall.max() > 0 and end @ (chance * alive - seen) > _LEAST_Z * error:
                rarely_followed |= end
        return rarely_followed

    @cached_property
    def truncation(self) -> str:
        """A warning if rows of some kind almost never survive until late entry, or ""."""
        weight, late, coef = self._rows.weight, self._late, self._model.coef
        if not len(late):
            return ""
        hazard = self._hazard_until(late, self._entry[late], coef)
        size = np.exp(np.minimum(hazard, self._most_hazard)) * weight[late]
        early = np.setdiff1d(np.flatnonzero(first_spells(self._rows)[0]), late)
        total = weight[early].sum() + size.sum()
        share = size[hazard > self._most_hazard].sum() / total
        # Some who were there from the start are so frail that none like them enters late at all.
        typical_entry = np.full(len(early), np.median(self._entry[late]))
        frail = early[self._hazard_until(early, typical_entry, coef) > self._most_hazard]
        unseen = weight[frail].sum() / (weight[early].sum() or 1) * size.sum() / total
        # Missing a share of rows moves a risk by at most that share. Sampling error may be larger.
        harmless = max(_HARMLESS_UNSEEN_SHARE, self._ends.sum() ** -0.5)
        if share <= _HARMLESS_SHARE and unseen <= harmless:
            return ""
        return (
            f"Rows like {max(share, unseen):.0%} or more of the population hardly ever last until "
            "they would enter, so the figures rest on the few that did. Start later, with "
            "conditional_after."
        )

    def influence(self, column: int, gradient: Array) -> Array:
        """Add each row's influence through the event model, and that of its copies."""
        n_rows, coef = len(self._rows), self._model.coef
        if self._jacobian is None or self._jacobian[0] != column:
            at_fit = self._unobserved(column, coef)
            steps = _DIFFERENCE_STEP * np.eye(coef.size).reshape(-1, *coef.shape)
            changes = np.array([self._unobserved(column, coef + step) - at_fit for step in steps])
            self._jacobian = column, changes / (_DIFFERENCE_STEP * np.maximum(at_fit, 1e-200))
        by_coef = (self._jacobian[1] @ gradient[n_rows:]).reshape(coef.shape)
        total = np.bincount(self.source, gradient, len(gradient))
        total[:n_rows] += self._model.influence(by_coef)
        return total

    def uncensored_sample(self, column: int) -> tuple[Outcome, Array]:
        """Spread each imputed case over a few quantiles of its time."""
        known, rows = super().uncensored_sample(column)
        times = self._model.quantiles(*self._windows(column), _QUANTILE_LEVELS)
        n_kept, n_levels = len(self._rows) + len(times), len(_QUANTILE_LEVELS)
        rows = np.append(rows[:n_kept], np.repeat(rows[n_kept:], n_levels))
        known = known.take(rows)
        known.time[n_kept:] = np.tile(times.ravel(), len(known.causes))
        known.weight[n_kept:] /= n_levels
        return known, rows

"""IPCW for censoring and entry that depend on X, from the user's model of them."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from coxnn._inputs.arrays import Array, as_indexable, pick_columns, take_rows, warn
from coxnn._inputs.categories import held_out_rows
from coxnn._inputs.leaks import warn_of_leaks
from coxnn._inputs.outcome import Outcome
from coxnn._inputs.schema import Schema
from coxnn._inputs.table import read_table
from coxnn._inputs.target import make_target
from coxnn._inputs.ties import merge_near_ties, snap
from coxnn._inputs.wording import format_end
from coxnn._system.memory import check_fits
from coxnn._wrapped import Model, is_fitted, weight_argument
from coxnn.metrics._event_model import log_hazards
from coxnn.metrics._imputation import RARELY, ImputedWeights, first_spells, why_rarely_followed
from coxnn.metrics._intervals import has_late_entry, last_rows, next_rows, row_keys
from coxnn.metrics._landmark import after
from coxnn.metrics._weights import KaplanMeierWeights, Weights

_MOST_GROUPS = 10
_LEAST_GROUP_SIZE = 100
_LEAST_ROWS = 5


def check_censoring(censoring: Any) -> None:
    if censoring is not None and (isinstance(censoring, type) or not hasattr(censoring, "fit")):
        raise ValueError(
            "censoring must be a survival estimator, such as coxnn.CoxGAM(), which is then fitted "
            f"to the censoring times. Got {censoring!r}."
        )


def warn_of_leaks_into(censoring: Any, X: Any, outcome: Outcome) -> None:
    """Warn if the columns that `censoring` reads leak y. Its own fits see other targets."""
    X = pick_columns(X, Model(censoring).columns)
    try:
        with warnings.catch_warnings(action="ignore"):
            if isinstance(censoring, Pipeline) and len(censoring) > 1:
                y = make_target(~outcome.event, outcome.time)
                X = as_indexable(clone(censoring[:-1]).fit_transform(X, y))
            table = read_table(X, Schema.learn(X, None, None).columns)
    except (TypeError, ValueError):
        return  # Another library's estimator may read what this one cannot.
    warn_of_leaks(table, outcome)


def _fit_to_censoring(estimator: Any, X: Any, outcome: Outcome) -> Any:
    # An event comes before a censoring at the same time, so it must not be at risk of it.
    times, position = np.unique(outcome.time, return_inverse=True)
    tied = outcome.event & np.isin(outcome.time, outcome.time[~outcome.event])
    time = np.where(tied, ((np.append(0, times[:-1]) + times) / 2)[position], outcome.time)
    rows = np.flatnonzero(~(tied & (time == 0)))
    weights = weight_argument(estimator, outcome.weight[rows])
    y = make_target(~outcome.event[rows], time[rows])
    return clone(estimator).fit(take_rows(X, rows), y, **weights)


class ModelWeights(Weights):
    """A row whose state is known has the weight 1 / G(. | x), truncated and normalised.

    No weight exceeds the square root of the number of rows. Rows with about the same G form a
    group, whose weights are scaled to add up to its share of the rows.

    Where G is near 0, positivity fails: such rows are `rarely_followed`, and their states are to be
    `imputed`. So are those of all rows, at a time when a group has far fewer survivors under
    observation than G predicts.
    """

    def __init__(self, marginal: Weights, model: Model, X: Any) -> None:
        outcome, times = marginal.outcome, marginal.times
        self.outcome, self.times, self.known = outcome, times, marginal.known
        check_fits((2, len(outcome), len(times)), "Score at fewer times.")
        self.ipcw, uncensored = np.empty((2, len(outcome), len(times)))
        least = len(outcome) ** -0.5
        grid = model.grid(X)
        if not model.reaches(X, np.minimum(times, outcome.time[~outcome.event].max())).all():
            end = format_end(grid[-1], outcome.unit)
            warn(f"The model of censoring ends at {end}, and is held flat from there.")

        def just_before(values: Array) -> Array:
            return np.asarray(np.append(-1.0, grid)[np.searchsorted(grid, snap(values, grid))])

        shared, before_exit = np.append(just_before(times), times), just_before(outcome.time)
        for rows, block in model.blocks(X, model.row_size(X, 4 * len(times))):
            time, event = outcome.time[rows, None], outcome.event[rows, None]
            asked = np.column_stack([before_exit[rows], np.tile(shared, (len(time), 1))])
            probability = model.survival_on(block, asked)
            at_event, before, after = np.split(probability, [1, 1 + len(times)], axis=1)
            # Where most who remain are censored at t, they count as survivors of t.
            most_censored = (after < before / 2) | (times == outcome.time.max())
            survives = (time > times) | (most_censored & (time == times) & ~event)
            probability = np.where(survives, np.where(most_censored, before, after), at_event)
            seen = survives | (event & (time <= times))
            self.ipcw[rows] = seen * outcome.weight[rows, None] / np.maximum(probability, least)
            uncensored[rows] = before
        self.rarely_followed, self.imputed = np.zeros((2, len(outcome), len(times)), dtype=bool)
        for column, probability in enumerate(uncensored.T):
            self._normalise(column, probability)

    def warning_at(self, column: int) -> str:
        rarely_followed = self.rarely_followed[:, column] & self.known[column]
        return why_rarely_followed(self.outcome, rarely_followed, self.times[column])

    def _normalise(self, column: int, uncensored: Array) -> None:
        ipcw, weight = self.ipcw[:, column], self.outcome.weight
        rarely_followed = uncensored < RARELY * np.average(uncensored, weights=weight)
        rarely_followed &= rarely_followed.sum() >= _LEAST_ROWS
        n_groups = np.clip((~rarely_followed).sum() // _LEAST_GROUP_SIZE, 1, _MOST_GROUPS)
        edges = np.quantile(uncensored[~rarely_followed], np.arange(1, n_groups) / n_groups)
        group = np.searchsorted(edges, uncensored)
        survives = (ipcw > 0) & ~(self.outcome.event & (self.outcome.time <= self.times[column]))
        size, total, surviving, n_surviving, n_followed = (
            np.bincount(group, each * ~rarely_followed)
            for each in (weight, ipcw, ipcw * survives, survives, uncensored)
        )
        # Expect the share G of a group's survivors, 1 - its weighted events, to be uncensored.
        expected = n_followed * (size - total + surviving) / np.maximum(size, 1e-300)
        too_few = (n_surviving < expected / 2) & (total < 0.9 * size)
        too_few &= expected - n_surviving > 4 * np.abs(expected) ** 0.5
        rarely_followed |= (too_few | (total < size / 2))[group]
        self.rarely_followed[:, column] = rarely_followed
        self.imputed[:, column] = rarely_followed | too_few.any()
        scale = np.divide(size, total, out=np.zeros(len(size)), where=total > 0)
        ipcw *= scale[group] * ~rarely_followed
        ipcw /= weight.sum()

    def of(self, rows: Array | slice, columns: slice = slice(None)) -> Array:
        return self.ipcw[rows, columns]

    def influence(self, column: int, gradient: Array) -> Array:
        """Take the model of censoring as known, which errs towards wider intervals."""
        return gradient


def _log_hazard_at(model: Model, X: Any, time: Any) -> Array:
    return log_hazards(model.cause_hazard_at(X, np.array([time]))[:, 0, 0])


def _cross_fitted(estimator: Any, X: Any, outcome: Outcome, event: Array, time: Array) -> Array:
    """Return each row's log hazard of an event, from a clone fitted on the other half.

    Without cross-fitting, the score would be overfitted to the row's outcome.
    """
    first, score = first_spells(outcome)[0], np.zeros(len(outcome))
    rank = np.unique(time, return_inverse=True)[1] + 1.0
    half = np.zeros(len(outcome), dtype=bool)
    half[np.lexsort((outcome.weight, row_keys(X), rank, event, first))[::2]] = True
    for held_out in (half, ~half):
        train, test = np.flatnonzero(first & ~held_out), np.flatnonzero(held_out)
        if event[train].sum() < _LEAST_ROWS or np.ptp(rank[train]) == 0:
            return np.zeros(len(outcome))
        y, middle = make_target(event[train], rank[train]), np.median(rank[train][event[train]])
        weights = weight_argument(estimator, outcome.weight[train])
        # The user never made these targets, so warnings about them would confuse.
        with warnings.catch_warnings(action="ignore"), held_out_rows():
            model = Model(clone(estimator).fit(take_rows(X, train), y, **weights))
            score[test] = _log_hazard_at(model, take_rows(X, test), middle)
        score[test] -= score[test].mean()
    return score


def _covariate_scores(estimator: Any, X: Any, outcome: Outcome) -> list[Array]:
    """Reduce X to three risk scores: of the event, of censoring and of entry."""
    last = last_rows(next_rows(outcome))
    entry = np.zeros(len(outcome)) if outcome.entry is None else outcome.entry
    event, followed = outcome.event[last], merge_near_ties(outcome.time[last] - entry)
    targets = ((event, followed), (~event, followed), (np.ones_like(event), entry))
    return [_cross_fitted(estimator, X, outcome, *target) for target in targets]


def censoring_weights(
    outcome: Outcome,
    times: Array,
    X: Any,
    censoring: Any,
    landmark: float | Array | None,
    risk_scores: Callable[[], Array],
) -> Weights:
    """Return the IPCW that `censoring` calls for. X and the outcome are those after any landmark.

    `risk_scores` gives the log hazards of the scored models, which only imputation needs.
    """
    marginal = KaplanMeierWeights(outcome, times)
    if censoring is None or (has_late_entry(outcome) and not outcome.event.any()):
        return marginal
    X = pick_columns(X, Model(censoring).columns)
    if has_late_entry(outcome):
        scores = [risk_scores(), *_covariate_scores(censoring, X, outcome)]
        return ImputedWeights(marginal, np.column_stack(scores))
    if not (~outcome.event & (outcome.time < marginal.times[-1])).any():
        # Every row's state is known, so there is nothing to weigh.
        return KaplanMeierWeights(outcome, times, censored_survive=True)
    if is_prefitted := is_fitted(censoring):
        model = after(censoring, landmark)
    else:
        model = Model(_fit_to_censoring(censoring, X, outcome))
    weights = ModelWeights(marginal, model, X)
    if not weights.rarely_followed.any():
        return weights
    if not outcome.event.any():
        return marginal
    if is_prefitted:
        more = [_log_hazard_at(model, X, np.median(outcome.time[~outcome.event]))]
    else:
        more = _covariate_scores(censoring, X, outcome)
    return ImputedWeights(weights, np.column_stack([risk_scores(), *more]), weights.imputed)

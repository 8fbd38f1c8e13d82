"""Censoring weights from a model of the censoring time given X."""

from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted, has_fit_parameter

from coxnn.inputs.arrays import Array, take_rows, warn
from coxnn.inputs.outcome import Outcome
from coxnn.inputs.target import make_target
from coxnn.inputs.ties import snap
from coxnn.metrics._landmark import AfterLandmark
from coxnn.metrics._weights import KaplanMeierWeights, Weights
from coxnn.system.memory import check_fits
from coxnn.wrapped import Model

_MOST_GROUPS = 10
_LEAST_GROUP_SIZE = 100


def is_fitted(estimator: Any) -> bool:
    try:
        check_is_fitted(estimator)
    except NotFittedError:
        return False
    return True


def check_censoring(censoring: Any) -> None:
    if censoring is not None and (isinstance(censoring, type) or not hasattr(censoring, "fit")):
        raise ValueError(
            "censoring must be a survival estimator, such as coxnn.CoxGAM(), which is then fitted "
            f"to the censoring times. Got {censoring!r}."
        )


def weight_argument(estimator: Any, weight: Array) -> dict[str, Array]:
    """Return what passes the sample weights to the `fit` of an estimator or a Pipeline."""
    if np.ptp(weight) == 0:
        return {}
    name = "sample_weight"
    path = ""
    while isinstance(estimator, Pipeline):
        path, estimator = f"{path}{estimator.steps[-1][0]}__", estimator[-1]
    if not has_fit_parameter(getattr(estimator, "estimator", estimator), name):
        raise ValueError(
            f"There are sample weights, but the fit of {type(estimator).__name__} takes none. "
            "Use an estimator that does, or pass one that is already fitted."
        )
    return {path + name: weight}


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
    """A row whose state is known weighs 1 / G(. | x), steadied in two ways.

    No row stands for more than the root of the number of rows. And rows that are about as likely
    to be censored form a group, whose weights are scaled to add up to its share of the rows.
    """

    def __init__(self, plain: Weights, model: Model, X: Any) -> None:
        outcome, times = plain.outcome, plain.times
        self.outcome, self.times, self.known = outcome, times, plain.known
        check_fits((2, len(outcome), len(times)), "Score at fewer times.")
        self._mass, staying = np.empty((2, len(outcome), len(times)))
        least = np.count_nonzero(outcome.weight) ** -0.5
        grid = model.grid(X)
        if not model.reaches(X, np.minimum(times, outcome.time[~outcome.event].max())).all():
            warn(f"The model of censoring ends at time {grid[-1]:g}, and is held flat from there.")

        def just_before(values: Array) -> Array:
            return np.asarray(np.append(-1.0, grid)[np.searchsorted(grid, snap(values, grid))])

        shared, own = np.append(just_before(times), times), just_before(outcome.time)
        for rows, block in model.blocks(X, model.row_size(X, 4 * len(times))):
            time, event = outcome.time[rows, None], outcome.event[rows, None]
            asked = np.column_stack([own[rows], np.tile(shared, (len(time), 1))])
            chance = model.survival_on(block, asked)
            at_event, before, after = np.split(chance, [1, 1 + len(times)], axis=1)
            # Where most who remain are censored at t, those too must stand for the survivors.
            most_leave = (after < before / 2) | (times == outcome.time.max())
            survives = (time > times) | (most_leave & (time == times) & ~event)
            chance = np.where(survives, np.where(most_leave, before, after), at_event)
            seen = survives | (event & (time <= times))
            self._mass[rows] = seen * outcome.weight[rows, None] / np.maximum(chance, least)
            staying[rows] = before
        self._lost = [self._balance(*pair) for pair in zip(self._mass.T, staying.T, strict=True)]

    def doubt(self, column: int) -> str:
        if not (self.known[column] and self._lost[column]):
            return ""
        return (
            f"Rows like {self._lost[column]:.0%} of these are hardly ever followed to time "
            f"{self.times[column]:g}, so no weights can make up for their censoring. Score at "
            "earlier times."
        )

    def _balance(self, mass: Array, staying: Array) -> float:
        """Scale one time's masses in place. Return the share of rows that too few stand for."""
        weight = self.outcome.weight
        counted = staying[weight > 0]
        n_groups = np.clip(len(counted) // _LEAST_GROUP_SIZE, 1, _MOST_GROUPS)
        group = np.searchsorted(np.quantile(counted, np.arange(1, n_groups) / n_groups), staying)
        size, total = np.bincount(group, weight), np.bincount(group, mass)
        mass *= np.divide(size, total, out=np.zeros(len(size)), where=total > 0)[group]
        mass /= mass.sum() or 1
        return float(size[total < size / 2].sum() / size.sum())

    def of(self, rows: Array | slice, columns: slice = slice(None)) -> Array:
        return self._mass[rows, columns]

    def influence(self, column: int, pull: Array) -> Array:
        """Take the model of censoring as known, which errs towards wider intervals."""
        return pull


def censoring_weights(
    outcome: Outcome, times: Array, X: Any, censoring: Any, landmark: float | None = None
) -> Weights:
    """Take X and the outcome as they are after any landmark."""
    plain = KaplanMeierWeights(outcome, times)
    if censoring is None:
        return plain
    outcome.refuse_entry(
        "censoring=", "Leave it out, or score those at risk at one time with conditional_after=."
    )
    if not (~outcome.event & (outcome.weight > 0) & (outcome.time < plain.times[-1])).any():
        return plain
    if not is_fitted(censoring):
        return ModelWeights(plain, Model(_fit_to_censoring(censoring, X, outcome)), X)
    model = Model(censoring) if landmark is None else AfterLandmark(censoring, landmark)
    return ModelWeights(plain, model, X)

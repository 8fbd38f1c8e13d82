"""A model and a cohort as they stand at a landmark, from which time counts anew."""

from dataclasses import replace
from typing import Any

import numpy as np

from coxnn.curves.grid import step_columns
from coxnn.inputs.arrays import Array, take_rows
from coxnn.inputs.outcome import Outcome
from coxnn.inputs.ties import snap
from coxnn.inputs.times import read_query_times
from coxnn.wrapped import Model


def read_landmark(conditional_after: Any) -> float | None:
    if conditional_after is None:
        return None
    values = read_query_times(conditional_after, "conditional_after")
    if len(values) != 1 or np.isinf(values[0]):
        raise ValueError("To score, conditional_after must be one finite time for all rows.")
    return float(values[0])


class AfterLandmark(Model):
    """Predicts for rows that are known to have outlasted the landmark."""

    def __init__(self, estimator: Any, landmark: float) -> None:
        super().__init__(estimator)
        self._whole, self._landmark = Model(estimator), landmark

    def _shifted(self, grid: Array) -> Array:
        later = grid[step_columns(grid, np.array([self._landmark]))[0] + 1 :]
        return np.append(0, later - self._landmark)

    def grid(self, X: Any) -> Array:
        return self._shifted(self._whole.grid(X))

    def ends(self, X: Any) -> Array:
        return np.maximum(self._whole.ends(X) - self._landmark, 0)

    def row_size(self, X: Any, n_times: int) -> int:
        return self._whole.row_size(X, n_times + 1)

    def _with_landmark(self, times: Array) -> Array:
        return np.insert(np.maximum(times, 0) + self._landmark, 0, self._landmark, axis=-1)

    def survival_on(self, transformed: Any, times: Array) -> Array:
        survival = self._whole.survival_on(transformed, self._with_landmark(times))
        return np.asarray(survival[:, 1:] / np.maximum(survival[:, :1], 1e-300))

    def incidence_on(self, transformed: Any, times: Array) -> Array:
        if len(self.causes) == 1:
            return 1 - self.survival_on(transformed, times)[:, None]
        incidence = self._whole.incidence_on(transformed, self._with_landmark(times))
        left = np.maximum(1 - incidence[..., :1].sum(axis=1, keepdims=True), 1e-300)
        return np.asarray(np.minimum((incidence[..., 1:] - incidence[..., :1]) / left, 1))

    def survival(self, transformed: Any) -> Array:
        return self.survival_on(transformed, self._shifted(self._grid_of(transformed)))

    def risk(self, transformed: Any) -> Array:
        """Return minus the mean time that remains, up to the end of the model's follow-up."""
        widths = np.diff(self._shifted(self._grid_of(transformed)))
        return np.asarray(-(self.survival(transformed)[:, :-1] * widths).sum(axis=1))


def _last_interval(outcome: Outcome) -> Array:
    """Follow each row through its subject's next intervals, to an event or a gap."""
    if outcome.subject is None or outcome.entry is None:
        return np.arange(len(outcome))
    order = np.lexsort((outcome.entry, outcome.subject))
    row, after = order[:-1], order[1:]
    goes_on = (outcome.subject[row] == outcome.subject[after]) & ~outcome.event[row]
    goes_on &= outcome.time[row] == outcome.entry[after]
    ends = np.flatnonzero(np.append(~goes_on, True))
    last = np.empty_like(order)
    last[order] = order[ends[np.searchsorted(ends, np.arange(len(order)))]]
    return last


def at_landmark(X: Any, outcome: Outcome, landmark: float) -> tuple[Any, Outcome]:
    """Keep those under observation just after the landmark, with the X that they had then."""
    known = outcome.time if outcome.entry is None else np.append(outcome.time, outcome.entry)
    landmark = float(snap(np.array([landmark]), np.unique(known))[0])
    at_risk = (outcome.time > landmark) & (outcome.weight > 0)
    if outcome.entry is not None:
        at_risk &= outcome.entry <= landmark
    if not at_risk.any():
        raise ValueError(
            f"Nobody is at risk after conditional_after={landmark:g}. The follow-up of y ends at "
            f"{outcome.time.max():g}."
        )
    rows = np.flatnonzero(at_risk)
    last = _last_interval(outcome)[rows]
    time, cause = outcome.time[last] - landmark, outcome.cause[last]
    return take_rows(X, rows), replace(outcome.take(rows), time=time, cause=cause, entry=None)

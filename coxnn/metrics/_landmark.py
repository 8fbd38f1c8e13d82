"""Landmarking: a model and a cohort conditional on survival to a time, which becomes time 0."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import logsumexp

from coxnn._inputs.arrays import Array, check_aligned
from coxnn._inputs.outcome import Outcome
from coxnn._inputs.ties import merge_near_ties, snap
from coxnn._inputs.times import read_query_times
from coxnn._inputs.wording import format_end, format_value
from coxnn._nonparametric.curves import is_past
from coxnn._nonparametric.grid import read_steps, step_columns
from coxnn._wrapped.model import HAZARD_METHOD, INCIDENCE_METHOD, Model
from coxnn.metrics._intervals import last_rows, next_rows


def read_landmark(conditional_after: Any, unit: str | None = None) -> float | None:
    if conditional_after is None:
        return None
    values = read_query_times(conditional_after, "conditional_after", unit=unit)
    if len(values) != 1 or np.isinf(values[0]):
        raise ValueError(
            "To score, conditional_after must be one finite time for all rows. coxnn.evaluate "
            "also takes one for each row."
        )
    return float(values[0])


def read_row_landmarks(conditional_after: Any, outcome: Outcome, **others: Any) -> Any:
    """Read one landmark, or one for each row. Its index must be that of the `others`."""
    if np.size(conditional_after) == 1:
        return read_landmark(conditional_after, outcome.unit)
    check_aligned(**others, conditional_after=conditional_after)
    values = read_query_times(conditional_after, "conditional_after", unit=outcome.unit)
    if len(values) != len(outcome) or np.isinf(values).any():
        raise ValueError(
            "conditional_after must be one finite time, or one for each row of y: got "
            f"{len(values)} for {len(outcome)}."
        )
    return values


class AfterLandmark(Model):
    """Predicts for rows that are known to have outlasted the landmark."""

    def __init__(self, estimator: Any, landmarks: Any) -> None:
        super().__init__(estimator)
        self._unconditional, self._landmarks = Model(estimator), landmarks
        self._earliest = float(np.min(landmarks))

    def _shifted(self, grid: Array) -> Array:
        later = grid[step_columns(grid, np.array([self._earliest]))[0] + 1 :]
        return np.append(0, later - self._earliest)

    def grid(self, X: Any) -> Array:
        return self._shifted(self._unconditional.grid(X))

    def ends(self, X: Any) -> Array:
        return np.maximum(self._unconditional.ends(X) - self._landmarks, 0)

    def gaps(self, X: Any) -> Array:
        return self._unconditional.gaps(X) - np.reshape(self._landmarks, (-1, 1, 1))

    def row_size(self, X: Any, n_times: int) -> int:
        return self._unconditional.row_size(X, n_times + 1)

    def _start(self, block: Any) -> tuple[Any, Any]:
        """Return a block as the final estimator takes it, and its landmark or landmarks."""
        return block, self._landmarks

    def _with_landmark(self, start: Any, times: Array) -> Array:
        """Return the landmark, followed by the times counted from the original time 0."""
        start = np.asarray(start)[..., None] if np.ndim(start) else start
        return np.asarray(np.insert(np.maximum(times, 0), 0, 0, axis=-1) + start)

    def minus_log_survival(self, transformed: Any, times: Array | None = None) -> Array:
        rows, start = self._start(transformed)
        times = self._shifted(self._grid_of(rows)) if times is None else times
        if times.ndim == 1 and self.takes_landmarks:
            return self._predict(HAZARD_METHOD, rows, times=times, conditional_after=start)
        hazard = self._unconditional.minus_log_survival(rows, self._with_landmark(start, times))
        is_zero = np.isinf(hazard[:, :1])
        return np.maximum(hazard[:, 1:] - np.where(is_zero, 0, hazard[:, :1]), 0)

    def survival_on(self, transformed: Any, times: Array) -> Array:
        return np.exp(-self.minus_log_survival(transformed, times))

    def incidence_on(self, transformed: Any, times: Array) -> Array:
        if len(self.causes) == 1:
            return 1 - self.survival_on(transformed, times)[:, None]
        rows, start = self._start(transformed)
        if self.takes_landmarks:
            return self._predict(INCIDENCE_METHOD, rows, times=times, conditional_after=start)
        asked = self._with_landmark(start, times)
        if asked.ndim == 1:
            incidence = self._unconditional.incidence_on(rows, asked)
        else:
            grid = self._grid_of(rows)
            incidence = read_steps(self._unconditional.incidence_on(rows, grid), grid, asked, 0.0)
        left = np.maximum(1 - incidence[..., :1].sum(axis=1, keepdims=True), 1e-300)
        return np.asarray(np.minimum((incidence[..., 1:] - incidence[..., :1]) / left, 1))

    def risk(self, transformed: Any) -> Array:
        """Rank by the restricted mean survival time from the landmark to the end of follow-up.

        The score is log(time lost / time left), in which extreme risks do not tie.
        """
        grid = self._shifted(self._grid_of(transformed))
        if len(grid) < 3:  # With no step before the end, only the hazard at the end ranks the rows.
            ahead = grid[-1:] if len(grid) > 1 else np.array([self._earliest])
            return self.minus_log_survival(transformed, ahead)[:, 0]
        hazard, widths = self.minus_log_survival(transformed)[:, 1:-1], np.diff(grid)[1:]
        lost = np.maximum((-np.expm1(-hazard) * widths).sum(axis=1), 1e-300)
        left = logsumexp(-np.minimum(hazard, 1e300), b=widths, axis=1)
        return np.asarray(np.log(lost) - left)


class AfterRowLandmarks(AfterLandmark):
    """The same with a landmark for each row of one X. Its blocks carry their landmarks."""

    def _start(self, block: Any) -> tuple[Any, Any]:
        return block[0], block[1]

    def block(self, X: Any, rows: Array | slice) -> Any:
        return super().block(X, rows), self._landmarks[rows]

    def why_past(self, X: Any, time: float) -> str:
        ends = self._unconditional.flat_from(X)
        past = np.flatnonzero(is_past(self._landmarks + time, ends))
        # The oldest few rows of any cohort reach a little past the oldest of another.
        if len(past) <= 0.01 * len(ends) or self.survival_is_negligible(X, past, time):
            return ""
        end, ahead = format_end(ends[past].min(), self.unit), format_value(time, self.unit)
        return (
            f"was fitted on follow-up that ends at {end}, and for {len(past)} of "
            f"the {len(ends)} rows conditional_after + {ahead} lies past that. Their curves are "
            "held flat from there, which understates the risk."
        )


def after(estimator: Any, landmark: float | Array | None) -> Model:
    if landmark is None:
        return Model(estimator)
    return (AfterRowLandmarks if np.ndim(landmark) else AfterLandmark)(estimator, landmark)


def at_landmark(outcome: Outcome, landmark: float | Array) -> tuple[Outcome, Array]:
    """Keep the rows under observation just after their landmark, and follow their subjects on."""
    known = outcome.time if outcome.entry is None else np.append(outcome.time, outcome.entry)
    start = snap(np.broadcast_to(landmark, len(outcome)), np.unique(known))
    at_risk = outcome.time > start
    if outcome.entry is not None:
        at_risk &= outcome.entry <= start
    if not at_risk.any():
        which = "" if np.ndim(landmark) else f"={start[0]:g}"
        end = format_end(outcome.time.max(), outcome.unit)
        raise ValueError(
            f"Nobody is at risk after conditional_after{which}. The follow-up of y ends at "
            f"{end}. Its times must count from the same origin as the landmark."
        )
    rows = np.flatnonzero(at_risk)
    last = last_rows(next_rows(outcome))[rows]
    time, cause = outcome.time[last] - start[rows], outcome.cause[last]
    time = merge_near_ties(time) if np.ndim(landmark) else time
    return replace(outcome.take(rows), time=time, cause=cause, entry=None), rows

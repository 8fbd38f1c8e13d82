"""The arguments of a metric, read into the rows that it scores."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from coxnn._inputs.arrays import Array, as_series, check_aligned, spread_rows, warn
from coxnn._inputs.numbers import distinct
from coxnn._inputs.outcome import Outcome, read_outcome
from coxnn._inputs.ties import snap
from coxnn._inputs.wording import format_time
from coxnn._nonparametric.curves import hazard_of_survival
from coxnn._nonparametric.grid import step_columns
from coxnn.metrics._checks import FOR_COMPETING, cause_number, is_material, read_grid
from coxnn.metrics._intervals import scored_rows
from coxnn.metrics._weights import KaplanMeierWeights

_LEAST_Z = 4.0


class Curves(NamedTuple):
    """The scored rows, with their predicted survival or cumulative incidence of one cause."""

    outcome: Outcome
    values: Array  # (rows, times)
    times: Array
    cause: int  # Its number in the outcome, from 1.
    is_survival: bool

    def risk(self) -> Array:
        return 1 - self.values if self.is_survival else self.values

    def hazard(self) -> Array | None:
        """Return -log S, which keeps the digits that 1 - S loses, or None for incidences."""
        return hazard_of_survival(self.values) if self.is_survival else None

    def weights(self) -> KaplanMeierWeights:
        return KaplanMeierWeights(self.outcome, self.times)


def direction(curves: Array) -> int:
    """Return 1 if curves rise along their last axis, -1 if they fall, and 0 if neither is clear."""
    steps = np.diff(curves[spread_rows(len(curves), 500)].astype(float))
    up, down = np.sum(steps, where=steps > 1e-6), -np.sum(steps, where=steps < -1e-6)
    return int(up > 3 * down) - int(down > 3 * up)


def exceed_one(incidence: Array) -> bool:
    """Tell whether the causes of incidences, (rows, causes, times), mostly add up to over 1."""
    return bool(incidence.size and (incidence[..., -1].sum(axis=1) > 1.001).mean() > 0.5)


def read_probabilities(values: Any, shape: tuple[int, ...], name: str) -> Array:
    """Check curves whose `name` is "survival" or "incidence"."""
    array = np.asarray(values)
    if array.shape != shape:
        raise ValueError(
            f"{name} must have shape {shape}, a row for each row of y and a column for each "
            f"time, got {array.shape}. Predict with times=, and transpose a table from pycox "
            "or lifelines."
        )
    if array.size and not (array.min() >= -1e-6 and array.max() <= 1 + 1e-6):
        raise ValueError(f"{name} must hold probabilities, but has NaN or values outside [0, 1].")
    if name == "survival" and direction(array) > 0:
        warn(
            "survival rises with time, so it looks like risk. A survival curve falls from 1: pass "
            "1 - risk, with its columns in the order of times."
        )
    if name == "incidence" and direction(array) < 0:
        warn(
            "incidence falls with time, so it looks like survival. An incidence rises from 0: pass "
            "the risk of the cause by each time, with its columns in the order of times."
        )
    return array


def with_strata(outcome: Outcome, strata: Any, y: Any) -> Outcome:
    if strata is None:
        return outcome
    check_aligned(y=y, strata=strata)
    codes = distinct(as_series(strata, "strata"), "strata")[0]
    if len(codes) != len(outcome) or (codes < 0).any():
        raise ValueError("strata must have one value for each row of y, and none missing.")
    return replace(outcome, stratum=codes)


def warn_of_short_grid(outcome: Outcome, grid: Array, curves: Array | None = None) -> None:
    """Warn if many events lie before or after the times at which the curves are given.

    With `curves`, leading columns in which all rows are equal count as not given.
    """
    events, first, early_share = outcome.time[outcome.event & (outcome.weight > 0)], 0, 0.15
    if curves is not None:
        varies = (k for k in range(len(grid)) if np.ptp(curves[:, k].astype(float)) > 0)
        first, early_share = next(varies, -1), 0.05
    early = int((step_columns(grid, events) < first).sum())
    if is_material(early, len(events), early_share):
        what = "differ only from" if first else "are given only from"
        start = format_time(grid[first], outcome.unit)
        warn(
            f"The curves {what} {start}, and {early} of the {len(events)} events come "
            "earlier, so the score does not use those. Predict on a fine grid that starts at "
            "0, such as the model's unique_times_, or use the scorer."
        )
    late = int((events > snap(grid[-1:], np.unique(outcome.time))).sum())
    if is_material(late, len(events), 0.15):
        end = format_time(grid[-1], outcome.unit)
        warn(
            f"The curves end at {end}, and {late} of the {len(events)} events come "
            "later, so those are scored by the last column. Predict on a grid that spans y."
        )


def _warn_if_reordered(y: Any, curves: Any, name: str) -> None:
    """Warn if a frame has the index of y in another order, unless that is the default index."""
    if not (isinstance(y, pd.DataFrame) and isinstance(curves, pd.DataFrame)):
        return
    index = curves.index
    is_default = index.equals(pd.RangeIndex(len(index)))
    if not (is_default or index.equals(y.index)) and set(index) == set(y.index):
        warn(
            f"{name} has the index of y in another order, but its rows are paired with y's by "
            "position. Align them with .loc[y.index], or pass .to_numpy() if they are right."
        )


def complement_fits(risk: Array, case: Array, ipcw: Array) -> bool:
    """Tell whether 1 - risk has a clearly lower Brier score, and the cases' risk is no higher."""
    if not (ipcw[case].any() and ipcw[~case].any()):
        return False
    gains = (2 * case - 1) * (1 - 2 * risk)
    gain = ipcw @ gains
    if gain <= _LEAST_Z * max(float(np.linalg.norm(ipcw * (gains - gain))), 1 / len(risk)):
        return False
    gap = np.average(risk[case], weights=ipcw[case]) - np.average(risk[~case], weights=ipcw[~case])
    if np.ptp(risk) > 1e-9:
        return bool(gap < 0)
    return bool(abs(1 - risk[0] - ipcw @ case) < abs(risk[0] - ipcw @ case) / 5)


def _warn_if_complement_fits(curves: Curves, name: str) -> None:
    """Curves at one time neither rise nor fall, so only y can show that they are 1 - `name`."""
    if direction(curves.values) or curves.outcome.event.sum() < 10:
        return
    last = curves._replace(values=curves.values[:, -1].astype(float), times=curves.times[-1:])
    weights, other = last.weights(), "risk" if curves.is_survival else "survival"
    case = weights.cases(0, curves.cause)
    if weights.known[0] and complement_fits(last.risk(), case, weights.at(0)):
        warn(
            f"1 - {name} fits y far better than {name} does, so it looks like {other} and not "
            f"{name}. If it is, pass 1 minus it."
        )


def _incidence_of(incidence: Array, outcome: Outcome, cause: int) -> Array:
    """Pick one cause's incidence, if those of all causes are given."""
    if incidence.ndim != 3:
        return incidence
    if incidence.shape[1] != len(outcome.causes):
        raise ValueError(
            f"incidence has {incidence.shape[1]} causes but y has only {outcome.causes}. "
            "Pass the one cause's slice, incidence[:, k]."
        )
    if direction(incidence) >= 0 and exceed_one(incidence):
        warn(
            "The risks of the causes add up to more than 1 in most rows, so they are not "
            "cumulative incidences. They may be survival, or 1 minus cause-specific survival."
        )
    return incidence[:, cause - 1]


def read_curves(
    who: str,
    y: Any,
    values: Any,
    times: Any,
    cause: Any = None,
    sample_weight: Any = None,
    *,
    strata: Any = None,
    all_events: bool = False,
    intervals: bool = False,
) -> Curves:
    """Check the arguments of the metric `who`. With a `cause`, the values are incidences."""
    outcome = with_strata(read_outcome(y, sample_weight, who=who, intervals=intervals), strata, y)
    grid = read_grid(times, outcome.unit)
    if cause is None:
        outcome.refuse_competing(who, FOR_COMPETING)
    name = "survival" if cause is None else "incidence"
    number = 1 if cause is None else cause_number(outcome.causes, cause)
    _warn_if_reordered(y, values, name)
    if cause is not None:
        values = _incidence_of(np.asarray(values), outcome, number)
    values = read_probabilities(values, (len(outcome), len(grid)), name)
    if outcome.left is not None:
        return Curves(outcome, values, grid, number, cause is None)
    curves = Curves(*scored_rows(outcome, values, all_events), grid, number, cause is None)
    _warn_if_complement_fits(curves, name)
    return curves

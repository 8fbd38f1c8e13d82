"""Times outside the training follow-up. A graph cannot warn: the export does, or gives NaN."""

import math

import numpy as np

from coxnn._inputs.arrays import Array
from coxnn._inputs.wording import format_end, format_value
from coxnn._nonparametric.curves import is_past, warn_of_follow_up, warn_past_follow_up
from coxnn._prediction.follow_up import NO_TAIL, before_entry
from coxnn._prediction.late_entry import MATERIAL_SHARE
from coxnn._prediction.model import Fitted
from coxnn.export._columns import Rows
from coxnn.export._graph import Value
from coxnn.export._hazards import by_stratum


def _last_valid_times(fitted: Fitted) -> Array:
    """Return the end of each stratum's follow-up, or infinity if it has a tail."""
    return np.where(fitted.tail is not None and fitted.tail.is_estimated, np.inf, fitted.ends)


def warn_of_times(fitted: Fitted, times: Array, from_zero: bool) -> None:
    where = " in one stratum" if len(fitted.ends) > 1 else ""
    if is_past(times, end := _last_valid_times(fitted).min()).any():
        consequence = () if fitted.tail is None else (NO_TAIL,)
        warn_past_follow_up("times", format_end(end, fitted.schema.unit) + where, *consequence)
    if from_zero and fitted.late_entry is not None:
        strata = np.arange(len(fitted.ends))
        ends = np.minimum(times.max(), fitted.ends)
        if gap_end := fitted.late_entry.missed(strata, np.zeros(len(strata)), ends).max():
            advice = "Name an input for conditional_after, and send that time or a later one."
            until = format_value(gap_end, fitted.schema.unit, math.ceil)
            warn_of_follow_up(f"times {before_entry(until + where, advice)}")


def nan_outside_follow_up(fitted: Fitted, rows: Rows, start: Value, times: Array) -> Value:
    """Return NaN for a bad start, a time past follow-up or a gap with nobody at risk; else 0."""
    nan_or_zero = start.like(np.nan).replaced(start >= -1e-9 * fitted.times[-1], 0)
    nan_or_zero, end = nan_or_zero.replaced(start >= np.inf, np.nan), start + times
    if np.isfinite(last := _last_valid_times(fitted)).any():
        is_late = end > by_stratum(last[:, None] * (1 + 1e-6), rows)
        nan_or_zero = nan_or_zero.replaced(is_late, np.nan)
    if fitted.late_entry is not None:
        low, high = (by_stratum(fitted.late_entry.gaps[:, None, :, k], rows) for k in (0, 1))
        overlap = high.minimum(end.with_axis(2)) - low.maximum(start.with_axis(2))
        longest = overlap.apply("ReduceMax", [2], keepdims=0)
        nan_or_zero = nan_or_zero.replaced(longest > MATERIAL_SHARE * times, np.nan)
    return nan_or_zero

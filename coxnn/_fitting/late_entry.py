"""Finding where late entry leaves nobody at risk, or too few."""

import math

import numpy as np

from coxnn._fitting.sample import Data
from coxnn._inputs.arrays import Array, warn
from coxnn._inputs.wording import format_time
from coxnn._prediction.late_entry import LateEntry

_MOST_GAPS = 4
# A risk set is sparse if it has at most so many rows, and a later one so many times as many.
_SPARSE_ROWS, _LATER_GROWTH = 10, 10


def late_entry(data: Data) -> LateEntry | None:
    if data.outcome.entry is None or not data.outcome.entry.any():
        return None
    # Risk sets need exact times.
    until = _sparse_until(data) if data.outcome.left is None else np.zeros(data.n_strata)
    return LateEntry(_gaps(data, data.outcome.entry), until)


def _running_max(values: Array, group: Array) -> Array:
    """Return the largest value so far within each group. The groups must be in rising order."""
    distinct, rank = np.unique(values, return_inverse=True)
    offset = (group - group.min()) * len(distinct)
    return distinct[np.maximum.accumulate(rank + offset) - offset]


def _gaps(data: Data, entry: Array) -> Array:
    order = np.lexsort((entry, data.strata))
    stratum, entry = data.strata[order], entry[order]
    covered = np.roll(_running_max(data.outcome.time[order], stratum), 1)
    covered[np.diff(stratum, prepend=-1) > 0] = 0
    after = np.flatnonzero(entry > covered)  # The rows that enter after a gap.
    after = after[np.lexsort(((covered - entry)[after], stratum[after]))]
    place = np.arange(len(after)) - np.searchsorted(stratum[after], stratum[after])
    after, place = after[place < _MOST_GAPS], place[place < _MOST_GAPS]
    gaps = np.zeros((data.n_strata, place.max(initial=0) + 1, 2))
    gaps[stratum[after], place] = np.column_stack([covered[after], entry[after]])
    return gaps


def _sparse_until(data: Data) -> Array:
    """Return each stratum's last event in a sparse risk set. Warn if a whole risk set fails."""
    sets = data.risk_sets
    stratum, size = sets.set_stratum, sets.size()
    largest_later = _running_max(size[::-1], -stratum[::-1])[::-1]
    sparse = (size <= _SPARSE_ROWS) & (largest_later >= _LATER_GROWTH * size)

    all_fail = sets.sum_over_events(np.ones(len(data.outcome))).sum(axis=1) == size
    # In small strata, such as one for each subject, that is usual.
    all_fail &= (sets.set_time < data.ends[stratum]) & (sparse | (data.n_strata == 1))
    if all_fail.any():
        where = " in one stratum" * (data.n_strata > 1)
        when = format_time(sets.set_time[all_fail][0], data.outcome.unit, math.ceil)
        warn(
            f"All who were at risk{where} at {when} had an event "
            "before the others entered, so Kaplan-Meier's curve is 0 from there, and a model's far "
            "too low. Leave out the earliest follow-up, or pass conditional_after= a later time."
        )
    until = np.zeros(data.n_strata)
    np.maximum.at(until, stratum[sparse], sets.set_time[sparse])
    return until

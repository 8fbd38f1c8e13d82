"""Building y from the intervals in which the events are known to lie.

Such a y has no boolean field, so a library that knows only right censoring refuses it.
"""

from typing import Any

import numpy as np
import pandas as pd

from coxnn._inputs.arrays import Array, as_series, check_aligned, check_same_length, name_rows, warn
from coxnn._inputs.numbers import is_duration, read_numbers
from coxnn._inputs.ties import clear_negative_zeros, merge_near_ties
from coxnn._inputs.units import with_unit

FIELDS = "left", "right", "entry"
_ALTERNATIVES = (
    "LogisticHazard, PCHazard, MTLR, DeepAFT and KaplanMeier fit such a y. mean_log_likelihood "
    "scores it, and so does concordance_td without options."
)


def refusal(who: str) -> ValueError:
    return ValueError(f"{who} needs exact event times, but y is interval-censored. {_ALTERNATIVES}")


def target_from_intervals(left: Any, right: Any, *, entry: Any = None) -> Array:
    """Build ``y`` for events that are known only to lie in the interval (left, right].

    See :doc:`/likelihood` for what takes it. Everything else refuses it.

    Parameters
    ----------
    left : array-like of shape (n_samples,)
        When each row was last seen without the event: numbers, or timedeltas, which become days.
        0 means left censoring: the event had happened by the first visit.
    right : array-like of shape (n_samples,)
        When it was first seen with the event. A value equal to ``left`` is an exact time. A missing
        or infinite one means right censoring at ``left``.
    entry : array-like of shape (n_samples,), optional
        When observation began, for rows that were taken in only if still without the event. A
        ``left`` of 0 then stands for the entry.

    Returns
    -------
    structured array of shape (n_samples,)
        Fields ``left`` and ``right``, then ``entry`` if given. A right-censored row has an infinite
        ``right``.

    See Also
    --------
    make_target : Build ``y`` from exact times.

    Examples
    --------
    >>> from coxnn import target_from_intervals
    >>> target_from_intervals([0, 6, 9, 12], [3, 12, 9, None]).tolist()
    [(0.0, 3.0), (6.0, 12.0), (9.0, 9.0), (12.0, inf)]
    """
    y = read_intervals(left, right, entry)
    if len(y) > 1 and (y["left"] == y["right"]).all():
        warn(
            "left equals right in every row, so all are read as exact events and none as censored. "
            "Leave right missing where the event was never seen."
        )
    return y


def read_intervals(left: Any, right: Any, entry: Any = None) -> Array:
    """Check the columns of y, as every fit and score does again, and join them."""
    given = {"left": left, "right": right} | ({} if entry is None else {"entry": entry})
    check_aligned(**given)
    columns = {name: as_series(values, name) for name, values in given.items()}
    check_same_length(columns)
    values = {name: _read_ends(column, name) for name, column in columns.items()}
    durations = {
        is_duration(columns[k]) for k, v in values.items() if (np.isfinite(v) & (v != 0)).any()
    }
    if len(durations) > 1:
        raise ValueError(f"Only some of {list(columns)} are timedeltas. Give all in one unit.")

    ends = np.array(list(values.values()))
    ends[1, np.isnan(ends[1])] = np.inf
    ends[np.isfinite(ends)] = merge_near_ties(ends[np.isfinite(ends)])
    _check_possible(*ends)
    if entry is not None:
        ends[0] = np.maximum(ends[0], ends[2])
    y = np.empty(ends.shape[1], dtype=[(name, np.float64) for name in columns])
    for name, column in zip(columns, ends, strict=True):
        y[name] = column
    return with_unit(y, "days") if True in durations else y


def _read_ends(column: pd.Series, name: str) -> Array:
    if column.dtype.kind == "b":
        raise ValueError(f"{name} holds booleans. For events and times, use make_target.")
    return clear_negative_zeros(read_numbers(column, name))


def _check_possible(left: Array, right: Array, entry: Array | None = None) -> None:
    faults = {
        "left is missing or infinite": ~np.isfinite(left),
        "left is negative": np.isfinite(left) & (left < 0),
        "right is before left": np.isfinite(left) & (right < left),
    }
    if entry is not None:
        faults["entry is missing, infinite or negative"] = ~(np.isfinite(entry) & (entry >= 0))
        faults["left is after 0 but before entry"] = (left > 0) & (left < entry)
        faults["right is not after entry"] = (right >= left) & (right <= entry) & (entry > 0)
    if found := [f"{fault} in {name_rows(rows)}" for fault, rows in faults.items() if rows.any()]:
        raise ValueError(
            f"Some intervals are impossible: {'; '.join(found)}. Correct or drop those rows. If "
            "the event came before the first visit, left is 0; if it was never seen, right is "
            "missing."
        )

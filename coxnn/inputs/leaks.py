"""Noticing columns of X that give the answer away: the time, the event, or the row's number."""

import math
import re

import numpy as np
from scipy import sparse

from coxnn.inputs.arrays import Array, spread_rows, warn
from coxnn.inputs.outcome import Outcome
from coxnn.inputs.table import Table

_SCREENED_ROWS = 64  # All columns are tried on these, and only the suspects on all rows.
_FEWEST_ROWS = 10
_LOG_CHANCE = math.log(1e-6)  # A pattern must be less likely than this in an honest table.
_MOST_STATUSES = 20
_ROW_NUMBER_NAME = re.compile(
    r"unnamed: ?\d+(\.\d+)?|\.\.\.1|index|level_0|row[ ._]?(names?|n[or]|num(ber)?|id)|id|x|",
    re.IGNORECASE,
)
_LEAK = "It is not known when a prediction is made, so scores will be far too good. Drop it from X."


def _rises_or_falls(values: Array, time: Array) -> bool:
    """Whether the values are the time in some unit, perhaps rounded or transformed."""
    present = ~np.isnan(values)
    if present.sum() < max(_FEWEST_ROWS, len(values) // 2):
        return False
    values, time = values[present], time[present]
    slack = 1e-9 * np.ptp(values)
    return any(
        np.diff(signed[np.lexsort((signed, time))]).min() >= -slack for signed in (values, -values)
    )


def _log_arrangements(values: Array) -> float:
    counts = np.unique(values[~np.isnan(values)], return_counts=True)[1]
    return math.lgamma(counts.sum() + 1) - sum(map(math.lgamma, (counts[counts > 1] + 1).tolist()))


def _is_time(values: Array, time: Array, log_chance: float) -> bool:
    if not _rises_or_falls(values, time):
        return False
    # A flag that splits early from late is separation, which is the estimator's to report.
    graded = all(len(np.unique(side[~np.isnan(values)])) > 2 for side in (values, time))
    return graded and -min(_log_arrangements(values), _log_arrangements(time)) < log_chance


def _is_event(values: Array, event: Array, log_chance: float) -> bool:
    """Whether a few values, of which a gap may be one, tell in every row if it had the event."""
    values = np.nan_to_num(values, nan=np.inf)
    with_event, without = np.unique(values[event]), np.unique(values[~event])
    n_values = len(with_event) + len(without)
    if n_values > _MOST_STATUSES or np.isin(with_event, without).any():
        return False
    return n_values * math.log(2) - _log_arrangements(event.astype(float)) < log_chance


def _is_whole_and_distinct(values: Array) -> bool:
    return bool((values % 1 == 0).all()) and len(np.unique(values)) == len(values)


def _is_row_number(values: Array, name: str, log_chance: float) -> bool:
    if len(values) < _FEWEST_ROWS or not _is_whole_and_distinct(values):
        return False
    # So many measurements in so narrow a range would have repeated one.
    crowded = -(len(values) ** 2) / (2 * (np.ptp(values) + 1)) < log_chance
    return bool(crowded or _ROW_NUMBER_NAME.fullmatch(name.strip()))


def _whole_column(table: Table, j: int) -> Array:
    values = table.source[:, [j]].toarray() if sparse.issparse(table.source) else table.source[:, j]
    return np.asarray(values, dtype=np.float64).ravel()


def _suspects(table: Table, outcome: Outcome, clocks: list[Array]) -> Array:
    sides = [np.flatnonzero(side) for side in (outcome.event, ~outcome.event)]
    rows = np.concatenate([side[spread_rows(len(side), _SCREENED_ROWS // 2)] for side in sides])
    sample, event = table.block(rows), outcome.event[rows]

    ordered = np.sort(sample, axis=0)
    suspect = (ordered % 1 == 0).all(axis=0) & (np.diff(ordered, axis=0) > 0).all(axis=0)
    varies = ~(ordered[0] == ordered[-1])
    for clock in clocks:
        order = np.argsort(clock[rows])
        steps = np.diff(sample[order], axis=0)[np.diff(clock[rows][order]) > 0]
        suspect |= varies & ~((steps > 0).any(axis=0) & (steps < 0).any(axis=0))
    if not event.all():
        marked = np.nan_to_num(sample, nan=np.inf)
        shared = np.zeros(sample.shape[1], dtype=bool)
        for row in marked[event]:
            shared |= (marked[~event] == row).any(axis=0)
        in_order = np.sort(marked, axis=0)
        suspect |= ~shared & ((in_order[1:] != in_order[:-1]).sum(axis=0) < _MOST_STATUSES)
    return np.flatnonzero(suspect)


def warn_of_leaks(table: Table, outcome: Outcome) -> None:
    if not table.columns:
        return
    entry, log_chance = outcome.entry, _LOG_CHANCE - math.log(len(table.columns))
    clocks = [outcome.time] if entry is None else [outcome.time, outcome.time - entry]
    with np.errstate(over="ignore", invalid="ignore"):
        for j in _suspects(table, outcome, clocks):
            column = table.columns[j]
            if column.kind not in ("number", "category"):
                continue
            values, is_number = _whole_column(table, j), column.kind == "number"
            # The entry time is known in advance, and on a regular schedule it fixes the exit.
            timed = any(_is_time(values, clock, log_chance) for clock in clocks)
            if timed and not (entry is not None and _is_time(values, entry, log_chance)):
                warn(f"{column.title} is the time of y, or follows it exactly. {_LEAK}")
            elif _is_event(values, outcome.event, log_chance):
                warn(f"{column.title} tells in every row whether the event of y happened. {_LEAK}")
            elif is_number and _is_row_number(values, column.name, log_chance):
                warn(
                    f"{column.title} looks like row numbers or an identifier: whole numbers that "
                    "never repeat. It is used as a covariate, and leaks the outcome if the file "
                    "was sorted. Drop it from X, or read the file with index_col=0."
                )

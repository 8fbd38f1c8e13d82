"""Warning of target leakage: columns of X that encode the time, the event or the row number."""

import math
import re
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from coxnn._inputs.arrays import Array, spread_rows, warn
from coxnn._inputs.categories import is_unknown
from coxnn._inputs.numbers import is_missing_text
from coxnn._inputs.outcome import Outcome
from coxnn._inputs.table import Table

_SCREENED_ROWS = 64  # Only columns that are flagged in these are checked in all rows.
_FEWEST_ROWS = 10
_LOG_ALPHA = math.log(1e-6)  # The significance level, before Bonferroni's correction.
_MOST_STATUSES = 20  # Distinct values of a column that may be a recoded event indicator.
_MIN_EVENT_SHARE = 0.1  # Of the events, that a pattern of missing values must single out.
_NO_FILL = np.inf  # No column can hold infinity.
_ROW_NUMBER_NAME = re.compile(
    r"unnamed: ?\d+(\.\d+)?|\.\.\.1|index|level_0|row[ ._]?(names?|n[or]|num(ber)?|id)|id|x|",
    re.IGNORECASE,
)
_LEAK = "It is not known when a prediction is made, so scores will be far too good. Drop it from X."


def _is_monotone_in(values: Array, time: Array) -> bool:
    """Whether the values are the time in some unit, perhaps rounded or transformed."""
    present = ~np.isnan(values)
    if present.sum() < max(_FEWEST_ROWS, len(values) // 2):
        return False
    values, time = values[present], time[present]
    slack = 1e-9 * np.ptp(values)
    return any(
        np.diff(signed[np.lexsort((signed, time))]).min() >= -slack for signed in (values, -values)
    )


def _log_permutations(values: Array) -> float:
    """Return the log of the number of distinct orderings: the multinomial coefficient."""
    counts = np.unique(values[~np.isnan(values)], return_counts=True)[1]
    return math.lgamma(counts.sum() + 1) - sum(map(math.lgamma, (counts[counts > 1] + 1).tolist()))


def _is_time(values: Array, time: Array, log_alpha: float) -> bool:
    if not _is_monotone_in(values, time):
        return False
    # A binary column that splits early from late times is separation, which estimators report.
    has_3_values = all(len(np.unique(side[~np.isnan(values)])) > 2 for side in (values, time))
    return has_3_values and -min(_log_permutations(values), _log_permutations(time)) < log_alpha


def _is_event(values: Array, event: Array, log_alpha: float) -> bool:
    """Whether a column of a few values, counting NaN as one, determines the event indicator."""
    values = np.nan_to_num(values, nan=np.inf)
    with_event, without = np.unique(values[event]), np.unique(values[~event])
    n_values = len(with_event) + len(without)
    if n_values > _MOST_STATUSES or np.isin(with_event, without).any():
        return False
    return n_values * math.log(2) - _log_permutations(event.astype(float)) < log_alpha


def _is_whole_and_distinct(values: Array) -> bool:
    return bool((values % 1 == 0).all()) and len(np.unique(values)) == len(values)


def _is_row_number(values: Array, name: str, log_alpha: float) -> bool:
    if len(values) < _FEWEST_ROWS or not _is_whole_and_distinct(values):
        return False
    # The birthday problem: n draws from m values are all distinct with probability exp(-n² / 2m).
    is_dense = -(len(values) ** 2) / (2 * (np.ptp(values) + 1)) < log_alpha
    return bool(is_dense or _ROW_NUMBER_NAME.fullmatch(name.strip()))


def _whole_column(table: Table, j: int) -> Array:
    values = table.source[:, [j]].toarray() if sparse.issparse(table.source) else table.source[:, j]
    return np.asarray(values, dtype=np.float64).ravel()


def _screen_columns(table: Table, outcome: Outcome, time_scales: list[Array]) -> Array:
    sides = [np.flatnonzero(side) for side in (outcome.event, ~outcome.event)]
    rows = np.concatenate([side[spread_rows(len(side), _SCREENED_ROWS // 2)] for side in sides])
    sample, event = table.block(rows), outcome.event[rows]

    ordered = np.sort(sample, axis=0)
    flagged = (ordered % 1 == 0).all(axis=0) & (np.diff(ordered, axis=0) > 0).all(axis=0)
    varies = ~(ordered[0] == ordered[-1])
    for scale in time_scales:
        order = np.argsort(scale[rows])
        steps = np.diff(sample[order], axis=0)[np.diff(scale[rows][order]) > 0]
        flagged |= varies & ~((steps > 0).any(axis=0) & (steps < 0).any(axis=0))
    if not event.all():
        marked = np.nan_to_num(sample, nan=np.inf)
        shared = np.zeros(sample.shape[1], dtype=bool)
        for row in marked[event]:
            shared |= (marked[~event] == row).any(axis=0)
        in_order = np.sort(marked, axis=0)
        flagged |= ~shared & ((in_order[1:] != in_order[:-1]).sum(axis=0) < _MOST_STATUSES)
    return np.flatnonzero(flagged)


def _event_indicators(outcome: Outcome) -> Iterator[Array]:
    """Yield indicators of any event, of each cause, and of subjects who ever have an event."""
    yield outcome.event
    if len(outcome.causes) > 1:
        yield from (outcome.cause == code + 1 for code in range(len(outcome.causes)))
    if outcome.individual is not None:
        yield np.isin(outcome.individual, outcome.individual[outcome.event])


def _fill_values(table: Table, samples: list[Array]) -> Array:
    """Find the value that each column may have in place of NaN: a blank label, or a fill value."""
    fills = np.full(len(table.columns), _NO_FILL)
    # A fill value, such as 0, dominates one group, while the other group has many values.
    n_needed = np.array([1 if column.levels else _MOST_STATUSES // 2 for column in table.columns])
    for filled, other in (samples, samples[::-1]):
        median = np.sort(filled, axis=0)[len(filled) // 2]
        n_values = (np.diff(np.sort(other, axis=0), axis=0) > 0).sum(axis=0)
        is_fill = ((filled == median).mean(axis=0) > 0.8) & (n_values >= n_needed)
        fills = np.where(is_fill, median, fills)
    for j, column in enumerate(table.columns):
        if blank := [code for code, level in enumerate(column.levels) if is_missing_text(level)]:
            fills[j] = max(blank, key=lambda code: sum((s[:, j] == code).sum() for s in samples))
    return fills


def _is_associated(missing: Array, event: Array, log_alpha: float) -> bool:
    """Whether the 2 × 2 table's hypergeometric probability is below the significance level."""
    within = _log_permutations(missing[event] * 1.0) + _log_permutations(missing[~event] * 1.0)
    return within - _log_permutations(missing * 1.0) < log_alpha


def _are_earlier(times: Array, others: Array) -> bool:
    """Whether over two thirds of the times precede the others' median, and significantly so."""
    error = 0.5 * math.sqrt(1 / len(times) + 1 / len(others))
    return bool((times < np.median(others)).mean() > max(2 / 3, 0.5 + 3 * error))


def _only_with_events(missing: Array, event: Array, outcome: Outcome, log_alpha: float) -> bool:
    """Whether being missing, or being present, occurs in some event rows and hardly any others."""
    marked, time = missing != (missing[~event].mean() > 0.5), outcome.time
    share = marked[event].mean()
    if share < _MIN_EVENT_SHARE or marked[~event].mean() > 0.01 * share:
        return False
    # Rows at high risk may all have the event too, but they have it earlier than the rest.
    if share < 1 and _are_earlier(time[event & marked], time[event & ~marked]):
        return False
    if outcome.individual is not None:
        # Each subject counts once, by its first row: later rows may validly record past events.
        rows = np.argsort(time, kind="stable")
        rows = rows[np.unique((2 * outcome.individual + event)[rows], return_index=True)[1]]
        marked, event = marked[rows], event[rows]
    return _is_associated(marked, event, log_alpha)


def _predicts_event(missing: Array, event: Array, log_alpha: float, *, is_true_na: bool) -> bool:
    """Whether missingness matches the event in nearly all rows, or implies it in half of them."""
    low, high = sorted((missing[event].mean(), missing[~event].mean()))
    one_way = (high >= 0.5 and low <= 0.01 * high) or (low <= 0.5 and 1 - high <= 0.01 * (1 - low))
    follows = high - low >= 0.8 or one_way if is_true_na else high - low >= 0.95
    return bool(follows) and _is_associated(missing, event, log_alpha)


def _leaks_through_missingness(table: Table, outcome: Outcome, log_alpha: float) -> dict[int, str]:
    """Map each column whose missing values reveal the event to a description of the pattern."""
    leaks: dict[int, str] = {}
    if sparse.issparse(table.source) and not np.isnan(table.source.data).any():
        return leaks
    for event in _event_indicators(outcome):
        if event.all() or not event.any():
            continue
        groups = (np.flatnonzero(event), np.flatnonzero(~event))
        samples = [table.block(rows[spread_rows(len(rows), _SCREENED_ROWS)]) for rows in groups]
        fills = _fill_values(table, samples)
        first, second = ((np.isnan(s) | (s == fills)).mean(axis=0) for s in samples)
        least = np.where(np.isin(second, (0, 1)), _MIN_EVENT_SHARE / 3, 0.25)
        for j in np.flatnonzero(np.abs(first - second) >= least).tolist():
            column, values = table.columns[j], _whole_column(table, j)
            if j in leaks or column.kind not in ("number", "category"):
                continue
            label = column.levels[int(fills[j])] if column.levels and fills[j] != _NO_FILL else None
            missing, what, is_true_na = np.isnan(values), "missing", True
            if label is not None and table.has_codes:
                # "None" may be an ordinary label, of a column that is merely a good predictor.
                missing, is_true_na = values == fills[j], is_unknown(label)
                what = repr(label) if label else what
            elif not missing.any():
                missing, what, is_true_na = values == fills[j], f"{fills[j]:g}", False
            predicts = _predicts_event(missing, event, log_alpha, is_true_na=is_true_na)
            if predicts or _only_with_events(missing, event, outcome, log_alpha):
                leaks[j] = (
                    f"it is {what} in {missing[event].mean():.0%} of the rows with the event, "
                    f"and in {missing[~event].mean():.0%} of the others"
                )
    return leaks


def warn_of_leaks(table: Table, outcome: Outcome) -> None:
    if not table.columns:
        return
    entry, log_alpha = outcome.entry, _LOG_ALPHA - math.log(len(table.columns))
    time_scales = [outcome.time] if entry is None else [outcome.time, outcome.time - entry]
    with np.errstate(over="ignore", invalid="ignore"):
        by_missingness = _leaks_through_missingness(table, outcome, log_alpha)
        for j in sorted({*_screen_columns(table, outcome, time_scales).tolist(), *by_missingness}):
            column = table.columns[j]
            if column.kind not in ("number", "category"):
                continue
            values, is_number = _whole_column(table, j), column.kind == "number"
            # The entry time is known in advance, and with regular visits it determines the exit.
            is_time = any(_is_time(values, scale, log_alpha) for scale in time_scales)
            if is_time and not (entry is not None and _is_time(values, entry, log_alpha)):
                warn(f"{column.title} is the time of y, or follows it exactly. {_LEAK}")
            elif _is_event(values, outcome.event, log_alpha):
                warn(f"{column.title} tells in every row whether the event of y happened. {_LEAK}")
            elif j in by_missingness:
                warn(
                    f"{column.title} gives away whether the event of y happened: "
                    f"{by_missingness[j]}. {_LEAK}"
                )
            elif is_number and _is_row_number(values, column.name, log_alpha):
                warn(
                    f"{column.title} looks like row numbers or an identifier: whole numbers that "
                    "never repeat. It is used as a covariate, and leaks the outcome if the file "
                    "was sorted. Drop it from X, or read the file with index_col=0."
                )

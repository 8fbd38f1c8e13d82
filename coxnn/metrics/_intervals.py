"""Counting-process rows: joining those that were split, and finding recurrent events."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from coxnn._inputs.arrays import Array, is_frame, row_blocks, take_rows, warn
from coxnn._inputs.clusters import is_censored_twice
from coxnn._inputs.outcome import Outcome

_BLOCK_CELLS = 2**20
_FIRST_EVENT = (
    "y has recurrent events: {count} of its subjects are followed past a first event. Risk by a "
    "time is that of the first event, so their later rows are left out, and a model that was "
    "fitted on all events may not predict it. Pass only the rows up to each first event to confirm "
    "this, or score all events with concordance_td or partial_log_likelihood."
)
_GAP_TIMES = (
    "y may have recurrent events: {count} of its subjects have an event and another row, and there "
    "are no entry times to order them. Each row is scored as a first event. Give entry= to "
    "make_target, or pass only each subject's first row. Rows that are clustered, such as a "
    "patient's two eyes, are scored rightly."
)


def _hash_block(block: Any, rounded: bool) -> Array:
    if is_frame(block) and not isinstance(block, pd.DataFrame):
        return np.asarray(block.hash_rows().to_numpy())
    if isinstance(block, pd.DataFrame | pd.Series):
        try:
            return np.asarray(pd.util.hash_pandas_object(block, index=False))
        except TypeError:
            return _hash_block(block.astype(str), False)
    block = block.toarray() if sparse.issparse(block) else np.asarray(block)
    if rounded:
        fraction, exponent = np.frexp(block.astype(np.float64))
        block = np.ldexp(fraction.astype(np.float32).astype(np.float64), exponent) + 0.0
    cells = block.astype(str).astype(object) if block.dtype.kind not in "biuf" else block
    hashes = pd.util.hash_array(cells.ravel()).reshape(len(block), -1)
    return np.asarray(hashes @ (pd.util.hash_array(np.arange(hashes.shape[1])) | np.uint64(1)))


def row_keys(values: Any, rounded: bool = False) -> Array:
    """Hash each row. Predictions are `rounded`: equal rows' may differ in the last digit."""
    blocks = row_blocks(values.shape[0], int(np.prod(values.shape[1:])), _BLOCK_CELLS)
    return np.concatenate([_hash_block(take_rows(values, rows), rounded) for rows in blocks])


def has_late_entry(outcome: Outcome) -> bool:
    return outcome.entry is not None and bool(outcome.entry.any())


def next_rows(outcome: Outcome, subject: Array | None = None) -> Array:
    """Return the row with which each row's subject goes on, without an event or a gap, or -1."""
    subject = outcome.individual if subject is None else subject
    following = np.full(len(outcome), -1)
    if subject is not None and outcome.entry is not None:
        order = np.lexsort((outcome.entry, subject))
        row, after = order[:-1], order[1:]
        goes_on = (subject[row] == subject[after]) & ~outcome.event[row]
        goes_on &= outcome.time[row] == outcome.entry[after]
        following[row[goes_on]] = after[goes_on]
    return following


def last_rows(following: Array) -> Array:
    """Follow each row through `next_rows` to the end."""
    last = np.where(following < 0, np.arange(len(following)), following)
    while not np.array_equal(further := last[last], last):
        last = further
    return last


def begins_spell(following: Array) -> Array:
    """Tell which rows do not continue another."""
    return np.asarray(np.bincount(following[following >= 0], minlength=len(following)) == 0)


def _next_in_turn(outcome: Outcome, kind: Array) -> Array | None:
    """Give every late entry a row of its kind that is censored then, or return None."""
    assert outcome.entry is not None

    def numbered(rows: Array, time: Array) -> pd.DataFrame:
        frame = pd.DataFrame({"kind": kind[rows], "time": time[rows]})
        turn = frame.groupby(["kind", "time"]).cumcount()
        return frame.assign(turn=turn, row=np.flatnonzero(rows))

    ends = numbered(~outcome.event, outcome.time)
    entries = numbered(outcome.entry > 0, outcome.entry)
    pairs, following = ends.merge(entries, on=["kind", "time", "turn"]), np.full(len(kind), -1)
    following[pairs["row_x"]] = pairs["row_y"]
    return following if len(pairs) == len(entries) else None


def _next_alike(outcome: Outcome, kind: Array) -> Array:
    """Do `next_rows` for a y that names no individuals, by matching rows of the same `kind`.

    A match could be a coincidence, so it is used only if no two rows of a kind overlap, or if every
    late entry continues a row of its kind.
    """
    assert outcome.entry is not None
    order = np.lexsort((outcome.entry, kind))
    entry, time = outcome.entry[order], outcome.time[order]
    overlaps = (entry[1:] < time[:-1]) & (np.diff(kind[order]) == 0)
    if not overlaps.any():
        return next_rows(outcome, kind)
    following = None
    if (cluster := outcome.subject) is not None:
        # An individual stays in its cluster, and a resample has copies of whole clusters.
        in_cluster = kind * (cluster.max() + 1) + cluster
        are_copies = (np.diff(entry) == 0) & (np.diff(time) == 0) & (np.diff(cluster[order]) != 0)
        if are_copies[overlaps].all():
            return next_rows(outcome, in_cluster)
        following = _next_in_turn(outcome, in_cluster)
    following = _next_in_turn(outcome, kind) if following is None else following
    return np.full(len(kind), -1) if following is None else following


def join_rows(
    outcome: Outcome, exact: Sequence[Any] = (), predicted: Sequence[Array] = ()
) -> tuple[Outcome, Array]:
    """Drop the rows of weight 0, and join a subject's adjacent rows that are alike.

    They are alike if they agree in weight, stratum and all of `exact` and `predicted`. Also returns
    the position of each remaining row among the given ones.
    """
    rows = np.flatnonzero(outcome.weight > 0)
    outcome = outcome if len(rows) == len(outcome) else outcome.take(rows)
    if has_late_entry(outcome):
        keys = [row_keys(values)[rows] for values in exact]
        keys += [row_keys(values, rounded=True)[rows] for values in predicted]
        keys += [row_keys(part) for part in (outcome.weight, outcome.stratum) if part is not None]
        kind = pd.factorize(row_keys(np.column_stack(keys)))[0]
        is_named = outcome.individual is not None
        following = next_rows(outcome) if is_named else _next_alike(outcome, kind)
        following[kind[following] != kind] = -1
        first, last = begins_spell(following), last_rows(following)
        joined = replace(outcome, time=outcome.time[last], cause=outcome.cause[last])
        outcome, rows = joined.take(first), rows[first]
    return (outcome if has_late_entry(outcome) else replace(outcome, entry=None)), rows


def until_first_event(outcome: Outcome) -> tuple[Array, str]:
    """Return the rows up to each subject's first event, and a warning if there are others."""
    if outcome.subject is not None and outcome.entry is None:
        count = int((np.bincount(outcome.subject) > 1).sum())
        are_gaps = count and not is_censored_twice(outcome.event, outcome.subject)
        return np.arange(len(outcome)), _GAP_TIMES.format(count=count) if are_gaps else ""
    if outcome.individual is None:
        return np.arange(len(outcome)), ""
    first = np.full(outcome.individual.max() + 1, np.inf)
    np.minimum.at(first, outcome.individual[outcome.event], outcome.time[outcome.event])
    later = outcome.time > first[outcome.individual]
    count = len(np.unique(outcome.individual[later]))
    return np.flatnonzero(~later), _FIRST_EVENT.format(count=count) if count else ""


def scored_rows(outcome: Outcome, predicted: Array, all_events: bool) -> tuple[Outcome, Array]:
    """Return the outcome and the predictions as a metric scores them."""
    outcome, rows = join_rows(outcome, predicted=[predicted])
    if not all_events:
        first, message = until_first_event(outcome)
        if message:
            warn(message)
            outcome, rows = outcome.take(first), rows[first]
    return outcome, predicted if len(rows) == len(predicted) else predicted[rows]

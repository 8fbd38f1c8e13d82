"""Warnings of predictions outside the follow-up: after its end, or before anyone had entered."""

import math
from collections.abc import Callable

import numpy as np

from coxnn._inputs.arrays import Array
from coxnn._inputs.table import Table
from coxnn._inputs.wording import format_count, format_value
from coxnn._nonparametric.curves import HELD_FLAT, is_past, warn_of_follow_up, warn_past_follow_up
from coxnn._prediction.block import Block
from coxnn._prediction.model import Fitted

# At this cumulative hazard survival is so near 0 that holding it flat does no harm.
NEAR_ZERO_HAZARD = -np.log(0.005)
NO_TAIL = "the curve is held flat there: that stratum had no event to fit a tail to."


class FollowUpCheck:
    """Collects, block by block, the rows that are predicted at times that were not observed."""

    def __init__(self, model: Fitted, table: Table, begin: Array | None, end: Array) -> None:
        """Each row is predicted from its `begin`, by default 0, to its `end`."""
        self.model, self.table, self.end = model, table, end
        self.begin = np.zeros(len(table)) if begin is None else begin
        self.strata, self.ends = model.row_strata(table), model.row_ends(table)
        self.past = is_past(end, self.ends) & ~model.has_tail(table)
        self.gap_ends = np.zeros(len(table))

    @classmethod
    def of_whole_curves(cls, model: Fitted, table: Table, begin: Array | None) -> "FollowUpCheck":
        """Check curves that run from `begin` to the end of follow-up, which may come first."""
        check = cls(model, table, begin, model.row_ends(table))
        if begin is not None:
            check.past = ~is_past(check.ends, begin) & ~model.has_tail(table)
        return check

    def add(self, rows: slice, block: Block) -> None:
        if self.past[rows].any():
            self.past[rows] &= block.steps[:, -1] < NEAR_ZERO_HAZARD
        if (late_entry := self.model.late_entry) is not None:
            begin = self.begin[rows]
            end = np.maximum(np.minimum(self.end[rows], self.ends[rows]), begin)
            self.gap_ends[rows] = late_entry.missed(self.strata[rows], begin, end, block.hazard)

    def _subject(self, rows: Array) -> str:
        return f"For {rows.sum()} of {format_count(len(rows), 'row')}, the question"

    def _time(self, times: Array, rows: Array, rounding: Callable[[float], int] = math.ceil) -> str:
        where = "" if self.table.stratum is None else " in the stratum of the first"
        return format_value(times[rows.argmax()], self.model.schema.unit, rounding) + where

    def warn(self) -> None:
        if self.past.any():
            subject, end = self._subject(self.past), self._time(self.ends, self.past, math.floor)
            warn_past_follow_up(subject, end, HELD_FLAT if self.model.tail is None else NO_TAIL)
        if (late_entry := self.model.late_entry) is None:
            return
        until = late_entry.sparse_until[self.strata]
        if (unseen := self.gap_ends > 0).any():
            time = self._time(np.maximum(self.gap_ends, until), unseen)
            warn_of_follow_up(f"{self._subject(unseen)} {before_entry(time)}")
        elif (sparse := (self.begin < until) & (self.end >= until)).any():
            warn_of_follow_up(
                f"{self._subject(sparse)} begins when few had entered, and an event among those "
                f"few, at {self._time(until, sparse)}, makes a large and uncertain step in the "
                "curve. Pass conditional_after= that time or a later one."
            )


def before_entry(
    time: str, advice: str = "Pass conditional_after= that time or a later one."
) -> str:
    return (
        f"covers a time before {time} in which nobody had entered, or nobody was at risk. Nothing "
        "is known of events then, so the curve is held flat there, which understates the risk. "
        + advice
    )

"""The concordance of interval-censored outcomes, over the pairs whose order is known."""

from collections.abc import Callable

import numpy as np

from coxnn._inputs.arrays import Array, row_blocks
from coxnn._inputs.outcome import Outcome
from coxnn.metrics._checks import BLOCK_CELLS, undefined
from coxnn.metrics._pairs import NO_PAIR, PairCounter


def interval_concordance(outcome: Outcome, grid: Array, curves: Callable[[Array], Array]) -> float:
    """Count how often the row that is known to fail first has the lower curve at its right end.

    `curves` gives those of some rows on the grid. Each row takes part twice: as a case at its right
    end that outlasts nobody, and as a control that is censored at its left end.
    """
    assert outcome.left is not None
    cases, everyone = np.flatnonzero(outcome.event), np.arange(len(outcome))
    entry = np.zeros(len(outcome)) if outcome.entry is None else outcome.entry
    times = np.unique(np.concatenate([entry, outcome.left, outcome.time, grid]))

    def mark(values: Array) -> Array:
        """Number the times in steps of 4, which leaves room for just before and just after."""
        return 4.0 * np.searchsorted(times, values) + 4

    right, is_exact = mark(outcome.time[cases]), outcome.event & (outcome.left == outcome.time)
    # An event in (left, right] comes after one at left, but an exact one at left ties with it.
    left = mark(outcome.left) + np.where(is_exact, -2, 1)
    time, rows = np.append(right, left), np.append(cases, everyone)
    begin = np.append(right - 1, np.where(entry > 0, mark(entry), 0))
    cause, order = (np.arange(len(rows)) < len(cases)).astype(np.int64), np.argsort(time)
    both = Outcome(time, cause, (True,), outcome.weight[rows], begin).take(order)
    counter = PairCounter(both, mark(grid), "half", 1)
    for block in row_blocks(len(rows), len(grid), BLOCK_CELLS):
        counter.add(curves(rows[order[block]]))
    concordant, comparable = counter.counts()
    return concordant / comparable if comparable > 0 else undefined(NO_PAIR)

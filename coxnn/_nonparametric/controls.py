"""Sampling controls from risk sets, for the nested case-control likelihood."""

import numpy as np

from coxnn._inputs.arrays import Array
from coxnn._nonparametric.risk_sets import RiskSets, dyadic_pieces, sum_where_covered

_MOST_REDRAWS = 12


class ControlSampler:
    """Draws from a case's risk set without the case, with replacement, in proportion to weight.

    The rows are laid out in a pool in which every risk set is a few unbroken ranges: one range
    without entry times, and one for each power of two with them.
    """

    def __init__(self, risk_sets: RiskSets, rows: Array) -> None:
        outcome = risk_sets.outcome
        start, stop = risk_sets.start[rows], risk_sets.stop[rows]
        lay_out = _suffix_ranges if outcome.entry is None else _dyadic_ranges
        pool, self._low, high, case_range, case_place = lay_out(start, stop, risk_sets.n_sets)
        self._pool = rows[pool]
        self._last = high - 1

        weight = outcome.weight[self._pool]
        self._uniform = not len(weight) or bool((weight == weight[0]).all())
        self._edges = np.append(0, np.cumsum(np.ones(len(pool)) if self._uniform else weight))
        sizes = self._edges[high] - self._edges[self._low]
        self._ends = np.cumsum(sizes, axis=1)
        self._begins = self._ends - sizes

        # A case alone in its risk set has nobody to be compared with.
        cases = np.flatnonzero(outcome.event[rows])
        cases = cases[(high - self._low).sum(axis=1)[stop[cases] - 1] > 1]
        self.cases, self._outcome = rows[cases], outcome
        # Rows with the same number are tied events of one cause.
        self._tie = np.where(outcome.event, risk_sets.stop * len(outcome.causes) + outcome.cause, 0)
        self._set_id = stop[cases] - 1
        place, where = case_place[cases], (self._set_id, case_range[cases])
        self._case_size = self._edges[place + 1] - self._edges[place]
        self._case_begin = self._begins[where] + self._edges[place] - self._edges[self._low[where]]

    def draw(self, which: Array, rng: np.random.Generator) -> Array:
        """Return one control for each of ``self.cases[which]``."""
        set_id, case_size = self._set_id[which], self._case_size[which]
        point = rng.random(len(which)) * (self._ends[set_id, -1] - case_size)
        point += case_size * (point >= self._case_begin[which])
        part = np.zeros(len(which), dtype=np.int64)
        for ends in self._ends.T[:-1]:
            part += point >= ends[set_id]
        low = self._low[set_id, part]
        point += self._edges[low] - self._begins[set_id, part]
        if self._uniform:
            place = point.astype(np.int64)
        else:
            place = np.searchsorted(self._edges, point, side="right") - 1
        return self._pool[np.minimum(place, self._last[set_id, part])]

    def sets(
        self, which: Array, n_controls: int, efron: bool, rng: np.random.Generator
    ) -> tuple[Array, Array | None]:
        """Return the cases above their controls, and the offsets of their log risks, if any.

        Under Efron's rule a case comes at a random point among the events that are tied with it,
        and those before that point are no longer at risk.
        """
        cases = self.cases[which]
        drawn = [self.draw(which, rng) for _ in range(n_controls)]
        if efron:
            point = rng.random(len(which))
            for controls in drawn:
                pending = np.arange(len(which))
                for _ in range(_MOST_REDRAWS):
                    pending = pending[self._tie[controls[pending]] == self._tie[cases[pending]]]
                    if not len(pending := pending[rng.random(len(pending)) < point[pending]]):
                        break
                    controls[pending] = self.draw(which[pending], rng)
        rows = np.stack([cases, *drawn])
        return rows, self._offsets(rows, self._set_id[which])

    def _offsets(self, rows: Array, set_id: Array) -> Array | None:
        """Return offsets that make the loss the conditional likelihood of the sampled risk set.

        A row drawn twice counts once. A row of large weight is likelier to be drawn as a control,
        which matters where it is a large share of its risk set.
        """
        if self._uniform and len(rows) == 2:
            return None
        is_new = np.stack([(rows[:k] != rows[k]).all(axis=0) for k in range(len(rows))])
        if self._uniform:
            return np.where(is_new, 0, -np.inf)
        share = self._outcome.weight[rows] / self._ends[set_id, -1]
        sampled = (1 - is_new.sum(axis=0)) * np.log(np.maximum(1 - share, 1e-12))
        is_whole = is_new.sum(axis=0) == (self._last + 1 - self._low).sum(axis=1)[set_id]
        return np.where(is_new, np.where(is_whole, np.log(share), sampled), -np.inf)


def has_comparisons(risk_sets: RiskSets, rows: Array) -> bool:
    """Tell whether some event among these rows has another of them in its risk set."""
    start, stop = risk_sets.start[rows], risk_sets.stop[rows]
    sizes = sum_where_covered(start, stop, np.ones(len(start)), risk_sets.n_sets)
    return bool((sizes[stop[risk_sets.outcome.event[rows]] - 1] > 1).any())


# Both layouts return the pool, each set's ranges in it (low and high), and for each row the range
# and the place at which it stands in its own last risk set.


def _suffix_ranges(start: Array, stop: Array, n_sets: int) -> tuple[Array, ...]:
    # Without entry times, sorting by stop sorts by start as well: start marks the stratum.
    rows = np.flatnonzero(start < stop)
    pool = rows[np.argsort(stop[rows], kind="stable")]
    set_ids = np.arange(n_sets)[:, None]
    low = np.searchsorted(stop[pool], set_ids, side="right")
    high = np.searchsorted(start[pool], set_ids, side="right")
    case_range, case_place = np.zeros((2, len(start)), dtype=np.int64)
    case_place[pool] = np.arange(len(pool))
    return pool, low, high, case_range, case_place


def _dyadic_ranges(start: Array, stop: Array, n_sets: int) -> tuple[Array, ...]:
    case_range, case_place = np.zeros((2, len(start)), dtype=np.int64)
    set_ids, size = np.arange(n_sets), 0
    pools, lows, highs = [np.empty(0, dtype=np.int64)], [], []
    for level, (rows, runs) in enumerate(dyadic_pieces(start, stop)):
        order = np.argsort(runs, kind="stable")
        rows, runs = rows[order], runs[order]
        lows.append(size + np.searchsorted(runs, set_ids >> level, side="left"))
        highs.append(size + np.searchsorted(runs, set_ids >> level, side="right"))
        in_last = np.flatnonzero(runs == (stop[rows] - 1) >> level)
        case_range[rows[in_last]], case_place[rows[in_last]] = level, size + in_last
        pools.append(rows)
        size += len(rows)
    low, high = (np.stack(ends or [0 * set_ids], axis=1) for ends in (lows, highs))
    return np.concatenate(pools), low, high, case_range, case_place

"""The one value that an estimator holds after `fit`."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Protocol

import numpy as np

from coxnn._inputs.arrays import Array, row_blocks
from coxnn._inputs.schema import Schema
from coxnn._inputs.table import Table
from coxnn._nonparametric.grid import step_columns
from coxnn._prediction.aft import AFTHazard, OwnTail
from coxnn._prediction.block import Block
from coxnn._prediction.cox import PooledBaseline
from coxnn._prediction.late_entry import LateEntry
from coxnn._prediction.parts import part
from coxnn._prediction.tail import Tail

_BLOCK_CELLS = 2**19
_MOST_BLOCK_ROWS = 4096


class Encoding(Protocol):
    @property
    def row_shape(self) -> tuple[int, ...]: ...

    def encode(self, block: Array) -> Array:
        """Turn a block of a Table into the rows that the hazard reads."""


class Hazard(Protocol):
    def increments(self, x: Array, stratum: Array | None, times: Array) -> Array:
        """Return the hazard added at the model's first few times: (rows, causes, times)."""


class FitDetails:
    """What a method keeps about its fit, such as a training history. Prediction never reads it."""


@part
class Fitted:
    """All that prediction needs: how to read X, and the hazard of each row on a grid of times."""

    schema: Schema
    encoder: Encoding
    hazard: Hazard
    times: Array
    causes: Array
    ends: Array  # The last time to which each stratum was followed.
    tail: Tail | OwnTail | None = None
    quantiles: Array | None = None  # Of each column of the Table: (quantiles, columns).
    details: FitDetails | None = None
    late_entry: LateEntry | None = None
    pooled_baseline: PooledBaseline | None = None

    def encoded(self, table: Table, n_times: int) -> Iterator[tuple[slice, Array]]:
        """Yield the encoded rows, in blocks small enough to be given `n_times` values each."""
        width = max(len(table.columns), int(np.prod(self.encoder.row_shape)))
        row_size = max(n_times * len(self.causes) + width, _BLOCK_CELLS // _MOST_BLOCK_ROWS)
        for rows in row_blocks(len(table), row_size, _BLOCK_CELLS):
            yield rows, self.encoder.encode(table.block(rows)).astype(np.float64, copy=False)

    @staticmethod
    def row_strata(table: Table) -> Array:
        return np.zeros(len(table), np.int64) if table.stratum is None else table.stratum

    def row_ends(self, table: Table) -> Array:
        return self.ends[self.row_strata(table)]

    def has_tail(self, table: Table) -> Array:
        """Tell for each row whether its curve goes on past its end. That needs an event."""
        if self.tail is None:
            return np.zeros(len(table), dtype=bool)
        return self.tail.is_estimated[self.row_strata(table)]

    def blocks(
        self, table: Table, start: Array | None = None, last: float = np.inf
    ) -> Iterator[tuple[slice, Block]]:
        """Yield the rows' curves as far as `last`, given that each row survived to its `start`."""
        if isinstance(self.hazard, AFTHazard):
            yield from self._blocks_by_formula(self.hazard, table, start, last)
            return
        assert not isinstance(self.tail, OwnTail)
        if self.tail is not None and last > self.ends.min():
            last = np.inf  # The tail is fitted to the whole of a row's curve.
        times = self.times[: max(int(step_columns(self.times, np.array([last]))[0]) + 1, 1)]
        ends, strata = self.row_ends(table), self.row_strata(table)
        for rows, x in self.encoded(table, len(times)):
            stratum = None if table.stratum is None else table.stratum[rows]
            increments, tails = self.hazard.increments(x, stratum, times), None
            if self.tail is not None and len(times) == len(self.times):
                # On a thinned grid, a stratum's last step may come after its end.
                begin = times[np.searchsorted(times, ends[rows, None])]
                tails = self.tail.of_rows(increments, strata[rows], begin, times[-1] or 1.0)
            if start is not None:
                passed = step_columns(times, start[rows])
                increments *= np.arange(len(times)) > passed[:, None, None]
                tails = tails and replace(tails, begin=np.maximum(tails.begin, start[rows, None]))
            yield rows, Block(times, increments, tails)

    def _blocks_by_formula(
        self, hazard: AFTHazard, table: Table, start: Array | None, last: float
    ) -> Iterator[tuple[slice, Block]]:
        """The whole curve is a tail, with no steps before it."""
        times = self.times if np.isinf(last) else self.times[:1]
        for rows, x in self.encoded(table, len(self.times)):
            tails = hazard.of_rows(x, None if start is None else start[rows])
            yield rows, Block(times, np.zeros((len(x), len(self.causes), len(times))), tails)

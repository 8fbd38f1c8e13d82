"""The rows that a model is fitted on."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from coxnn._inputs.arrays import Array, row_blocks
from coxnn._inputs.outcome import Outcome
from coxnn._inputs.schema import Schema
from coxnn._inputs.table import Table
from coxnn._inputs.training import is_mapped
from coxnn._nonparametric.grid import curve_grid, interval_grid
from coxnn._nonparametric.risk_sets import RiskSets
from coxnn._prediction.encoding import BLOCK_CELLS
from coxnn._prediction.model import Encoding
from coxnn._system.threads import parallel_map

# Up to this many encoded values are kept. Beyond it, rows are encoded each time they are needed.
_KEPT_CELLS = 2**27
_KEPT_CELLS_IF_MAPPED = 2**20
NO_COMPARISONS = (
    "Nothing can be learned: no event has another row at risk at its time to be compared with. "
    "Check the times, and any entry times and strata."
)


@dataclass(frozen=True)
class Data:
    """X and y, checked. The rows that have any weight are numbered from 0."""

    schema: Schema
    table: Table
    rows: Array  # Their positions in the table.
    outcome: Outcome  # Its weights average 1, so that their scale changes nothing.
    max_times: int | None
    weight_scale: float = 1.0  # The weights as they were given are the outcome's times this.
    interval_ends: Array | None = None  # Those that `times` must hold, if not all of y's.

    @classmethod
    def of(cls, schema: Schema, table: Table, outcome: Outcome, max_times: int | None) -> "Data":
        weight = outcome.weight / outcome.weight.max()
        rows = np.flatnonzero(weight > 0)
        scale = float(outcome.weight.max() * weight[rows].mean())
        outcome = replace(outcome, weight=weight / weight[rows].mean(), stratum=table.stratum)
        outcome = outcome if weight.all() else outcome.take(rows)
        return cls(schema, table, rows, outcome, max_times, scale)

    @cached_property
    def times(self) -> Array:
        if self.outcome.left is not None:
            return interval_grid(self.outcome, self.max_times, self.interval_ends)
        distinct = np.unique(self.outcome.time)
        if self.max_times is None or len(distinct) < self.max_times:
            return distinct
        return curve_grid(self.risk_sets, self.max_times)

    @cached_property
    def risk_sets(self) -> RiskSets:
        return RiskSets(self.outcome)

    @cached_property
    def ends(self) -> Array:
        """The last time to which each stratum was followed."""
        last = np.zeros(self.n_strata)
        np.maximum.at(last, self.strata, self.outcome.time)
        return last

    def by_step(self, columns: Array, weight: Array) -> Array:
        """Add up a value of each row at its column of `times`: (strata, times)."""
        width = len(self.times) + 1  # A column past the last is dropped.
        sums = np.bincount(self.strata * width + columns, weight, self.n_strata * width)
        return sums.reshape(-1, width)[:, :-1]

    def at_risk(self) -> Array:
        """Return the weight at risk in the step that ends at each of `times`: (strata, times)."""
        return running_weights(self.risk_changes())

    def risk_changes(self) -> sparse.csr_array:
        """Return the change of the weight at risk from step to step: (strata, times)."""
        outcome = self.outcome
        first = np.zeros(len(outcome), dtype=np.int64)
        last = np.searchsorted(self.times, outcome.time)
        if outcome.entry is not None:
            first = np.searchsorted(self.times, outcome.entry, side="right")
        # On a thinned grid, a censored row counts only in the steps that it completed.
        last -= ~outcome.event & (self.times[last] > outcome.time)
        places = np.tile(self.strata, 2), np.append(first, last + 1)
        changes = np.append(outcome.weight, -outcome.weight)
        return sparse.csr_array((changes, places), (self.n_strata, len(self.times) + 1))[:, :-1]

    @property
    def given_weights(self) -> Array:
        return self.outcome.weight * self.weight_scale

    @property
    def strata(self) -> Array:
        stratum = self.outcome.stratum
        return np.zeros(len(self.rows), dtype=np.int64) if stratum is None else stratum

    @property
    def n_strata(self) -> int:
        return max([len(c.levels) for c in self.schema.columns if c.kind == "stratum"], default=1)


def running_weights(changes: sparse.csr_array) -> Array:
    return np.maximum(changes.toarray().cumsum(axis=1).round(9), 0)


class Sample:
    """Data with an encoder. With `keep`, the encoded rows are `kept` if they are few enough."""

    def __init__(self, data: Data, encoder: Encoding, keep: bool = True) -> None:
        self.data, self.outcome, self.encoder = data, data.outcome, encoder
        self.row_size = max(int(np.prod(encoder.row_shape)), len(data.table.columns))
        limit = _KEPT_CELLS_IF_MAPPED if is_mapped(data.table.source) else _KEPT_CELLS
        fits = len(self) * self.row_size <= limit
        self.kept = self._encode(np.arange(len(self))) if keep and fits else None

    def __len__(self) -> int:
        return len(self.outcome)

    def _encode(self, rows: Array) -> Array:
        def of_block(block: slice) -> tuple[slice, Array]:
            return block, self.encoder.encode(self.data.table.block(self.data.rows[rows[block]]))

        encoded, blocks = None, row_blocks(len(rows), self.row_size, BLOCK_CELLS // 4)
        for block, x in parallel_map(of_block, blocks):
            encoded = np.empty((len(rows), *x.shape[1:]), x.dtype) if encoded is None else encoded
            encoded[block] = x
        assert encoded is not None
        return encoded

    def x(self, rows: Array | slice) -> Array:
        rows = np.arange(*rows.indices(len(self))) if isinstance(rows, slice) else rows
        return self._encode(rows) if self.kept is None else self.kept.take(rows, axis=0)

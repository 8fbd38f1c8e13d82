"""The rows that a model is fitted on."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from coxnn.curves.grid import time_grid
from coxnn.curves.risk_sets import RiskSets
from coxnn.fitted.encoding import BLOCK_CELLS
from coxnn.fitted.model import Encoding
from coxnn.inputs.arrays import Array, row_blocks
from coxnn.inputs.outcome import Outcome
from coxnn.inputs.schema import Schema
from coxnn.inputs.table import Table
from coxnn.inputs.training import is_mapped

# Up to this many encoded values are kept. Beyond it, rows are encoded each time they are needed.
_KEPT_CELLS = 2**27
_KEPT_CELLS_IF_MAPPED = 2**20


@dataclass(frozen=True)
class Data:
    """X and y, checked. The rows that have any weight are numbered from 0."""

    schema: Schema
    table: Table
    rows: Array  # Their positions in the table.
    outcome: Outcome  # Its weights average 1, so that their scale changes nothing.
    max_times: int | None
    weight_scale: float = 1.0  # The weights as they were given are the outcome's times this.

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
        return time_grid(self.outcome.time, self.outcome.event, self.max_times)

    @cached_property
    def risk_sets(self) -> RiskSets:
        return RiskSets(self.outcome)

    @property
    def strata(self) -> Array:
        stratum = self.outcome.stratum
        return np.zeros(len(self.rows), dtype=np.int64) if stratum is None else stratum

    @property
    def n_strata(self) -> int:
        return max([len(c.levels) for c in self.schema.columns if c.kind == "stratum"], default=1)


class Sample:
    """Data whose rows can be had encoded."""

    def __init__(self, data: Data, encoder: Encoding) -> None:
        self.data, self.outcome, self.encoder = data, data.outcome, encoder
        self.row_size = max(int(np.prod(encoder.row_shape)), len(data.table.columns))
        limit = _KEPT_CELLS_IF_MAPPED if is_mapped(data.table.source) else _KEPT_CELLS
        fits = len(self) * self.row_size <= limit
        self.kept = self._encode(np.arange(len(self))) if fits else None

    def __len__(self) -> int:
        return len(self.outcome)

    def _encode(self, rows: Array) -> Array:
        encoded = None
        for block in row_blocks(len(rows), self.row_size, BLOCK_CELLS // 4):
            x = self.encoder.encode(self.data.table.block(self.data.rows[rows[block]]))
            encoded = np.empty((len(rows), *x.shape[1:]), x.dtype) if encoded is None else encoded
            encoded[block] = x
        assert encoded is not None
        return encoded

    def x(self, rows: Array) -> Array:
        return self._encode(rows) if self.kept is None else self.kept.take(rows, axis=0)

"""Rows of X and y, ready to be cut into batches."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from coxnn.curves.risk_sets import RiskSets
from coxnn.fitted.encoding import BLOCK_CELLS, Encoder, Passthrough
from coxnn.inputs.arrays import Array, row_blocks
from coxnn.inputs.outcome import Outcome
from coxnn.inputs.table import Table

# Up to this many encoded values are kept. Beyond it, rows are encoded each time they are needed.
_KEPT_CELLS = 2**27
_KEPT_CELLS_IF_MAPPED = 2**20


def _is_mapped(array: object) -> bool:
    return isinstance(array, np.memmap) or (
        isinstance(array, np.ndarray) and _is_mapped(array.base)
    )


class Sample:
    """The rows that have any weight, numbered from 0."""

    def __init__(
        self, table: Table, encoder: Encoder | Passthrough, outcome: Outcome, device: torch.device
    ) -> None:
        self._source_rows = np.flatnonzero(outcome.weight > 0)
        self.outcome = outcome if outcome.weight.all() else outcome.take(self._source_rows)
        self.device = device
        self._table, self._encoder = table, encoder
        self._row_size = max(int(np.prod(encoder.row_shape)), len(table.columns))
        limit = _KEPT_CELLS_IF_MAPPED if _is_mapped(table.source) else _KEPT_CELLS
        fits = len(self) * self._row_size <= limit
        self._kept = self._encode(np.arange(len(self))) if fits else None

    def __len__(self) -> int:
        return len(self._source_rows)

    @cached_property
    def risk_sets(self) -> RiskSets:
        return RiskSets(self.outcome)

    def tensor(self, values: Array) -> Tensor:
        dtype = torch.float32 if values.dtype.kind == "f" else None
        return torch.as_tensor(values, dtype=dtype, device=self.device)

    def _encode(self, rows: Array) -> Tensor:
        encoded = np.empty((len(rows), *self._encoder.row_shape), dtype=np.float32)
        for block in row_blocks(len(rows), self._row_size, BLOCK_CELLS // 4):
            encoded[block] = self._encoder.encode(self._table.block(self._source_rows[rows[block]]))
        return self.tensor(encoded)

    def x(self, rows: Array) -> Tensor:
        """Return the network's inputs for rows given in an array of any shape."""
        if self._kept is None:
            flat = self._encode(rows.ravel())
        else:
            flat = self._kept.index_select(0, self.tensor(rows.ravel()))
        return flat.view(*rows.shape, *flat.shape[1:])

    def stream(self, batches: list[Array]) -> Iterator[Tensor]:
        """Yield the inputs of each batch, fetching several at a time."""
        for group in row_blocks(len(batches), batches[0].size * self._row_size, BLOCK_CELLS):
            x = self.x(np.concatenate([rows.ravel() for rows in batches[group]]))
            parts = x.split([rows.size for rows in batches[group]])
            for rows, part in zip(batches[group], parts, strict=True):
                yield part.view(*rows.shape, *x.shape[1:])

"""The inputs of the additive model: linear ones, and the quantile bins of smooth terms."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from coxnn._cox.design import Matrix, PartlySparse
from coxnn._cox.likelihood import Likelihood, Point
from coxnn._gam import constants as c
from coxnn._inputs.arrays import Array, row_blocks, spread_rows
from coxnn._inputs.outcome import Outcome
from coxnn._inputs.table import Table
from coxnn._prediction.encoding import BLOCK_CELLS, Encoder, Style
from coxnn._prediction.extra_inputs import Offset

# An encoded number must stay under the encoder's own limit.
_MAX_INPUT, _NO_BOUND = 1e5, 1e300


class InputLayout(NamedTuple):
    """For each input: its column of the table, and whether it is a bin or a missing indicator."""

    column: Array
    is_bin: Array
    is_flag: Array

    @classmethod
    def of(cls, encoder: Encoder) -> Self:
        column = np.concatenate([encoder.input_columns, encoder.bin_columns])
        # A table without one usable column is encoded as a column of zeros.
        column = column if len(column) else np.zeros(1, dtype=np.int64)
        is_bin = np.arange(len(column), 0, -1) <= len(encoder.bin_columns)
        flag = np.arange(len(column)) - len(encoder.number_columns) - len(encoder.level_columns)
        return cls(column, is_bin, (flag >= 0) & (flag < len(encoder.flag_columns)))

    @property
    def linear_terms(self) -> Array:
        """A label of each linear input's term."""
        return np.asarray(2 * self.column + self.is_flag)[~self.is_bin]

    def among(self, columns: Array | bool) -> Array:
        """Mark the inputs of these columns, or else all inputs or none."""
        if isinstance(columns, bool):
            return np.full(len(self.column), columns)
        return np.isin(self.column, columns)


def width_ratio(layout: InputLayout, outcome: Outcome, penalty: float | None) -> float:
    """Return the table's width over its limit. Above 1, the linear terms share a ridge."""
    if penalty == 0:
        return 0.0
    n_terms = len(np.unique(layout.linear_terms)) if penalty is None else 0
    by_inputs = len(layout.linear_terms) / max(len(outcome), c.NARROW_INPUTS)
    return max(n_terms / c.NARROW_TERMS.at(outcome.event.sum()), by_inputs)


def set_offset_apart(
    table: Table, rows: Array, outcome: Outcome, offset: Offset | None
) -> tuple[Table, Outcome]:
    """Return a table that ignores the offset's column, and an outcome that has its values."""
    if offset is None:
        return table, outcome
    columns = list(table.columns)
    columns[offset.column] = replace(columns[offset.column], kind="identifier")
    blocks = row_blocks(len(rows), len(columns), BLOCK_CELLS)
    values = np.concatenate([offset.values(table.block(rows[block])).copy() for block in blocks])
    return replace(table, columns=columns), replace(outcome, offset=values)


def learn_encoder(
    table: Table, rows: Array, outcome: Outcome, auto: bool, smooth: Array | bool
) -> Encoder:
    """Unless the penalty is `auto`, inputs are those of classical regression, and not clipped."""
    style = Style(one_hot_levels=np.inf, flag_scale=c.LEVEL_STEP if auto else None)
    listed = None if isinstance(smooth, bool) else smooth
    n_numbers = sum(j.kind == "number" for j in table.columns) if listed is None else len(listed)
    affordable = c.BINNED_CELLS / (len(rows) * np.clip(n_numbers, 1, c.MAX_SMOOTH))
    n_bins = int(np.clip(affordable, c.BINS.low, c.BINS.at(outcome.event.sum())))
    style = replace(style, n_bins=0 if smooth is False else n_bins)
    encoder = learn_with_bins(table, rows, outcome, style, listed)
    if listed is not None and len(flat := np.setdiff1d(listed, encoder.bin_columns)):
        raise ValueError(
            f"smooth names {table.columns[flat[0]].name!r}, which has too few distinct values for "
            "a curve. Leave it out of smooth."
        )
    return encoder if auto else _unclipped(encoder, table)


def learn_with_bins(
    table: Table, rows: Array, outcome: Outcome, style: Style, listed: Array | None = None
) -> Encoder:
    """Bin the `listed` numbers, or else all, or of very many those with the largest scores."""
    if listed is None and sum(column.kind == "number" for column in table.columns) <= c.MAX_SMOOTH:
        return Encoder.learn(table, style)
    encoder = Encoder.learn(table, replace(style, n_bins=0))
    if not (style.n_bins and len(encoder.number_columns)):
        return encoder
    n_rows = max(c.RANKED_CELLS // len(table.columns), c.MIN_RANKED_ROWS)
    picked = spread_rows(len(rows), n_rows)
    block = table.block(rows[picked])
    chosen = _smooth_candidates(encoder, block, outcome.take(picked)) if listed is None else listed
    columns = [table.columns[j] for j in chosen]
    bins = Encoder.learn(Table(block[:, chosen], columns, True, None), Style(n_bins=style.n_bins))
    fields = {name: getattr(bins, name) for name in ("bin_low", "bin_width", "bin_centre")}
    return replace(encoder, bin_columns=chosen[bins.bin_columns], **fields)


def _smooth_candidates(encoder: Encoder, block: Array, outcome: Outcome) -> Array:
    """Pick the numbers by the null model's score tests of a linear and a quadratic effect."""
    z = encoder.encode(block)[:, : len(encoder.number_columns)]
    z = np.clip(z, -c.RANKING_CLIP, c.RANKING_CLIP)
    statistic = np.zeros(z.shape[1])
    for cause in np.unique(outcome.cause[outcome.event]).tolist():
        point = Point.of_log_risks(Likelihood(outcome, cause), np.zeros(len(z)))
        residuals, expected = point.martingale_residuals()[:, 0], point.expected[:, 0]
        for values in (z, z**2):
            centred = values - expected @ values / expected.sum()
            statistic += (residuals @ centred) ** 2 / (expected @ centred**2 + 1e-9)
    best = np.argsort(-statistic, kind="stable")[: c.MAX_SMOOTH]
    return np.sort(encoder.number_columns[best])


def _unclipped(encoder: Encoder, table: Table) -> Encoder:
    farthest = np.zeros(len(encoder.number_columns))
    for rows in row_blocks(len(table), len(table.columns), BLOCK_CELLS):
        distance = np.abs(table.block(rows)[:, encoder.number_columns] - encoder.centre)
        farthest = np.fmax(farthest, np.fmax.reduce(distance, axis=0))
    scale = np.minimum(encoder.scale, _MAX_INPUT / farthest)
    bound = np.full_like(farthest, _NO_BOUND)
    return replace(encoder, low=-bound, high=bound, scale=scale)


def encode(encoder: Encoder, table: Table, rows: Array, is_sparse: Array, exact: bool) -> Matrix:
    """Return the encoder's inputs, of which the levels marked `is_sparse` stay sparse.

    They are float32, unless the numbers are wanted as `exact_numbers` gives them.
    """
    start, n_dense = len(encoder.number_columns), int((~is_sparse).sum())
    is_sparse_level = is_sparse[start : start + len(encoder.level_columns)]
    fields = "level_columns", "level_codes", "level_shares", "level_scale"
    rest = replace(encoder, **{name: getattr(encoder, name)[~is_sparse_level] for name in fields})
    columns, codes, shares, scale = (getattr(encoder, name)[is_sparse_level] for name in fields)
    categories = np.unique(columns)
    x = np.empty((len(rows), n_dense), np.float64 if exact else np.float32)
    labels = np.empty((len(rows), len(categories)), np.int64)
    for block in row_blocks(len(rows), max(n_dense, len(table.columns)), BLOCK_CELLS // 4):
        values = table.block(rows[block])
        x[block], labels[block] = rest.encode(values)[:, :n_dense], values[:, categories]
    if exact:
        exact_numbers(encoder, table, rows, x)
    if not len(categories):
        return x
    # These are rounded as the encoder rounds them when the model predicts.
    low, high = (((on - shares) * scale).astype(np.float32).astype(np.float64) for on in (0, 1))
    # A column's inputs follow its codes, though the first code may have none.
    first = np.searchsorted(columns, categories)
    row, column = np.nonzero(labels >= codes[first])
    positions = (labels + first - codes[first])[row, column]
    levels = sparse.csr_array(((high - low)[positions], (row, positions)), (len(rows), len(codes)))
    return PartlySparse(x, levels, low, is_sparse)


def sparse_inputs(encoder: Encoder, outcome: Outcome, penalty: float | None) -> Array:
    """Mark the levels of large categories, unless the table is wide."""
    is_sparse, start = np.zeros(encoder.n_dense, dtype=bool), len(encoder.number_columns)
    if width_ratio(InputLayout.of(encoder), outcome, penalty) <= 1:
        sizes = np.bincount(encoder.level_columns)[encoder.level_columns]
        is_sparse[start : start + len(sizes)] = sizes >= c.SPARSE_LEVELS
    return is_sparse


def exact_numbers(encoder: Encoder, table: Table, rows: Array, out: Array | None = None) -> Array:
    """Encode the numbers in float64 and unclipped, into the first columns of any `out`.

    Rounding would show in nearly aliased columns, and clipping would bias a skewed one's slope.
    """
    columns = encoder.number_columns
    exact = np.empty((len(rows), len(columns))) if out is None else out
    for block in row_blocks(len(rows), len(table.columns), BLOCK_CELLS):
        numbers = (table.block(rows[block])[:, columns] - encoder.centre) * encoder.scale
        exact[block, : len(columns)] = np.nan_to_num(numbers)
    return exact

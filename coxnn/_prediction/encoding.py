"""From a table's numbers and level codes to the float32 rows that a network reads."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from coxnn._inputs.arrays import Array, row_blocks, spread_rows, warn
from coxnn._inputs.table import Table
from coxnn._prediction.extra_inputs import Offset, Products
from coxnn._prediction.parts import part

BLOCK_CELLS = 2**18
# Quantiles come from a sample of the rows.
_SAMPLE_CELLS, _MOST_SAMPLE_CELLS = 2**19, 2**24
# Values are winsorised at this many central-95% ranges beyond that range.
_FENCE = 5.0
# A value this many ranges out is taken for a code or an error, and is winsorised in any style.
_EXTREME = 1000.0
_FARTHEST = 1e100


@dataclass(frozen=True)
class Style:
    """The options of the encoding, which differ between methods."""

    one_hot_levels: float = 2  # Columns with more levels are embedded.
    flag_scale: float | None = 2.0  # The step of a two-valued input; None standardises it.
    # Whether an embedded column's commonest levels are one-hot too: one_hot_levels² / levels of
    # them, so that the encoding does not jump at that limit.
    common_levels: bool = False
    soft_clip: float = 0.0  # Standard deviations at which numbers level off; 0 for never.
    n_bins: int = 0  # Quantile bins of the piecewise-linear encoding.
    fence: bool = True  # Whether outliers are winsorised, which would bias a coefficient.


# For a linear model: each level has a coefficient, and no value is winsorised.
LINEAR_STYLE = Style(one_hot_levels=np.inf, flag_scale=None, fence=False)


@part
class Encoder:
    """A row becomes: numbers, one-hot levels, missing flags, products, bins, offset, then codes.

    The first three and the bins are centred, so 0 stands for an average value. That is what a
    missing number or an unseen level gets.
    """

    number_columns: Array
    low: Array
    high: Array
    centre: Array
    scale: Array
    soft_clip: Array
    level_columns: Array
    level_codes: Array
    level_shares: Array
    level_scale: Array
    flag_columns: Array
    flag_shares: Array
    flag_scale: Array
    bin_columns: Array
    bin_low: Array
    bin_width: Array
    bin_centre: Array
    embedded_columns: Array
    embedded_sizes: Array
    embedded_shares: Array  # Of every level of every embedded column, end to end.
    products: Products | None = None
    offset: Offset | None = None

    @property
    def n_dense(self) -> int:
        # A table without one usable column still trains, on a column of zeros.
        return max(1, len(self.input_columns) + len(self.bin_columns)) + (self.offset is not None)

    @property
    def row_shape(self) -> tuple[int, ...]:
        return (self.n_dense + len(self.embedded_columns),)

    @property
    def input_columns(self) -> Array:
        """The table's column behind each of the numbers, levels, flags and products."""
        products = [self.products.columns] if self.products else []
        parts = [self.number_columns, self.level_columns, self.flag_columns, *products]
        return np.concatenate(parts)

    @property
    def input_scale(self) -> Array:
        products = [self.products.scale] if self.products else []
        return np.concatenate([self.scale, self.level_scale, self.flag_scale, *products])

    @property
    def origin(self) -> Array:
        """What centring subtracts from each input, in the encoded units."""
        products = [-self.products.centres.prod(axis=0)] if self.products else []
        means = np.concatenate([self.centre, self.level_shares, self.flag_shares, *products])
        return means * self.input_scale if len(means) else np.zeros(1)

    def encode(self, block: Array) -> Array:
        numbers = block[:, self.number_columns]
        np.clip(numbers, self.low, self.high, out=numbers)
        numbers -= self.centre
        numbers *= self.scale
        if self.soft_clip.any():
            numbers /= np.sqrt(1 + (numbers * self.soft_clip) ** 2)
        np.clip(numbers, -1e6, 1e6, out=numbers)
        codes = block[:, self.level_columns]
        levels = ((codes == self.level_codes) - self.level_shares) * self.level_scale * (codes >= 0)
        flags = (np.isnan(block[:, self.flag_columns]) - self.flag_shares) * self.flag_scale
        bins = _ramps(block[:, self.bin_columns], self.bin_low, self.bin_width) - self.bin_centre
        products = [self.products.encode(block)] if self.products else []
        parts = [numbers, levels, flags, *products, bins]
        if not any(values.shape[1] for values in parts):
            parts = [np.zeros((len(block), 1))]
        if self.offset:
            parts.append(self.offset.values(block)[:, None])
        rows = np.concatenate([*parts, block[:, self.embedded_columns]], axis=1, dtype=np.float32)
        rows[np.isnan(rows)] = 0
        return np.ascontiguousarray(rows)

    @classmethod
    def learn(cls, table: Table, style: Style) -> Self:
        numeric = np.array([column.kind == "number" for column in table.columns])
        enough = max(1000, _SAMPLE_CELLS // len(numeric))
        affordable = max(50, _MOST_SAMPLE_CELLS // len(numeric))
        sample = table.block(spread_rows(len(table), min(enough, affordable)))
        ranks = _OrderStatistics(sample)
        low, high, unit = ranks.fences()
        if not style.fence:
            low, high = _bounds_of_extreme_columns(table, low, high, unit)
        summary = _Summary(table, low, high, ranks.at(0.5), unit)

        used = np.flatnonzero(numeric & (summary.largest > summary.smallest))
        is_end = (sample == summary.smallest) | (sample == summary.largest) | np.isnan(sample)
        two_valued = is_end.all(axis=0)
        scale = 1 / summary.deviation[used]
        if style.flag_scale:
            step = summary.largest[used] - summary.smallest[used]
            scale = np.where(two_valued[used], style.flag_scale / step, scale)
        soft_clip = ~two_valued[used] / style.soft_clip if style.soft_clip else np.zeros(len(used))

        def indicator_scale(shares: Array) -> Array:
            if style.flag_scale:
                return np.full(len(shares), style.flag_scale)
            return 1 / np.sqrt(shares * (1 - shares))

        shares = {j: n / len(table) for j, n in summary.level_counts.items() if len(n) > 1}
        embedded = [j for j, share in shares.items() if len(share) > style.one_hot_levels]
        levels = [(j, code) for j, share in shares.items() for code in _one_hot_codes(share, style)]
        level_shares = np.array([shares[j][code] for j, code in levels])
        level_scale = indicator_scale(level_shares)
        if style.flag_scale:  # Changing level moves two inputs, so each moves less.
            level_scale *= [1 if len(shares[j]) == 2 else 0.5**0.5 for j, _ in levels]

        missing = summary.n_missing / len(table)
        flagged = np.flatnonzero(numeric & (missing > 0) & (missing < 1))
        bin_columns, bin_low, bin_width = ranks.bins(used[~two_valued[used]], style.n_bins)
        return cls(
            number_columns=used,
            low=low[used],
            high=high[used],
            centre=summary.mean[used],
            scale=scale,
            soft_clip=soft_clip,
            level_columns=np.array([j for j, _ in levels], dtype=np.int64),
            level_codes=np.array([code for _, code in levels], dtype=np.int64),
            level_shares=level_shares,
            level_scale=level_scale,
            flag_columns=flagged,
            flag_shares=missing[flagged],
            flag_scale=indicator_scale(missing[flagged]),
            bin_columns=bin_columns,
            bin_low=bin_low,
            bin_width=bin_width,
            bin_centre=np.nanmean(_ramps(sample[:, bin_columns], bin_low, bin_width), axis=0),
            embedded_columns=np.array(embedded, dtype=np.int64),
            embedded_sizes=np.array([len(shares[j]) for j in embedded], dtype=np.int64),
            embedded_shares=np.concatenate([np.empty(0), *(shares[j] for j in embedded)]),
        )


@part
class Passthrough:
    """Hands a user's own module the values of X as they are, less any strata column."""

    kept_columns: Array
    shape: Array

    @property
    def row_shape(self) -> tuple[int, ...]:
        return tuple(self.shape.tolist())

    def encode(self, block: Array) -> Array:
        rows = block[:, self.kept_columns] if block.ndim == 2 else block
        if not (np.abs(rows) <= np.finfo(np.float32).max).all():
            raise ValueError(
                "X has missing values, or numbers too large for float32. With module=, X reaches "
                "your encoder as it is: impute and scale it first."
            )
        return np.ascontiguousarray(rows, dtype=np.float32)

    @classmethod
    def learn(cls, table: Table) -> Self:
        for column in table.columns:
            if column.kind not in ("number", "stratum"):
                contents = "only missing values" if column.kind == "empty" else "labels"
                raise ValueError(
                    f"{column.title} holds {contents}. With module=, X reaches your encoder "
                    "as it is: make it numbers first, with a ColumnTransformer for example."
                )
        kept = np.flatnonzero([column.kind == "number" for column in table.columns])
        return cls(kept, np.array([len(kept)] if table.columns else table.source.shape[1:]))


def _one_hot_codes(shares: Array, style: Style) -> list[int]:
    if len(shares) <= style.one_hot_levels:
        # The first level is left out as the reference, in a binary column or a linear model.
        return list(range(int(len(shares) == 2 or not style.flag_scale), len(shares)))
    count = int(style.one_hot_levels**2 / len(shares)) * style.common_levels
    return sorted(np.argsort(-shares, kind="stable")[:count].tolist())


def _bounds_of_extreme_columns(
    table: Table, low: Array, high: Array, unit: Array
) -> tuple[Array, Array]:
    extreme = np.zeros(len(table.columns), dtype=bool)
    for rows in row_blocks(len(table), len(extreme), BLOCK_CELLS):
        block = table.block(rows)
        extreme |= ((block < low - _EXTREME * unit) | (block > high + _EXTREME * unit)).any(axis=0)
    columns = [table.columns[j] for j in np.flatnonzero(extreme)]
    if names := [column.name for column in columns if column.kind == "number"]:
        warn(
            f"The columns {names[:10]} have values over {_EXTREME:g} times as far out as the rest "
            "are spread. Their outliers are pulled in, which changes the coefficients. Mark "
            "codes for missing values as NaN, or take the log of a skewed column."
        )
    return np.where(extreme, low, -_FARTHEST), np.where(extreme, high, _FARTHEST)


def _ramps(values: Array, low: Array, width: Array) -> Array:
    return (np.clip(values, low, low + width) - low) / width


class _OrderStatistics:
    """Quantiles of all columns at once, skipping NaN."""

    def __init__(self, sample: Array) -> None:
        self.sorted = np.sort(sample, axis=0)
        self.last = np.maximum((~np.isnan(sample)).sum(axis=0) - 1, 0)

    def at(self, share: float) -> Array:
        # Rounding towards the median keeps a lone outlier out of it, however few the rows.
        position = (np.ceil if share < 0.5 else np.floor)(share * self.last).astype(np.int64)
        return np.nan_to_num(np.take_along_axis(self.sorted, position[None], axis=0)[0])

    def fences(self) -> tuple[Array, Array, Array]:
        """Return the bounds past which a value is an outlier, and a typical distance."""
        low, high = self.at(0.025), self.at(0.975)
        spread = high - low
        for j in np.flatnonzero(spread == 0):
            # Nearly constant, like a rare flag: use the values that do differ.
            distance = np.abs(self.sorted[:, j] - low[j])
            if (distance > 0).any():
                spread[j] = np.quantile(distance[distance > 0], 0.5, method="lower")
        reach = np.where(spread > 0, _FENCE * spread, _FARTHEST)
        return low - reach, high + reach, np.where(spread > 0, spread, 1.0)

    def bins(self, columns: Array, n_bins: int) -> tuple[Array, Array, Array]:
        shares = np.clip(np.linspace(0, 1, n_bins + 1), 0.005, 0.995)
        edges = np.array([self.at(share)[columns] for share in shares]).T
        widths = np.diff(edges, axis=1)
        # One bin alone would repeat the number itself.
        kept = (widths > 0) & ((widths > 0).sum(axis=1, keepdims=True) > 1)
        return columns[np.nonzero(kept)[0]], edges[:, :-1][kept], widths[kept]


class _Summary:
    """Moments of the winsorised numbers and counts of the levels, in one pass over all rows."""

    def __init__(self, table: Table, low: Array, high: Array, origin: Array, unit: Array) -> None:
        width = len(table.columns)
        total, squares, self.n_missing = np.zeros((3, width))
        self.smallest, self.largest = np.full(width, np.inf), np.full(width, -np.inf)
        self.level_counts = {
            j: np.zeros(len(column.levels))
            for j, column in enumerate(table.columns)
            if column.kind == "category"
        }
        for rows in row_blocks(len(table), width, BLOCK_CELLS):
            block = table.block(rows)
            for j, counts in self.level_counts.items():
                counts += np.bincount(block[:, j].astype(np.int64), minlength=len(counts))
            block = np.clip(block, low, high)
            self.n_missing += np.isnan(block).sum(axis=0)
            self.smallest = np.fmin(self.smallest, np.fmin.reduce(block, axis=0))
            self.largest = np.fmax(self.largest, np.fmax.reduce(block, axis=0))
            block = np.nan_to_num((block - origin) / unit)
            total += block.sum(axis=0)
            squares += (block**2).sum(axis=0)
        count = np.maximum(len(table) - self.n_missing, 1)
        self.mean = origin + unit * total / count
        self.deviation = unit * np.sqrt(np.maximum(squares / count - (total / count) ** 2, 1e-300))

"""Reading X as numbers and level codes, given the kind of each column."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import sparse

from coxnn._inputs.arrays import Array, as_series, is_frame, is_polars, name_rows
from coxnn._inputs.categories import FEW_DIGITS, UNSEEN, level_codes, level_name, warn_of_unseen
from coxnn._inputs.encoders import advice_on_dates
from coxnn._inputs.numbers import quiet_nans, read_numbers

Kind = Literal["number", "category", "stratum", "identifier", "empty"]

_FEW_ROWS = 32
_PLAIN = (float, int, np.floating, np.int64, np.int32, np.bool_)


@dataclass
class Column:
    name: str
    kind: Kind
    levels: list[str] = field(default_factory=list)
    digits: int = FEW_DIGITS  # The significant digits of floats in `levels`.
    numeric_labels: bool | None = None  # Whether the levels came as numbers; None if not recorded.
    missing_share: float | None = None  # In fit; None if not recorded.

    @property
    def is_ignored(self) -> bool:
        return self.kind in ("identifier", "empty")

    @property
    def title(self) -> str:
        return f"Column {self.name!r}"

    def codes(self, values: pd.Series) -> Array:
        return level_codes(values, self.levels, self.title, self.digits)


@dataclass
class Table:
    """X as numbers, read a block at a time so that a mapped or sparse X is never copied whole."""

    source: Any
    columns: list[Column]
    has_codes: bool  # Whether `source` already holds level codes in its categorical columns.
    stratum: Array | None
    index: pd.Index | None = None  # Of X, if it is a pandas frame.

    def __len__(self) -> int:
        return int(self.source.shape[0])

    @cached_property
    def _uncoded(self) -> list[int]:
        """The categorical columns for which `source` holds labels, not codes."""
        return [
            j for j, c in enumerate(self.columns) if c.kind == "category" and not self.has_codes
        ]

    def block(self, rows: Array | slice) -> Array:
        values = self.source[rows]
        values = values.toarray() if sparse.issparse(values) else values
        if not (finite := np.isfinite(values).all()):
            values = quiet_nans(values)
        if self._uncoded:
            raw, values = values, np.array(values, dtype=np.float64)
            for j in self._uncoded:
                values[:, j] = self.columns[j].codes(as_series(raw[:, j], "X"))
        if self.stratum is not None:
            values = np.array(values, dtype=np.float64)
            values[:, [c.kind for c in self.columns].index("stratum")] = self.stratum[rows]
        if not finite and (infinite := np.isinf(values)).any():
            where = self.columns[np.nonzero(infinite)[1][0]].title if self.columns else "X"
            raise ValueError(
                f"{where} holds infinite values. Replace them with NaN, which counts as missing, "
                "or with a finite number."
            )
        return np.asarray(values, dtype=np.float64)


def check_shape(X: Any, *, any_shape: bool) -> None:
    shape = tuple(X.shape)
    if len(shape) < 2 and not isinstance(X, np.ndarray):
        raise ValueError(
            f"X must have rows and columns, got a Series of shape {shape}. Pass X.to_frame() if "
            "it is one column, or X.to_frame().T if it is one row."
        )
    if len(shape) < 2:
        raise ValueError(
            f"X must have rows and columns, got shape {shape}. Reshape your data with "
            "X.reshape(-1, 1) if it is one column, or X.reshape(1, -1) if it is one row."
        )
    if len(shape) > 2 and not any_shape:
        raise ValueError(f"X has shape {shape}. Flatten it, or pass an encoder for it as module=.")
    if 0 in shape:
        what = "sample" if shape[0] == 0 else "feature"
        raise ValueError(f"X has 0 {what}(s) (shape={shape}) while a minimum of 1 is required.")
    if not is_frame(X) and X.dtype.kind == "c":
        raise ValueError("Complex data not supported, but X is complex.")


def is_numeric_matrix(X: Any) -> bool:
    return not is_frame(X) and X.dtype.kind in "biuf"


def take_column(X: Any, j: int) -> pd.Series:
    if isinstance(X, pd.DataFrame):
        return X.iloc[:, j]
    if is_polars(X):
        return as_series(X.to_series(j), "X")
    return as_series(X[:, [j]].toarray() if sparse.issparse(X) else X[:, j], "X")


def read_strata(X: Any, columns: list[Column]) -> Array | None:
    for j, column in enumerate(columns):
        if column.kind == "stratum":
            if X.shape[0] <= _FEW_ROWS and isinstance(X, np.ndarray):
                plain = [_read_cell(cell, column) for cell in X[:, j].tolist()]
                if None not in plain:
                    return np.array(plain, dtype=np.int64)
            # A frame may lack ignored columns, and one made of records has no order.
            given = list(map(str, X.columns)) if is_frame(X) else []
            by_name = given.count(column.name) == 1 and set(given) <= {c.name for c in columns}
            values = take_column(X, given.index(column.name) if by_name else j)
            codes = column.codes(values)
            if (unseen := codes == UNSEEN).any():
                raise ValueError(
                    f"The strata column {column.name!r} has the level "
                    f"{values[unseen].tolist()[0]!r} in {name_rows(unseen)}, which was not seen "
                    f"in fit and so has no baseline hazard. Known levels: {column.levels[:10]}."
                )
            return codes
    return None


def _read_cell(cell: Any, column: Column) -> float | None:
    """Read a plain number or an exact level, and return None for any other value."""
    if column.kind == "number":
        return np.nan if cell is None else float(cell) if isinstance(cell, _PLAIN) else None
    if column.is_ignored:
        return 0
    if not isinstance(cell, (str, *_PLAIN)) or cell != cell:
        return None
    name = level_name(cell, column.digits)
    return column.levels.index(name) if name in column.levels else None


def _read_column(values: pd.Series, column: Column) -> Array | float:
    if column.kind == "number":
        with advice_on_dates():
            return read_numbers(values, column.title)
    if column.kind != "category":
        return 0.0
    codes = column.codes(values)
    if len(column.levels) > 1:  # A constant column is ignored, whatever it holds.
        warn_of_unseen(values, codes, column.levels, column.title)
    return codes


def _read_few_rows(X: Any, columns: list[Column]) -> tuple[Array, Array | None]:
    """Read cell by cell, which for a few rows is many times faster than pandas."""
    cells = X.to_numpy(dtype=object) if isinstance(X, pd.DataFrame) else X
    cells = np.array(X.rows(), dtype=object) if is_polars(X) else cells
    by_column = []
    for j, (column, values) in enumerate(zip(columns, cells.T.tolist(), strict=True)):
        plain: Any = [0 if column.kind == "stratum" else _read_cell(v, column) for v in values]
        if None in plain:
            plain = np.broadcast_to(_read_column(take_column(X, j), column), len(values))
        by_column.append(plain)
    return np.array(by_column, dtype=np.float64).T.copy(), read_strata(cells, columns)


def read_table(X: Any, columns: list[Column]) -> Table:
    if is_numeric_matrix(X):
        for j, column in enumerate(columns):
            if column.kind == "category":
                _read_column(take_column(X, j), column)  # Only to warn of unseen labels.
        return Table(X, columns, False, read_strata(X, columns))
    if not columns:
        return Table(np.asarray(X, dtype=np.float64), columns, True, None)
    index = X.index if isinstance(X, pd.DataFrame) else None
    if X.shape[0] <= _FEW_ROWS and (is_frame(X) or X.dtype.kind in "OU"):
        matrix, stratum = _read_few_rows(X, columns)
        return Table(matrix, columns, True, stratum, index)
    matrix = np.zeros(X.shape)
    for j, column in enumerate(columns):
        if column.kind in ("number", "category"):
            matrix[:, j] = _read_column(take_column(X, j), column)
    return Table(matrix, columns, True, read_strata(X, columns), index)

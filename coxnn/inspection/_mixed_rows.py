"""Rows whose cells come partly from a row to explain, and partly from a background row."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from coxnn._inputs.arrays import Array, is_frame, is_polars
from coxnn._inputs.table import take_column


def with_dtypes_of(background: Any, X: Any) -> Any:
    """Restore the dtypes that a record loses: those of categories and of missing values."""
    if isinstance(X, pd.Series) and X.index.equals(getattr(background, "columns", None)):
        X = X.to_frame().T.infer_objects()  # Its labels are not text, or it would be a record.
    if not all(isinstance(t, pd.DataFrame) and t.columns.is_unique for t in (background, X)):
        return X
    X = X.copy(deep=False)
    for label in X.columns.intersection(background.columns):
        column, dtype = X[label], background[label].dtype
        if column.dtype == dtype or isinstance(column.dtype, pd.CategoricalDtype):
            continue
        if column.isna().all():
            X[label] = (
                background[label].iloc[:0].reset_index(drop=True).reindex(range(len(X))).array
            )
        elif (
            isinstance(dtype, pd.CategoricalDtype) and column.dropna().isin(dtype.categories).all()
        ):
            X[label] = column.astype(dtype)
    return X


def _to_pandas(X: Any) -> pd.DataFrame:
    if not is_polars(X):
        return X
    return pd.DataFrame({name: take_column(X, j) for j, name in enumerate(X.columns)})


def _joined(top: pd.Series, bottom: pd.Series) -> pd.Series:
    if top.dtype == bottom.dtype:
        return pd.concat([top, bottom], ignore_index=True)
    cells = pd.concat([top.astype(object), bottom.astype(object)], ignore_index=True)
    return cells.where(cells.notna(), np.nan).infer_objects()


def _stacked(top: Any, bottom: Any) -> Any:
    if is_polars(top) and is_polars(bottom):
        import polars

        return polars.concat([top, bottom], how="vertical_relaxed")
    if is_frame(top):
        top, bottom = _to_pandas(top), _to_pandas(bottom)
        columns = [_joined(top.iloc[:, j], bottom.iloc[:, j]) for j in range(top.shape[1])]
        return pd.concat(columns, axis=1).set_axis(top.columns, axis=1)
    parts = [
        part.toarray() if sparse.issparse(part) else np.asarray(part) for part in (top, bottom)
    ]
    # NumPy would turn numbers into text, to join them to text.
    are_numbers = all(part.dtype.kind in "biuf" for part in parts)
    return np.concatenate(parts, dtype=None if are_numbers else object)


def _differs_from_last(column: pd.Series) -> Array:
    try:
        codes = pd.factorize(column)[0]
    except (TypeError, NotImplementedError):  # Nested values, which a Pipeline may unpack.
        codes = np.arange(len(column))
    return np.asarray(codes[:-1] != codes[-1])


class MixedRows:
    """One row below the background. Cells are picked by row number, so that any dtype is kept."""

    def __init__(self, background: Any, row: Any) -> None:
        self._source = _stacked(background, row)
        self._is_sparse = sparse.issparse(background) and sparse.issparse(row)
        self.n_background = background.shape[0]
        self.n_columns = self._source.shape[1] if len(self._source.shape) > 1 else 1

    def differing_cells(self) -> Array:
        """Tell where the row differs from each background row: (background rows, columns)."""
        source = self._source
        if not is_frame(source) and source.dtype.kind != "O":
            cells = source.reshape(len(source), self.n_columns, -1)
            return np.asarray((cells[:-1] != cells[-1]).any(axis=2))
        if len(source.shape) > 2:
            return np.ones((self.n_background, self.n_columns), dtype=bool)
        source = source if is_frame(source) else source.reshape(len(source), -1)
        if is_polars(source):
            columns = [pd.Series(column.to_list(), dtype=object) for column in source]
        else:
            columns = [take_column(source, j) for j in range(self.n_columns)]
        return np.column_stack([_differs_from_last(column) for column in columns])

    def table(self, background_rows: Array, from_row: Array) -> Any:
        """Return these background rows, with the row's own cells where `from_row` is true."""
        source, rows = self._source, np.where(from_row, self.n_background, background_rows[:, None])
        if is_polars(source):
            return type(source)([column.gather(rows[:, j]) for j, column in enumerate(source)])
        if is_frame(source):
            index = pd.RangeIndex(len(rows))
            columns = [source.iloc[rows[:, j], j].set_axis(index) for j in range(self.n_columns)]
            return pd.concat(columns, axis=1).set_axis(source.columns, axis=1)
        cells = source[rows[:, 0]] if source.ndim == 1 else source[rows, np.arange(self.n_columns)]
        return sparse.csr_matrix(cells) if self._is_sparse else cells

"""Converting between NumPy, pandas, polars and Arrow containers, and selecting their rows."""

import sys
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from coxnn._inputs.records import as_records, frame_from_columns, frame_from_records

Array = NDArray[Any]

_ARROW_VIEWS = {"string_view": "large_string", "binary_view": "large_binary"}
_PACKAGE = str(Path(__file__).parents[1])


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the caller's line, however deep in the package the cause was found."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def is_polars(data: Any) -> bool:
    return type(data).__module__.startswith("polars.")


def is_frame(data: Any) -> bool:
    return isinstance(data, pd.DataFrame) or (is_polars(data) and hasattr(data, "get_columns"))


def _plain_type(dtype: Any) -> str | None:
    return _ARROW_VIEWS.get(str(dtype.pyarrow_dtype)) if isinstance(dtype, pd.ArrowDtype) else None


def _without_views(data: Any) -> Any:
    """Cast Arrow's view types to plain ones: pandas can store them, but not index them."""
    if isinstance(data, pd.Series) and (plain := _plain_type(data.dtype)):
        values = pd.arrays.ArrowExtensionArray(data.array.__arrow_array__().cast(plain))
        return pd.Series(values, index=data.index, name=data.name)
    if isinstance(data, pd.DataFrame):
        views = [j for j, dtype in enumerate(data.dtypes.tolist()) if _plain_type(dtype)]
        data = data.copy(deep=False) if views else data
        for j in views:
            data.isetitem(j, _without_views(data.iloc[:, j]).array)
    return data


def as_indexable(X: Any) -> Any:
    """Return X in a container that has a shape and whose rows can be selected."""
    if is_frame(X):
        return _without_views(X)
    if np.ma.isMaskedArray(X):
        return _unmasked(X)
    if isinstance(X, np.ndarray):
        return np.asarray(X) if isinstance(X, np.matrix) else X
    if sparse.issparse(X):
        return X.tocsr()
    if (records := as_records(X)) is not None:
        return frame_from_records(records)
    if isinstance(X, pd.Series):
        return _without_views(X)
    if isinstance(X, Mapping):
        return _without_views(frame_from_columns(X))
    if hasattr(X, "npartitions"):
        raise ValueError(
            "X is a Dask collection. Call .compute() first, or predict lazily with "
            "coxnn.distributed.predict_partitions."
        )
    if is_polars(X) and hasattr(X, "collect"):
        return X.collect()
    if type(X).__module__.startswith("pyarrow.") and hasattr(X, "to_pandas"):
        return X.to_pandas(integer_object_nulls=True)
    if hasattr(X, "to_pandas"):
        return X.to_pandas()
    array = np.asarray(X)
    # NumPy turns a list that mixes numbers and text into text, and long integers into floats.
    changed = array.dtype.kind in "US" or (array.dtype.kind == "f" and _has_long_integers(X, array))
    return np.asarray(X, dtype=object) if changed else array


def _has_long_integers(values: Any, floats: Array) -> bool:
    long = np.abs(floats) >= np.float64(2**53)
    return bool(long.any()) and any(
        isinstance(value, int | np.integer) for value in np.asarray(values, dtype=object)[long]
    )


def _unmasked(X: Any) -> Array:
    if not np.ma.is_masked(X):
        return np.asarray(X)
    exact = X.dtype.kind in "bf" or (X.dtype.kind in "iu" and np.abs(X).max() <= 2**53)
    return np.asarray(np.ma.filled(X.astype(float if exact else object), np.nan))


def take_rows(X: Any, rows: Array | slice) -> Any:
    return X.iloc[rows] if hasattr(X, "iloc") else X[rows]


def pick_columns(X: Any, names: list[str]) -> Any:
    """Select the named columns that X has. The estimator itself raises if one is missing."""
    if not (names and is_frame(X)) or (given := list(X.columns)) == names:
        return X
    present = set(given).intersection(names)
    return X[[name for name in names if name in present]] if present else X


def row_blocks(n_rows: int, row_size: int, cells: int) -> Iterator[slice]:
    """Split the rows into consecutive blocks of about `cells` values."""
    step = max(1, cells // max(1, row_size))
    return (slice(start, min(start + step, n_rows)) for start in range(0, n_rows, step))


def spread_rows(n_rows: int, most: int) -> Array:
    """Select up to `most` evenly spaced rows, so that all of a sorted table is represented."""
    return np.linspace(0, n_rows - 1, min(n_rows, most)).round().astype(np.int64)


def _from_polars(values: Any) -> pd.Series:
    dtype = str(values.dtype)
    if dtype.startswith("Enum"):
        levels = values.dtype.categories.to_list()
        return pd.Series(pd.Categorical(values.to_numpy(), levels), name=values.name)
    # to_numpy turns integers with nulls into floats, which would round the long ones.
    as_objects = dtype.startswith(("Int", "UInt")) and (
        dtype.endswith("128")
        or (values.null_count() and max(values.max() or 0, -(values.min() or 0)) > 2**53)
    )
    array = np.array(values.to_list(), dtype=object) if as_objects else values.to_numpy()
    series = pd.Series(_one_column(array, values.name), name=values.name)
    return series.astype("category") if dtype.startswith("Cat") else series


def _one_column(array: Array, name: str) -> Array:
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise ValueError(f"{name} must be one column of values, got shape {array.shape}.")
    if array.dtype.kind in "iuf":  # pandas cannot hash float16 or a non-native byte order.
        dtype = np.float32 if array.dtype == np.float16 else array.dtype.newbyteorder("=")
        return array.astype(dtype, copy=False)
    return np.char.decode(array) if array.dtype.kind == "S" else array


def as_series(values: Any, name: str) -> pd.Series:
    if isinstance(values, pd.Index | pd.api.extensions.ExtensionArray):
        values = pd.Series(values)
    if isinstance(values, pd.Series):
        return _without_views(values)
    if np.ma.isMaskedArray(values):
        values = values.tolist()
    values = values if is_polars(values) and hasattr(values, "dtype") else as_indexable(values)
    if is_frame(values) and values.shape[1] == 1:
        values = values[values.columns[0]]
    if isinstance(values, pd.Series):
        return values
    if is_polars(values) and not is_frame(values):
        return _from_polars(values)
    return pd.Series(_one_column(np.asarray(values), name))


def check_aligned(**columns: Any) -> None:
    """Refuse to pair pandas objects by position when their indexes differ."""
    indexed = [(k, v.index) for k, v in columns.items() if isinstance(v, pd.Series | pd.DataFrame)]
    for name, index in indexed[1:]:
        if len(index) == len(indexed[0][1]) and not index.equals(indexed[0][1]):
            raise ValueError(
                f"{indexed[0][0]} and {name} have different indexes, so their rows may not "
                "belong together. Align them with .reindex or .loc, or pass .to_numpy() to "
                "pair them by position."
            )


def check_same_length(columns: dict[str, pd.Series]) -> None:
    if len({len(column) for column in columns.values()}) > 1:
        lengths = ", ".join(f"{name} has {len(column)}" for name, column in columns.items())
        raise ValueError(f"The columns of y differ in length: {lengths} values.")


def name_rows(rows: Array) -> str:
    """List the first six of some rows, given as positions or as a mask, for a message."""
    positions = np.flatnonzero(rows) if rows.dtype == bool else rows
    more = f" and {len(positions) - 6} more" if len(positions) > 6 else ""
    noun = "row" if len(positions) == 1 else "rows"
    return f"{noun} {', '.join(map(str, positions[:6]))}{more} (counting from 0)"

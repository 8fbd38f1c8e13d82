"""Reading only the strata column of an X whose other columns may hold anything."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from coxnn._inputs.arrays import Array, as_indexable, is_frame
from coxnn._inputs.categories import declared_order, level_name
from coxnn._inputs.columns import column_names, column_position, warn_if_label_or_position
from coxnn._inputs.numbers import distinct
from coxnn._inputs.table import Column, take_column


def as_columns(X: Any) -> Any:
    """Return X with rows and columns. A vector is one column."""
    if X is None:
        raise ValueError("strata names a column of X, but X is None. Pass the table.")
    X = as_indexable(X)
    if len(X.shape) not in (1, 2):
        raise ValueError(f"strata names a column, so X must be 2-D, got shape {X.shape}.")
    if len(X.shape) == 2:
        return X
    return X.to_frame() if hasattr(X, "to_frame") else X[:, None]


def find_strata(X: Any, strata: Any) -> int:
    warn_if_label_or_position(X, [strata], "strata")
    names = column_names(X)
    position = column_position(strata, names, "strata")
    if names.count(names[position]) > 1:
        raise ValueError(f"X has several columns named {names[position]!r}. Keep one of them.")
    return position


def one_column(X: Any, position: int, name: str) -> pd.DataFrame:
    return take_column(X, position).to_frame(name)


def strata_again(X: Any, columns: list[Column]) -> pd.DataFrame:
    """Find the strata column of fit in new rows: by name, or without names by position."""
    X = as_columns(X)
    position, column = next((j, c) for j, c in enumerate(columns) if c.kind == "stratum")
    has_names = is_frame(X) and column.name != f"x{position}"
    if is_frame(X) and column.name in column_names(X):
        position = find_strata(X, column.name)
    elif has_names or X.shape[1] != len(columns):
        given = f"the columns {column_names(X)[:8]}" if has_names else f"{X.shape[1]} columns"
        raise ValueError(
            f"X lacks the strata column {column.name!r}: it has {given}. Pass a data frame with "
            f"that column, or an array with the {len(columns)} columns of fit."
        )
    return one_column(X, position, column.name)


def level_labels(values: pd.Series, column: Column, strata: Array) -> dict[int, Any]:
    """Label the strata that occur, in the order of reporting: a categorical dtype's, or sorted.

    A number stays a number and text keeps its spelling, so that a table can be indexed by them.
    """
    ordered = declared_order(values) or distinct(values, column.title)[1]
    is_numeric = column.numeric_labels and all(isinstance(v, Real | np.bool_) for v in ordered)
    texts = [str(value) for value in ordered if isinstance(value, str)]
    spellings = {level_name(text): text for text in texts} | {text: text for text in texts}
    labels = {code: spellings.get(level, level) for code, level in enumerate(column.levels)}
    if is_numeric or declared_order(values):
        given = pd.Series(ordered if declared_order(values) else sorted(ordered))
        pairs = zip(column.codes(given).tolist(), given.tolist(), strict=True)
        labels = {code: plain if is_numeric else labels.get(code, "") for code, plain in pairs}
    present = set(np.unique(strata).tolist())
    return {code: label for code, label in labels.items() if code in present}

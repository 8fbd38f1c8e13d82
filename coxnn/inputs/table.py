"""What each column of X is, learned in fit, and X read accordingly."""

import numbers
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import sparse

from coxnn.inputs.arrays import Array, as_series, is_frame, is_polars, name_rows, warn
from coxnn.inputs.categories import MISSING, UNSEEN, learn_levels, level_codes
from coxnn.inputs.numbers import distinct, holds_numbers, is_missing_text, read_numbers

Kind = Literal["number", "category", "stratum", "identifier", "empty"]

_IDENTIFIER_SHARE = 0.9
_IDENTIFIER_ROWS = 10
_MANY_LEVELS = 1000


@dataclass
class Column:
    name: str
    kind: Kind
    levels: list[str] = field(default_factory=list)

    @property
    def title(self) -> str:
        return f"Column {self.name!r}"


@dataclass
class Table:
    """X as numbers, read a block at a time so that a mapped or sparse X is never copied whole."""

    source: Any
    columns: list[Column]
    has_codes: bool  # Whether `source` already holds level codes in its categorical columns.
    stratum: Array | None
    index: pd.Index | None = None  # X's own, if it has one.

    def __len__(self) -> int:
        return int(self.source.shape[0])

    def block(self, rows: Array | slice) -> Array:
        values = self.source[rows]
        values = values.toarray() if sparse.issparse(values) else values
        if not self.has_codes and any(column.kind == "category" for column in self.columns):
            raw, values = values, np.array(values, dtype=np.float64)
            for j, column in enumerate(self.columns):
                if column.kind == "category":
                    values[:, j] = level_codes(pd.Series(raw[:, j]), column.levels, column.title)
        infinite = np.isinf(values)
        if infinite.any():
            where = self.columns[np.nonzero(infinite)[1][0]].title if self.columns else "X"
            raise ValueError(
                f"{where} holds infinite values. Replace them with NaN, which counts as missing, "
                "or with a finite number."
            )
        return np.asarray(values, dtype=np.float64)


def check_shape(X: Any, *, any_shape: bool) -> None:
    shape = tuple(X.shape)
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


def _is_numeric_matrix(X: Any) -> bool:
    return not is_frame(X) and X.dtype.kind in "biuf"


def _column(X: Any, j: int) -> pd.Series:
    if isinstance(X, pd.DataFrame):
        return X.iloc[:, j]
    if is_polars(X):
        return as_series(X.to_series(j), "X")
    return as_series(X[:, [j]].toarray() if sparse.issparse(X) else X[:, j], "X")


def column_position(key: Any, names: list[str], parameter: str) -> int:
    if isinstance(key, numbers.Integral) and -len(names) <= int(key) < len(names):
        return int(key) % len(names)
    if isinstance(key, str) and key in names:
        return names.index(key)
    raise ValueError(
        f"{parameter} names {key!r}, which is not a column of X. Its {len(names)} columns begin "
        f"{names[:8]}. Give a name or a position; in a Pipeline, "
        "set_output(transform='pandas') keeps the names."
    )


def column_names(X: Any) -> list[str]:
    return [str(c) for c in X.columns] if is_frame(X) else [f"x{j}" for j in range(X.shape[1])]


def _declared_categories(keys: Any, names: list[str]) -> set[int]:
    keys = [] if keys is None else list(keys)
    if not keys or not all(isinstance(key, bool | np.bool_) for key in keys):
        return {column_position(key, names, "categorical_features") for key in keys}
    if len(keys) != len(names):
        raise ValueError(f"categorical_features has {len(keys)} flags for {len(names)} columns.")
    return set(np.flatnonzero(keys).tolist())


def _infer_kind(values: pd.Series, title: str) -> Kind:
    if values.isna().all():
        return "empty"  # Its dtype says nothing about what it may hold at prediction.
    if values.dtype.kind in "biufcmM":
        return "number"
    codes, labels = distinct(values, title)
    counts = np.bincount(codes[codes >= 0], minlength=len(labels))
    blank = np.array([isinstance(v, str) and is_missing_text(v) for v in labels], dtype=bool)
    has_text = any(isinstance(label, str) for label in labels)
    declared = isinstance(values.dtype, pd.CategoricalDtype)
    if not declared and holds_numbers(labels, counts, title):
        if has_text and not blank.all():
            warn(
                f"{title} is text that spells numbers, and is read as numbers with blanks as "
                "missing. List it in categorical_features if they are labels."
            )
        return "number"
    n_present = counts[~blank].sum()
    if n_present >= _IDENTIFIER_ROWS and (~blank).sum() > _IDENTIFIER_SHARE * n_present:
        if len(labels) and sum(str(labels[0]).count(mark) for mark in ";\t|") > 1:
            raise ValueError(
                f"{title} holds whole lines, such as {labels[0]!r}. Read the file with the "
                "separator that it uses, such as sep=';'."
            )
        warn(
            f"{title} has a different value in nearly every row, so it is taken for an "
            "identifier and ignored. List it in categorical_features to use it."
        )
        return "identifier"
    if len(labels) > _MANY_LEVELS:
        warn(f"{title} is read as {len(labels)} categories. Convert it if it holds measurements.")
    return "category"


def learn_columns(X: Any, categorical_features: Any, strata: Any) -> list[Column]:
    """Decide what each column is. An X of more than two dimensions has no columns."""
    if len(X.shape) > 2:
        if strata is not None or categorical_features is not None:
            raise ValueError("strata and categorical_features name columns, so X must be 2-D.")
        return []
    names = column_names(X)
    declared = _declared_categories(categorical_features, names)
    stratum = None if strata is None else column_position(strata, names, "strata")
    columns = [Column(name, "number") for name in names]
    for j, column in enumerate(columns):
        if j == stratum or j in declared:
            column.kind = "stratum" if j == stratum else "category"
        elif not _is_numeric_matrix(X):
            column.kind = _infer_kind(_column(X, j), column.title)
        if column.kind in ("stratum", "category"):
            column.levels = learn_levels(_column(X, j), column.title)
        if column.kind == "stratum" and MISSING in column.levels:
            raise ValueError(f"The strata column {column.name!r} has missing values. Fill them.")
    return columns


def read_strata(X: Any, columns: list[Column]) -> Array | None:
    for j, column in enumerate(columns):
        if column.kind == "stratum":
            values = _column(X, j)
            codes = level_codes(values, column.levels, column.title)
            if (unseen := codes == UNSEEN).any():
                raise ValueError(
                    f"The strata column {column.name!r} has the level "
                    f"{values[unseen].tolist()[0]!r} in {name_rows(unseen)}, which was not seen "
                    f"in fit and so has no baseline hazard. Known levels: {column.levels[:10]}."
                )
            return codes
    return None


def read_table(X: Any, columns: list[Column]) -> Table:
    if _is_numeric_matrix(X):
        return Table(X, columns, False, read_strata(X, columns))
    if not columns:
        return Table(np.asarray(X, dtype=np.float64), columns, True, None)
    matrix = np.zeros(X.shape)
    for j, column in enumerate(columns):
        if column.kind == "number":
            matrix[:, j] = read_numbers(_column(X, j), column.title)
        elif column.kind == "category":
            values = _column(X, j)
            matrix[:, j] = codes = level_codes(values, column.levels, column.title)
            if len(codes) >= _IDENTIFIER_ROWS and (codes == UNSEEN).all() and values.notna().any():
                warn(
                    f"{column.title} has none of the levels seen in fit ({column.levels[:5]}), "
                    f"but values such as {values.dropna().tolist()[0]!r}. They count as average."
                )
    return Table(matrix, columns, True, read_strata(X, columns), getattr(X, "index", None))

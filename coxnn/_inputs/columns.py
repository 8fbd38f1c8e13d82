"""Inferring in fit the kind of each column of X: number, category, stratum or ignored."""

import numbers
from typing import Any

import numpy as np
import pandas as pd

from coxnn._inputs.arrays import as_indexable, is_frame, warn
from coxnn._inputs.categories import MISSING, is_declared, learn_levels
from coxnn._inputs.encoders import TEXT_ADVICE, advice_on_dates, is_free_text
from coxnn._inputs.missing_columns import learn_missing_shares
from coxnn._inputs.numbers import distinct, holds_numbers, is_missing_text
from coxnn._inputs.table import Column, Kind, is_numeric_matrix, take_column

_IDENTIFIER_SHARE = 0.9
_IDENTIFIER_ROWS = 10
_MANY_LEVELS = 1000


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


def warn_if_label_or_position(X: Any, keys: Any, parameter: str) -> None:
    labels = list(X.columns) if isinstance(X, pd.DataFrame) else []
    for key in [] if keys is None else keys:
        is_position = isinstance(key, numbers.Integral) and not isinstance(key, bool)
        if is_position and key in labels and labels.index(key) != key:
            warn(
                f"{parameter} gives {key}, which is taken as a position, so it means the column "
                f"labelled {labels[key]!r}. For the column labelled {key}, give the text '{key}'."
            )


def column_positions(keys: Any, names: list[str], parameter: str) -> set[int]:
    """Read a list of names or positions, or a mask."""
    keys = [] if keys is None else list(keys)
    if not keys or not all(isinstance(key, bool | np.bool_) for key in keys):
        return {column_position(key, names, parameter) for key in keys}
    if len(keys) != len(names):
        raise ValueError(f"{parameter} has {len(keys)} flags for {len(names)} columns.")
    return set(np.flatnonzero(keys).tolist())


def _infer_kind(values: pd.Series, column: Column) -> Kind:
    title = column.title
    if values.isna().all():
        return "empty"  # It may have any dtype at prediction.
    if values.dtype.kind in "biufcmM":
        return "number"
    codes, labels = distinct(values, title)
    counts = np.bincount(codes[codes >= 0], minlength=len(labels))
    blank = np.array([isinstance(v, str) and is_missing_text(v) for v in labels], dtype=bool)
    has_text = any(isinstance(label, str) for label in labels)
    declared = is_declared(values)
    if not declared and holds_numbers(labels, counts, title):
        if has_text and not blank.all():
            warn(
                f"{title} is text that spells numbers, and is read as numbers with blanks as "
                "missing. List it in categorical_features if they are labels."
            )
        return "number"
    is_text = not declared and is_free_text(labels, column.name)
    n_present = counts[~blank].sum()
    if n_present >= _IDENTIFIER_ROWS and (~blank).sum() > _IDENTIFIER_SHARE * n_present:
        if len(labels) and sum(str(labels[0]).count(mark) for mark in ";\t|") > 1:
            raise ValueError(
                f"{title} holds whole lines, such as {labels[0]!r}. Read the file with the "
                "separator that it uses, such as sep=';'."
            )
        advice = "List it in categorical_features to use it."
        warn(
            f"{title} has a different value in nearly every row, so it is taken for an identifier "
            f"and ignored. {f'It looks like free text. {TEXT_ADVICE}' if is_text else advice}"
        )
        return "identifier"
    if is_text:
        warn(
            f"{title} looks like free text, but is read as {len(labels)} unrelated categories, so "
            f"a new text will tell the model nothing. {TEXT_ADVICE} If these are labels, list the "
            "column in categorical_features or give it a categorical dtype."
        )
    elif len(labels) > _MANY_LEVELS:
        warn(f"{title} is read as {len(labels)} categories. Convert it if it holds measurements.")
    return "category"


def ignored_columns(X: Any) -> list[Column]:
    """List the columns of an X that is never read, so that an export can still ask for them."""
    X = as_indexable(X)
    if len(X.shape) != 2:
        return []
    numeric = [
        is_numeric_matrix(X) or take_column(X, j).infer_objects().dtype.kind in "biufm"
        for j in range(X.shape[1])
    ]
    names = column_names(X)
    return [Column(a, "empty" if b else "identifier") for a, b in zip(names, numeric, strict=True)]


def learn_columns(X: Any, categorical_features: Any, strata: Any) -> list[Column]:
    """Infer each column's kind and levels. An X of more than two dimensions has no columns."""
    if len(X.shape) > 2:
        if strata is not None or categorical_features is not None:
            raise ValueError("strata and categorical_features name columns, so X must be 2-D.")
        return []
    names = column_names(X)
    declared = column_positions(categorical_features, names, "categorical_features")
    stratum = None if strata is None else column_position(strata, names, "strata")
    warn_if_label_or_position(X, [strata], "strata")
    warn_if_label_or_position(X, categorical_features, "categorical_features")
    columns = [Column(name, "number") for name in names]
    for j, column in enumerate(columns):
        if j == stratum or j in declared:
            column.kind = "stratum" if j == stratum else "category"
        elif not is_numeric_matrix(X):
            with advice_on_dates():
                column.kind = _infer_kind(take_column(X, j), column)
        if column.kind in ("stratum", "category"):
            values, keep_order = take_column(X, j), column.kind == "category"
            column.levels, column.digits = learn_levels(values, column.title, keep_order=keep_order)
            column.numeric_labels = all(
                isinstance(label, numbers.Number | np.bool_)
                for label in distinct(values, column.title)[1]
            )
        if column.kind == "stratum" and MISSING in column.levels:
            raise ValueError(f"The strata column {column.name!r} has missing values. Fill them.")
    learn_missing_shares(X, columns)
    return columns

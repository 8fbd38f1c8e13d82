"""The arguments of fit, read and checked together."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from coxnn._inputs.arrays import Array, as_indexable, take_rows, warn
from coxnn._inputs.categories import MISSING, learn_levels
from coxnn._inputs.leaks import warn_of_leaks
from coxnn._inputs.outcome import Outcome, read_outcome
from coxnn._inputs.schema import Schema
from coxnn._inputs.table import Table, check_shape, read_table, take_column


class MappedRows:
    """A view of some rows of a memory map. Indexing the map by them would copy them."""

    def __init__(self, source: Array, rows: Array) -> None:
        self.source, self.rows = source, rows
        self.shape, self.dtype = (len(rows), *source.shape[1:]), source.dtype

    def __getitem__(self, key: Any) -> Array:
        rows, *columns = key if isinstance(key, tuple) else (key,)
        return np.asarray(self.source[(self.rows[rows], *columns)])


def is_mapped(array: object) -> bool:
    return isinstance(array, np.memmap | MappedRows) or (
        isinstance(array, np.ndarray) and is_mapped(array.base)
    )


def _add_strata_of(X: Any, schema: Schema) -> None:
    """Add the strata of the rows of weight 0, so that their risk scores can still be predicted."""
    for j, column in enumerate(schema.columns):
        if column.kind == "stratum":
            values = take_column(X, j)
            unseen = values[column.codes(values) < 0]
            levels = learn_levels(unseen, column.title, keep_order=False)[0]
            column.levels += [level for level in levels if level != MISSING]


def _warn_of_rounding(X: Any, table: Table) -> None:
    """Warn where numbers that differ became one float, as integers beyond 2**53 can."""
    source = table.source
    if not table.columns or not isinstance(source, np.ndarray):
        return
    if not table.has_codes and source.dtype.kind not in "iu":
        return
    has_long = (np.fmin.reduce(source) <= -(2.0**53)) | (np.fmax.reduce(source) >= 2.0**53)
    for j in np.flatnonzero(has_long).tolist():
        column, values, floats = table.columns[j], take_column(X, j), source[:, j].astype(float)
        if column.kind != "number" or values.dtype.kind in "fm":
            continue
        long = np.abs(floats) >= 2**53
        if values[long].nunique() > len(np.unique(floats[long])):
            warn(
                f"{column.title} has numbers too long for a float to tell apart, such as "
                f"{values[long].iloc[0]}. List it in categorical_features if they are labels; "
                "otherwise subtract the smallest from all."
            )


def read_training(
    X: Any,
    y: Any,
    sample_weight: Any,
    *,
    categorical_features: Any = None,
    strata: Any = None,
    any_shape: bool = False,
    known: Schema | None = None,
    owner: str = "The estimator",
    intervals: bool = False,
) -> tuple[Schema, Table, Outcome]:
    """Read the arguments of fit, and remove the rows of weight 0 before anything is learned.

    A warm start passes the schema of the previous fit as `known`.
    """
    X = X if isinstance(X, pd.Series) else as_indexable(X)
    check_shape(X, any_shape=any_shape)
    outcome = read_outcome(y, sample_weight, X, who=owner, intervals=intervals)
    if len(outcome) < 2:
        raise ValueError("Nothing can be learned from 1 sample. Give more rows.")
    if not (outcome.event & (outcome.weight > 0)).any():
        raise ValueError(
            "y has no events (with any weight): every row is censored, so nothing can be "
            "learned. Check that the event column is true where the event happened."
        )
    rows, all_rows = np.flatnonzero(outcome.weight / outcome.weight.max()), X
    if len(rows) < len(outcome):
        X = MappedRows(X, rows) if is_mapped(X) else take_rows(X, rows)
        outcome = outcome.take(rows)
        if outcome.subject is not None:
            outcome = replace(outcome, subject=pd.factorize(outcome.subject)[0])
    schema = known or replace(Schema.learn(X, categorical_features, strata), unit=outcome.unit)
    if X is not all_rows and not known:
        _add_strata_of(all_rows, schema)
    if known and isinstance(X, MappedRows):
        known.read(all_rows[rows[:1]], owner)  # Checks its shape.
    check_columns = known and not isinstance(X, MappedRows)
    table = schema.read(X, owner) if check_columns else read_table(X, schema.columns)
    _warn_of_rounding(X, table)
    warn_of_leaks(table, outcome)
    return schema, table, replace(outcome, stratum=table.stratum)

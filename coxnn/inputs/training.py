"""The arguments of fit, read and checked together."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from coxnn.inputs.arrays import as_indexable
from coxnn.inputs.leaks import warn_of_leaks
from coxnn.inputs.numbers import warn_if_rounded
from coxnn.inputs.outcome import Outcome, read_outcome
from coxnn.inputs.schema import Schema
from coxnn.inputs.table import Table, check_shape, read_table, take_column


def _warn_of_rounding(X: Any, table: Table) -> None:
    if not table.columns or not isinstance(table.source, np.ndarray):
        return
    if table.has_codes or table.source.dtype.kind in "iu":
        smallest, largest = np.fmin.reduce(table.source), np.fmax.reduce(table.source)
        for j in np.flatnonzero((smallest <= -(2.0**53)) | (largest >= 2.0**53)).tolist():
            if (column := table.columns[j]).kind == "number":
                warn_if_rounded(take_column(X, j), table.source[:, j].astype(float), column.title)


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
) -> tuple[Schema, Table, Outcome]:
    """Read the arguments of fit. A warm start passes the schema that is `known` already."""
    X = X if isinstance(X, pd.Series) else as_indexable(X)
    check_shape(X, any_shape=any_shape)
    outcome = read_outcome(y, sample_weight, X)
    if len(outcome) < 2:
        raise ValueError("Nothing can be learned from 1 sample. Give more rows.")
    if not (outcome.event & (outcome.weight > 0)).any():
        raise ValueError(
            "y has no events (with any weight): every row is censored, so nothing can be "
            "learned. Check that the event column is true where the event happened."
        )
    schema = known or Schema.learn(X, categorical_features, strata)
    table = known.read(X, owner) if known else read_table(X, schema.columns)
    _warn_of_rounding(X, table)
    warn_of_leaks(table, outcome)
    return schema, table, replace(outcome, stratum=table.stratum)

"""What fit saw of X, against which every later X is checked."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from coxnn.inputs.arrays import as_indexable, is_frame, warn
from coxnn.inputs.columns import column_names, learn_columns
from coxnn.inputs.leaks import warn_of_leaks
from coxnn.inputs.numbers import warn_if_rounded
from coxnn.inputs.outcome import Outcome, read_outcome
from coxnn.inputs.records import UNORDERED, as_records
from coxnn.inputs.table import Column, Table, check_shape, read_table, take_column


@dataclass(frozen=True)
class Schema:
    """It is stored with the model, so a new field needs a default that suits older files."""

    columns: list[Column]  # Empty for an X of more than two dimensions.
    row_shape: list[int]
    feature_names: list[str] | None

    def read(self, X: Any, owner: str) -> Table:
        """Check and read new rows. Messages call the estimator `owner`."""
        if (cells := self._cells_by_name(X)) is not None:
            return read_table(cells, self.columns)
        X = as_indexable(X)
        if isinstance(X, pd.Series) and not self.feature_names and len(X) == len(self.columns) > 1:
            X = X.to_frame().T
        check_shape(X, any_shape=not self.columns)
        if not self.columns and list(X.shape[1:]) != self.row_shape:
            raise ValueError(
                f"X has rows of shape {X.shape[1:]}, but fit saw {tuple(self.row_shape)}."
            )
        labels = None if not is_frame(X) else X.columns
        labels = labels.tolist() if isinstance(labels, pd.Index) else labels
        if labels != self.feature_names or X.shape[1] != self.row_shape[0]:
            X = self._in_fitted_order(X) if isinstance(X, pd.DataFrame) else X
            self._validate(X, owner)
        return read_table(X, self.columns)

    def _cells_by_name(self, X: Any) -> Any:
        """Lay out records that have just the fitted fields, without the cost of a frame."""
        names = self.feature_names
        if names is None or (records := as_records(X)) is None:
            return None
        if any(record.keys() != set(names) for record in records):
            return None
        cells = (record[name] for record in records for name in names)
        return np.fromiter(cells, dtype=object).reshape(len(records), len(names))

    def _in_fitted_order(self, X: pd.DataFrame) -> pd.DataFrame:
        """Match by label where scikit-learn does not: records, and labels that are not text."""
        fitted, given = [column.name for column in self.columns], column_names(X)
        if given == fitted or len(given) != len(fitted):
            return X
        unordered = X.attrs.get(UNORDERED, False)
        same = len(set(given)) == len(given) and set(given) == set(fitted)
        unnamed = self.feature_names is None and X.columns.inferred_type != "string"
        if same and unnamed and not unordered:
            warn(
                f"The columns of X are in another order than in fit ({fitted[:8]}), "
                "so they are matched by label. Put them in that order to confirm it, or pass "
                "X.to_numpy() to take them by position."
            )
        if same and (unordered or unnamed):
            position = {name: j for j, name in enumerate(given)}
            return X.iloc[:, [position[name] for name in fitted]]
        if unnamed and fitted != [f"x{j}" for j in range(len(fitted))]:
            warn(
                f"The columns of X are labelled {given[:8]}, but in fit {fitted[:8]}. They are "
                "taken by position: pass X.to_numpy() if that is right."
            )
        return X

    def _validate(self, X: Any, owner: str) -> None:
        """Let scikit-learn word what is wrong, so that it reads as users know it."""
        seen = type(owner, (BaseEstimator,), {})()
        seen.n_features_in_ = self.row_shape[0]
        if self.feature_names is not None:
            seen.feature_names_in_ = np.array(self.feature_names, dtype=object)
        validate_data(seen, X, reset=False, skip_check_array=True)

    @classmethod
    def learn(cls, X: Any, categorical_features: Any, strata: Any) -> Self:
        seen = BaseEstimator()
        validate_data(seen, X, skip_check_array=True)
        names = getattr(seen, "feature_names_in_", None)
        columns = learn_columns(X, categorical_features, strata)
        return cls(columns, list(X.shape[1:]), None if names is None else names.tolist())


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

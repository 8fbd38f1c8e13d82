"""What fit saw of X, against which every later X is checked."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from coxnn.inputs.arrays import as_indexable
from coxnn.inputs.outcome import Outcome, read_outcome
from coxnn.inputs.table import Column, Table, check_shape, learn_columns, read_table


@dataclass(frozen=True)
class Schema:
    """It is stored with the model, so a new field needs a default that suits older files."""

    columns: list[Column]  # Empty for an X of more than two dimensions.
    row_shape: list[int]
    feature_names: list[str] | None

    def read(self, X: Any, owner: str) -> Table:
        """Check and read new rows. Messages call the estimator `owner`."""
        X = as_indexable(X)
        check_shape(X, any_shape=not self.columns)
        if not self.columns and list(X.shape[1:]) != self.row_shape:
            raise ValueError(
                f"X has rows of shape {X.shape[1:]}, but fit saw {tuple(self.row_shape)}."
            )
        seen = type(owner, (BaseEstimator,), {})()
        seen.n_features_in_ = self.row_shape[0]
        if self.feature_names is not None:
            seen.feature_names_in_ = np.array(self.feature_names, dtype=object)
        validate_data(seen, X, reset=False, skip_check_array=True)
        return read_table(X, self.columns)

    @classmethod
    def learn(cls, X: Any, categorical_features: Any, strata: Any) -> Self:
        seen = BaseEstimator()
        validate_data(seen, X, skip_check_array=True)
        names = getattr(seen, "feature_names_in_", None)
        columns = learn_columns(X, categorical_features, strata)
        return cls(columns, list(X.shape[1:]), None if names is None else names.tolist())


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
    X = as_indexable(X)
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
    return schema, table, replace(outcome, stratum=table.stratum)

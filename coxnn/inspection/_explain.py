"""Explaining the predicted risk of each row by its raw columns."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from coxnn._inputs.arrays import Array, as_indexable, is_frame, name_rows, take_rows, warn
from coxnn._inputs.columns import column_names
from coxnn._inputs.times import read_horizon
from coxnn._system import progress
from coxnn._system.extras import import_extra
from coxnn._wrapped import Model
from coxnn.inspection._background import representative_rows
from coxnn.inspection._cells import printed_cells, raw_cells
from coxnn.inspection._mixed_rows import MixedRows, with_dtypes_of
from coxnn.inspection._shapley import shapley_values
from coxnn.metrics._checks import cause_number

_ROUNDING = 1e-4  # Networks predict in float32, and round differently in different batches.


@dataclass(frozen=True)
class _Risk:
    """The probability of one cause by the horizon, as a function of raw rows."""

    model: Model
    times: Array
    cause: int

    def __call__(self, X: Any) -> Array:
        risk = self.model.incidence_at(X, self.times)[:, self.cause - 1, 0].astype(np.float64)
        if not (is_finite := np.isfinite(risk)).all():
            raise ValueError(
                f"{self.model.name} predicts no risk (NaN) for {name_rows(~is_finite)}. "
                "Impute missing values in a Pipeline, if the model cannot take them."
            )
        return risk

    def with_warnings(self, X: Any) -> Array:
        """Predict, with the warnings that the user would get by predicting for these rows."""
        if not self.model.takes_landmarks:
            risk = self(X)
            self.model.warn_past_follow_up(X, self.times)
            return risk
        # A model of this package also knows of gaps in its follow-up, such as before any entry.
        self.model.final.predict_survival_function(self.model.transform(X), times=self.times)
        with warnings.catch_warnings(action="ignore"):
            return self(X)

    def of_mixed_rows(self, X: Any) -> Array:
        # Their cells have been checked, and a warning would name rows that the user never gave.
        try:
            with warnings.catch_warnings(action="ignore"):
                return self(X)
        except ValueError as error:
            raise ValueError(
                "The model must take rows that mix cells of X with cells of background, but it "
                f"refuses one. Merge columns that only go together into one. It said: {error}"
            ) from error


def _risk_of_background(risk: _Risk, background: Any) -> Array:
    """Say which table the model's warnings and errors are about: it calls every table X."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            values = risk.with_warnings(background)
        except ValueError as error:
            raise ValueError(f"In background: {error}") from error
    for message, category in dict.fromkeys((str(w.message), w.category) for w in caught):
        warn(f"In background: {message}", category)
    return values


def _read_cause(model: Model, cause: Any) -> int:
    if cause is None and len(model.causes) > 1:
        raise ValueError(
            f"The model has the competing causes {model.causes}. Pass cause= the one whose risk "
            "is to be explained."
        )
    return 1 if cause is None else cause_number(model.causes, cause)


def _read_rows(rows: Any, name: str) -> Any:
    rows = as_indexable(rows)
    if not rows.shape or not rows.shape[0]:
        raise ValueError(f"{name} must be a table of at least one row, got shape {rows.shape}.")
    return rows


def _shared_columns(model: Model, X: Any, background: Any) -> tuple[Any, Any, Any]:
    """Return the positions in X of the columns that may matter, and both tables with just those."""
    if is_frame(X) != is_frame(background):
        raise ValueError(
            f"X is a {type(X).__name__} and background a {type(background).__name__}. Give both as "
            "data frames or both as arrays, as in fit."
        )
    if not is_frame(X):
        if X.shape[1:] != background.shape[1:]:
            raise ValueError(
                f"X has shape {X.shape} and background {background.shape}, but they need the same "
                "columns. For one row of an array, pass X[[i]]."
            )
        return slice(None), X, background
    labels, others = list(X.columns), list(background.columns)
    if labels == others and not model.columns:
        return slice(None), X, background
    # A model that knows its columns raises by itself if it needs one that a table lacks.
    shared = [label for label in model.columns or labels if label in labels and label in others]
    if not shared or (not model.columns and set(labels) != set(others)):
        raise ValueError(
            f"X has the columns {labels[:8]} and background {others[:8]}. Give both the columns "
            "that the model was fitted on."
        )
    return [labels.index(label) for label in shared], X[shared], background[shared]


def _warn_unless_additive(total: Array, predicted: Array) -> None:
    if (is_off := np.abs(total - predicted) > _ROUNDING).any():
        warn(
            f"The values do not add up to the predicted risk in {name_rows(is_off)}, by up to "
            f"{np.abs(total - predicted).max():.2g}. The model's prediction for a row is random, "
            "or depends on the other rows or on the index. Look for such a step in the Pipeline."
        )


def explain(model: Any, X: Any, *, horizon: Any, background: Any, cause: Any = None) -> Any:
    """Split each row's predicted risk by a horizon among its columns, as SHAP values.

    A column's value is how much it raises the row's risk above the mean risk of the background:
    its Shapley value, where a column that is left out takes its cells from the background. The
    values describe the model, and are not causal effects. This needs the ``explain`` extra.

    Parameters
    ----------
    model : fitted estimator, Pipeline or search
        Any with scikit-survival's interface that predicts curves.
    X : array-like, sparse matrix or data frame of shape (n_samples, n_features)
        The rows to explain, as the outermost step takes them. One row may be a dict or a Series.
    horizon : float or timedelta
        The risk is the probability of the event by this time.
    background : array-like, sparse matrix or data frame of shape (n_background, n_features)
        The rows to compare with, such as the training rows or one reference patient. Of more than
        100 rows, a weighted sample of up to 100 is used, which is balanced on the predicted risk
        and on each column.
    cause : label, optional
        With competing risks, the one of ``causes_`` whose cumulative incidence is explained.

    Returns
    -------
    shap.Explanation
        ``values`` has one value for each cell of X. ``base_values`` is the mean risk of the
        background rows that were used, and with a row's values it adds up to that row's risk.
        ``data`` holds the cells.

    See Also
    --------
    partial_dependence_survival : The effect of one column, averaged over rows.

    Notes
    -----
    With up to 7 columns the values are exact for the background rows that are used, and with more
    columns if those rows are fewer. Otherwise they are estimated from 100 or more permutations of
    the columns, each taken forwards and backwards. The seed is fixed, so a row always gets the same
    values. A progress bar shows in a terminal or a notebook.

    References
    ----------
    The shap manual, ``ExactExplainer`` and ``PermutationExplainer``.

    Examples
    --------
    >>> from coxnn import CoxGAM, datasets, inspection
    >>> X, y = datasets.make_linear_ph(1000, random_state=0, return_X_y=True)
    >>> model = CoxGAM().fit(X, y)
    >>> why = inspection.explain(model, X[:2], horizon=10, background=X)
    >>> why.values.shape
    (2, 3)
    >>> risk = 1 - model.predict_survival_function(X[:2], times=[10])[:, 0]
    >>> abs(why.base_values + why.values.sum(axis=1) - risk) < 1e-6
    array([ True,  True])
    """
    shap = import_extra("shap", "explain")
    model = Model(model)
    times = np.array([read_horizon(horizon, unit=model.unit)])
    risk = _Risk(model, times, _read_cause(model, cause))
    X, background = _read_rows(X, "X"), _read_rows(background, "background")
    X = with_dtypes_of(background, X)
    positions, rows, background = _shared_columns(model, X, background)
    predicted = risk.with_warnings(X)
    background_risk = _risk_of_background(risk, background)
    used, weight = representative_rows(background, background_risk)
    background, base = take_rows(background, used), weight @ background_risk[used]

    names = column_names(X) if len(X.shape) > 1 else column_names(pd.DataFrame(X))
    values = np.zeros((X.shape[0], len(names)))
    style = {"unit": " rows", "delay": progress.SECONDS_BEFORE_SHOWING, "leave": False}
    for i in tqdm(range(len(values)), "explain", disable=not progress.is_interactive(), **style):
        mixed = MixedRows(background, take_rows(rows, slice(i, i + 1)))
        values[i, positions] = shapley_values(shap, risk.of_mixed_rows, mixed, weight)
    _warn_unless_additive(base + values.sum(axis=1), predicted)
    cells = raw_cells(X)
    return shap.Explanation(
        values,
        base_values=np.full(len(values), base),
        data=cells,
        display_data=printed_cells(cells),
        feature_names=names,
    )

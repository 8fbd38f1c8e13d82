"""The effect of one covariate on a fitted model's predictions."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils import Bunch

from coxnn._inputs.arrays import Array, as_indexable, is_frame
from coxnn._inputs.categories import declared_order, is_declared, level_name, level_order
from coxnn._inputs.columns import column_names, column_position, warn_if_label_or_position
from coxnn._inputs.missing_columns import allow_empty_columns
from coxnn._inputs.numbers import distinct, is_missing_text, read_numbers
from coxnn._inputs.table import take_column
from coxnn._inputs.times import read_query_times
from coxnn._inputs.wording import format_end
from coxnn._nonparametric.curves import follow_up_is_checked, is_past, warn_past_follow_up
from coxnn._system.docstrings import documented
from coxnn._wrapped import Model

_N_TIMES = 50
_documented = documented(
    X_and_feature="""
    X : array-like or data frame of shape (n_samples, n_features)
        The rows to average over. A few hundred are enough.
    feature : str or int
        The column's name or position.""",
    example="""
    >>> from coxnn import CoxGAM, datasets, inspection
    >>> X, y = datasets.make_linear_ph(1000, random_state=0, return_X_y=True)
    >>> model = CoxGAM().fit(X, y)""",
)


class _Feature:
    """One column of X, and X with that column set to one value in all rows."""

    def __init__(self, X: Any, feature: Any, model: Model) -> None:
        X = as_indexable(X)
        self.X = X.toarray() if sparse.issparse(X) else X
        self._j = column_position(feature, column_names(self.X), "feature")
        warn_if_label_or_position(self.X, [feature], "feature")
        self._column = take_column(self.X, self._j)
        # How a coxnn estimator read it in fit, such as "number" or "category".
        columns = model.final._fitted.schema.columns if hasattr(model.final, "_fitted") else []
        name = column_names(self.X)[self._j]
        self._kind = next((column.kind for column in columns if column.name == name), None)

    def typical_values(self, quantiles: list[float]) -> list[Any]:
        """Return some quantiles of a column that fit reads as numbers, or else all its levels."""
        column = self._column
        codes, values = distinct(column, "feature")
        if (numbers := self._numbers()) is None:
            if not declared_order(column):
                return sorted(values, key=lambda value: level_order(level_name(value)))
            return [value for value in declared_order(column) if value in values]
        rows = np.flatnonzero(~np.isnan(numbers))
        rows = rows[np.argsort(numbers[rows], kind="stable")]
        if len(np.unique(numbers[rows])) > len(quantiles):
            rows = rows[np.around(np.multiply(quantiles, len(rows) - 1)).astype(np.int64)]
        rows = rows[np.unique(numbers[rows], return_index=True)[1]]
        return [values[code] for code in codes[rows]]

    def _numbers(self) -> Array | None:
        if is_declared(self._column) or self._kind in ("category", "stratum"):
            return None
        try:
            return read_numbers(self._column, "feature")
        except ValueError:
            return None

    def set_to(self, value: Any) -> Any:
        n_rows = self.X.shape[0]
        if not is_frame(self.X):
            if self.X.dtype.kind in "biufm" and np.asarray(value).dtype.kind in "biufm":
                changed = self.X.astype(np.result_type(self.X, np.asarray(value)))
            else:
                changed = self.X.astype(object)
            changed[:, self._j] = value
            return changed
        if not isinstance(self.X, pd.DataFrame):
            name = self.X.columns[self._j]
            return self.X.with_columns(type(self.X[name])(name, [value] * n_rows))
        changed, dtype = self.X.copy(), self._column.dtype
        is_level = isinstance(dtype, pd.CategoricalDtype) and value in dtype.categories
        column = pd.Series([value], dtype=dtype if is_level else None).repeat(n_rows)
        changed.isetitem(self._j, column.array)
        return changed


def _allow_if_missing(value: Any) -> AbstractContextManager[None]:
    """Silence the warning about an all-missing column, if the user asked for that value."""
    return allow_empty_columns() if is_missing_text(str(value)) else nullcontext()


def _times_or_default(model: Model, X: Any, times: Any, quantiles: tuple[float, float]) -> Array:
    if times is None:
        first, last = np.quantile(model.grid(X), quantiles).tolist()
        return np.linspace(first, last, _N_TIMES)
    return read_query_times(times, unit=model.unit)


def _total_survival(model: Model, X: Any, times: Array, times_given: bool) -> Any:
    if times_given:
        model.warn_past_follow_up(X, times)
    else:
        model.warn_of_short_strata(X)
    return sum(model.survival_on(b, times).sum(axis=0) for _, b in model.blocks_for(X, times))


def _strata_and_log_risk(
    model: Model, column: _Feature, value: Any, times: Array
) -> tuple[Any, Array]:
    rows = model.transform(column.set_to(value))
    if model.is_linear_cox:
        return None, model.final.predict(rows)
    with _allow_if_missing(value), follow_up_is_checked():
        return model.strata(rows), model.fitted("predict_log_risk")(rows, times=times)


@_documented
def hazard_ratio(
    estimator: Any, X: Any, feature: Any, *, values: Any = None, times: Any = None
) -> Bunch:
    """Estimate how the hazard ratio of one covariate changes over time.

    Every row of X is given first one value of the covariate and then another. The result is the
    geometric mean over rows of their ratio of hazards. It is flat under proportional hazards.
    It describes the model, and is no estimate of a causal effect.

    Parameters
    ----------
    estimator : fitted estimator, Pipeline or search
        It must end in a Cox model, ours or scikit-survival's.
    $X_and_feature
    values : pair, optional
        The reference value and the value to compare with it. By default the two values of a
        two-valued column, or a numeric column's lower and upper quartile.
    times : array-like of shape (n_times,), optional
        By default 50 points across the middle 90% of the training times.

    Returns
    -------
    Bunch
        With ``times``, ``feature_values``, and ``hazard_ratio`` of shape (n_times,), or with
        competing risks (n_causes, n_times).

    See Also
    --------
    partial_dependence_survival : The effect on survival, in any model.

    Examples
    --------
    $example
    >>> inspection.hazard_ratio(model, X, 2, values=(0, 1), times=[5, 10]).hazard_ratio > 2
    array([ True,  True])
    """
    model = Model(estimator)
    column = _Feature(X, feature, model)
    values = column.typical_values([0.25, 0.75]) if values is None else list(values)
    if len(values) != 2:
        raise ValueError(f"A ratio needs two values, not {values[:8]}. Pass values=(from, to).")
    times = _times_or_default(model, column.X, times, (0.05, 0.95))
    (strata, reference), (other_strata, other) = (
        _strata_and_log_risk(model, column, value, times) for value in values
    )
    if not np.array_equal(strata, other_strata):
        raise ValueError(f"{feature!r} sets the strata, so the model has no hazard ratio for it.")
    end = model.grid(column.X)[-1]
    if is_past(times, end).any():
        last = format_end(end, model.unit)
        warn_past_follow_up("times", last, "the ratio is held at its last value there.")
    log_ratio = (other - reference).mean(axis=0) + np.zeros(len(times))
    return Bunch(times=times, feature_values=tuple(values), hazard_ratio=np.exp(log_ratio))


@_documented
def partial_dependence_survival(
    estimator: Any, X: Any, feature: Any, *, values: Any = None, times: Any = None
) -> Bunch:
    """Average the predicted survival curves with one covariate set to each of some values.

    Parameters
    ----------
    estimator : fitted estimator, Pipeline or search
        Any with scikit-survival's interface.
    $X_and_feature
    values : sequence, optional
        By default all levels of a category, or five quantiles of a number, from 10% to 90%.
    times : array-like of shape (n_times,), optional
        By default 50 points across the training times.

    Returns
    -------
    Bunch
        With ``times``, ``feature_values``, and ``survival`` of shape (n_values, n_times).

    See Also
    --------
    hazard_ratio : The effect on the hazard, in a Cox model.

    References
    ----------
    The scikit-learn manual, ``inspection.partial_dependence``.

    Examples
    --------
    $example
    >>> inspection.partial_dependence_survival(model, X, 2, times=[5, 10]).survival.shape
    (5, 2)
    """
    model = Model(estimator)
    column = _Feature(X, feature, model)
    values = column.typical_values([0.1, 0.3, 0.5, 0.7, 0.9]) if values is None else list(values)
    times_given, times = times is not None, _times_or_default(model, column.X, times, (0, 1))
    totals = []
    for value in values:
        with _allow_if_missing(value):
            totals.append(_total_survival(model, column.set_to(value), times, times_given))
    return Bunch(
        times=times, feature_values=tuple(values), survival=np.array(totals) / column.X.shape[0]
    )

"""Kaplan-Meier's curve, or Aalen-Johansen's: for all rows, or for each level of a column."""

from typing import Any, ClassVar, Self, cast

import numpy as np
import pandas as pd
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from coxnn._base.docstrings import method_docs
from coxnn._base.estimator import StoredWithoutError, SurvivalEstimator
from coxnn._base.parameters import check_parameters, setting, with_parameters
from coxnn._base.settings import SHARED, read_level
from coxnn._fitting.finish import finish
from coxnn._fitting.groups import fit_groups
from coxnn._fitting.turnbull import fit_turnbull
from coxnn._inputs.arrays import Array, as_indexable, take_rows, warn
from coxnn._inputs.columns import ignored_columns
from coxnn._inputs.strata_only import (
    as_columns,
    find_strata,
    level_labels,
    one_column,
    strata_again,
)
from coxnn._inputs.table import Table
from coxnn._inputs.times import read_horizon
from coxnn._prediction import group_tables
from coxnn._prediction.encoding import Passthrough
from coxnn._prediction.groups import GroupResults
from coxnn._prediction.marginal import IgnoredColumns, TurnbullColumns
from coxnn._prediction.model import Fitted
from coxnn._system.memory import check_fits


def _without_values(X: Any) -> pd.DataFrame:
    X = as_indexable(X)
    if not X.shape:
        raise ValueError("X must have a row for each prediction, though its values are not read.")
    index = X.index if isinstance(X, pd.DataFrame | pd.Series) else None
    return pd.DataFrame({"nothing": np.zeros(X.shape[0])}, index=index)


def _indexed_as(rows: pd.DataFrame, *arguments: Any) -> pd.DataFrame:
    """Give rows the first pandas index among fit's arguments, which are then checked against it."""
    indexes = (v.index for v in arguments if isinstance(v, pd.DataFrame | pd.Series))
    return rows.set_axis(next((i for i in indexes if len(i) == len(rows)), rows.index))


@with_parameters
class KaplanMeier(SurvivalEstimator):
    """The Kaplan-Meier curve of the training rows, or of each level of one column.

    With competing risks its incidences are Aalen-Johansen's. It honours entry times and weights,
    and gives intervals, medians and the log-rank test: see :doc:`/groups`. Without ``strata`` it
    ignores X, and is the null model: any model worth having scores better. Of interval-censored
    times it gives Turnbull's curve, without errors or tests.

    $parameters

    Attributes
    ----------
    unique_times_ : ndarray of shape (n_times,)
        The distinct training times.
    causes_ : ndarray of shape (n_causes,)
        The competing risks, or ``[1]``.

    See Also
    --------
    CoxGAM : A regression on X.
    coxnn.plotting.KaplanMeierDisplay : The curves, with bands and the numbers at risk.

    $references
    Section 4.2 uses the estimator for the censoring distribution.

    Examples
    --------
    >>> from coxnn import KaplanMeier, make_target
    >>> X, y = [[0], [0], [0], [0]], make_target([1, 0, 1, 0], [1, 2, 3, 4])
    >>> KaplanMeier().fit(X, y).predict_survival_function([[7]], times=[1, 3])
    array([[0.75 , 0.375]])
    >>> from sksurv.datasets import load_veterans_lung_cancer
    >>> model = KaplanMeier(strata="Treatment").fit(*load_veterans_lung_cancer())
    >>> model.summary()["median"].to_dict()
    {'standard': 103.0, 'test': 52.5}
    >>> model.logrank_test()["p_value"].round(2).item()
    0.93
    """

    max_times: int | None = None
    strata: Any = setting(
        None,
        SHARED["strata"][0],
        "The name or position of a column of X whose levels each get their own curve. No other "
        "column is read.",
    )
    robust: bool | str = "auto"

    _is_cox: ClassVar[bool] = False
    _takes_intervals: ClassVar[bool] = True

    @method_docs
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Estimate the curves, their variances and the log-rank test.

        Parameters
        ----------
        X : array-like with a row for each outcome, or None
            Only the ``strata`` column is read.
        $y
        $sample_weight

        $returns_self
        """
        check_parameters(self)
        if self.strata is None:
            rows = _without_values(y if X is None and y is not None else X)
            data = self._read_training(_indexed_as(rows, X, y, sample_weight), y, sample_weight)
            columns, labels = [] if X is None else ignored_columns(X), {0: "all"}
        else:
            X = as_columns(X)
            columns, j = ignored_columns(X), find_strata(X, self.strata)
            rows = _indexed_as(one_column(X, j, columns[j].name), X, y, sample_weight)
            data = self._read_training(rows, y, sample_weight, strata=0)
            columns[j] = data.schema.columns[0]
            labels = level_labels(rows.iloc[:, 0], columns[j], data.strata)
        results: IgnoredColumns = TurnbullColumns(columns)
        if data.outcome.left is None:
            hazard, results = fit_groups(data, labels, columns, self.robust)
        else:
            data, hazard = fit_turnbull(data)
        one_zero = Passthrough(np.zeros(1, np.int64), np.ones(1, np.int64))
        self._adopt(finish(data, one_zero, hazard, self.tail, results))
        return self

    def _adopt(self, fitted: Fitted) -> None:
        super()._adopt(fitted)
        del self.n_features_in_, self.feature_names_in_

    @property
    def _proportional(self) -> bool:
        return False

    @property
    def _results(self) -> GroupResults:
        check_is_fitted(self)
        if isinstance(self._fitted.details, TurnbullColumns):
            raise StoredWithoutError(
                "KaplanMeier's intervals, summary, test and display need exact event times, but y "
                "was interval-censored. For Turnbull's curve use the other predict methods, such "
                "as predict_quantile, or SurvivalCurveDisplay."
            )
        if not isinstance(results := self._fitted.details, GroupResults):
            raise StoredWithoutError(
                "This KaplanMeier was stored by an earlier coxnn, which kept only its curve. "
                "For intervals, a summary, a test or a plot, fit again."
            )
        return results

    def _results_with_errors(self) -> GroupResults:
        for message in self._results.error_warnings:
            warn(message)
        return self._results

    def _read(self, X: Any, conditional_after: Any = None) -> tuple[Table, Array | None]:
        check_is_fitted(self)
        if group_tables.strata_name(self._fitted) is None:
            return super()._read(_without_values(X), conditional_after)
        columns = cast(IgnoredColumns, self._fitted.details).columns
        return super()._read(strata_again(X, columns), conditional_after)

    def _strata_of(self, X: Any) -> Array | None:
        return self._read(X)[0].stratum if group_tables.strata_name(self._fitted) else None

    def _curves(
        self, X: Any, return_array: Any, times: Any, conditional_after: Any, of_survival: bool
    ) -> Array:
        if conditional_after is not None or times is None:
            return super()._curves(X, return_array, times, conditional_after, of_survival)
        # Rows of one level have one curve.
        strata = self._fitted_strata(X)
        _, first, which = np.unique(strata, return_index=True, return_inverse=True)
        rows = take_rows(as_indexable(X), first)
        distinct = super()._curves(rows, return_array, times, None, of_survival)
        check_fits((len(which), distinct.shape[1]))
        return distinct[which]

    def _fitted_strata(self, X: Any) -> Array:
        return Fitted.row_strata(self._read(X)[0])

    def _interval(self, X: Any, times: Any, level: Any, of_causes: bool) -> tuple[Array, Array]:
        strata, times, level = self._fitted_strata(X), self._times(times), read_level(level)
        results = self._results_with_errors()
        return group_tables.intervals(self._fitted, results, strata, times, level, of_causes)

    @method_docs
    def predict_survival_interval(
        self, X: Any, *, times: Any, level: float = 0.95
    ) -> tuple[Array, Array]:
        """Predict a pointwise interval for the survival probability at each time.

        It is on the log-log scale, with Greenwood's variance or the robust one. Where the curve is
        1 or 0, the other bound is the exact binomial one.

        $parameters_X
        $times
        $level

        Returns
        -------
        low : ndarray of shape (n_samples, n_times)
            The lower bounds.
        high : ndarray of shape (n_samples, n_times)
            The upper bounds.
        """
        return self._interval(X, times, level, of_causes=False)

    @method_docs
    def predict_cumulative_incidence_interval(
        self, X: Any, *, times: Any, level: float = 0.95
    ) -> tuple[Array, Array]:
        """Predict a pointwise interval for each cause's cumulative incidence at each time.

        It is on the log-log scale, with the infinitesimal jackknife's variance, as in R. With one
        cause it is 1 minus the interval for survival.

        $parameters_X
        $times
        $level

        Returns
        -------
        low : ndarray of shape (n_samples, n_causes, n_times)
            The lower bounds, in the order of ``causes_``.
        high : ndarray of shape (n_samples, n_causes, n_times)
            The upper bounds.
        """
        return self._interval(X, times, level, of_causes=True)

    @method_docs
    def summary(self, *, horizon: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Tabulate each level's size, median and restricted mean, for the first event of any cause.

        Parameters
        ----------
        horizon : float, optional
            The time up to which the restricted mean survival time is taken.
        $level

        Returns
        -------
        DataFrame
            Indexed by level, or by "all". ``n`` and ``events`` are sums of weights, in which a
            subject's consecutive rows count once. ``median``, ``median_lower`` and
            ``median_upper`` are the times at which the curve and its bounds fall to a half, or
            ``inf`` if they do not in follow-up. Where a curve is exactly a half it is the middle of
            that stretch, as in R. A horizon adds ``rmst``, ``rmst_lower`` and ``rmst_upper``.
        """
        check_is_fitted(self)
        level, unit = read_level(level), self._fitted.schema.unit
        horizon = None if horizon is None else read_horizon(horizon, unit=unit)
        return group_tables.summary(self._fitted, self._results_with_errors(), horizon, level)

    def logrank_test(self) -> pd.DataFrame:
        """Test whether all levels of ``strata`` have the same hazard, as R's ``survdiff`` does.

        Where errors are robust, it is the robust score test of a Cox model of the levels. With
        competing risks it compares each cause's hazards, which is not Gray's test of incidences.

        Returns
        -------
        DataFrame
            ``chi2``, ``df`` and ``p_value``. It is indexed by the column's name, and with competing
            risks by cause and that name.
        """
        results = self._results
        return group_tables.logrank_tests(self._fitted, results)

    @property
    def feature_importances_(self) -> Array:
        """There are none, because X is not read."""
        raise AttributeError("KaplanMeier ignores X, so it has no feature_importances_.")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.no_validation = True
        return tags

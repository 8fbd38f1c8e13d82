"""Recalibrating a fitted model on a new cohort."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, MetaEstimatorMixin, clone
from sklearn.model_selection import check_cv
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from coxnn.estimators.parameters import check_parameters
from coxnn.inputs.arrays import Array, as_indexable, take_rows
from coxnn.inputs.categories import held_out_rows
from coxnn.inputs.outcome import Outcome, read_outcome
from coxnn.metrics import get_scorer
from coxnn.metrics._censoring import is_fitted, weight_argument
from coxnn.metrics._checks import check_choice
from coxnn.metrics._scoring import hazards_between
from coxnn.model_selection import SurvivalKFold
from coxnn.validation._refit import Refit, as_table
from coxnn.wrapped import Model

_N_STEPS = 10
# A forest may give a row no hazard at all in a step. It gets this share of its usual one.
_LEAST_SHARE = 0.05
_MOST_HAZARD = 30.0


def _hazards(estimator: Any, X: Any, ends: Array) -> Array:
    blocks = Model(estimator).incidence_blocks(X, ends)
    return np.concatenate([hazards_between(block) for _, block in blocks]).clip(0, _MOST_HAZARD)


class Recalibrated(MetaEstimatorMixin, BaseEstimator):
    r"""A model whose risks are refitted to a new cohort, as ``CalibratedClassifierCV`` does.

    .. math:: h_{new}(t | x) = h_0(t) \, h(t | x)^\beta

    The baseline :math:`h_0` and the slope :math:`\beta` come from the new cohort, one of each for
    every cause. For a Cox model this is the classical recalibration of its linear predictor. The
    model's hazard h is taken in ten steps of time, so effects that change with time are kept, as
    far as the new cohort bears them out.

    Parameters
    ----------
    estimator : survival estimator, Pipeline or search
        A fitted one is used as it is; wrap it in ``sklearn.frozen.FrozenEstimator`` to keep it
        fitted through ``clone``. Otherwise a clone is fitted to all rows, and is recalibrated on
        predictions from cross-validation.
    method : {"slope", "baseline"}, default="slope"
        "baseline" keeps the slope at 1, which suits a cohort with few events.
    cv : int or splitter, default=5
        For an estimator that is not fitted. A number gives a
        :class:`~coxnn.model_selection.SurvivalKFold`.
    tail : {"flat", "exponential", "weibull"}, default="flat"
        How the curves go on past the new cohort's follow-up.

    Attributes
    ----------
    estimator_ : estimator
    slope_ : ndarray of shape (n_causes,)
        Below 1, the model's risks were too extreme for this cohort.
    unique_times_ : ndarray of shape (n_times,)
    causes_ : ndarray of shape (n_causes,)

    Examples
    --------
    >>> from sksurv.linear_model import CoxPHSurvivalAnalysis
    >>> from coxnn.datasets import make_linear_ph
    >>> from coxnn.validation import Recalibrated
    >>> model = CoxPHSurvivalAnalysis().fit(*make_linear_ph(5000, random_state=0, return_X_y=True))
    >>> X, y = make_linear_ph(5000, random_state=1, return_X_y=True)
    >>> Recalibrated(model).fit(2 * X, y).slope_.round(1)
    array([0.5])
    """

    def __init__(
        self, estimator: Any, *, method: str = "slope", cv: Any = 5, tail: str = "flat"
    ) -> None:
        self.estimator = estimator
        self.method = method
        self.cv = cv
        self.tail = tail

    def _fit_clone(self, X: Any, y: Any, outcome: Outcome, rows: Array | slice) -> Any:
        weights = weight_argument(self.estimator, outcome.weight[rows])
        return clone(self.estimator).fit(take_rows(X, rows), take_rows(y, rows), **weights)

    def _cross_predict(self, X: Any, y: Any, outcome: Outcome, ends: Array) -> Array:
        cv = SurvivalKFold(self.cv) if isinstance(self.cv, int) else check_cv(self.cv)
        hazards = np.full((len(outcome), len(outcome.causes), len(ends)), np.nan)
        for train, test in cv.split(X, y):
            model = self._fit_clone(X, y, outcome, train)
            if len(Model(model).causes) < len(outcome.causes):
                raise ValueError("A fold's training rows lack one of the causes. Lower cv.")
            with held_out_rows():
                hazards[test] = _hazards(model, take_rows(X, test), ends)
        if np.isnan(hazards).any():
            raise ValueError("cv must put every row in a test set, as K folds do.")
        return hazards

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Recalibrate on a cohort. Entry times, competing risks and weights are honoured."""
        check_choice("method", self.method, ("slope", "baseline"))
        check_parameters(refit := Refit(tail=self.tail))
        X, y = as_indexable(X), None if y is None else as_indexable(y)
        outcome, given = read_outcome(y, sample_weight, X), is_fitted(self.estimator)
        estimator = self.estimator if given else self._fit_clone(X, y, outcome, slice(None))
        model = Model(estimator)
        outcome = outcome.with_causes(model.causes)
        counted = outcome.event & (outcome.weight > 0)
        if len(np.unique(outcome.cause[counted])) < len(model.causes):
            of = " of one of the model's causes" * bool(counted.any())
            raise ValueError(f"y has no events{of}, so there is nothing to recalibrate on.")

        shares = np.arange(1, _N_STEPS + 1) / _N_STEPS
        options = {"method": "inverted_cdf", "weights": outcome.weight[counted]}
        ends = np.quantile(outcome.time[counted], shares, **options)  # type: ignore[call-overload]
        ends = np.unique(np.minimum(ends, model.grid(X)[-1]))
        hazards = (
            _hazards(estimator, X, ends) if given else self._cross_predict(X, y, outcome, ends)
        )
        usual = np.average(hazards, axis=0, weights=outcome.weight) + 1e-12
        usual /= usual.sum(axis=1, keepdims=True)
        refit.fit(self._steadied(hazards, usual), outcome, ends, self.method == "slope")

        self._refit, self._ends, self._usual = refit, ends, usual
        self.estimator_, self.slope_ = estimator, refit.slope_
        self.unique_times_, self.causes_ = refit.unique_times_, refit.causes_
        return self

    @staticmethod
    def _steadied(hazards: Array, usual: Array) -> Array:
        least = _LEAST_SHARE * usual * np.maximum(hazards.sum(axis=2, keepdims=True), 1e-12)
        return np.asarray(np.log(np.maximum(hazards, least) / usual))

    def _read(self, X: Any) -> tuple[Refit, pd.DataFrame]:
        check_is_fitted(self)
        X = as_indexable(X)
        log_hazard = self._steadied(_hazards(self.estimator_, X, self._ends), self._usual)
        return self._refit, as_table(log_hazard, X.index if isinstance(X, pd.DataFrame) else None)

    def _strata_of(self, X: Any) -> Array | None:
        model = Model(self.estimator_)
        return model.strata(model.transform(X))

    def predict_survival_function(
        self,
        X: Any,
        return_array: bool = False,
        *,
        times: Any = None,
        conditional_after: Any = None,
    ) -> Array:
        """Predict survival, as :meth:`coxnn.CoxTime.predict_survival_function` does."""
        refit, table = self._read(X)
        return refit.predict_survival_function(
            table, return_array, times=times, conditional_after=conditional_after
        )

    def predict_cumulative_hazard_function(self, X: Any, *args: Any, **options: Any) -> Array:
        """Predict minus the log of :meth:`predict_survival_function`, with the same arguments."""
        refit, table = self._read(X)
        return refit.predict_cumulative_hazard_function(table, *args, **options)

    def predict_cumulative_incidence(self, X: Any, **options: Any) -> Array:
        """Predict each cause's risk, as :meth:`coxnn.CoxTime.predict_cumulative_incidence` does."""
        refit, table = self._read(X)
        return refit.predict_cumulative_incidence(table, **options)

    def predict_quantile(self, X: Any, *args: Any, **options: Any) -> Array:
        """Predict a quantile of the time, as :meth:`coxnn.CoxTime.predict_quantile` does."""
        refit, table = self._read(X)
        return refit.predict_quantile(table, *args, **options)

    def predict_rmst(self, X: Any, *args: Any, **options: Any) -> Array:
        """Predict the restricted mean time, as :meth:`coxnn.CoxTime.predict_rmst` does."""
        refit, table = self._read(X)
        return refit.predict_rmst(table, *args, **options)

    def predict(self, X: Any) -> Array:
        """Predict minus the restricted mean survival time. Higher is riskier."""
        return -self.predict_rmst(X)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the time-dependent concordance; with competing risks, its mean over causes."""
        check_is_fitted(self)
        name = "concordance_incidence" if len(self.causes_) > 1 else "concordance_td"
        return float(get_scorer(name)(self, X, y, sample_weight))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

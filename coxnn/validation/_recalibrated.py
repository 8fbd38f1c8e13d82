"""Recalibrating a fitted model on a new cohort."""

from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, MetaEstimatorMixin, clone
from sklearn.model_selection import check_cv
from sklearn.utils import Tags, get_tags
from sklearn.utils.validation import check_is_fitted

from coxnn._base.parameters import check_parameters
from coxnn._inputs.arrays import Array, as_indexable, take_rows
from coxnn._inputs.categories import held_out_rows
from coxnn._inputs.outcome import Outcome, read_outcome
from coxnn._prediction import predictions
from coxnn._system.docstrings import documented
from coxnn._wrapped import Model, is_fitted, weight_argument
from coxnn.metrics import get_scorer
from coxnn.metrics._checks import check_choice
from coxnn.model_selection import SurvivalKFold
from coxnn.validation._log_risks import (
    log_risks,
    mean_log_risk,
    relative_log_hazards,
    step_hazards,
    time_steps,
)
from coxnn.validation._refit import Refit, as_table


def _delegated(method: Callable[..., Array]) -> Callable[..., Array]:
    """Turn a method of `Refit` into one of `Recalibrated`, with its signature and docstring."""

    @wraps(method)
    def predict(self: "Recalibrated", X: Any, *args: Any, **kwargs: Any) -> Array:
        table = self._read(X)
        return method(self._refit, table, *args, **kwargs)

    # Pickle finds a function by these names.
    predict.__module__, predict.__qualname__ = __name__, f"Recalibrated.{method.__name__}"
    return predict


class Recalibrated(MetaEstimatorMixin, BaseEstimator):
    r"""A model whose risks are refitted to a new cohort, as ``CalibratedClassifierCV`` does.

    .. math:: h_{new}(t | x) = h_0(t) \, h(t | x)^\beta

    The baseline :math:`h_0` and the slope :math:`\beta` come from the new cohort, one of each for
    every cause. For a Cox model this is the classical recalibration of its linear predictor. The
    model's hazard h is taken in ten steps of time, so effects that change with time are kept, as
    far as the new cohort supports them. A stratified model gets a baseline for each stratum.

    Parameters
    ----------
    estimator : survival estimator, Pipeline or search
        A fitted one is used as it is; wrap it in ``sklearn.frozen.FrozenEstimator`` to keep it
        fitted through ``clone``. Otherwise a clone is fitted to all rows, and is recalibrated on
        predictions from cross-validation.
    method : {"slope", "baseline"}, default="slope"
        With "baseline" the slope stays at 1, which suits a cohort with few events.
    cv : int or splitter, default=5
        For an estimator that is not fitted. A number gives a
        :class:`~coxnn.model_selection.SurvivalKFold`.
    tail : {"flat", "exponential", "weibull"}, default="flat"
        How the curves go on past the new cohort's follow-up.

    Attributes
    ----------
    estimator_ : estimator
        The fitted model whose predictions are recalibrated.
    slope_ : ndarray of shape (n_causes,)
        Below 1, the model's risks were too extreme for this cohort.
    unique_times_ : ndarray of shape (n_times,)
        The times at which the curves step.
    causes_ : ndarray of shape (n_causes,)
        The causes, in the order of the predictions.

    See Also
    --------
    coxnn.evaluate : Measure calibration before and after.

    References
    ----------
    Royston, P. and Altman, D. G. (2013). External validation of a Cox prognostic model:
    principles and methods. BMC Medical Research Methodology 13, 33. Table 3, method 1.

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

    # The times at which the model's g is read. Without them, its hazards come from its curves.
    _medians: Array | None = None
    # (causes, steps): the mean of g, or without one each step's share of the mean hazard.
    _usual: Array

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

    def _cross_predict(
        self, X: Any, y: Any, outcome: Outcome, predict: Callable[[Model, Any], Array]
    ) -> Array:
        cv = SurvivalKFold(self.cv) if isinstance(self.cv, int) else check_cv(self.cv)
        tested, blocks = [], []
        for train, test in cv.split(X, y):
            model = Model(self._fit_clone(X, y, outcome, train))
            if len(model.causes) < len(outcome.causes):
                raise ValueError("A fold's training rows lack one of the causes. Lower cv.")
            with held_out_rows():
                blocks.append(predict(model, take_rows(X, test)))
            tested.append(test)
        covered, first = np.unique(np.concatenate(tested), return_index=True)
        if len(covered) < len(outcome):
            raise ValueError("cv must put every row in a test set, as K folds do.")
        return np.asarray(np.concatenate(blocks)[first])

    @documented()
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Recalibrate on a cohort, which may have strata, late entry and competing risks.

        Parameters
        ----------
        $X
        $y
        $sample_weight

        Returns
        -------
        Recalibrated
            The fitted estimator.
        """
        check_choice("method", self.method, ("slope", "baseline"))
        check_parameters(refit := Refit(tail=self.tail))
        X, y = as_indexable(X), None if y is None else as_indexable(y)
        outcome, prefit = (
            read_outcome(y, sample_weight, X, who="Recalibrated"),
            is_fitted(self.estimator),
        )
        estimator = self.estimator if prefit else self._fit_clone(X, y, outcome, slice(None))
        # Drop the rows of weight 0, unless the user's splitter may refer to rows by position.
        if not outcome.weight.all() and (prefit or isinstance(self.cv, int)):
            rows = np.flatnonzero(outcome.weight)
            X, y, outcome = take_rows(X, rows), take_rows(y, rows), outcome.take(rows)
        model = Model(estimator)
        outcome = outcome.with_causes(model.causes)
        events = outcome.event & (outcome.weight > 0)
        if len(np.unique(outcome.cause[events])) < len(model.causes):
            of = " of one of the model's causes" * bool(events.any())
            raise ValueError(f"y has no events{of}, so there is nothing to recalibrate on.")

        ends, medians = time_steps(outcome, model, X)
        uses_log_risk = model.is_linear_cox or hasattr(model.predictor, "predict_log_risk")

        def predict(model: Model, rows: Any) -> Array:
            if not uses_log_risk:
                return step_hazards(model, rows, ends)
            centre = mean_log_risk(model, X, outcome, medians)
            return np.asarray(log_risks(model, rows, medians) - centre)

        values = predict(model, X) if prefit else self._cross_predict(X, y, outcome, predict)
        if uses_log_risk:
            reference = mean_log_risk(model, X, outcome, medians)
        else:
            reference = np.average(values, axis=0, weights=outcome.weight) + 1e-12
            reference /= reference.sum(axis=1, keepdims=True)
            values = relative_log_hazards(values, reference)
        outcome = replace(outcome, stratum=model.strata(model.transform(X)))
        original = getattr(model.predictor, "_fitted", None)
        refit.fit(values, outcome, ends, self.method == "slope", original)

        self._refit, self._ends, self._usual = refit, ends, reference
        self._medians = medians if uses_log_risk else None
        self.estimator_, self.slope_ = estimator, refit.slope_
        self.unique_times_, self.causes_ = refit.unique_times_, refit.causes_
        return self

    @property
    def n_features_in_(self) -> int:
        """The number of columns that the model reads."""
        return int(self.estimator_.n_features_in_)

    @property
    def feature_names_in_(self) -> Array:
        """Their names, if they have any."""
        return np.asarray(self.estimator_.feature_names_in_)

    def _read(self, X: Any) -> pd.DataFrame:
        check_is_fitted(self)
        table = self._table(X)
        if self._refit.is_stratified:
            self._refit.warn_of_absent_strata(table["stratum"].to_numpy())
        return table

    def _table(self, X: Any) -> pd.DataFrame:
        """Return the model's log hazards for X, as the X of the refitted Cox model."""
        X, model = as_indexable(X), Model(self.estimator_)
        if self._medians is None:
            values = relative_log_hazards(step_hazards(model, X, self._ends), self._usual)
        else:
            values = log_risks(model, X, self._medians) - self._usual
        strata = self._strata_of(X) if self._refit.is_stratified else None
        index = X.index if isinstance(X, pd.DataFrame) else None
        return as_table(values, strata, index)

    def _strata_of(self, X: Any) -> Array | None:
        model = Model(self.estimator_)
        return model.strata(model.transform(X))

    def _follow_up_of(self, X: Any) -> Array:
        strata = self._strata_of(X) if self._refit.is_stratified else None
        return self._refit._fitted.ends[np.zeros(X.shape[0], int) if strata is None else strata]

    predict_survival_function = _delegated(Refit.predict_survival_function)
    predict_cumulative_hazard_function = _delegated(Refit.predict_cumulative_hazard_function)
    predict_cumulative_incidence = _delegated(Refit.predict_cumulative_incidence)
    predict_quantile = _delegated(Refit.predict_quantile)
    predict_rmst = _delegated(Refit.predict_rmst)

    @documented()
    def predict(self, X: Any) -> Array:
        """Predict one risk score for each row. Higher is riskier.

        Parameters
        ----------
        $X

        Returns
        -------
        ndarray of shape (n_samples,)
            Minus the restricted mean survival time.
        """
        table = self._read(X)
        return predictions.risk_scores(self._refit._fitted, self._refit._read(table)[0])

    _risk_across_strata = predict

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        check_is_fitted(self)
        name = "concordance_incidence" if len(self.causes_) > 1 else "concordance_td"
        return float(get_scorer(name)(self, X, y, sample_weight))

    score.__doc__ = Refit.score.__doc__

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.target_tags.positive_only = True
        if hasattr(self.estimator, "__sklearn_tags__"):
            tags.input_tags = get_tags(self.estimator).input_tags
        return tags

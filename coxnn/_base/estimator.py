"""What every estimator offers: its parameters, one fitted value, and the predictions from it."""

from functools import cached_property
from typing import Any, ClassVar, TypeVar

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from coxnn._base import storage
from coxnn._base.docstrings import method_docs
from coxnn._base.parameters import check_parameters, with_parameters
from coxnn._base.settings import number
from coxnn._fitting.sample import Data
from coxnn._inputs.arrays import Array, as_indexable, warn
from coxnn._inputs.missing_columns import allow_empty_columns
from coxnn._inputs.outcome import has_intervals
from coxnn._inputs.schema import Schema
from coxnn._inputs.table import Table, read_strata
from coxnn._inputs.times import read_query_times, read_row_times
from coxnn._inputs.training import read_training
from coxnn._prediction import predictions
from coxnn._prediction.cox import CoxHazard
from coxnn._prediction.importance import importances
from coxnn._prediction.model import Fitted
from coxnn.metrics import get_scorer

_Method = TypeVar("_Method")


class StoredWithoutError(ValueError, AttributeError):
    """It is an AttributeError too, so that `hasattr` and a notebook's display pass over it."""


def _for_cox_models(method: _Method) -> _Method:
    return available_if(lambda estimator: estimator._is_cox)(method)


@with_parameters
class SurvivalEstimator(BaseEstimator):
    """A subclass's `fit` goes from `_read_training` to a `Fitted`, and ends with `_adopt`."""

    max_times: int | None = 1000
    tail: str = "flat"

    _is_cox: ClassVar[bool] = True
    _takes_intervals: ClassVar[bool] = False
    # Set by `_adopt` or on first use, and so not stored.
    _derived: ClassVar[tuple[str, ...]] = (
        *("_fitted", "unique_times_", "causes_", "n_features_in_", "feature_names_in_"),
        "feature_importances_",
    )

    def _read_training(
        self, X: Any, y: Any, sample_weight: Any, known: Schema | None = None, **options: Any
    ) -> Data:
        check_parameters(self)
        options |= {"owner": type(self).__name__, "intervals": self._takes_intervals}
        if self._takes_intervals and has_intervals(y) and self.tail in ("exponential", "weibull"):
            raise ValueError(
                f"tail={self.tail!r} needs exact event times, but y is interval-censored. For "
                "curves that go on past follow-up, use DeepAFT."
            )
        read = read_training(X, y, sample_weight, known=known, **options)
        return Data.of(*read, self.max_times)

    def _adopt(self, fitted: Fitted) -> None:
        """Take on a fitted value. A fit changes nothing before this, so it can fail safely."""
        for name in self._derived:
            self.__dict__.pop(name, None)
        self._fitted, self.unique_times_, self.causes_ = fitted, fitted.times, fitted.causes
        self.n_features_in_ = fitted.schema.row_shape[0]
        if fitted.schema.feature_names is not None:
            self.feature_names_in_ = np.array(fitted.schema.feature_names, dtype=object)

    def _read(self, X: Any, conditional_after: Any = None) -> tuple[Table, Array | None]:
        check_is_fitted(self)
        table = self._fitted.schema.read(X, type(self).__name__)
        if conditional_after is None:
            return table, None
        start = self._row_times(conditional_after, table, "conditional_after")
        if self._fitted.tail is not None and np.isinf(start).any():
            raise ValueError("conditional_after must be finite: nobody survives for ever.")
        return table, start

    def _times(self, times: Any, name: str = "times") -> Array:
        return read_query_times(times, name, unit=self._fitted.schema.unit)

    def _row_times(self, times: Any, table: Table, name: str) -> Array:
        return read_row_times(times, table, name, unit=self._fitted.schema.unit)

    @property
    def _proportional(self) -> bool:
        hazard = self._fitted.hazard
        return isinstance(hazard, CoxHazard) and hazard.log_risk.proportional

    def _strata_of(self, X: Any) -> Array | None:
        return read_strata(as_indexable(X), self._fitted.schema.columns)

    def _follow_up_of(self, X: Any) -> Array:
        return self._fitted.row_ends(self._read(X)[0])

    def _curves(
        self, X: Any, return_array: Any, times: Any, conditional_after: Any, of_survival: bool
    ) -> Array:
        table, start = self._read(X, conditional_after)
        is_flag = np.ndim(return_array) == 0 and return_array in (True, False, None)
        if not is_flag and times is None:
            warn("The second argument is return_array, but is read as times. Write times=...")
            times = return_array
        if times is None and not return_array:
            return predictions.step_functions(self._fitted, table, start, of_survival)
        times = None if times is None else self._times(times)
        return predictions.curves(self._fitted, table, times, start, of_survival)

    @method_docs
    def predict_survival_function(
        self,
        X: Any,
        return_array: bool = False,
        *,
        times: Any = None,
        conditional_after: Any = None,
    ) -> Array:
        """Predict the probability of surviving beyond each time, free of any event.

        A curve is right-continuous, 1 before the first event, and never rises. Past the end of
        follow-up it is extrapolated as set by ``tail``.

        $curve_sections
        """
        return self._curves(X, return_array, times, conditional_after, of_survival=True)

    @method_docs
    def predict_cumulative_hazard_function(
        self,
        X: Any,
        return_array: bool = False,
        *,
        times: Any = None,
        conditional_after: Any = None,
    ) -> Array:
        """Predict the cumulative hazard: minus the log of :meth:`predict_survival_function`.

        $curve_sections
        """
        return self._curves(X, return_array, times, conditional_after, of_survival=False)

    @method_docs
    def predict_cumulative_incidence(
        self, X: Any, *, times: Any, conditional_after: Any = None
    ) -> Array:
        """Predict the probability of an event of each cause by each time.

        The incidences and the survival curve add up to 1.

        $parameters_X
        $times
        $conditional_after

        Returns
        -------
        ndarray of shape (n_samples, n_causes, n_times)
            In the order of ``causes_``.
        """
        table, start = self._read(X, conditional_after)
        return predictions.incidences(self._fitted, table, self._times(times), start)

    @method_docs
    def predict_quantile(self, X: Any, q: Any = 0.5, *, conditional_after: Any = None) -> Array:
        """Predict the first time by which an event has happened with probability ``q``.

        $parameters_X
        q : float or array-like of floats in (0, 1), default=0.5
            The default gives the median.
        $conditional_after

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, len(q))
            The times, which are ``inf`` where the curve never falls to ``1 - q``.
        """
        (table, start), levels = self._read(X, conditional_after), read_query_times(q, "q")
        if not len(levels) or not ((levels > 0) & (levels < 1)).all():
            raise ValueError(f"q must lie between 0 and 1, such as 0.5 for the median, got {q!r}.")
        result = predictions.quantiles(self._fitted, table, levels, start)
        return result if np.ndim(q) else result[:, 0]

    @method_docs
    def predict_rmst(
        self,
        X: Any,
        horizon: Any = None,
        *,
        conditional_after: Any = None,
        discount_rate: float = 0.0,
    ) -> Array:
        """Predict the restricted mean survival time: the area under the curve to a horizon.

        $parameters_X
        horizon : float or array-like of shape (n_samples,), optional
            By default the area runs to the last training time. With a ``tail``, ``np.inf`` gives
            the expected lifetime.
        $conditional_after
        discount_rate : float, default=0
            Per unit of time: a moment t ahead counts ``exp(-discount_rate * t)``. For 8% a year
            with time in months, pass ``np.log(1.08) / 12``. The result times the margin per unit
            of time is the lifetime value.

        Returns
        -------
        ndarray of shape (n_samples,)
            The expected time free of any event. ``conditional_after`` moves its start, and the
            ``horizon`` with it.
        """
        table, start = self._read(X, conditional_after)
        span = None if horizon is None else self._row_times(horizon, table, "horizon")
        if span is not None and self._fitted.tail is None and np.isinf(span).any():
            raise ValueError(
                "horizon must be finite, since the curves stay flat past the end of follow-up. "
                "For the expected lifetime, fit with tail='exponential' or 'weibull'."
            )
        if not (rule := number("[0, inf)")).accepts(discount_rate):
            raise ValueError(f"discount_rate must be {rule.expected}, got {discount_rate!r}.")
        return predictions.mean_times(self._fitted, table, span, start, float(discount_rate))

    @method_docs
    def predict(self, X: Any) -> Array:
        """Predict one risk score for each row. Higher is riskier.

        It is g(x) under proportional hazards with one cause, and otherwise minus the restricted
        mean survival time. For that, a stratum that was followed more briefly than others goes on
        as they do, at its own hazard ratio to them.

        $parameters_X

        Returns
        -------
        ndarray of shape (n_samples,)
            The risk scores.
        """
        check_is_fitted(self)
        if len(self.causes_) == 1 and self._proportional:
            return self.predict_log_risk(X)
        return self._risk_across_strata(X)

    def _risk_across_strata(self, X: Any) -> Array:
        """Return scores that, unlike g, allow for the strata's baselines."""
        return predictions.risk_scores(self._fitted, self._read(X)[0])

    @_for_cox_models
    @method_docs
    def predict_log_risk(self, X: Any, *, times: Any = None) -> Array:
        """Predict g, the log of the hazard relative to the baseline. For Cox models only.

        Only its differences between rows, at one time, have a meaning: they are log hazard
        ratios.

        $parameters_X
        times : array-like of shape (n_times,), optional
            Needed where g varies with time.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_times)
            With competing risks there is an axis of causes after the rows.
        """
        table, _ = self._read(X)
        if times is None and not self._proportional:
            raise ValueError(f"g varies with time in this {type(self).__name__}. Pass times=.")
        g = predictions.log_risks(self._fitted, table, self._times(0 if times is None else times))
        g = g[..., 0] if times is None else g
        return g if len(self.causes_) > 1 else g[:, 0]

    @_for_cox_models
    @method_docs
    def predict_survival_along_path(self, X: Any, *, entry: Any, times: Any) -> Array:
        """Predict one subject's survival while its covariates change. For Cox models only.

        Parameters
        ----------
        X : array-like or data frame of shape (n_periods, n_features)
            The subject's covariates in each period.
        entry : array-like of shape (n_periods,)
            When each period begins, in increasing order. A row holds on (its entry, the next
            entry], and the last for ever.
        times : array-like of shape (n_times,)
            On the same clock as ``entry``.

        Returns
        -------
        ndarray of shape (n_times,)
            Conditional on survival to the first entry, if that is after 0.
        """
        with allow_empty_columns():  # One subject may well lack a value in every period.
            (table, _), begins = self._read(X), self._times(entry, "entry")
        if len(begins) == len(table):
            begins = self._row_times(entry, table, "entry")
        if len(begins) != len(table) or (np.diff(begins) <= 0).any():
            raise ValueError(
                f"entry must give one time for each of the {len(table)} rows of X, in increasing "
                f"order, got {begins[:8].tolist()}."
            )
        return predictions.survival_along_path(self._fitted, table, begins, self._times(times))

    @cached_property
    def feature_importances_(self) -> Array:
        """How far each column of X moves the log cumulative hazard, as a standard deviation.

        For a linear effect it is about the coefficient times the column's standard deviation. It
        shows what the model uses, which on few rows may be noise. Strata count as the highest.
        """
        check_is_fitted(self)
        if self._fitted.quantiles is None:
            raise AttributeError(
                "feature_importances_ needs an X of rows and columns, and a model that was not "
                "stored in format 1. Fit it again."
            )
        return importances(self._fitted)

    @method_docs
    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the time-dependent concordance; with competing risks, its mean over causes.

        With interval censoring, it is over the pairs of rows whose order is known.

        $parameters_X
        $y
        $sample_weight

        Returns
        -------
        float
            From 0 to 1. A random ranking scores 0.5.
        """
        self._read(X)  # A scorer picks the model's columns out of X, where `predict` would refuse.
        name = "concordance_incidence" if len(self.causes_) > 1 else "concordance_td"
        return float(get_scorer(name)(self, X, y, sample_weight))

    def save(self, path: Any) -> None:
        """Write the fitted model to one file, atomically. :func:`coxnn.load` reads it.

        The file holds arrays and JSON: no code, no callbacks, and no training rows.

        Parameters
        ----------
        path : str, path or binary file object
            Where to write.
        """
        check_is_fitted(self)
        storage.save(self, path)

    __getstate__ = storage.get_state
    __setstate__ = storage.set_state
    __reduce__ = storage.reduce

    def __sklearn_is_fitted__(self) -> bool:
        return "_fitted" in vars(self)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.target_tags.positive_only = True
        tags.input_tags.sparse = tags.input_tags.allow_nan = True
        return tags

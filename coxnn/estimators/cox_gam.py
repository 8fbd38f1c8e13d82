"""CoxGAM: an additive Cox model tuned by empirical Bayes, with standard errors."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Self, cast

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from coxnn._base.docstrings import method_docs
from coxnn._base.estimator import StoredWithoutError, SurvivalEstimator
from coxnn._base.parameters import setting, with_parameters
from coxnn._base.settings import BOOLEAN, LIST, OR_AUTO, OR_NONE, SHARED, number, read_level
from coxnn._fitting.finish import finish
from coxnn._fitting.hazard import cox_hazard
from coxnn._fitting.memory import memory_advice
from coxnn._fitting.sample import Data
from coxnn._gam.fit_gam import fit_gam
from coxnn._gam.inference.bands import survival_interval
from coxnn._gam.inference.wald import wald_tests
from coxnn._gam.residuals import KINDS, Residuals
from coxnn._gam.specification import Specification, is_classical
from coxnn._gam.summary import RegressionResults
from coxnn._inputs.arrays import Array, as_indexable, warn
from coxnn._inputs.outcome import read_outcome
from coxnn._prediction.encoding import Encoder
from coxnn._system.memory import with_memory_advice
from coxnn._system.progress import begin_stage, showing
from coxnn._system.threads import one_thread

# Every event time is kept if the curves of all training rows then fit in 0.5 GB, and the
# baselines, which are stored, in 128 MB. Fixed limits make a fit the same on every machine.
_MAX_CURVE_CELLS, _MAX_BASELINE_CELLS = 2**26, 2**24
_USUAL_TIMES = 1000


@with_parameters
class CoxGAM(SurvivalEstimator):
    r"""An additive Cox model that needs no tuning, with standard errors and tests.

    .. math:: h(t | x) = h_0(t) \exp \sum_j [\beta_j x_j + s_j(x_j) + \gamma_j(t) x_j]

    Each column may have a linear, a smooth and a time-varying effect. Each has a Gaussian prior
    whose variance is chosen by empirical Bayes, so an effect that the data does not support shrinks
    to 0. :meth:`summary` reports effects without that shrinkage. See :doc:`/algorithms`.
    ``CoxGAM(penalty=0, smooth=False, time_varying=False)`` is classical Cox regression, and equals
    R's ``coxph`` [1]_.

    $parameters

    $attributes

    See Also
    --------
    LowRankCoxTime : This model averaged with networks, which find interactions.
    coxnn.plotting.ForestDisplay : A plot of the hazard ratios.
    coxnn.plotting.EffectDisplay : Plots of the effects, and of their residuals over time.

    References
    ----------
    .. [1] The manual of R's survival package, ``coxph`` and ``cox.zph``.

    Examples
    --------
    >>> from coxnn import CoxGAM
    >>> from sksurv.datasets import load_whas500
    >>> X, y = load_whas500()
    >>> cox = CoxGAM(penalty=0, smooth=False, time_varying=False).fit(X[["age", "chf"]], y)
    >>> cox.summary()[["hazard_ratio", "lower", "upper"]].round(2).to_numpy()
    array([[1.06, 1.05, 1.07],
           [2.37, 1.79, 3.13]])
    >>> low, high = CoxGAM().fit(X, y).predict_survival_interval(X[:3], times=[365, 730])
    >>> low.shape
    (3, 2)
    """

    max_times: Any = setting(
        "auto",
        SHARED["max_times"][0] | OR_AUTO,
        "The most times at which the curves step. None keeps all. 'auto' is 1,000, but classical "
        "regression keeps every event time unless rows times event times exceed 67 million.",
    )
    penalty: float | str = setting(
        "auto",
        number("[0, inf)") | OR_AUTO,
        "With 'auto', empirical Bayes chooses each term's. A number is a ridge on linear terms: "
        "half of it times the sum of their squared coefficients per standard deviation. Smooth "
        "and time-varying terms are still penalised by empirical Bayes, but never less than that.",
    )
    smooth: Any = setting(
        True,
        BOOLEAN | LIST,
        "Whether the effect of a number may be nonlinear, or the names, positions or mask of the "
        "columns whose effects may.",
    )
    time_varying: Any = setting(
        True, BOOLEAN | LIST, "Whether effects may change with time, or the columns whose may."
    )
    interactions: Any = setting(
        None,
        LIST | OR_NONE,
        "Pairs of columns, such as ``[('age', 'sex')]``, whose products become terms, named as "
        "``age:sex=m``. One may be the strata. As in R, each column's own term is then its effect "
        "where the other is 0, or at its first level.",
    )
    offset: Any = setting(
        None,
        SHARED["strata"][0],
        "The name or position of a numeric column of X that is added to the log hazard of every "
        "cause, with its coefficient fixed at 1.",
    )
    robust: bool | str = setting(
        "auto",
        SHARED["robust"][0],
        SHARED["robust"][1]
        + " Except in classical regression, it is robust for any unequal weights.",
    )
    ties: str = "efron"
    strata: Any = None
    categorical_features: Any = None
    verbose: int | str = setting(
        "auto",
        SHARED["verbose"][0],
        "'auto' shows the progress of long fits at a terminal or in a notebook, 0 is silent, and 1 "
        "prints a line for each step.",
    )

    @method_docs
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Estimate the effects, their errors and the baseline hazard.

        If this fails or is interrupted, the estimator is left as it was.

        $parameters_X
        $y
            Its subjects may be clusters, whose rows are correlated.
        $sample_weight
            ``robust`` says whether they are sampling weights, or count rows.

        $returns_self
        """
        options = {"categorical_features": self.categorical_features, "strata": self.strata}
        data = self._read_training(X, y, sample_weight, **options)
        if self.max_times == "auto":
            data = replace(data, max_times=_exact_times(data) if self._classical else _USUAL_TIMES)
        spec, advice = Specification.of(vars(self), data, X), memory_advice(data)
        with with_memory_advice("The fit", advice), showing(type(self).__name__, self.verbose):
            with one_thread():
                sample, log_risk, results = fit_gam(data, spec)
                begin_stage("baseline")
                hazard = cox_hazard(log_risk, sample)
            fitted = finish(data, sample.encoder, hazard, self.tail, results)
        results.warn_of_cautions()
        self._adopt(fitted)
        return self

    @property
    def _results(self) -> RegressionResults:
        check_is_fitted(self)
        return cast(RegressionResults, self._fitted.details)

    @property
    def _classical(self) -> bool:
        return is_classical(vars(self))

    @property
    def _encoder(self) -> Encoder:
        return cast(Encoder, self._fitted.encoder)

    def _current_results(self, wanted: str) -> RegressionResults:
        if self._results.cautions is None:
            raise StoredWithoutError(
                f"This model was stored by an earlier coxnn, which did not keep what {wanted} "
                "needs. Fit it again."
            )
        return self._results

    @property
    def coef_(self) -> Array:
        """Log hazard ratios in the units of X: (n_terms,), or (n_causes, n_terms).

        There is a term for each numeric column, and for each level of a category but its first.
        The interactions' terms follow, then one for each numeric column that had missing values.
        A smooth effect is given as its least-squares slope, and a time-varying one as its average
        over the events.
        These are the shrunk values that predict: to report an effect, use :meth:`summary`.
        """
        coef = self._results.coef.copy()
        return coef if len(coef) > 1 else coef[0]

    @property
    def coef_names_(self) -> Array:
        """The name of each term of ``coef_``."""
        return self._results.contrasts.names.copy()

    @property
    def feature_importances_(self) -> Array:
        """The standard deviation of each column's part of g. Strata and offset rank highest."""
        return self._results.importances.copy()

    @property
    def log_likelihood_(self) -> float:
        """The log partial likelihood of the fit that predicts, summed over the causes."""
        posteriors = self._current_results("log_likelihood_").posteriors
        return sum(p.log_likelihood or 0.0 for p in posteriors if p is not None)

    @property
    def aic_(self) -> float:
        """Akaike's criterion. Penalised terms count by their effective degrees of freedom.

        It compares models with the same rows, weights, strata and ties.
        """
        posteriors = self._current_results("aic_").posteriors
        return 2 * (sum(p.edf or 0.0 for p in posteriors if p is not None) - self.log_likelihood_)

    @property
    def covariance_(self) -> Array:
        """The covariance of the summary's ``coef``: (n_terms, n_terms), or one for each cause.

        It is NaN for a term that has no estimate there.
        """
        results = self._current_results("covariance_")
        n_causes, n_terms = results.coef.shape
        covariance = np.full((n_causes, n_terms, n_terms), np.nan)
        for k in range(n_causes):
            known, _, block = results.joint_estimates(self._encoder, k)
            covariance[k][np.ix_(known, known)] = block
        return covariance if n_causes > 1 else covariance[0]

    @method_docs
    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the estimates, confidence intervals and tests of the terms.

        The estimates, intervals and tests come from a fit of their own, in which no linear term is
        shrunk and the bias that many columns bring is corrected. They are the numbers to report.
        ``shrunk_coef`` and ``edf`` describe the fit for prediction. In classical regression the two
        fits are one, and equal R's.

        Parameters
        ----------
        $level

        Returns
        -------
        DataFrame
            Indexed by term, and with competing risks by cause and term. Each term of ``coef_``
            has ``coef``, ``se``, ``hazard_ratio``, its ``lower`` and ``upper`` bounds, and
            ``p_value``. They are NaN, with a warning, where the events are too few. ``shrunk_coef``
            is its value in ``coef_``. A smooth term, ``s(age)``, and a time-varying one,
            ``age:time``, have their effective degrees of freedom, ``edf``, and the ``p_value`` of a
            score test that they add nothing.
        """
        results, level = self._results, read_level(level)
        if results.estimates is None and not self._classical:
            warn(
                "This model was stored by an earlier coxnn, so its errors and p-values are "
                "those of the shrunk fit, and can be far too small. Fit it again to report them."
            )
        return cast(pd.DataFrame, results.summary(self._encoder, self.causes_, level))

    def wald_test(self) -> pd.DataFrame:
        """Test each column as a whole: that all its terms in :meth:`summary` have ``coef`` 0.

        A column's terms are its levels, its missing indicator and its interactions. Smooth and
        time-varying terms have their own tests in the summary.

        Returns
        -------
        DataFrame
            ``chi2``, ``df`` and ``p_value`` for each column, each interaction, and all together as
            ``GLOBAL``. Terms without an estimate are left out.
        """
        results = self._current_results("wald_test")
        results.warn_of_estimates()
        arguments = results, self._encoder, self._fitted.schema.columns
        return results.by_cause(self.causes_, lambda k, _: wald_tests(*arguments, k))

    def test_proportional_hazards(self) -> pd.DataFrame:
        """Test whether each column's effect is the same at all times, as R's ``cox.zph`` does.

        It is a score test for a trend along the Kaplan-Meier curve, in the model without its
        time-varying terms. Unlike R's, it is robust where the errors are.

        Returns
        -------
        DataFrame
            ``chi2``, ``df`` and ``p_value`` for each column, and for all together as ``GLOBAL``.
            Of a very wide table, only the columns that passed the screening are tested.
        """
        tests, offset = self._results.proportional_hazards_tests(self.causes_), self._encoder.offset
        # If X has only the offset, a column of zeros stands in under its name.
        return tests[tests.index.get_level_values("term") != offset.name] if offset else tests

    @method_docs
    def residuals(
        self, X: Any, y: Any, kind: str = "martingale", *, sample_weight: Any = None
    ) -> pd.Series | pd.DataFrame:
        """Compute the residuals of the fit, as R's ``residuals.coxph`` does.

        A model keeps no training rows, so give it again what :meth:`fit` was given.

        $parameters_X
        $y
        kind : str, default="martingale"
            - "martingale": each row's observed less expected events, to check a column's form.
            - "deviance": the same made more symmetric, to find outliers.
            - "schoenfeld": each event's terms less their mean among those at risk.
            - "scaled_schoenfeld": each event's estimate of the coefficients at its time, to check
              proportional hazards.
            - "dfbeta": about how much each row moves each unshrunk coefficient.
        $sample_weight

        Returns
        -------
        Series or DataFrame
            The first two kinds are a Series, and the others have a column for each term. Schoenfeld
            residuals are indexed by time, in order within each stratum. The others have the index
            of X, and are NaN in rows without weight. With competing risks, the index begins with
            the cause.
        """
        if kind not in KINDS:
            raise ValueError(f"kind must be one of {KINDS}, got {kind!r}.")
        of_cause = self._residuals(X, y, sample_weight)
        return self._results.by_cause(self.causes_, lambda k, _: of_cause(k).of_kind(kind))

    def _residuals(self, X: Any, y: Any, sample_weight: Any) -> Callable[[int], Residuals]:
        results, table = self._current_results("residuals"), self._read(X)[0]
        outcome = read_outcome(y, sample_weight, as_indexable(X), who="CoxGAM")
        outcome = outcome.with_causes(tuple(self.causes_.tolist()))
        data = Data.of(self._fitted.schema, table, outcome, None)
        return partial(Residuals, self._fitted, results, data)

    @method_docs
    def predict_survival_interval(
        self, X: Any, *, times: Any, level: float = 0.95
    ) -> tuple[Array, Array]:
        """Predict a pointwise interval for the survival probability at each time.

        It allows for the errors of the effects and of the baseline, and takes the model's form
        as true.

        $parameters_X
        $times
        $level

        Returns
        -------
        low : ndarray of shape (n_samples, n_times)
            The lower bounds.
        high : ndarray of shape (n_samples, n_times)
            The upper bounds. Both are NaN, with a warning, where they depend on the covariates of a
            few subjects alone at risk, as in a matched pair: the model keeps no training rows.
        """
        table, _ = self._read(X)
        at, level = self._times(times), read_level(level)
        self._results.warn_of_cautions()
        return survival_interval(self._fitted, self._results, table, at, level)


def _exact_times(data: Data) -> int:
    """Return a `max_times` that keeps every event time and the last time, if that is affordable."""
    outcome = data.outcome
    n_times = len(np.unique(outcome.time[outcome.event])) + 1
    baselines = data.n_strata * len(outcome.causes) * n_times
    if len(outcome) * n_times > _MAX_CURVE_CELLS or baselines > _MAX_BASELINE_CELLS:
        return _USUAL_TIMES
    return max(n_times, _USUAL_TIMES)

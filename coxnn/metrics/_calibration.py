"""Calibration: whether predicted probabilities agree with observed frequencies."""

from typing import Any

import numpy as np
from scipy.special import chdtrc
from sklearn.utils import Bunch

from coxnn._inputs.arrays import Array, warn
from coxnn._inputs.ties import snap
from coxnn.metrics._aliases import incidence_alias
from coxnn.metrics._checks import check_count, few_clusters
from coxnn.metrics._docstrings import metric_docstring
from coxnn.metrics._horizon import AtHorizon, calibration_index, observed_to_expected, slope
from coxnn.metrics._reading import read_curves, warn_of_short_grid

# With fewer, even grossly wrong curves can get a large p-value.
_MIN_CLUSTERS = 10


def _satterthwaite(counts: Array) -> tuple[float, float]:
    """Match a scaled chi-square to Pearson's statistic, given counts of shape (bins, clusters)."""
    excess = counts - counts.mean(axis=0)
    covariance = excess @ excess.T * len(counts) / counts.sum()
    mean, half_variance = np.trace(covariance), (covariance**2).sum()
    return (mean**2 / half_variance, half_variance / mean) if half_variance else (1.0, 1.0)


@metric_docstring
def d_calibration(y: Any, survival: Any, times: Any, *, n_bins: int = 10) -> Bunch:
    """Test whether the curves are calibrated as distributions (D-calibration).

    If they are, each row's predicted survival at its event time is uniform on [0, 1]. An event
    is spread evenly over the step in which it falls, and a censored row over all that lies
    below its curve at that time. Censoring makes the test conservative. Use a fine grid of times,
    such as the model's ``unique_times_``. If ``y`` has clusters, the p-value allows for them.

    Parameters
    ----------
    $curves
    n_bins : int, default=10
        Equal parts of [0, 1].

    Returns
    -------
    Bunch
        ``histogram``, the share of rows in each bin; Pearson's ``statistic``; and its
        ``pvalue``, which is small when the curves are miscalibrated.

    $see_calibration

    References
    ----------
    The manual of the R package mlr3proba, ``mlr_measures_surv.dcalib``.

    $examples
    >>> metrics.d_calibration(y, survival, times, n_bins=2).histogram.round(2)
    array([0.36, 0.64])
    """
    outcome, survival, grid, *_ = read_curves("d_calibration", y, survival, times)
    outcome.refuse_entry("d_calibration", "integrated_calibration_index can.")
    check_count("n_bins", n_bins, 2)
    warn_of_short_grid(outcome, grid)
    grid = snap(grid, np.unique(outcome.time))
    rows, event = np.arange(len(outcome)), outcome.event
    after = np.where(
        event, np.searchsorted(grid, outcome.time), np.searchsorted(grid, outcome.time, "right")
    )
    top = np.where(after > 0, survival[rows, after - 1], 1.0)
    known = event & (after < len(grid))
    bottom = np.where(known, survival[rows, np.minimum(after, len(grid) - 1)], 0.0)
    bottom = np.minimum(bottom, 1 - 1e-12)
    width = np.maximum(top - bottom, 1e-12)
    group = outcome.subject if outcome.clustered else np.zeros(len(outcome), int)
    assert group is not None
    edges = np.arange(1, n_bins) / n_bins
    below = [np.bincount(group, np.clip((edge - bottom) / width, 0, 1)) for edge in edges]
    counts = np.diff([0 * below[0], *below, np.bincount(group)], axis=0)
    histogram = counts.sum(axis=1) / len(outcome)
    statistic = float(len(outcome) * n_bins * ((histogram - 1 / n_bins) ** 2).sum())
    if reason := few_clusters(outcome, _MIN_CLUSTERS):
        warn(reason)
    df, scale = _satterthwaite(counts) if outcome.clustered else (n_bins - 1, 1.0)
    pvalue = float(chdtrc(df, statistic / scale))
    return Bunch(histogram=histogram, statistic=statistic, pvalue=pvalue)


@metric_docstring
def integrated_calibration_index(
    y: Any, survival: Any, times: Any, *, cause: Any = None, horizon: Any, sample_weight: Any = None
) -> float:
    """Compute the mean absolute difference of predicted and observed risk. Lower is better.

    The observed risk by the horizon comes from a logistic regression on a restricted cubic spline
    of the predicted log-odds, with the censoring weights of :func:`brier_score`. Unlike a Cox model
    in that place, it stays right when many events are tied.

    $horizon_parameters_and_returns

    $see_calibration

    References
    ----------
    Austin, P. C., Harrell, F. E. and van Klaveren, D. (2020). Graphical calibration curves and the
    integrated calibration index (ICI) for survival models. Statistics in Medicine 39, 2714-2742.

    $examples
    >>> round(metrics.integrated_calibration_index(y, survival, times, horizon=2), 1)
    0.1
    """
    curves = read_curves("integrated_calibration_index", y, survival, times, cause, sample_weight)
    return AtHorizon.read(curves, horizon).value(calibration_index)


@metric_docstring
def calibration_slope(
    y: Any, survival: Any, times: Any, *, cause: Any = None, horizon: Any, sample_weight: Any = None
) -> float:
    """Compute the slope of observed on predicted risk by a horizon. It should be 1.

    Below 1 the predictions are too extreme, as after overfitting, and above 1 too moderate. It is
    the coefficient of a binomial regression with censoring weights, with both risks on the scale
    log(-log(1 - risk)). So a Cox model whose coefficients are twice too large has a slope of 1/2.

    $horizon_parameters_and_returns

    $see_calibration

    $examples
    >>> round(metrics.calibration_slope(y, survival, times, horizon=2), 1)
    1.6
    """
    curves = read_curves("calibration_slope", y, survival, times, cause, sample_weight)
    return AtHorizon.read(curves, horizon).value(slope)


@metric_docstring
def observed_expected_ratio(
    y: Any, survival: Any, times: Any, *, cause: Any = None, horizon: Any, sample_weight: Any = None
) -> float:
    """Divide the observed risk by a horizon by the mean predicted risk. It should be 1.

    Above 1 the model predicts too few events. The observed risk is Kaplan-Meier's, or with a
    ``cause`` Aalen-Johansen's.

    $horizon_parameters_and_returns

    $see_calibration

    $examples
    >>> round(metrics.observed_expected_ratio(y, survival, times, horizon=2), 2)
    1.25
    """
    curves = read_curves("observed_expected_ratio", y, survival, times, cause, sample_weight)
    return AtHorizon.read(curves, horizon).value(observed_to_expected)


integrated_calibration_index_incidence = incidence_alias(integrated_calibration_index)
calibration_slope_incidence = incidence_alias(calibration_slope)
observed_expected_ratio_incidence = incidence_alias(observed_expected_ratio)

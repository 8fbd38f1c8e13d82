"""Score tests in the fit for prediction: that a penalised term is 0, and proportional hazards."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.special import chdtrc

from coxnn._cox.design import join_indices
from coxnn._cox.moments import Moments
from coxnn._cox.newton import inverse
from coxnn._cox.weights import sum_by_subject
from coxnn._gam.penalised_fit import Mode
from coxnn._inputs.arrays import Array
from coxnn._nonparametric.kaplan_meier import aalen_johansen

# The prior variance against which a term's test has most power. It must not depend on the data.
_ALTERNATIVE_VARIANCE = 0.01


def penalised_term_p_value(
    mean: Array, posterior: Array, covariance: Array, precision: Array
) -> float:
    """Test a term by the score of its cavity distribution, with Satterthwaite's approximation.

    `covariance` is the `posterior` covariance itself, or the sandwich that replaces it.
    """
    inverted = inverse(posterior)
    score, information = inverted @ mean, inverted - np.diag(precision)
    weights = inverse(np.eye(len(mean)) + _ALTERNATIVE_VARIANCE * information)
    # The statistic is a sum of chi-squares, weighted by this matrix's eigenvalues.
    matrix = weights @ (inverted @ covariance @ inverted - np.diag(precision))
    first, second = np.trace(matrix), np.sum(matrix * matrix.T)
    if first < 1e-6:
        return np.nan
    return float(chdtrc(first**2 / second, score @ weights @ score * first / second))


def proportional_hazards(
    mode: Mode, groups: list[Array], reported: sparse.csc_array, rows_per_weight: float | None
) -> Array:
    """Return chi-square and degrees of freedom for each group of coefficients, then for all.

    It is the score test of their products with u(t) = 1 - Kaplan-Meier, as in R's ``cox.zph``.
    The design times `reported` gives the columns as they are tested. The test is robust if
    `rows_per_weight` is None.
    """
    point, likelihood, moments = mode.point, mode.point.likelihood, Moments(mode.point)
    unweighted = replace(likelihood.outcome, stratum=None, weight=np.ones(len(likelihood.outcome)))
    times, survival, _ = aalen_johansen(unweighted)
    u = 1 - np.append(1, survival)[np.searchsorted(times, likelihood.sets.set_time)]

    information, cross = moments.information(), moments.information(u)
    # Under a penalty the score is not 0. Centring u keeps that from counting as a trend.
    mean = likelihood.event_weight @ u[likelihood.event_set] / likelihood.event_weight.sum()
    score = point.score(u) - mean * point.score()
    centred = cross - mean * information
    slopes = inverse(information + np.diag(mode.precision)) @ centred
    if rows_per_weight is None:
        # Each subject's part of the score, less what the estimation of the coefficients takes up.
        scores = sum_by_subject(likelihood.outcome, moments.score_residuals()) @ -slopes
        scores += sum_by_subject(likelihood.outcome, moments.score_residuals(u - mean))
        variance = scores.T @ scores + slopes.T * mode.precision @ slopes
    else:
        variance = moments.information(u**2) - 2 * mean * cross + mean**2 * information
        variance -= centred @ slopes

    def test(score: Array, variance: Array, group: Array) -> tuple[float, int]:
        values, axes = np.linalg.eigh(variance[np.ix_(group, group)])
        kept = values > 1e-10 * likelihood.n_events
        chi2 = ((score[group] @ axes[:, kept]) ** 2 / values[kept]).sum()
        return chi2 * (rows_per_weight or 1), kept.sum()

    as_reported = score @ reported, reported.T @ variance @ reported
    tests = [test(*as_reported, group) for group in groups]
    return np.array([*tests, test(score, variance, join_indices(groups))], dtype=np.float64)

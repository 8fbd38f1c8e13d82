"""The quadratic expansion of the log-likelihood: one-step estimates, and efficient score tests."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.special import chdtrc

from coxnn._cox.newton import inverse
from coxnn._inputs.arrays import Array

# A score is aliased if the others leave it less than 100 times this share of its information.
_MIN_SHARE = 1e-6


@dataclass(frozen=True)
class Quadratic:
    """The `free` coefficients are estimated under a ridge of `precision`. The rest are 0."""

    score: Array  # The expansion's gradient where all coefficients are 0.
    information: Array
    score_variance: Array  # The information itself, or the middle of a sandwich.
    precision: Array
    free: Array

    @cached_property
    def covariance(self) -> Array:
        """The inverse of the penalised information, and 0 where a coefficient is not free."""
        block, result = np.ix_(self.free, self.free), np.zeros_like(self.information)
        result[block] = inverse(self.information[block] + np.diag(self.precision[self.free]))
        return result

    @property
    def coef(self) -> Array:
        return self.covariance @ self.score

    def _variance(self, rows: Array) -> Array:
        """Return the covariance of ``rows @ score``. The ridge's term allows for its bias."""
        ridge = rows * (self.precision * self.free)
        return (rows @ self.score_variance + ridge) @ rows.T

    def coef_covariance(self, positions: Array) -> Array:
        return self._variance(self.covariance[positions])

    def z_scores(self, term: Array) -> Array:
        """Return the efficient scores of one term at 0, each standardised given those before.

        They are NaN where nothing is left to test. The term's own penalty is left out.
        """
        if self.free[term].all():
            rows = inverse(self.covariance[np.ix_(term, term)]) @ self.covariance[term]
            variance = self._variance(rows) - np.diag(self.precision[term])
        else:
            rows = -self.information[term] @ self.covariance
            rows[:, term] = np.eye(len(term))
            variance = self._variance(rows)
        ridge = _MIN_SHARE * (self.information[term, term] + 1)
        # This ridge lets the factorisation pass an aliased score, whose pivot is then its size.
        factor, failed = linalg.lapack.dpotrf(variance + np.diag(ridge), lower=True)
        if failed:
            return np.full(len(term), np.nan)
        z = np.linalg.solve(factor, rows @ self.score)
        return np.where(factor.diagonal() ** 2 > 100 * ridge, z, np.nan)


def p_value(z: Array, order: Array) -> float:
    """Test a term by the sum of (z / order) squared, which favours its smoothest shapes.

    That sum is matched to a chi-square in two moments, and in three where the tail needs it.
    """
    tested = ~np.isnan(z)
    if not tested.any():
        return np.nan
    weight = order[tested] ** -2.0
    first, second, third = (np.sum(weight**power) for power in (1, 2, 3))
    total = weight @ z[tested] ** 2
    scale = third / second if total > first else second / first
    df = second / scale**2
    return float(chdtrc(df, max((total - first) / scale + df, 0)))

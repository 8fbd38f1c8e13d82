"""The log likelihood as a quadratic around one point: one-step estimates, and score tests."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.special import chdtrc

from coxnn.additive.newton import inverse
from coxnn.inputs.arrays import Array

_LEAST_SHARE = 1e-6


@dataclass(frozen=True)
class Quadratic:
    """The coefficients in `model` are free, under a ridge of `precision`. The rest are 0."""

    pull: Array  # The gradient where all coefficients are 0.
    information: Array
    score_variance: Array  # The information itself, or the middle of a sandwich.
    precision: Array
    model: Array

    @cached_property
    def curvature(self) -> Array:
        """The inverse of the penalised information, and 0 outside the model."""
        free, result = np.ix_(self.model, self.model), np.zeros_like(self.information)
        result[free] = inverse(self.information[free] + np.diag(self.precision[self.model]))
        return result

    @property
    def coef(self) -> Array:
        return np.asarray(self.curvature @ self.pull)

    def _variance(self, rows: Array) -> Array:
        """Return the covariance of ``rows @ pull``. The ridge's share allows for its bias."""
        ridge = rows * (self.precision * self.model)
        return np.asarray((rows @ self.score_variance + ridge) @ rows.T)

    def variances(self, places: Array) -> Array:
        return self._variance(self.curvature[places]).diagonal().copy()

    def z_scores(self, places: Array) -> Array:
        """Return the efficient scores of one term at 0, each standardised given those before.

        They are NaN where nothing is left to test. The term's own ridge has no say.
        """
        if self.model[places].all():
            rows = inverse(self.curvature[np.ix_(places, places)]) @ self.curvature[places]
            variance = self._variance(rows) - np.diag(self.precision[places])
        else:
            rows = -self.information[places] @ self.curvature
            rows[:, places] = np.eye(len(places))
            variance = self._variance(rows)
        least = _LEAST_SHARE * (self.information[places, places] + 1)
        # This ridge lets the factorisation pass an aliased score, whose pivot is then its size.
        factor, failed = linalg.lapack.dpotrf(variance + np.diag(least), lower=True)
        if failed:
            return np.full(len(places), np.nan)
        z = np.linalg.solve(factor, rows @ self.pull)
        return np.where(factor.diagonal() ** 2 > 100 * least, z, np.nan)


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

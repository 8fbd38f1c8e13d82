"""Whether a linear model's training has reached the maximum of the partial likelihood."""

import numpy as np
from scipy import linalg
from sklearn.exceptions import ConvergenceWarning

from coxnn.additive.likelihood import Design, Likelihood, Point
from coxnn.inputs.arrays import Array, warn

_TOLERANCE = 0.075  # In log hazard for each standard deviation of a column.
# New rows have a maximum of their own, so a warm start may end this many standard errors from it.
_WARM_START_ERRORS = 5


def warn_if_short_of_maximum(likelihood: Likelihood, x: Array, coef: Array, warm: bool) -> bool:
    """Judge by the length of a Newton step, and return whether it warned."""
    point = Point(likelihood, Design(x), coef)
    if not np.isfinite(point.value):
        return False  # Training has said that it diverged.
    covariance, spread = linalg.pinvh(point.information(), rtol=1e-10), x.std(axis=0)
    step = np.abs(covariance @ point.gradient())
    noise = warm * _WARM_START_ERRORS * np.sqrt(np.abs(covariance.diagonal()))
    gap = np.max(step * spread * (step > noise))
    if gap > _TOLERANCE:
        warn(
            f"CoxSGD has not converged: a log hazard ratio is off by about {gap:.2g} for each "
            "standard deviation. Raise max_epochs or learning_rate; the defaults converge.",
            ConvergenceWarning,
        )
    return bool(gap > _TOLERANCE)

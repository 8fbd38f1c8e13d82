"""Natural cubic splines: the Demmler-Reinsch basis without its straight line, and a smoother."""

import numpy as np
from scipy.interpolate import CubicSpline

from coxnn._inputs.arrays import Array

# The inner knots run from this quantile to its mirror image. The outer ones are the extremes.
_FIRST_KNOT = 0.1
# With a constant and a line, these make the four degrees of freedom of R's plot.cox.zph.
_TREND_CURVES = 2


def spline_basis(values: Array, weight: Array, size: int) -> Array:
    """Return up to `size` curves, the smoothest first: (rows, curves).

    Under `weight`, they have variance 1 and are uncorrelated with each other and with `values`.
    """
    low, high = values.min(), values.max()
    values = (values - low) / ((high - low) or 1.0)
    # Knots that nearly coincide would make the spline singular.
    inner = values[(values > 1e-6) & (values < 1 - 1e-6)]
    if not len(inner) or not size:
        return np.zeros((len(values), 0))
    shares = np.linspace(_FIRST_KNOT, 1 - _FIRST_KNOT, size) if size > 1 else [0.5]
    knots = np.unique([0, *np.quantile(inner, shares, method="inverted_cdf").round(6), 1])
    # Without its values at the two ends, the spline holds no straight line.
    spline = CubicSpline(knots, np.eye(len(knots))[:, 1:-1], bc_type="natural")
    curves, weight = spline(values), weight / weight.sum()
    curves -= weight @ curves
    values = values - weight @ values
    curves -= values[:, None] * ((weight * values) @ curves / (weight @ values**2))

    # The integral of the squared second derivative, which is linear between the knots.
    second, gaps = spline(knots, 2), np.diff(knots)[:, None]
    middle, rise = (second[1:] + second[:-1]) / 2, np.diff(second, axis=0)
    roughness = middle.T @ (gaps * middle) + rise.T @ (gaps * rise) / 12
    variances, axes = np.linalg.eigh(curves.T @ (weight[:, None] * curves))
    kept = variances > 1e-10 * variances[-1]
    axes = axes[:, kept] / np.sqrt(variances[kept])
    return curves @ (axes @ np.linalg.eigh(axes.T @ roughness @ axes)[1])


def trend(values: Array, times: Array, weight: Array) -> Array:
    """Fit each column of `values` by weighted least squares, on a spline in the rank of time."""
    position = np.unique_inverse(times)[1]
    shares = np.bincount(position, weight) / weight.sum()
    rank = (np.cumsum(shares) - shares / 2)[position]
    curves = spline_basis(rank, weight, _TREND_CURVES)
    basis, root = np.column_stack([np.ones(len(rank)), rank, curves]), np.sqrt(weight)[:, None]
    return np.asarray(basis @ (np.linalg.pinv(basis * root) @ (values * root)))

"""Newton-Raphson with step halving, on the partial likelihood with any fixed ridge penalty."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from coxnn._cox.design import Design, column_ranges
from coxnn._cox.likelihood import Likelihood, Point
from coxnn._cox.moments import Moments
from coxnn._inputs.arrays import Array
from coxnn._system.progress import advance

# A far outlier takes several steps for each power of ten by which it lies out.
_MAX_STEPS, _MAX_HALVINGS = 100, 12
_CONVERGED = 1e-11
# A column is aliased if the earlier ones leave less than this share of its information.
_ALIASED = 1e-10
# At a finite maximum the next step vanishes. Towards an infinite one it keeps its length.
_DIVERGING_STEP = 1e-3
_MAX_MOVE = 4.0


@dataclass(frozen=True)
class Maximum:
    """Where Newton's method ended. The masks have one value for each coefficient."""

    point: Point
    aliased: Array  # These coefficients stay at 0.
    collinear: Array  # The aliased columns, and those that they are combinations of.
    infinite: Array


def take_step(point: Point, step: Array, precision: Array, bias: Array | None = None) -> Point:
    """Halve the step until the penalised likelihood does not fall, or else return `point`.

    A `bias` is subtracted from the score, so the objective loses ``bias @ coef``.
    """

    def objective(at: Point) -> float:
        adjustment = 0 if bias is None else bias @ at.coef
        return float(at.value - precision @ at.coef**2 / 2 - adjustment)

    required = objective(point) - 1e-13 * abs(point.value)
    for halvings in range(_MAX_HALVINGS):
        trial = Point(point.likelihood, point.design, point.coef + step / 2**halvings)
        if objective(trial) >= required:
            return trial
    return point


def rough_newton_step(point: Point, precision: Array) -> tuple[Point, float]:
    """Take one step with the information in float32. Also return the squared Newton decrement."""
    score = point.score() - precision * point.coef
    step = inverse(Moments(point).information(dtype=np.float32) + np.diag(precision)) @ score
    return take_step(point, step, precision), float(step @ score)


def inverse(matrix: Array) -> Array:
    """Invert a positive definite matrix, even if rounding has made it singular."""
    if not len(matrix):
        return matrix
    factor, failed = linalg.lapack.dpotrf(matrix, lower=True)
    if failed:
        values, vectors = np.linalg.eigh(matrix)
        return vectors / np.maximum(values, 1e-15 * max(values[-1], 1)) @ vectors.T
    lower = linalg.lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    full = lower + lower.T
    np.fill_diagonal(full, lower.diagonal())
    return full


def _find_aliased(
    information: Array, tolerance: float, order: Array | None = None
) -> tuple[Array, Array]:
    """Mark the columns that those earlier in `order` determine, and all that are collinear."""
    if order is not None:
        aliased, collinear = _find_aliased(information[np.ix_(order, order)], tolerance)
        return aliased[np.argsort(order)], collinear[np.argsort(order)]
    diagonal = information.diagonal()
    aliased = diagonal <= tolerance
    scale = np.where(aliased, 0, 1 / np.sqrt(np.maximum(diagonal, tolerance)))
    # The ridge lets the factorisation pass an aliased column, whose pivot is then about its size.
    matrix = information * scale * scale[:, None] + np.diag(aliased + _ALIASED / 1000)
    factor, failed = linalg.lapack.dpotrf(matrix, lower=True)
    while failed:
        aliased[failed - 1] = True
        matrix[failed - 1, failed - 1] += 1e12
        factor, failed = linalg.lapack.dpotrf(matrix, lower=True)
    aliased |= factor.diagonal() ** 2 < _ALIASED
    collinear = aliased.copy()
    if aliased.any() and not aliased.all():
        slopes = inverse(matrix[np.ix_(~aliased, ~aliased)]) @ matrix[np.ix_(~aliased, aliased)]
        collinear[~aliased] = (np.abs(slopes) > 1e-4).any(axis=1)
    return aliased, collinear


def find_aliased(likelihood: Likelihood, x: Array, tolerance: float) -> tuple[Array, Array]:
    """Mark the aliased and the collinear columns of x, by the information at 0."""
    null = Point(likelihood, Design(x), np.zeros(x.shape[1]))
    return _find_aliased(Moments(null).information(), tolerance)


def _shortened(step: Array, coef: Array, ranges: Array) -> Array:
    """Limit each column's change of g to a few units, or to the range that its effect has.

    A rare column's full step can land where the likelihood is too flat for a step to lead back.
    """
    allowed = np.maximum(np.abs(coef) * ranges, _MAX_MOVE)
    return step / (np.abs(step) * ranges / allowed).max(initial=1)


def maximise(
    likelihood: Likelihood,
    design: Design,
    precision: Array | None = None,
    start: Array | None = None,
    order: Array | None = None,
) -> Maximum:
    """Find the mode. The columns should be standardised, and the weights average about 1.

    The steps begin at `start` if that is likelier than 0. Of collinear columns, the last in
    `order` is aliased, as in R.
    """
    precision = np.zeros(design.size) if precision is None else precision
    point = Point(likelihood, design, np.zeros(design.size))
    information = Moments(point).information() + np.diag(precision)
    aliased, collinear = _find_aliased(information, 1e-12 * likelihood.event_weight.sum(), order)
    free = np.ix_(~aliased, ~aliased)
    covariance, step = np.zeros_like(information), np.zeros(design.size)
    ranges = column_ranges(design.x)
    if start is not None:
        # The aliased columns' part of g moves to the columns that determine them.
        first_step = np.zeros(design.size)
        first_step[~aliased] = inverse(information[free]) @ information[~aliased] @ start
        point = take_step(point, first_step, precision)
        information = Moments(point).information() + np.diag(precision)
    for _ in range(_MAX_STEPS):
        advance()
        score = point.score() - precision * point.coef
        covariance[free] = inverse(information[free])
        step = covariance @ score
        if step @ score < _CONVERGED**2:
            break
        before, point = point, take_step(point, _shortened(step, point.coef, ranges), precision)
        if point is before or step @ score < _CONVERGED:
            break
        information = Moments(point).information() + np.diag(precision)
    infinite = np.abs(step) > _DIVERGING_STEP * max(1, 30 * np.abs(step).max(initial=0))
    return Maximum(point, aliased, collinear, infinite & (precision == 0))

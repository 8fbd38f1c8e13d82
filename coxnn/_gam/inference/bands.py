"""Pointwise intervals for survival curves, by the delta method on the log cumulative hazard."""

import numpy as np
from scipy.special import ndtri

from coxnn._gam.inference.baseline_steps import standard_errors
from coxnn._gam.inference.posterior import Posterior
from coxnn._gam.inference.robust_bands import RobustBands
from coxnn._gam.summary import RegressionResults
from coxnn._inputs.arrays import Array, warn
from coxnn._inputs.table import Table
from coxnn._nonparametric.curves import is_past
from coxnn._nonparametric.grid import step_columns
from coxnn._prediction.cox import CoxHazard, Factored
from coxnn._prediction.model import Fitted
from coxnn._prediction.predictions import curves

# An interval is withheld if the substituted means of small risk sets could move it by more.
_TOLERANCE = 0.03
# The robust correction is an estimate, and by chance it could leave no variance at all.
_MIN_ROBUST_SHARE = 0.25


def cosines_at(model: Fitted, times: Array) -> Array:
    """Return the model's time basis without its constant: (times, cosines)."""
    if isinstance(model.hazard, CoxHazard) and isinstance(model.hazard.log_risk, Factored):
        return model.hazard.log_risk.basis(times)[:, 1:]
    return np.zeros((len(times), 0))


def survival_interval(
    model: Fitted, results: RegressionResults, table: Table, times: Array, level: float
) -> tuple[Array, Array]:
    hazard = curves(model, table, times, None, of_survival=False)
    if model.tail is not None and is_past(times.max(initial=0), model.row_ends(table)).any():
        warn(
            "times reaches past the end of follow-up. The interval there takes the tail's shape "
            "for granted, so it is too narrow."
        )
    columns, which = np.unique(step_columns(model.times, times), return_inverse=True)
    # The relative standard error of the cumulative hazard: as estimated, at least, and at most.
    errors, first_step = np.zeros((3, len(table), len(columns))), np.zeros(len(table))
    strata, cosines = model.row_strata(table), cosines_at(model, model.times)
    posteriors = {k: p for k, p in enumerate(results.posteriors) if p is not None}
    robust = results.robust_bands
    periods = _period_marks(robust, list(posteriors.values()))
    for block, x in model.encoded(table, len(model.times)):
        increments = model.hazard.increments(x, strata[block], model.times).astype(np.float64)
        for stratum in np.unique(strata[block]).tolist():
            rows = np.flatnonzero(strata[block] == stratum)
            hazards = [
                _CumulativeHazard(posterior, x[rows], increments[rows, k], stratum, cosines, marks)
                for (k, posterior), marks in zip(posteriors.items(), periods, strict=True)
            ]
            first_step[block.start + rows] = np.max([h.first_step for h in hazards], axis=0)
            for j, column in enumerate(columns.tolist()):
                errors[:, block.start + rows, j] = _relative_errors(
                    hazards, robust, stratum, column
                )

    # Before any event the estimate is 0, and its upper bound is Poisson's for a count of 0.
    poisson = np.where(first_step > 0, -np.log((1 - level) / 2) * first_step, np.inf)[:, None]

    def bounds(error: Array) -> Array:
        factor = np.exp(np.minimum(ndtri((1 + level) / 2) * error[:, which], 100))
        upper = np.where(hazard > 0, hazard * factor, np.where(times > 0, poisson, 0))
        return np.exp([-upper, -hazard / factor])

    interval, withheld = bounds(errors[0]), np.zeros(hazard.shape, dtype=bool)
    for error in errors[1:]:
        withheld |= (np.abs(bounds(error) - interval) > _TOLERANCE).any(axis=0)
    if withheld.any():
        interval[:, withheld] = np.nan
        warn(
            f"For {withheld.any(axis=1).sum()} of {len(table)} rows the interval is NaN at some "
            "times. It depends on the covariates of a few subjects who were alone at risk, as in a "
            "small stratum, and a model keeps no training rows. Merge small strata, or leave out "
            "the follow-up before enough subjects had entered."
        )
    return interval[0], interval[1]


class _CumulativeHazard:
    """One cause's cumulative hazard for rows of one stratum, summed a few steps at a time."""

    def __init__(
        self,
        posterior: Posterior,
        x: Array,
        increments: Array,
        stratum: int,
        cosines: Array,
        periods: Array,
    ) -> None:
        """`periods` marks the robust variance's period of each of the posterior's steps."""
        steps, n_times = posterior.steps, increments.shape[1]
        own = slice(*np.searchsorted(steps.keys, [stratum * n_times, (stratum + 1) * n_times]))
        self.posterior, self.at, self.periods = posterior, steps.keys[own] % n_times, periods[own]
        self.increments, self.cosines = increments[:, self.at], cosines[self.at]
        self.relative = steps.variance[own]
        self.mean_errors = 0 * self.relative if steps.mean_error is None else steps.mean_error[own]
        self.values = x[:, : len(posterior.transform)] @ posterior.transform
        self.means = posterior.expand(steps.means[steps.group[own]], self.cosines)
        self.unspanned = posterior.unspanned_variance(x, self.values)

        self.gradient = np.zeros((len(x), len(posterior.coef)))  # In the coefficients.
        self.by_period = np.zeros((len(x), periods.shape[1]))
        (self.total, self.baseline_variance, self.mean_error), self.done = np.zeros((3, len(x))), 0

    @property
    def first_step(self) -> Array:
        """The step that one first event would add."""
        return self.increments[:, :1] @ self.relative[:1]

    def advance(self, column: int) -> None:
        stop = int(np.searchsorted(self.at, column, side="right"))
        new, self.done = slice(self.done, stop), stop
        increments = self.increments[:, new]
        added = increments.sum(axis=1, keepdims=True)
        mean_cosines = increments @ self.cosines[new] / np.maximum(added, 1e-300)
        z = self.posterior.expand(self.values, mean_cosines)
        self.gradient += added * z - increments @ self.means[new]
        self.total += added[:, 0]
        self.by_period += increments @ self.periods[new]
        self.baseline_variance += increments**2 @ self.relative[new]
        self.mean_error += increments @ self.mean_errors[new]

    def variances(self) -> Array:
        """Return an estimate, then the least and the most that it can be: (3, rows)."""
        se, moved = standard_errors(self.gradient, self.posterior.covariance), self.mean_error
        # Substituting a mean moves the gradient by a known length at most, in an unknown direction.
        errors = np.hypot(se, moved), (se - moved).clip(0), se + moved
        return self.baseline_variance + self.unspanned * self.total**2 + np.square(errors)


def _relative_errors(
    hazards: list[_CumulativeHazard], robust: RobustBands | None, stratum: int, column: int
) -> Array:
    """Advance to a column, and return the relative errors of the causes' sum: (3, rows)."""
    for hazard in hazards:
        hazard.advance(column)
    variances = np.sum([hazard.variances() for hazard in hazards], axis=0)
    if robust is not None:
        by_period = np.hstack([hazard.by_period for hazard in hazards])
        added = robust.correction(stratum, by_period, np.hstack([h.gradient for h in hazards]))
        variances = np.maximum(variances + added, _MIN_ROBUST_SHARE * variances)
    return np.sqrt(variances) / np.maximum(sum(hazard.total for hazard in hazards), 1e-300)


def _period_marks(robust: RobustBands | None, posteriors: list[Posterior]) -> list[Array]:
    if robust is None:
        return [np.zeros((len(posterior.steps.keys), 0)) for posterior in posteriors]
    return [np.eye(robust.n_periods)[period] for period in robust.periods]

"""Pointwise intervals for survival curves, by the delta method on the log cumulative hazard."""

import numpy as np
from scipy.special import ndtri

from coxnn.additive.posterior import Posterior
from coxnn.curves.grid import step_columns
from coxnn.curves.summaries import is_past
from coxnn.fitted.model import Fitted
from coxnn.fitted.predictions import curves
from coxnn.inputs.arrays import Array, warn
from coxnn.inputs.table import Table


def survival_interval(
    model: Fitted,
    posteriors: list[Posterior | None],
    waves: Array,
    table: Table,
    times: Array,
    level: float,
) -> tuple[Array, Array]:
    """`waves` are those of the model's time basis on its grid, without the constant."""
    hazard = curves(model, table, times, None, of_survival=False)
    if model.tail is not None and is_past(times.max(initial=0), model.row_ends(table)).any():
        warn(
            "times reaches past the end of follow-up. The interval there takes the tail's shape "
            "for granted, so it is too narrow."
        )
    columns, which = np.unique(step_columns(model.times, times), return_inverse=True)
    spread, first = np.zeros((len(table), len(columns))), np.zeros(len(table))
    strata = np.zeros(len(table), np.int64) if table.stratum is None else table.stratum
    for block, x in model.encoded(table, len(model.times)):
        increments = model.hazard.increments(x, strata[block], model.times).astype(np.float64)
        for stratum in np.unique(strata[block]).tolist():
            rows = np.flatnonzero(strata[block] == stratum)
            reached, variance = np.zeros((2, len(rows), len(columns)))
            for cause, posterior in enumerate(posteriors):
                if posterior is not None:
                    own = increments[rows, cause]
                    reached += np.pad(own.cumsum(axis=1), ((0, 0), (1, 0)))[:, columns + 1]
                    more, one_event = _variance(posterior, x[rows], own, stratum, waves, columns)
                    variance += more
                    first[block.start + rows] = np.maximum(first[block.start + rows], one_event)
            spread[block.start + rows] = np.sqrt(variance) / np.maximum(reached, 1e-300)

    factor = np.exp(np.minimum(ndtri((1 + level) / 2) * spread[:, which], 100))
    # Before any event the estimate is 0, and the bound is Poisson's for a count of none.
    unseen = np.where(first > 0, -np.log((1 - level) / 2) * first, np.inf)[:, None]
    most = np.where(hazard > 0, hazard * factor, np.where(times > 0, unseen, 0))
    return np.exp(-most), np.exp(-hazard / factor)


def _variance(
    posterior: Posterior, x: Array, increments: Array, stratum: int, waves: Array, columns: Array
) -> tuple[Array, Array]:
    """Return the variance of the cumulative hazard at `columns`, and what a first event adds."""
    steps, n_times = posterior.steps, increments.shape[1]
    own = slice(*np.searchsorted(steps.keys, [stratum * n_times, (stratum + 1) * n_times]))
    at = steps.keys[own] % n_times
    increments, waves, relative = increments[:, at], waves[at], steps.variance[own]
    values = x @ posterior.loading
    means = posterior.design(steps.means[steps.group[own]], waves)
    unspanned = posterior.unspanned(x, values)

    # The slope of the cumulative hazard in the coefficients grows with each step.
    slope, variance = np.zeros((len(x), len(posterior.coef))), np.zeros((len(x), len(columns)))
    total, baseline, done = np.zeros(len(x)), np.zeros(len(x)), 0
    for j, stop in enumerate(np.searchsorted(at, columns, side="right").tolist()):
        new, done = slice(done, stop), stop
        added = increments[:, new].sum(axis=1, keepdims=True)
        mean_waves = increments[:, new] @ waves[new] / np.maximum(added, 1e-300)
        slope += added * posterior.design(values, mean_waves) - increments[:, new] @ means[new]
        total += added[:, 0]
        baseline += increments[:, new] ** 2 @ relative[new]
        spanned = np.maximum(((slope @ posterior.covariance) * slope).sum(axis=1), 0)
        variance[:, j] = baseline + spanned + unspanned * total**2
    return variance, increments[:, :1] @ relative[:1]

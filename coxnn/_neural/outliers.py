"""A network's baseline hazard, estimated without the rows whose risk it grossly overstates.

A network extrapolates to extreme covariates, and neither sampled controls nor a held-out row's
loss penalise that much. But risk sets sum exp(g), so one long survivor with g too high by 5
outweighs a hundred others, and lowers the baseline for all. Cox-Snell residuals find such rows.
Only rows with the very highest g are left out. Other long survivors, such as the cured,
are part of the population that the baseline must describe.
"""

from dataclasses import replace

import numpy as np

from coxnn._fitting.hazard import cox_hazard
from coxnn._fitting.sample import Sample
from coxnn._inputs.arrays import Array, row_blocks, spread_rows
from coxnn._prediction.cox import CoxHazard, LogRisk
from coxnn._system.threads import parallel_map

# The chance that a correct model loses any row.
_FALSE_ALARM = 0.01
_MOST_ROUNDS = 8
_PERIODS = 16
# The rows that count as having the highest g: this share of all, and at least so many.
_HIGHEST_SHARE, _FEWEST_HIGHEST = 0.01, 5
_TYPICAL_ROWS = 256


def robust_cox_hazard(log_risk: LogRisk, sample: Sample) -> CoxHazard:
    """Estimate the baseline again until no row with a high g has an implausible residual."""
    hazard = cox_hazard(log_risk, sample)
    # Under the model, a residual is a censored unit exponential.
    limit = np.log(len(sample) / _FALSE_ALARM)
    suspect = None
    for _ in range(_MOST_ROUNDS):
        residuals, excess = _residuals(hazard, sample)
        suspect = _has_highest(excess, sample.outcome.individual) if suspect is None else suspect
        kept = np.flatnonzero((residuals <= limit) | ~suspect)
        if len(kept) == len(sample) or not sample.outcome.event[kept].any():
            break
        sample, suspect = _subset(sample, kept), suspect[kept]
        hazard = cox_hazard(log_risk, sample)
    return hazard


def _has_highest(excess: Array, subject: Array | None) -> Array:
    """Mark the subjects that have one of the highest values. Many that tie are not among them."""
    count = min(max(int(_HIGHEST_SHARE * len(excess)), _FEWEST_HIGHEST), len(excess) - 1)
    high = excess > np.sort(excess)[-1 - count]
    return high if subject is None else np.isin(subject, subject[high])


def _subset(sample: Sample, kept: Array) -> Sample:
    data = replace(sample.data, rows=sample.data.rows[kept], outcome=sample.outcome.take(kept))
    vars(data)["times"] = sample.data.times  # The curves keep their grid.
    return Sample(data, sample.encoder)


def _residuals(hazard: CoxHazard, sample: Sample) -> tuple[Array, Array]:
    """Return the Cox-Snell residual of each row's subject, divided by its number of events.

    Also return the most by which the row's g exceeds the typical g, at any time.
    """
    outcome, grid, strata = sample.outcome, sample.data.times, sample.data.strata
    first = np.zeros(len(outcome), np.int64)
    if outcome.entry is not None:
        first = np.searchsorted(grid, outcome.entry, side="right")
    stop = np.searchsorted(grid, outcome.time, side="right")
    stop = np.where(outcome.event, np.searchsorted(grid, outcome.time), stop)

    # g is read once in each of a few periods, which is close enough to find an outlier.
    n_periods = 1 if hazard.log_risk.proportional else min(_PERIODS, len(grid))
    edges = np.linspace(0, len(grid), n_periods + 1).astype(np.int64)
    middles = grid[(edges[:-1] + edges[1:]) // 2]
    summed = np.logaddexp.accumulate(hazard.log_baseline, axis=2)
    summed = np.pad(summed, ((0, 0), (0, 0), (1, 0)), constant_values=-np.inf)
    some = sample.x(spread_rows(len(outcome), _TYPICAL_ROWS))
    typical = np.median(hazard.log_risk.at(some, middles), axis=0).T

    def of_block(rows: slice) -> Array:
        g = hazard.log_risk.at(sample.x(rows), middles).transpose(0, 2, 1)
        bounds = np.clip(edges, first[rows, None], stop[rows, None])
        passed = np.exp(np.minimum(summed[strata[rows, None], :, bounds[:, 1:]] + g, 50))
        before = np.exp(np.minimum(summed[strata[rows, None], :, bounds[:, :-1]] + g, 50))
        return np.array([(passed - before).sum(axis=(1, 2)), (g - typical).max(axis=(1, 2))])

    blocks = row_blocks(len(outcome), max(sample.row_size, 64), 2**18)
    residuals, excess = np.hstack(list(parallel_map(of_block, blocks)))
    if (subject := outcome.individual) is None:
        return residuals, excess
    events = np.maximum(np.bincount(subject, outcome.event), 1)
    return (np.bincount(subject, residuals) / events)[subject], excess

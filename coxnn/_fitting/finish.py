"""The last step of every fit: from a hazard to the whole fitted value."""

import numpy as np

from coxnn._fitting.late_entry import late_entry
from coxnn._fitting.sample import Data
from coxnn._fitting.strata import pool_baselines
from coxnn._fitting.tail import fit_tail
from coxnn._fitting.ties import warn_of_heavy_ties
from coxnn._inputs.arrays import Array, spread_rows
from coxnn._prediction.aft import AFTHazard, OwnTail
from coxnn._prediction.cox import CoxHazard
from coxnn._prediction.model import Encoding, FitDetails, Fitted, Hazard
from coxnn._prediction.tail import Tail

_TYPICAL_ROWS = 64


def finish(
    data: Data, encoder: Encoding, hazard: Hazard, tail: str, details: FitDetails | None = None
) -> Fitted:
    outcome, pooled, has_formula = data.outcome, None, isinstance(hazard, AFTHazard)
    fitted_tail: Tail | OwnTail | None = OwnTail() if has_formula else None
    if isinstance(hazard, CoxHazard) and outcome.left is None:
        warn_of_heavy_ties(data, encoder, hazard)
        if data.n_strata > 1:
            log_risk = _typical_log_risk(data, encoder, hazard)
            pooled = pool_baselines(data, hazard.log_baseline, log_risk)
    if tail != "flat" and not has_formula:
        fitted_tail = fit_tail(data, _typical_increments(data, encoder, hazard), tail)
    return Fitted(
        schema=data.schema,
        encoder=encoder,
        hazard=hazard,
        times=data.times,
        causes=np.array([1] if outcome.causes[0] is True else outcome.causes),
        ends=data.ends,
        tail=fitted_tail,
        quantiles=_quantiles(data),
        details=details,
        late_entry=None if has_formula else late_entry(data),
        pooled_baseline=pooled,
    )


def _typical_rows(data: Data, encoder: Encoding) -> Array:
    by_time = np.argsort(data.outcome.time, kind="stable")
    rows = data.rows[by_time[spread_rows(len(by_time), _TYPICAL_ROWS)]]
    return encoder.encode(data.table.block(rows)).astype(np.float64)


def _typical_log_risk(data: Data, encoder: Encoding, hazard: CoxHazard) -> Array:
    log_risk = hazard.log_risk.on_grid(_typical_rows(data, encoder), data.times)
    return log_risk.mean(axis=0, dtype=np.float64)


def _typical_increments(data: Data, encoder: Encoding, hazard: Hazard) -> Array:
    """Return a typical row's increments in each stratum."""
    if isinstance(hazard, CoxHazard):
        log_hazard = hazard.log_baseline + _typical_log_risk(data, encoder, hazard)
        return np.exp(np.minimum(log_hazard, 80))
    increments = hazard.increments(_typical_rows(data, encoder), None, data.times)
    return increments.mean(axis=0, keepdims=True)


def _quantiles(data: Data) -> Array | None:
    if not (width := len(data.table.columns)):
        return None
    rows = data.rows[spread_rows(len(data.rows), int(np.clip(2**21 // width, 16, 4096)))]
    ordered, n = np.sort(data.table.block(rows), axis=0), int(np.clip(2**18 // width, 8, 64))
    picked = ordered[((np.arange(n) + 0.5) * len(ordered) / n).astype(np.int64)]
    # A rare flag would otherwise look constant.
    constant = picked[0] == picked[-1]
    picked[[0, -1]] = np.where(constant, ordered[[0, -1]], picked[[0, -1]])
    return picked

"""The last step of every fit: from a hazard to the whole fitted value."""

from typing import Any

import numpy as np

from coxnn.estimation.late_entry import late_entry
from coxnn.estimation.sample import Data
from coxnn.estimation.strata import pool_baselines
from coxnn.estimation.tail import fit_tail
from coxnn.estimation.ties import warn_of_heavy_ties
from coxnn.fitted.cox import CoxHazard
from coxnn.fitted.model import Encoding, Fitted, Hazard
from coxnn.inputs.arrays import Array, spread_rows

_TYPICAL_ROWS = 64


def finish(data: Data, encoder: Encoding, hazard: Hazard, tail: str, notes: Any = None) -> Fitted:
    outcome, fitted_tail, pooled = data.outcome, None, None
    if isinstance(hazard, CoxHazard):
        warn_of_heavy_ties(data, encoder, hazard)
    if tail != "flat" or data.n_strata > 1:
        typical, log_risk = _typical_row(data, encoder, hazard)
        fitted_tail = None if tail == "flat" else fit_tail(data, typical, tail)
        pooled = None if data.n_strata == 1 else pool_baselines(data, typical, log_risk)
    return Fitted(
        schema=data.schema,
        encoder=encoder,
        hazard=hazard,
        times=data.times,
        causes=np.array([1] if outcome.causes[0] is True else outcome.causes),
        ends=data.ends,
        tail=fitted_tail,
        quantiles=_quantiles(data),
        notes=notes,
        late_entry=late_entry(data),
        pooled_baseline=pooled,
    )


def _typical_row(data: Data, encoder: Encoding, hazard: Hazard) -> tuple[Array, Array]:
    """Return a typical row's increments in each stratum, and its g if the model has one."""
    by_time = np.argsort(data.outcome.time, kind="stable")
    rows = data.rows[by_time[spread_rows(len(by_time), _TYPICAL_ROWS)]]
    x = encoder.encode(data.table.block(rows)).astype(np.float64)
    if not isinstance(hazard, CoxHazard):
        return hazard.increments(x, None, data.times).mean(axis=0, keepdims=True), np.zeros(1)
    log_risk = hazard.log_risk.on_grid(x, data.times).mean(axis=0, dtype=np.float64)
    return np.exp(np.minimum(hazard.log_baseline + log_risk, 80)), log_risk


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

"""The last step of every fit: from a hazard to the whole fitted value."""

from typing import Any

import numpy as np

from coxnn.estimation.sample import Data
from coxnn.fitted.model import Encoding, Fitted, Hazard
from coxnn.fitted.tail import Tail
from coxnn.inputs.arrays import Array, spread_rows

_WEIBULL_SHAPES = np.geomspace(0.125, 8, 121)
# The shares of the events, from the last back, that set the level of a stratum's tail and a row's
# multiple of it. One row's curve is too noisy for the shorter stretch.
_LEVEL_SHARE, _ROW_SHARE = 0.5, 0.85


def finish(data: Data, encoder: Encoding, hazard: Hazard, tail: str, notes: Any = None) -> Fitted:
    outcome = data.outcome
    last = np.zeros(data.n_strata)
    np.maximum.at(last, data.strata, outcome.time)
    return Fitted(
        schema=data.schema,
        encoder=encoder,
        hazard=hazard,
        times=data.times,
        causes=np.array([1] if outcome.causes[0] is True else outcome.causes),
        ends=last,
        tail=None if tail == "flat" else _tail(data, tail),
        quantiles=_quantiles(data),
        notes=notes,
    )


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


def _tail(data: Data, kind: str) -> Tail:
    outcome, grid = data.outcome, data.times
    entry = np.zeros(len(outcome)) if outcome.entry is None else outcome.entry

    def by_step(columns: Array, weight: Array) -> Array:
        cells = data.strata * (len(grid) + 1) + columns
        return np.bincount(cells, weight, data.n_strata * (len(grid) + 1)).reshape(
            -1, len(grid) + 1
        )

    leaves = np.searchsorted(grid, outcome.time)
    flow = by_step(np.searchsorted(grid, entry, side="right"), outcome.weight)
    flow -= by_step(leaves + (outcome.time > 0), outcome.weight)
    # Events at time 0 have no rate, and so no say.
    at_risk = np.maximum(flow.cumsum(axis=1)[:, :-1].round(9), 0) * (grid > 0)
    events = by_step(leaves, outcome.weight * outcome.event * (outcome.time > 0))[:, :-1].cumsum(1)

    def last_part(share: float) -> tuple[Array, Array]:
        """Return who is at risk in it, and its events. It begins right after an event time."""
        early = np.where(events <= (1 - share) * events[:, -1:], events, 0).max(1, keepdims=True)
        late = np.pad(events[:, :-1], ((0, 0), (1, 0))) >= early
        return at_risk * late, np.maximum(events[:, -1:] - early, 1e-100)

    edges = np.append(min(entry.min(), grid[0]), grid) / (grid[-1] or 1.0)
    log_time = np.log(np.maximum((edges[:-1] + edges[1:]) / 2, 1e-300))
    shapes = _WEIBULL_SHAPES if kind == "weibull" else np.ones(1)
    growth = np.diff(edges[:, None] ** shapes, axis=0)
    mean = (at_risk * log_time) @ growth / np.maximum(at_risk @ growth, 1e-300)
    # Where one step holds all follow-up, every shape fits alike. This makes the middle one, 1, win.
    mean += 1e-9 * np.log(shapes)
    (level, level_events), (late, late_events) = map(last_part, (_LEVEL_SHARE, _ROW_SHARE))
    exposure = np.maximum(level @ growth, 1e-100) * late_events / level_events
    return Tail(at_risk, late, log_time, shapes, mean, np.log(exposure))

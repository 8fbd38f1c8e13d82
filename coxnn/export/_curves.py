"""From hazard increments to survival and incidence at the query times, tails included."""

from typing import TypeGuard

import numpy as np

from coxnn._inputs.arrays import Array
from coxnn._inputs.ties import earliest_ties
from coxnn._nonparametric.grid import step_columns
from coxnn._prediction.aft import AFTHazard, OwnTail
from coxnn._prediction.cox import CoxHazard
from coxnn._prediction.model import Fitted
from coxnn.export._columns import Rows
from coxnn.export._distributions import GraphDistributions
from coxnn.export._graph import Value
from coxnn.export._hazards import by_stratum, cox_steps, increments, outputs_of
from coxnn.export._tails import GraphTails


def _is_proportional(hazard: object) -> TypeGuard[CoxHazard]:
    """Whether each row's cumulative hazard is a multiple of its stratum's."""
    return (
        isinstance(hazard, CoxHazard)
        and hazard.log_risk.proportional
        and hazard.log_baseline.shape[1] == 1
        and hazard.tied_shares is None
    )


def _log_cumulative_baseline(log_baseline: Array, columns: Array) -> Array:
    """Return the log of the cumulative baseline hazard at each column of the grid."""
    summed = np.logaddexp.accumulate(log_baseline, axis=2)
    return np.where(columns < 0, -np.inf, summed[..., columns])


def _steps_passed(times: Value, grid: Array) -> Value:
    """Count the grid's times up to each of `times`, which is (n, any)."""
    cumulative = times.with_axis(2) >= earliest_ties(grid)
    return cumulative.astype(np.float32).sum(2).astype(np.int64)


def _read_steps(values: Value, passed: Value | Array) -> Value:
    """Read step functions, (n, causes, times), after `passed` steps. They start at 0."""
    padded = values.apply("Pad", [0, 0, 1, 0, 0, 0])
    if not isinstance(passed, Value):
        return padded.take(passed, 2)
    by_time = padded.apply("Transpose", perm=[0, 2, 1])
    picked = by_time.apply("GatherND", passed.with_axis(2), batch_dims=1)
    return picked.apply("Transpose", perm=[0, 2, 1])


def _survival(hazard: Value) -> Value:
    return hazard.apply("Neg").exp()


def _curves_by_formula(
    hazard: AFTHazard, rows: Rows, times: Array, start: Value | None
) -> tuple[Value, Value | None]:
    outputs = outputs_of(hazard.network, rows)
    begin = outputs.like(np.zeros((1, 1))) if start is None else start
    at, own = begin + outputs.like(times[None]), GraphDistributions(hazard, outputs, begin)
    risk = own.risk(at)
    return 1 - risk, own.shares(at) * risk.with_axis(1) if hazard.n_causes > 1 else None


def curves(
    model: Fitted, rows: Rows, times: Array, start: Value | None
) -> tuple[Value, Value | None]:
    """Return survival, (n, times), and with causes the incidences, (n, causes, times)."""
    hazard, grid, columns = model.hazard, model.times, step_columns(model.times, times)
    if isinstance(hazard, AFTHazard):
        return _curves_by_formula(hazard, rows, times, start)
    tail = model.tail if start is not None or times.max() > model.ends.min() else None
    assert not isinstance(tail, OwnTail)
    if start is None and tail is None:
        grid = grid[: max(columns.max(), 0) + 1]
        if _is_proportional(hazard):
            baseline = _log_cumulative_baseline(hazard.log_baseline, columns)
            return _survival(cox_steps(hazard, rows, grid, baseline).take(0, 1)), None

    all_steps = steps = increments(hazard, rows, grid)
    query_times: Value = steps.like(times[None])
    passed: Value | Array = columns + 1
    if start is not None:
        steps = steps * (start.with_axis(2) < earliest_ties(grid)).astype(np.float64)
        query_times = start + query_times
        passed = _steps_passed(query_times, grid)
    total = steps.sum(1, keepdims=True)
    summed = total.apply("CumSum", 2)
    cumulative, incidence = _read_steps(summed, passed).take(0, 1), None
    if len(model.causes) > 1:
        drop = _survival(total.apply("CumSum", 2, exclusive=1)) - _survival(summed)
        cause_drops = steps * (drop / total.maximum(1e-300))
        incidence = _read_steps(cause_drops.apply("CumSum", 2), passed)
    if tail is not None:
        begin = by_stratum(grid[np.searchsorted(grid, model.ends[:, None])], rows)
        begin = begin if start is None else begin.maximum(start)
        tails = GraphTails(tail, all_steps, rows, begin, grid[-1] or 1.0)
        added = tails.hazard(query_times)
        cumulative = cumulative + added
        if incidence is not None:
            drop = (1 - _survival(added)).with_axis(1) * _survival(summed.take([-1], 2))
            incidence = incidence + tails.shares(query_times) * drop
    return _survival(cumulative), incidence

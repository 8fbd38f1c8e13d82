"""Every prediction, a block of rows at a time, so that only the result takes much memory."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from coxnn.curves.grid import step_columns
from coxnn.curves.summaries import Curve, is_past, survival_from, warn_past_follow_up
from coxnn.fitted.block import Block
from coxnn.fitted.cox import CoxHazard
from coxnn.fitted.model import Fitted
from coxnn.inputs.arrays import Array
from coxnn.inputs.table import Table
from coxnn.system.memory import check_fits

# A curve that has fallen this low has next to nothing left to say about later times.
_SPENT_HAZARD = -np.log(0.005)


def _blocks(
    model: Fitted, table: Table, start: Array | None, span: Array | float
) -> Iterator[tuple[slice, Block]]:
    """Yield what a question that looks `span` ahead needs, and warn if the data cannot answer."""
    asked = np.broadcast_to(span if start is None else start + span, len(table))
    unknown = np.zeros(len(table), dtype=bool)
    if model.tail is None:
        unknown = is_past(asked, model.row_ends(table))
    for rows, block in model.blocks(table, start, asked.max()):
        if unknown[rows].any():
            unknown[rows] &= block.steps[:, -1] < _SPENT_HAZARD
        yield rows, block
    _warn_of(unknown, model, table)


def _warn_of(unknown: Array, model: Fitted, table: Table) -> None:
    if unknown.any():
        end = model.row_ends(table)[unknown.argmax()]
        where = "" if table.stratum is None else " in the stratum of the first"
        subject = f"For {unknown.sum()} of {len(table)} rows, the question"
        warn_past_follow_up(subject, f"{end:g}{where}")


def _warn_of_late_starts(model: Fitted, table: Table, start: Array | None) -> None:
    if start is not None and model.tail is None:
        _warn_of(~is_past(model.row_ends(table), start), model, table)


def curves(
    model: Fitted, table: Table, times: Array | None, start: Array | None, of_survival: bool
) -> Array:
    """Return the cumulative hazard or survival, at `times` or else at the model's own."""
    wanted = model.times if times is None else times
    check_fits((len(table), len(wanted)))
    result = np.empty((len(table), len(wanted)))
    if times is None:
        _warn_of_late_starts(model, table, start)
        blocks = model.blocks(table, start)
    else:
        blocks = _blocks(model, table, start, times.max(initial=0))
    for rows, block in blocks:
        hazard = block.hazard(times if start is None else start[rows, None] + wanted)
        result[rows] = survival_from(hazard) if of_survival else hazard
    return result


def step_functions(model: Fitted, table: Table, start: Array | None, of_survival: bool) -> Array:
    grid = model.times
    check_fits((len(table), len(grid) * (1 if start is None else 2)))
    _warn_of_late_starts(model, table, start)
    functions, ends = np.empty(len(table), dtype=object), model.row_ends(table)
    before = float(of_survival)
    for rows, block in model.blocks(table, start):
        spent = block.steps[:, -1] >= _SPENT_HAZARD
        all_values = np.exp(-block.hazard()) if of_survival else block.hazard()
        for i, values in enumerate(all_values):
            row, knots, shift = rows.start + i, grid, 0.0
            if start is not None:
                shift = start[row]
                later = slice(step_columns(grid, start[row : row + 1])[0] + 1, None)
                knots, values = np.append(0, grid[later] - shift), np.append(before, values[later])
            curve = functions[row] = Curve(knots, values, before)
            if block.tails is not None:
                curve.tail = _CurveTail(block, i, shift, of_survival)
                curve.end = block.tails.begin[i, 0] - shift
            elif not spent[i]:
                curve.end = max(ends[row] - shift, 0)
    return functions


class _CurveTail:
    """One row's values past the end of its follow-up."""

    def __init__(self, block: Block, row: int, shift: float, of_survival: bool) -> None:
        assert block.tails is not None
        self.tails, self.reached = block.tails.of_row(row), block.steps[row, -1]
        self.shift, self.of_survival = shift, of_survival

    def __call__(self, times: Array) -> Array:
        hazard = self.reached + self.tails.hazard(times + self.shift)[0]
        return np.asarray(np.exp(-hazard) if self.of_survival else hazard)


def incidences(model: Fitted, table: Table, times: Array, start: Array | None) -> Array:
    check_fits((len(table), len(model.causes), len(times)))
    result = np.empty((len(table), len(model.causes), len(times)))
    for rows, block in _blocks(model, table, start, times.max(initial=0)):
        result[rows] = block.incidence(times if start is None else start[rows, None] + times)
    return result


def quantiles(model: Fitted, table: Table, levels: Array, start: Array | None) -> Array:
    _warn_of_late_starts(model, table, start)
    result = np.empty((len(table), len(levels)))
    for rows, block in model.blocks(table, start):
        result[rows] = block.quantiles(levels)
    return result if start is None else result - start[:, None]


def mean_times(
    model: Fitted, table: Table, span: Array | None, start: Array | None, discount_rate: float
) -> Array:
    """Integrate survival over `span`, by default up to the model's last time."""
    if span is None:
        # No tail lengthens the default horizon, so a row that starts beyond it gets 0.
        _warn_of_late_starts(replace(model, tail=None), table, start)
    result = np.empty(len(table))
    blocks = model.blocks(table, start) if span is None else _blocks(model, table, start, span)
    for rows, block in blocks:
        begin = np.zeros((1, 1)) if start is None else start[rows, None]
        end = np.maximum(begin, model.times[-1]) if span is None else begin + span[rows, None]
        result[rows] = block.area(begin, end, discount_rate)
    return result


def log_risks(model: Fitted, table: Table, times: Array) -> Array:
    """Return g: (rows, causes, times)."""
    assert isinstance(model.hazard, CoxHazard)
    if not model.hazard.log_risk.proportional and is_past(times, model.times[-1]).any():
        warn_past_follow_up("times", f"{model.times[-1]:g}", "g is held at its last value there.")
    check_fits((len(table), len(model.causes), len(times)))
    g = np.empty((len(table), len(model.causes), len(times)))
    for rows, x in model.encoded(table, len(times)):
        g[rows] = model.hazard.log_risk.at(x, times)
    return g


def survival_along_path(model: Fitted, table: Table, begins: Array, times: Array) -> Array:
    """Each row of the table holds from its begin to the next one's."""
    ends = np.append(begins[1:], np.inf)
    until = np.minimum(times, ends[:, None])
    total = np.zeros(len(times))
    for rows, block in model.blocks(table, np.where(begins > 0, begins, -1)):
        total += block.hazard(until[rows]).sum(axis=0)
    if model.tail is None and total.max(initial=0) < _SPENT_HAZARD:
        last = until.max(axis=1, initial=0)
        _warn_of((last > begins) & is_past(last, model.row_ends(table)), model, table)
    return survival_from(total)

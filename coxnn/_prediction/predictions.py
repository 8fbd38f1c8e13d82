"""Every prediction, a block of rows at a time, so that only the result takes much memory."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import exprel

from coxnn._inputs.arrays import Array, warn
from coxnn._inputs.table import Table
from coxnn._inputs.wording import format_count, format_end
from coxnn._nonparametric.curves import Curve, is_past, survival_from, warn_past_follow_up
from coxnn._nonparametric.grid import step_columns
from coxnn._prediction.aft import AFTHazard
from coxnn._prediction.block import Block
from coxnn._prediction.cox import CoxHazard
from coxnn._prediction.follow_up import NEAR_ZERO_HAZARD, FollowUpCheck
from coxnn._prediction.model import Fitted
from coxnn._system.memory import check_fits

# A mean that a flat curve may overstate by this share draws a warning.
_OVERSTATED = 0.05


def _blocks(
    model: Fitted, table: Table, start: Array | None, span: Array | float | None = None
) -> Iterator[tuple[slice, Block]]:
    """Yield the curves up to `span` after `start`, or else over each row's whole follow-up.

    Warns at the end if the training data did not cover those times.
    """
    if span is None:
        check, last = FollowUpCheck.of_whole_curves(model, table, start), np.inf
    else:
        asked = np.broadcast_to(span if start is None else start + span, len(table))
        check, last = FollowUpCheck(model, table, start, asked), asked.max()
    for rows, block in model.blocks(table, start, last):
        check.add(rows, block)
        yield rows, block
    check.warn()


def curves(
    model: Fitted, table: Table, times: Array | None, start: Array | None, of_survival: bool
) -> Array:
    """Return the cumulative hazard or survival, at `times` or else at the model's own."""
    wanted = model.times if times is None else times
    check_fits((len(table), len(wanted)))
    result = np.empty((len(table), len(wanted)))
    span = None if times is None else times.max(initial=0)
    for rows, block in _blocks(model, table, start, span):
        hazard = block.hazard(times if start is None else start[rows, None] + wanted)
        result[rows] = survival_from(hazard) if of_survival else hazard
    return result


def step_functions(model: Fitted, table: Table, start: Array | None, of_survival: bool) -> Array:
    grid = model.times
    check_fits((len(table), len(grid) * (1 if start is None else 2)))
    functions, ends = np.empty(len(table), dtype=object), model.row_ends(table)
    before, has_tail = float(of_survival), model.has_tail(table)
    for rows, block in _blocks(model, table, start):
        near_zero = block.steps[:, -1] >= NEAR_ZERO_HAZARD
        all_values = np.exp(-block.hazard()) if of_survival else block.hazard()
        for i, values in enumerate(all_values):
            row, knots, shift = rows.start + i, grid, 0.0
            if start is not None:
                shift = start[row]
                later = slice(step_columns(grid, start[row : row + 1])[0] + 1, None)
                knots, values = np.append(0, grid[later] - shift), np.append(before, values[later])
            curve = functions[row] = Curve(knots, values, before)
            curve.unit = model.schema.unit
            if block.tails is not None and has_tail[row]:
                curve.tail = _CurveTail(block, i, shift, of_survival)
                curve.end = block.tails.begin[i, 0] - shift
            elif not near_zero[i]:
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
        return np.exp(-hazard) if self.of_survival else hazard


def incidences(model: Fitted, table: Table, times: Array, start: Array | None) -> Array:
    check_fits((len(table), len(model.causes), len(times)))
    result = np.empty((len(table), len(model.causes), len(times)))
    for rows, block in _blocks(model, table, start, times.max(initial=0)):
        result[rows] = block.incidence(times if start is None else start[rows, None] + times)
    return result


def quantiles(model: Fitted, table: Table, levels: Array, start: Array | None) -> Array:
    result = np.empty((len(table), len(levels)))
    for rows, block in _blocks(model, table, start):
        result[rows] = block.quantiles(levels)
    return result if start is None else result - start[:, None]


def mean_times(
    model: Fitted, table: Table, span: Array | None, start: Array | None, discount_rate: float
) -> Array:
    """Integrate survival over `span`, by default up to the model's last time."""
    if span is None:
        return _means_to_the_end(model, table, start, discount_rate)
    result = np.empty(len(table))
    for rows, block in _blocks(model, table, start, span):
        begin = np.zeros((1, 1)) if start is None else start[rows, None]
        result[rows] = block.area(begin, begin + span[rows, None], discount_rate)
    if isinstance(model.hazard, AFTHazard) and (n_infinite := np.isinf(result).sum()):
        why = "some never have the event" if model.hazard.cure else "the tail is too heavy"
        warn(
            f"The expected lifetime is infinite for {format_count(n_infinite, 'row')}, because "
            f"{why}. Give a finite horizon or a discount_rate, or use predict_quantile."
        )
    return result


def _means_to_the_end(
    model: Fitted, table: Table, start: Array | None, discount_rate: float
) -> Array:
    """Integrate to the last time. Warn where a stratum's earlier end inflates its mean."""
    result, last = np.empty(len(table)), model.times[-1]
    check = FollowUpCheck.of_whole_curves(model, table, start)
    # No tail lengthens the default horizon, so a row that starts beyond it gets 0.
    check.past |= ~is_past(np.array(last), check.begin) & (start is not None)
    is_short = is_past(np.array(last), check.ends) & ~model.has_tail(table)
    for rows, block in model.blocks(table, start):
        begin = np.zeros((1, 1)) if start is None else start[rows, None]
        result[rows] = block.area(begin, np.maximum(begin, last), discount_rate)
        check.add(rows, block)
        if is_short[rows].any():
            ends, reached = check.ends[rows], block.steps[:, -1]
            followed, flat = np.maximum(ends - check.begin[rows], 1e-300), last - ends
            # The hazard that the flat stretch would add at the row's mean rate so far.
            added = np.where(reached > 0, reached * flat / followed, np.inf)
            excess = np.exp(-reached) * flat * (1 - exprel(-added))
            check.past[rows] |= is_short[rows] & (excess > _OVERSTATED * result[rows])
    check.warn()
    return result


def risk_scores(model: Fitted, table: Table) -> Array:
    """Return minus the restricted mean, with every stratum extended to the model's last time."""
    if model.pooled_baseline is not None:
        assert isinstance(model.hazard, CoxHazard)
        ends = np.full(len(model.ends), model.times[-1])
        hazard = model.pooled_baseline.completed(model.hazard)
        model = replace(model, hazard=hazard, ends=ends, tail=None)
    return -mean_times(replace(model, late_entry=None), table, None, None, 0.0)


def log_risks(model: Fitted, table: Table, times: Array) -> Array:
    """Return g: (rows, causes, times)."""
    assert isinstance(model.hazard, CoxHazard)
    if not model.hazard.log_risk.proportional and is_past(times, model.times[-1]).any():
        end = format_end(model.times[-1], model.schema.unit)
        warn_past_follow_up("times", end, "g is held at its last value there.")
    check_fits((len(table), len(model.causes), len(times)))
    g = np.empty((len(table), len(model.causes), len(times)))
    for rows, x in model.encoded(table, len(times)):
        g[rows] = model.hazard.log_risk.at(x, times)
    return g


def survival_along_path(model: Fitted, table: Table, begins: Array, times: Array) -> Array:
    """Row i of the table holds the covariates from ``begins[i]`` to ``begins[i + 1]``."""
    ends = np.append(begins[1:], np.inf)
    until = np.minimum(times, ends[:, None])
    total, last = np.zeros(len(times)), until.max(axis=1, initial=0)
    check = FollowUpCheck(model, table, begins, last)
    past = check.past & (last > begins)
    for rows, block in model.blocks(table, np.where(begins > 0, begins, -1)):
        total += block.hazard(until[rows]).sum(axis=0)
        check.add(rows, block)
    check.past = past & (total.max(initial=0) < NEAR_ZERO_HAZARD)
    check.warn()
    return survival_from(total)

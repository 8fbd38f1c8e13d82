"""Whether a score reads a model's curves outside the follow-up of its training rows, or of y.

Each function returns "" or a reason, which is worded to follow the model's name.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from coxnn._inputs.arrays import Array, spread_rows
from coxnn._inputs.outcome import Outcome
from coxnn._inputs.wording import format_end, format_time, format_value
from coxnn._nonparametric.curves import is_past
from coxnn._wrapped import Model
from coxnn.metrics._checks import is_material
from coxnn.metrics._intervals import next_rows

# Any fold has about this share of its rows outside the follow-up of the others.
_HARMLESS_SHARE = 0.02
_MATERIAL_RISK = 0.05
_SAMPLE = 256


def events_in_gaps(model: Model, X: Any, outcome: Outcome, last: float) -> str:
    gaps, time = model.gaps(X), outcome.time[:, None]
    events = outcome.event & (outcome.time <= last)
    inside = events[:, None] & (gaps[..., 0] < time) & (time <= gaps[..., 1])
    if not is_material(count := int(inside.any(axis=1).sum()), events.sum(), _HARMLESS_SHARE):
        return ""
    until = format_value(gaps[..., 1][inside].max(), model.unit, math.ceil)
    return (
        "was fitted on rows of which none was at risk for a time before "
        f"{until}, when {count} of the scored events happen. Its curves "
        "are held flat there, which understates the risk. Start later, with conditional_after."
    )


def risk_before_entry(model: Model, X: Any, outcome: Outcome, last: float) -> str:
    entry = outcome.entry
    if entry is None or not 0 < (first := entry.min()) < last:
        return ""
    # The first of many entries from 0 on is a little late by chance.
    if first <= 10 * np.ptp(entry) / len(entry):
        return ""
    some = model.block(X, spread_rows(len(entry), _SAMPLE))
    before, by_last = 1 - model.survival_on(some, np.array([first, last])).mean(axis=0)
    if before <= _MATERIAL_RISK * by_last:
        return ""
    when = format_time(first, outcome.unit, math.ceil)
    return (
        f"predicts a risk of {before:.2g} by {when}, when the first of these rows enters. "
        "y cannot show that part of the risk, so the model seems to predict too much. Start there "
        "or later, with conditional_after."
    )


def rows_past_the_end(model: Model, X: Any, outcome: Outcome) -> str:
    time = outcome.time[next_rows(outcome) < 0]
    if not is_material(late := int((~model.reaches(X, time)).sum()), len(time), _HARMLESS_SHARE):
        return ""
    end = format_end(model.grid(X)[-1], model.unit)
    return (
        f"was fitted on follow-up that ends at {end}, and {late} of the "
        f"{len(time)} scored rows go on for longer. It is scored there by its last values. Censor "
        "y at that time, or pass times= that end by then."
    )


def rows_past_their_stratum(
    model: Model, X: Any, outcome: Outcome, scored_times: Callable[[], Array] | None
) -> str:
    """Cases count at all `scored_times`. If that is None, rows count only while at risk."""
    ends, last = model.flat_from(X), model.grid(X)[-1]
    if ends.min() >= last:
        return ""
    times = np.sort(outcome.time[outcome.event]) if scored_times is None else scored_times()
    times = times[~is_past(times, last)]
    read = np.searchsorted(times, outcome.time, side="right")
    if scored_times is not None:
        read[outcome.event] = len(times)
    flat = np.maximum(read - np.searchsorted(times, ends, side="right"), 0)
    rows, share = np.flatnonzero(flat), outcome.weight @ flat / (outcome.weight @ read or 1)
    if share > _HARMLESS_SHARE and scored_times is not None:
        # A flat curve understates the risk by no more than the survival that it has left.
        some = rows[spread_rows(len(rows), _SAMPLE)]
        left = model.survival_on(model.block(X, some), np.array([last]))[:, 0]
        share *= np.average(left, weights=(outcome.weight * flat)[some])
    if share <= _HARMLESS_SHARE or not is_material(len(rows), len(outcome), 0):
        return ""
    end = format_end(ends[rows].min(), model.unit)
    return (
        f"was fitted on follow-up that ends at {end} in one stratum, and "
        f"{len(rows)} of the {len(outcome)} scored rows are read past the end of theirs. Their "
        "curves are held flat there, which understates the risk. Score at earlier times, or fit "
        "with tail='exponential' or 'weibull'."
    )

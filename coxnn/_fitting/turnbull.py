"""Turnbull's curve of each stratum, as the hazard of a KaplanMeier."""

import math
from dataclasses import replace

import numpy as np

from coxnn._fitting.groups import by_stratum, hazard_of_steps
from coxnn._fitting.sample import Data
from coxnn._inputs.arrays import Array, warn
from coxnn._inputs.wording import format_time
from coxnn._nonparametric.turnbull import CERTAIN, Turnbull, turnbull
from coxnn._prediction.model import Hazard
from coxnn._system.memory import check_fits

# The variance of the cumulative hazard that the first tenth of the entrants may leave.
_EARLY_SHARE, _LARGE_VARIANCE = 0.1, 0.001
_NO_HAZARD = 1e-9


def fit_turnbull(data: Data) -> tuple[Data, Hazard]:
    """Also return the data with a grid of times that holds only the intervals that have mass."""
    parts = dict(by_stratum(data))
    estimates = {stratum: turnbull(outcome) for stratum, outcome in parts.items()}
    ends = [end[e.hazard > _NO_HAZARD] for e in estimates.values() for end in (e.left, e.right)]
    data = replace(data, interval_ends=np.concatenate(ends))
    shape = data.n_strata, 1, len(data.times)
    check_fits(shape, "Set max_times, or choose a strata column with fewer levels.")
    steps = np.zeros(shape)
    for stratum, outcome in parts.items():
        estimate = estimates[stratum]
        hazard = np.minimum(estimate.cumulative_hazard(data.times), 10 * CERTAIN)
        steps[stratum] = np.maximum(np.diff(hazard, prepend=0), 0)
        if outcome.entry is not None:
            _warn_of_few_entrants(estimate, outcome.entry, outcome.unit)
    return data, hazard_of_steps(data, steps)


def _warn_of_few_entrants(estimate: Turnbull, entry: Array, unit: str | None) -> None:
    """The estimate can put a large drop where only the first entrants' intervals reach."""
    entered = np.maximum(np.searchsorted(np.sort(entry), estimate.right), 1)
    is_early = (entered <= _EARLY_SHARE * len(entry)) & (estimate.hazard > 0)
    is_early |= (estimate.hazard >= CERTAIN) & (entered < len(entry))
    if (estimate.hazard / entered)[is_early].sum() > _LARGE_VARIANCE:
        warn(
            "Turnbull's curve takes a large and uncertain step before most rows had entered, and "
            "may be far too low from there. Pass conditional_after= "
            f"{format_time(estimate.right[is_early][-1], unit, math.ceil)} or a later one."
        )

"""Turnbull's curve of each stratum, as the hazard of a KaplanMeier."""

import numpy as np

from coxnn._fitting.groups import by_stratum, hazard_of_steps
from coxnn._fitting.sample import Data
from coxnn._inputs.arrays import warn
from coxnn._inputs.wording import format_time
from coxnn._nonparametric.turnbull import CERTAIN, turnbull
from coxnn._prediction.model import Hazard
from coxnn._system.memory import check_fits


def fit_turnbull(data: Data) -> Hazard:
    shape = data.n_strata, 1, len(data.times)
    check_fits(shape, "Set max_times, or choose a strata column with fewer levels.")
    steps = np.zeros(shape)
    for stratum, outcome in by_stratum(data):
        estimate = turnbull(outcome)
        hazard = np.minimum(estimate.cumulative_hazard(data.times), 10 * CERTAIN)
        steps[stratum] = np.maximum(np.diff(hazard, prepend=0), 0)
        ends = estimate.right[estimate.hazard >= CERTAIN]
        if outcome.entry is not None and len(ends) and ends[0] <= outcome.entry.max():
            warn(
                f"Nobody is known to have survived until {format_time(ends[0], outcome.unit)} "
                "from before it, though others entered later, so Turnbull's curve is 0 from there. "
                "Leave out the earliest follow-up, or pass conditional_after= a later time."
            )
    return hazard_of_steps(data, steps)

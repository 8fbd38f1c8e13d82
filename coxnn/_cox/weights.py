"""Case weights: Kish's effective number of events, and clustering for sandwich variances."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from coxnn._inputs.arrays import Array
from coxnn._inputs.outcome import Outcome


def effective_events(outcome: Outcome, rows: Array | slice = slice(None)) -> float:
    """Return the number of equally weighted events that would be as precise."""
    weight = outcome.weight[rows][outcome.event[rows]]
    return float(weight.sum() ** 2 / max(weight @ weight, 1e-300))


def with_effective_weights(outcome: Outcome) -> Outcome:
    """Scale the weights so that those of the events add up to `effective_events`."""
    weight = outcome.weight / outcome.weight[outcome.event].max()
    of_events = weight[outcome.event]
    return replace(outcome, weight=weight * (of_events.sum() / (of_events @ of_events)))


def sum_by_subject(outcome: Outcome, values: Array) -> Array:
    if outcome.subject is None:
        return values
    entries = np.unique(outcome.subject, return_inverse=True)[1], np.arange(len(outcome))
    return sparse.csr_array((np.ones(len(outcome)), entries)) @ values

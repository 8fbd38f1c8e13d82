"""Holding out rows for early stopping."""

from collections.abc import Callable

import numpy as np

from coxnn._fitting.sample import NO_COMPARISONS, Sample
from coxnn._inputs.arrays import Array
from coxnn._inputs.outcome import Outcome
from coxnn._neural.training.net import Split

# Strata smaller than this, such as matched pairs, are held out whole: a part has no risk sets.
_SMALL_STRATUM = 10


def split(
    make: Callable[[Sample, list[Array], bool], Split],
    sample: Sample,
    given: Sample | None,
    held_out: list[Array] | None,
    n_members: int,
) -> tuple[Split, Split | None]:
    """Return the training rows, and for validation those `given`, those of the masks, or None."""
    validation = None
    if given is not None:
        if not given.outcome.event.any():
            raise ValueError("y_val has no events, so it cannot tell when to stop.")
        validation = make(given, [np.arange(len(given))] * n_members, False)
        if not validation.batches.informative:
            raise ValueError("No event in y_val has another row at risk to be compared with.")
    elif held_out is not None:
        kept = make(sample, [np.flatnonzero(~mask) for mask in held_out], True)
        held = make(sample, [np.flatnonzero(mask) for mask in held_out], False)
        if kept.batches.informative and held.batches.informative:
            return kept, held
    training = make(sample, [np.arange(len(sample))] * n_members, True)
    if not training.batches.informative:
        raise ValueError(NO_COMPARISONS)
    return training, validation


def validation_masks(
    outcome: Outcome, fraction: float, n_members: int, rng: np.random.Generator
) -> list[Array]:
    """Mark the rows that each member holds out: different ones, as far as the fraction allows.

    A subject's rows stay together, and each part gets its share of the events.
    """
    group = np.arange(len(outcome)) if outcome.subject is None else outcome.subject
    if outcome.subject is None and (stratum := outcome.stratum) is not None:
        group = stratum if np.median(np.bincount(stratum)) < _SMALL_STRATUM else group
    has_event = np.bincount(group, outcome.event) > 0
    # Clusters count by their rows, and one that holds much of the data is never held out.
    size = np.bincount(group) if outcome.clustered else np.ones(len(has_event))
    size[size > max(fraction * size.sum(), 2 * np.median(size))] = 0
    place = np.empty(len(has_event))
    for alike in (has_event, ~has_event):
        order = np.flatnonzero(alike)[np.argsort(rng.permutation(alike.sum()))]
        place[order] = (np.cumsum(size[order]) - size[order] / 2) / max(size[order].sum(), 1)
    held = ((place - member / n_members) % 1 < fraction for member in range(n_members))
    return [(mask & (size > 0))[group] for mask in held]

"""The additive models of a fit, and the choices that follow from them."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from coxnn.curves.controls import ControlSampler
from coxnn.estimation.sample import Sample
from coxnn.fitted.cox import Cosines
from coxnn.fitted.parts import part
from coxnn.inputs.arrays import Array
from coxnn.survey.floor import Floor
from coxnn.survey.rank import choose_rank
from coxnn.survey.relevance import gates

# Beyond this many rows, those that the members hold out would add nothing to the floor.
_MOST_REFITTED = 20_000
# The networks' expected share of g, among useless columns and without any.
_SHARES = 0.3, 0.5


@part
class Focus:
    """What the networks read of an encoded row."""

    inputs: Array  # Positions in the row, but not of embedded codes, which are always read.
    gates: Array  # (members, inputs): the factor on each.


@dataclass(frozen=True)
class Survey:
    """Each member's floor and gates come from its own training rows.

    So the rows that it holds out can still tell when to stop, and which part to trust.
    """

    floor: Array  # (inputs, causes, 1 + cosines)
    member_floors: list[Array]
    focus: Focus
    rank: int
    expected_share: float

    @classmethod
    def of(
        cls,
        sample: Sample,
        held_out: list[Array] | None,
        n_members: int,
        psi: Cosines,
        rng: np.random.Generator,
    ) -> Self:
        everything, n_events = np.arange(len(sample)), effective_events(sample)
        parts = [everything] if held_out is None else [everything[~mask] for mask in held_out]
        floors, loudness, trust = [], [], []
        for rows in parts:
            floor = Floor.fit(sample, rows, psi, rng)
            gate, least = gates(floor, n_events)
            floors.append(floor.weights)
            loudness.append(gate[floor.inputs.column])
            trust.append(least)
        if held_out is not None and len(sample) <= _MOST_REFITTED:
            floor = Floor.fit(sample, everything, psi, rng)
            weights = floor.weights
        else:
            weights = np.mean([resized(own, psi.size) for own in floors], axis=0)
        inputs = np.flatnonzero(np.any(loudness, axis=0))
        focus = Focus(inputs, np.resize(np.array(loudness)[:, inputs], (n_members, len(inputs))))
        rank = choose_rank(floor, np.mean(loudness, axis=0)) if psi.size > 1 else 1
        share = float(np.interp(np.mean(trust), (0, 1), _SHARES))
        return cls(weights, floors, focus, rank, share)


def resized(weights: Array, rank: int) -> Array:
    """Drop the fastest cosines, or add some without any weight."""
    return np.pad(weights[..., :rank], ((0, 0), (0, 0), (0, max(rank - weights.shape[2], 0))))


def effective_events(sample: Sample, rows: Array | slice = slice(None)) -> float:
    """Return the number of equally weighted events that would be as precise."""
    weight = sample.outcome.weight[rows][sample.outcome.event[rows]]
    return float(weight.sum() ** 2 / (weight @ weight))


def is_informative(sample: Sample, rows: Array) -> bool:
    return len(ControlSampler(sample.data.risk_sets, rows).cases) > 0

"""The additive models of a fit, and the choices that follow from them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from coxnn.curves.controls import ControlSampler
from coxnn.estimation.sample import Sample
from coxnn.fitted.cox import Cosines
from coxnn.fitted.parts import part
from coxnn.inputs.arrays import Array
from coxnn.survey.floor import Floor
from coxnn.survey.rank import MOST_RANK, choose_rank, heights
from coxnn.survey.relevance import gates

# Beyond this many rows, those that the members hold out would add nothing to the floor.
_MOST_REFITTED = 20_000
# The networks' expected share of g: among useless columns, and else by the number of events.
_LEAST_SHARE, _SHARES, _EVENTS_FOR_SHARES = 0.3, (0.5, 0.9), (3000, 100_000)
# The networks begin to hear a number's bins at the first count, and hear them fully at the second.
_EVENTS_FOR_BINS = 300, 900


@part
class Focus:
    """What the networks read of an encoded row, and how they are blended with the floor."""

    inputs: Array  # Positions in the row, but not of embedded codes, which are always read.
    gates: Array  # (members, inputs): the factor on each.
    networks_weight: float
    floor_weight: float
    joint: bool = False  # Whether the blend is trained, or the networks by themselves.


@dataclass(frozen=True)
class Survey:
    """Each member's floor and gates come from its own training rows.

    So the rows that it holds out can still tell when to stop, and which part to trust.
    """

    floor: Array  # (inputs, outputs), on the scale of `psi`.
    member_floors: Array  # (members or 1, inputs, outputs)
    focus: Focus  # Its weights are those to expect before any rows are held against them.
    psi: Cosines

    @classmethod
    def of(
        cls,
        sample: Sample,
        held_out: list[Array] | None,
        n_members: int,
        psi: Cosines,
        rank: int | None,
        rng: np.random.Generator,
    ) -> Self:
        """Take only the times of `psi`. Without a `rank`, choose one."""
        psi = replace(psi, scale=np.ones(rank or MOST_RANK))
        everything, n_events = np.arange(len(sample)), effective_events(sample)
        parts = [everything] if held_out is None else [everything[~mask] for mask in held_out]
        floors, loudness, shares = [], [], []
        bends = np.interp(n_events, _EVENTS_FOR_BINS, (0, 1))
        most = np.interp(np.log(n_events), np.log(_EVENTS_FOR_SHARES), _SHARES)
        for rows in parts:
            floor = Floor.fit(sample, rows, psi, rng)
            gate, least = gates(floor, n_events)
            floors.append(floor.weights)
            loudness.append(gate[floor.inputs.column] * np.where(floor.inputs.is_bin, bends, 1))
            shares.append((_LEAST_SHARE + least * (most - _LEAST_SHARE)) * (1 - floor.plainness))
        whole = floors
        if held_out is not None and len(sample) <= _MOST_REFITTED:
            floor = Floor.fit(sample, everything, psi, rng)
            whole = [floor.weights]
        scale = heights(rank or choose_rank(floor, np.mean(loudness, axis=0), n_events))
        inputs, share = np.flatnonzero(np.any(loudness, axis=0)), float(np.mean(shares))
        factors = np.resize(np.array(loudness)[:, inputs], (n_members, len(inputs)))
        return cls(
            np.mean([_as_outputs(weights, scale) for weights in whole], axis=0),
            np.array([_as_outputs(weights, scale) for weights in floors]),
            Focus(inputs, factors, share, 1 - share),
            replace(psi, scale=scale),
        )


def _as_outputs(weights: Array, scale: Array) -> Array:
    """Drop the fastest cosines, or add some without any weight, and lay the causes end to end."""
    missing = max(len(scale) - weights.shape[2], 0)
    weights = np.pad(weights[..., : len(scale)], ((0, 0), (0, 0), (0, missing)))
    return np.asarray(weights / scale).reshape(len(weights), -1)


def effective_events(sample: Sample, rows: Array | slice = slice(None)) -> float:
    """Return the number of equally weighted events that would be as precise."""
    weight = sample.outcome.weight[rows][sample.outcome.event[rows]]
    return float(weight.sum() ** 2 / (weight @ weight))


def is_informative(sample: Sample, rows: Array) -> bool:
    return len(ControlSampler(sample.data.risk_sets, rows).cases) > 0

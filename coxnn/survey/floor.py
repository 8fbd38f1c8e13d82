"""The additive model of some training rows, and what it leaves unexplained."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from coxnn.additive.fit import fit_additive, in_effective_events
from coxnn.additive.likelihood import Design, Likelihood, Point
from coxnn.additive.newton import maximise
from coxnn.estimation.sample import Sample
from coxnn.fitted.cox import Cosines
from coxnn.fitted.encoding import Encoder
from coxnn.inputs.arrays import Array
from coxnn.inputs.outcome import Outcome

# An additive model gains little from more events than this, and the networks see them all.
_MOST_CASES, _MOST_CENSORED = 16_000, 8_000
_MOST_CELLS, _LEAST_ROWS = 2**25, 1000
_SMALL_STRATUM = 200
# With few events and few inputs, choosing variances by the evidence is itself a source of error,
# and plain Cox regression is hard to beat. So the floor leans towards it there.
_PLAIN_EVENTS, _EVENTS_A_PAIR, _PLAIN_PRECISION, _LEAST_PLAINNESS = 70, 1.0, 6.0, 0.03


@dataclass(frozen=True)
class Inputs:
    """For each input but the embedded codes: its column, and what kind of input it is."""

    column: Array
    is_flag: Array
    is_bin: Array

    @classmethod
    def of(cls, encoder: Encoder) -> Self:
        parts = (
            encoder.number_columns,
            encoder.level_columns,
            encoder.flag_columns,
            encoder.bin_columns,
        )
        kind = np.repeat(np.arange(len(parts)), list(map(len, parts)))
        # Columns without inputs, such as the strata, get no number.
        return cls(np.unique(np.concatenate(parts), return_inverse=True)[1], kind == 2, kind == 3)


@dataclass(frozen=True)
class Floor:
    """g(t, x) of cause c is ``x @ weights[:, c]`` times a constant and the first few cosines."""

    inputs: Inputs
    x: Array
    outcome: Outcome
    weights: Array  # (inputs, causes, 1 + cosines)
    evidence: Array  # For each column, the chance that it matters.
    plainness: float  # The share of g that is to come from a plain linear model.

    @classmethod
    def fit(cls, sample: Sample, rows: Array, psi: Cosines, rng: np.random.Generator) -> Self:
        assert isinstance(sample.encoder, Encoder)
        inputs = Inputs.of(sample.encoder)
        chosen, outcome = thinned(sample.outcome.take(rows), len(inputs.column), rng)
        x = sample.x(rows[chosen])[:, : len(inputs.column)]
        additive = fit_additive(
            x,
            inputs.column,
            inputs.is_bin,
            outcome,
            is_flag=inputs.is_flag,
            time_basis=lambda times: psi(times)[:, 1:],
            time_varying=psi.size > 1,
        )
        outcome, weights = in_effective_events(outcome), additive.weights
        linear = ~inputs.is_bin
        scarcity = outcome.weight @ outcome.event + _EVENTS_A_PAIR * linear.sum() ** 2
        plainness = float(_PLAIN_EVENTS / (_PLAIN_EVENTS + scarcity))
        if plainness > _LEAST_PLAINNESS:
            # The floor is itself about half of g.
            share = 2 * plainness / (1 + plainness)
            weights = (1 - share) * weights
            weights[linear, :, 0] += share * _ridge(x[:, linear], outcome)
        return cls(inputs, x, outcome, weights, additive.evidence, plainness)

    def residuals(self, edges: Array | None = None) -> Iterator[tuple[Array, Array, Array]]:
        """Yield for each cause the constant part of g, the residuals and the expected events.

        The last two are (rows, cells), for the cells of time between the `edges`.
        """
        for cause in np.unique(self.outcome.cause[self.outcome.event]).tolist():
            g = self.x @ self.weights[:, cause - 1, 0].astype(self.x.dtype)
            likelihood = Likelihood(self.outcome, cause, edges=edges)
            point = Point(likelihood, Design(g[:, None].astype(np.float64)), np.ones(1))
            yield g, point.residuals(), np.maximum(point.expected, 0)


def _ridge(x: Array, outcome: Outcome) -> Array:
    """Return the coefficients of Cox regression under a light penalty: (inputs, causes)."""
    coef, design = np.zeros((x.shape[1], len(outcome.causes))), Design(x.astype(np.float64))
    for cause in np.unique(outcome.cause[outcome.event]).tolist():
        precision = np.full(design.size, _PLAIN_PRECISION)
        coef[:, cause - 1] = maximise(Likelihood(outcome, cause), design, precision).point.coef
    return coef


def thinned(outcome: Outcome, width: int, rng: np.random.Generator) -> tuple[Array, Outcome]:
    """Draw from very many rows, weighted to stand for them all. Rare outcomes are all kept."""
    room = min(1.0, max(_MOST_CELLS / width, _LEAST_ROWS) / (_MOST_CASES + _MOST_CENSORED))
    counts = np.maximum(np.bincount(outcome.cause), 1)
    most = np.append(_MOST_CENSORED, np.full(len(counts) - 1, _MOST_CASES / (len(counts) - 1)))
    chances = np.minimum(room * most / counts, 1)
    if chances @ counts > 0.8 * len(outcome):
        return np.arange(len(outcome)), outcome
    chance, stratum = chances[outcome.cause], outcome.stratum
    if stratum is not None and np.median(np.bincount(stratum)[stratum]) < _SMALL_STRATUM:
        # A part of a small stratum, such as a matched pair, is no risk set.
        drawn = rng.random(stratum.max() + 1) < chance.mean()
        drawn[stratum[outcome.event.argmax()]] = True
        rows = np.flatnonzero(drawn[stratum])
        return rows, outcome.take(rows)
    rows = np.flatnonzero(rng.random(len(outcome)) < chance)
    return rows, replace(outcome, weight=outcome.weight / chance).take(rows)

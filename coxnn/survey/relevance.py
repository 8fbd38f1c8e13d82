"""How loudly each column may speak to a network."""

import numpy as np
from scipy import sparse

from coxnn.inputs.arrays import Array, spread_rows
from coxnn.survey.floor import Floor

# A column whose effect on the log hazard has this variance counts as half relevant.
_SLIGHT_EFFECT = 0.005
# A network copes with this many useless columns, and one more for each hundred events.
_FREE_COLUMNS, _EVENTS_A_COLUMN = 8, 100
_QUIETEST = 0.15
_PAIR_VARIANCE, _DECISIVE_ODDS = 0.09, 1e4
_MOST_PRODUCTS, _MOST_PAIRS, _LEAST_ANCHORS = 2**30, 2**21, 8


def gates(floor: Floor, n_events: float) -> tuple[Array, float]:
    """Return a factor from 0 to 1 for each column, and the share of the doubt that is affordable.

    Nothing is discounted while the doubtful columns are few beside the events.
    """
    effect = _effect_variances(floor)
    doubt = 1 - floor.evidence * effect / (effect + _SLIGHT_EFFECT)
    allowed = _FREE_COLUMNS + n_events / _EVENTS_A_COLUMN
    if doubt.sum() <= allowed:
        return np.ones(len(doubt)), 1.0
    odds = _odds_of_a_partner(floor)
    # Noise hides a pair from the networks far more than it hides a column's own effect.
    hidden = ((odds > _DECISIVE_ODDS) & (doubt > 0.5)).any()
    doubt /= 1 + odds
    least = min(1.0, allowed / doubt.sum())
    gate = np.sqrt(1 - doubt * (1 - least ** (6 if hidden else 2)))
    quietest = min(_QUIETEST, max(gate.max() / 2, np.sort(gate)[-_FREE_COLUMNS]))
    return np.where(gate >= quietest, gate, 0), least


def _effect_variances(floor: Floor) -> Array:
    column, x = floor.inputs.column, floor.x[spread_rows(len(floor.x), 2000)]
    variances = np.zeros((*floor.weights.shape[1:], len(floor.evidence)))
    for cause, wave in np.ndindex(floor.weights.shape[1:]):
        weights = floor.weights[:, cause, wave].astype(x.dtype)
        by_column = sparse.csr_array((weights, (column, np.arange(len(column)))))
        variances[cause, wave] = (by_column @ x.T).var(axis=1) * (0.5 if wave else 1)
    return np.asarray(variances.sum(axis=1).max(axis=0))


def _odds_of_a_partner(floor: Floor) -> Array:
    """Return the odds that a column acts with another, from score tests of products of inputs.

    Before the tests about one pair is expected, most likely among the columns that matter.
    Where the pairs are too many, those of the likeliest columns are tested.
    """
    plain, n_columns = np.flatnonzero(~floor.inputs.is_bin), len(floor.evidence)
    column, x = floor.inputs.column[plain], np.take(floor.x, plain, axis=1)
    prior = floor.evidence + max(floor.evidence.sum(), 1) / n_columns
    prior = (prior / prior.sum())[column] / np.bincount(column)[column]
    n_anchors = max(min(_MOST_PRODUCTS // x.size, _MOST_PAIRS // len(plain)), _LEAST_ANCHORS)
    anchors = np.argsort(-prior, kind="stable")[:n_anchors]
    odds = np.zeros(n_columns)
    for _, *by_cell in floor.residuals():
        residual, expected = (values.sum(axis=1).astype(x.dtype) for values in by_cell)
        centred = x - expected @ x / expected.sum()
        score = (centred[:, anchors].T * residual) @ centred
        # The model's variance alone would let one odd row make a pair of two rare levels.
        variance = (expected * floor.outcome.weight.astype(x.dtype) + residual**2) / 2
        squares = np.square(centred, out=centred)
        spread = 1 + _PAIR_VARIANCE * (squares[:, anchors].T * variance) @ squares
        factor = np.exp(np.minimum(score**2 * (_PAIR_VARIANCE / 2) / spread, 60)) / np.sqrt(spread)
        factor *= column[anchors, None] != column
        odds += np.bincount(column, prior[anchors] @ factor * prior, n_columns)
        odds += np.bincount(column[anchors], factor @ prior * prior[anchors], n_columns)
    return odds

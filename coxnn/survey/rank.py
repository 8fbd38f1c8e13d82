"""How many cosines of time the training rows give evidence for."""

import numpy as np
from scipy.special import logsumexp

from coxnn.additive.time_basis import Waves, cell_means
from coxnn.inputs.arrays import Array
from coxnn.survey.floor import Floor

# The networks may find a change with time that no single input shows.
LEAST_RANK, MOST_RANK = 3, 32
_ALWAYS_AFFORDABLE = 6
_MOST_INPUTS = 128
# The prior variance of the k-th cosine's coefficients is one of these over k to one of these.
_VARIANCES, _DECAYS = np.geomspace(1e-5, 0.3, 14), np.array([0.5, 1.0, 2.0])
# In log evidence: what a cosine must gain, and what leaves no doubt.
_PRICE, _CLEAR = 0.05, 5.0
_EVENTS_FOR_SPARES = 1000, 4000


def heights(rank: int) -> Array:
    """Return the scale of ψ. Faster waves are lower, so the networks need more to learn them."""
    return np.append(1, 0.7 / np.arange(1, rank) ** 0.8)


def choose_rank(floor: Floor, loudness: Array, n_events: float) -> int:
    """Return the rank with the most evidence, given a factor for each input.

    The evidence comes from score tests at proportional hazards.
    """
    # One sharp effect can speak for more cosines than the networks could learn without overfitting.
    n_waves = int(np.clip(round(n_events**0.35 / 2.5), _ALWAYS_AFFORDABLE, MOST_RANK)) - 1
    waves = Waves.of(floor.outcome, n_waves)
    edges = waves.edges(2 * n_waves + 4)
    # With few distinct times, further cosines would only repeat the earlier ones.
    psi = cell_means(waves, floor.outcome, edges)[:, : len(edges)]
    if psi.shape[1] < LEAST_RANK:
        return LEAST_RANK
    loudest = np.argsort(-loudness, kind="stable")[:_MOST_INPUTS]
    x = np.take(floor.x, loudest, axis=1) * loudness[loudest]
    evidence = np.zeros(psi.shape[1])
    for g, residuals, expected in floor.residuals(edges):
        mass = expected.sum(axis=0)
        centred = psi - mass @ psi / mass.sum()
        # The whole risk may fade, which is one strong direction among many weak ones.
        for features in (x, g[:, None] / max(g.std(), 1e-6)):
            evidence += _log_evidence(features, residuals @ centred, expected, centred)
    best = int(np.argmax(evidence - _PRICE * np.arange(len(evidence))))
    # Where effects do change, and events are many, the networks find more than the tests do.
    spare = int(np.searchsorted(_EVENTS_FOR_SPARES, n_events)) * (evidence[best] > _CLEAR)
    return int(np.clip(best + 2 + spare, LEAST_RANK, len(evidence) + 1))


def _log_evidence(x: Array, residuals: Array, expected: Array, psi: Array) -> Array:
    """Return the evidence that the effects of x vary along the first 1, 2, ... cosines."""
    mass = expected.sum(axis=1)
    x = x - mass @ x / mass.sum()
    variances, axes = np.linalg.eigh((x.T * mass) @ x / mass.sum())
    score = residuals.T @ x @ axes
    information = (expected.sum(axis=0) @ psi**2)[:, None] * np.maximum(variances, 0)
    order = np.arange(1, psi.shape[1] + 1)
    prior = (_VARIANCES[:, None, None] / order ** _DECAYS[:, None]).reshape(-1, len(order), 1)
    spread = 1 + information * prior
    by_wave = (score**2 * prior / spread - np.log(spread)).sum(axis=2) / 2
    return np.asarray(logsumexp(by_wave.cumsum(axis=1), axis=0, b=1 / len(prior)))

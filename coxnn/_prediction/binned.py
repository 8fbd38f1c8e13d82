"""The hazard of LogisticHazard, PCHazard and MTLR: a value for each cause in each bin of time."""

import numpy as np
from scipy.special import logsumexp, softmax

from coxnn._inputs.arrays import Array
from coxnn._prediction.cox import rounded
from coxnn._prediction.networks import Perceptron
from coxnn._prediction.parts import part


@part
class HazardBins:
    """Bin k holds the times in (edges[k], edges[k + 1]]."""

    edges: Array
    offset: Array  # The outputs of the model without X: each cause's bins in turn.
    method: str  # "logistic", "constant" or "mtlr".


@part
class BinnedHazard:
    network: Perceptron
    # Where each of the model's times lies among the bins: bin k runs from k to k + 1.
    positions: Array
    n_causes: int
    is_mtlr: bool

    def by_bin(self, x: Array) -> Array:
        """Return the hazard that each cause adds in each bin: (rows, causes, bins)."""
        odds = rounded(self.network(x)).astype(np.float64).reshape(len(x), self.n_causes, -1)
        if self.is_mtlr:
            odds = np.cumsum(odds[..., ::-1], axis=2)
        total = odds if self.n_causes == 1 else logsumexp(odds, axis=1, keepdims=True)
        if self.is_mtlr:  # From each bin's log mass to its log odds against all later ones.
            later = np.logaddexp.accumulate(np.pad(total, ((0, 0), (0, 0), (1, 0))), axis=2)
            odds, total = odds[..., ::-1], (total - later[..., :-1])[..., ::-1]
        hazard = np.logaddexp(0, total)
        return np.asarray(hazard if self.n_causes == 1 else hazard * softmax(odds, axis=1))

    def increments(self, x: Array, stratum: Array | None, times: Array) -> Array:
        hazard, position = self.by_bin(x), np.append(0, self.positions[: len(times)])
        bins = np.minimum(position.astype(np.int64), hazard.shape[2] - 1)
        steps = np.take(hazard, bins[1:], axis=2)
        steps *= np.minimum(np.diff(position), position[1:] - bins[1:])
        # A step that crosses the edge of a bin also takes the rest of the bins before it.
        for k in np.flatnonzero(np.diff(bins)).tolist():
            crossed = hazard[..., bins[k] : bins[k + 1]]
            steps[..., k] += crossed[..., 0] * (bins[k] + 1 - position[k])
            steps[..., k] += crossed[..., 1:].sum(axis=2)
        return steps

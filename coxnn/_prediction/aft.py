"""The hazard of DeepAFT: a network for the parameters of a distribution."""

import numpy as np

from coxnn._inputs.arrays import Array
from coxnn._prediction.cox import rounded
from coxnn._prediction.distributions import LOG_SCALE_LIMITS, RowDistributions
from coxnn._prediction.networks import Network
from coxnn._prediction.parts import part


@part
class NullDistribution:
    """The fit without X, from which the network starts."""

    family: str
    unit: float  # Time is divided by it, so that the unit of y changes nothing.
    offset: Array  # Each cause's location, then their log scales, then any log odds of cure.


@part
class AFTHazard:
    network: Network  # Its outputs are laid out as `NullDistribution.offset`.
    family: str
    unit: float
    n_causes: int
    cure: bool
    doubt: str = ""  # A warning that the cured share cannot be trusted.

    def of_rows(self, x: Array, begin: Array | None = None) -> RowDistributions:
        outputs, k = rounded(self.network(x)).astype(np.float64), self.n_causes
        scale = np.exp(np.clip(outputs[:, k : 2 * k, None], *LOG_SCALE_LIMITS))
        begin = np.zeros(len(x)) if begin is None else np.maximum(begin, 0)
        odds = outputs[:, 2 * k :] if self.cure else None
        location = outputs[:, :k, None]
        return RowDistributions(self.family, self.unit, begin[:, None], location, scale, odds)

    def increments(self, x: Array, stratum: Array | None, times: Array) -> Array:
        rows = self.of_rows(x)
        hazard = rows.hazard(times)
        steps = np.maximum(np.diff(hazard, prepend=0), 0)[:, None]
        if self.n_causes == 1:
            return steps
        drops = np.diff(rows.shares(times) * -np.expm1(-hazard)[:, None], prepend=0).clip(1e-300)
        return np.asarray(steps * (drops / drops.sum(axis=1, keepdims=True)))


@part
class OwnTail:
    """Stands for the tail of a model whose formula holds at all times."""

    @property
    def is_estimated(self) -> Array:
        return np.ones(1, dtype=bool)

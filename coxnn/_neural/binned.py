"""The steps of a fit that LogisticHazard, PCHazard and MTLR share, as methods of an estimator."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from coxnn._fitting.sample import Data, Sample
from coxnn._inputs.arrays import Array, warn
from coxnn._inputs.wording import format_time
from coxnn._neural.architecture import Architecture
from coxnn._neural.batches import Batches, Plan, RowBatches
from coxnn._neural.estimator import NeuralEstimator
from coxnn._neural.full_likelihood import binned_loss
from coxnn._neural.hazard_bins import covering, learn_bins, positions, targets
from coxnn._neural.losses import Loss
from coxnn._neural.maximum import with_refitted_intercepts
from coxnn._neural.networks import Affine
from coxnn._prediction.binned import BinnedHazard, HazardBins

_FEWEST_BINS, _MOST_BINS = 10, 100
# A warm start does not warn of so few events outside the first fit's bins.
_FEW_EVENTS = 10
# The scale of the k-th cosine is _AMPLITUDE / k ** _DECAY.
_AMPLITUDE, _DECAY, _MOST_COSINES = 0.7, 0.8, 32


def architecture(self: Any, data: Data) -> Architecture[HazardBins]:
    most = self.n_durations
    if most == "auto":
        most = np.clip(data.outcome.event.sum() ** 0.5, _FEWEST_BINS, _MOST_BINS)
    bins = learn_bins(data.outcome, int(most), self.grid == "equidistant", self._method)
    return replace(NeuralEstimator._architecture(self, data), time=bins)


def _smooth_basis(n_bins: int) -> Array:
    """Return a constant and ever smaller cosines, (outputs, bins).

    An effect that is alike in neighbouring bins is then learned once, from the events of them all.
    """
    order = np.arange(min(n_bins, _MOST_COSINES))[:, None]
    scale = np.where(order > 0, _AMPLITUDE / np.maximum(order, 1) ** _DECAY, 1)
    return np.asarray(scale * np.cos(np.pi * order * (np.arange(n_bins) + 0.5) / n_bins))


def network(self: Any, architecture: Architecture[HazardBins], rng: np.random.Generator) -> Affine:
    bins = architecture.time
    basis = _smooth_basis(len(bins.edges) - 1)
    if bins.method == "mtlr":  # Its outputs are summed, and it is the sums that are smooth.
        basis = -np.diff(basis, append=0)
    matrix = np.kron(np.eye(architecture.n_causes), basis)
    return Affine(self._mlp(architecture, len(matrix), rng), matrix, bins.offset)


def batches(self: Any, architecture: Architecture[HazardBins], plan: Plan) -> Batches:
    return RowBatches(plan, targets(architecture.time, plan.sample.outcome))


def loss(self: Any, architecture: Architecture[HazardBins]) -> Loss:
    is_mtlr = architecture.time.method == "mtlr"
    return partial(binned_loss, n_causes=architecture.n_causes, is_mtlr=is_mtlr)


def hazard(
    self: Any, architecture: Architecture[HazardBins], network: Affine, sample: Sample
) -> BinnedHazard:
    bins, outcome = architecture.time, sample.outcome
    times = outcome.time[outcome.event]
    outside = int(((times > bins.edges[-1]) | (times <= bins.edges[0])).sum())
    if outside > max(2 * len(times) / len(bins.edges), _FEW_EVENTS):
        first, last = (format_time(max(t, 0), outcome.unit) for t in bins.edges[[0, -1]])
        warn(
            f"The bins of the first fit run from {first} to {last}, and {outside} of these events "
            "lie outside them. They share the outer bins, so the curves there are coarse. Fit with "
            "warm_start=False."
        )
    on_grid = positions(covering(bins, outcome), outcome, sample.data.times)
    given = bins.offset, loss(self, architecture), targets(bins, outcome), sample
    fitted = with_refitted_intercepts(
        network.fitted(), network.matrix.cpu().double().numpy(), *given
    )
    return BinnedHazard(fitted, on_grid, architecture.n_causes, bins.method == "mtlr")

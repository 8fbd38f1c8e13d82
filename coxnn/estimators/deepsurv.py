"""Cox-MLP (DeepSurv): a network for g(x), by the partial likelihood of a batch."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from coxnn.estimation.outliers import robust_cox_hazard
from coxnn.estimation.sample import Sample
from coxnn.estimators.layout import Layout
from coxnn.estimators.neural import NeuralEstimator
from coxnn.estimators.parameters import with_parameters
from coxnn.fitted.cox import CoxHazard, Proportional
from coxnn.nn.batches import Batches, Plan, RiskSetBatches
from coxnn.nn.losses import partial_likelihood_loss
from coxnn.nn.networks import MLP


@with_parameters
class DeepSurv(NeuralEstimator):
    r"""Proportional hazards with a network for g(x): the paper's Cox-MLP (DeepSurv).

    The loss is Cox's, with each risk set :math:`R_i` cut down to the rows of the batch:

    .. math:: \frac{1}{n} \sum_{i: D_i = 1} \log \sum_{j \in R_i} \exp[g(x_j) - g(x_i)]

    Parameters
    ----------
    $parameters

    Attributes
    ----------
    $attributes

    Examples
    --------
    >>> from coxnn import DeepSurv
    >>> from coxnn.datasets import make_nonlinear_ph
    >>> X, y = make_nonlinear_ph(500, random_state=0, return_X_y=True)
    >>> DeepSurv(random_state=0).fit(X, y).predict(X).shape
    (500,)
    """

    strata: Any = None
    ties: str = "efron"
    n_layers: int = 2
    n_nodes: int = 64
    dropout: float = 0.2
    batch_norm: bool = True
    precision: str = "float32"
    module: Any = None

    def _network(self, layout: Layout, rng: np.random.Generator) -> MLP:
        return self._mlp(layout, layout.n_causes, rng)

    def _batches(self, layout: Layout, plan: Plan) -> Batches:
        return RiskSetBatches(plan, {})

    def _loss(self, layout: Layout) -> Callable[..., Tensor]:
        return partial(partial_likelihood_loss, ties=self.ties)

    def _hazard(self, layout: Layout, network: MLP, sample: Sample) -> CoxHazard:
        return robust_cox_hazard(Proportional(network.fitted()), sample)

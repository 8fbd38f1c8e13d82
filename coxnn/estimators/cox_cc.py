"""Cox-MLP (CC): a network for g(x), by the case-control loss."""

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
from coxnn.nn.batches import Batches, CaseControlBatches, Plan
from coxnn.nn.losses import case_control_loss
from coxnn.nn.networks import MLP


@with_parameters
class CoxCC(NeuralEstimator):
    r"""Proportional hazards with a network for g(x): the paper's Cox-MLP (CC).

    Each event i is compared with a sample :math:`\tilde R_i` of its risk set, itself included:

    .. math::

        \frac{1}{n} \sum_{i: D_i = 1} \Big( \log \sum_{j \in \tilde R_i} \exp[g(x_j) - g(x_i)]
        + \lambda \sum_{j \in \tilde R_i} |g(x_j)| \Big)

    Parameters
    ----------
    $parameters

    Attributes
    ----------
    $attributes

    Examples
    --------
    >>> from coxnn import CoxCC
    >>> from coxnn.datasets import make_nonlinear_ph
    >>> X, y = make_nonlinear_ph(500, random_state=0, return_X_y=True)
    >>> CoxCC(random_state=0).fit(X, y).score(X, y) > 0.65
    True
    """

    strata: Any = None
    ties: str = "efron"
    n_layers: int = 2
    n_nodes: int = 64
    dropout: float = 0.2
    batch_norm: bool = True
    precision: str = "float32"
    module: Any = None
    n_controls: int = 1
    shrink: float = 0.001

    def _network(self, layout: Layout, rng: np.random.Generator) -> MLP:
        return self._mlp(layout, layout.n_causes, rng)

    def _batches(self, layout: Layout, plan: Plan) -> Batches:
        return CaseControlBatches(plan, int(self.n_controls), self.ties)

    def _loss(self, layout: Layout) -> Callable[..., Tensor]:
        return partial(case_control_loss, shrink=float(self.shrink))

    def _hazard(self, layout: Layout, network: MLP, sample: Sample) -> CoxHazard:
        return robust_cox_hazard(Proportional(network.fitted()), sample)

"""Low-rank Cox-Time: g(t, x) = φ(x) · ψ(t), by the partial likelihood of a batch."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from torch import Tensor

from coxnn.curves.grid import time_grid
from coxnn.estimation.hazard import cox_hazard
from coxnn.estimation.sample import Data, Sample
from coxnn.estimators.layout import Habits, Layout
from coxnn.estimators.neural import NeuralEstimator
from coxnn.estimators.parameters import setting, with_parameters
from coxnn.estimators.settings import OR_AUTO, integer
from coxnn.fitted.cox import Cosines, CoxHazard, Factored
from coxnn.fitted.encoding import Style
from coxnn.nn.batches import Batches, Plan, RiskSetBatches
from coxnn.nn.low_rank import Ensemble, low_rank_loss

_RANK_KNOTS = 1000


@with_parameters
class LowRankCoxTime(NeuralEstimator):
    r"""Non-proportional hazards at about the cost of proportional ones. Start with this.

    .. math:: h(t | x) = h_0(t) \exp[\phi(x) \cdot \psi(t)]

    φ is a network with a linear path beside it. ψ is a constant and ``rank - 1`` cosines of the
    time's rank among the event times. The network sees each row once, so every row of a batch
    serves as a control, and the curves need no further passes. ``n_nets`` networks are trained
    at once, each holding out different rows for early stopping, and their φ are averaged.

    Parameters
    ----------
    $parameters

    Attributes
    ----------
    $attributes

    Examples
    --------
    >>> from coxnn import LowRankCoxTime
    >>> from coxnn.datasets import make_nonproportional
    >>> X, y = make_nonproportional(500, random_state=0, return_X_y=True)
    >>> LowRankCoxTime(random_state=0).fit(X, y).score(X, y) > 0.7
    True
    """

    optimizer: str = "adamw"
    learning_rate: float | str = 0.003
    weight_decay: float | str = 0.4
    patience: int = 8
    validation_fraction: float = 0.125
    strata: Any = None
    n_layers: int = 2
    n_nodes: int = 64
    dropout: float = 0.2
    module: Any = None
    rank: int = setting(6, integer(1), "The length of φ and ψ. 1 gives proportional hazards.")
    n_nets: int | str = setting(
        "auto",
        integer(1) | OR_AUTO,
        "Networks to average. 'auto' is 8, falling to 1 between 50,000 and 400,000 rows, where "
        "averaging gains little; with ``module`` it is 1.",
    )

    _style: ClassVar[Style] = Style(one_hot_levels=32, soft_clip=3.0, n_bins=5)

    def _layout(self, data: Data) -> Layout:
        times = np.sort(data.outcome.time[data.outcome.event])
        knots = time_grid(times, np.ones(len(times), dtype=bool), _RANK_KNOTS)
        middle = (np.searchsorted(times, knots) + np.searchsorted(times, knots, "right")) / 2
        # Faster waves start smaller, so that they are learned only on strong evidence.
        psi = Cosines(
            knots, middle / len(times), np.append(1, 0.7 / np.arange(1, self.rank) ** 0.8)
        )
        n_nets = self.n_nets
        if n_nets == "auto":
            n_nets = 1 if self.module is not None else np.clip(400_000 // len(data.rows), 1, 8)
        return replace(super()._layout(data), axis=psi, members=int(n_nets))

    def _habits(self, layout: Layout, sample: Sample) -> Habits:
        # The loss costs members × size², and below these sizes a step is mostly overhead.
        most = 512 if len(sample) >= 50_000 else 128 if layout.members > 2 else 256
        size = int(np.clip(2 ** round(np.log2(len(sample) / 8)), 32, most))
        return Habits(size, 0.2 if self.optimizer == "adamw" else 0.0, averaged_epochs=2)

    def _network(self, layout: Layout, rng: np.random.Generator) -> Ensemble:
        hidden = [int(self.n_nodes)] * (int(self.n_layers) if self.module is None else 0)
        front, n_outputs = self._front(layout, rng), layout.n_causes * layout.axis.size
        return Ensemble(front, hidden, n_outputs, float(self.dropout), layout.members, rng)

    def _batches(self, layout: Layout, plan: Plan) -> Batches:
        return RiskSetBatches(plan, {"psi": layout.axis(plan.sample.outcome.time)}, members=True)

    def _loss(self, layout: Layout) -> Callable[..., Tensor]:
        return low_rank_loss

    def _hazard(self, layout: Layout, network: Ensemble, sample: Sample) -> CoxHazard:
        return cox_hazard(Factored(network.fitted(), layout.axis), sample)

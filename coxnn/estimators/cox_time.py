"""Cox-Time: a network for g(t, x), by the case-control loss."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from coxnn.estimation.knots import choose_knots
from coxnn.estimation.outliers import robust_cox_hazard
from coxnn.estimation.sample import Data, Sample
from coxnn.estimators.layout import Layout
from coxnn.estimators.neural import NeuralEstimator
from coxnn.estimators.parameters import setting, with_parameters
from coxnn.estimators.settings import BOOLEAN
from coxnn.fitted.cox import CoxHazard, TimeInput, TimeScale
from coxnn.nn.batches import Batches, CaseControlBatches, Plan
from coxnn.nn.losses import case_control_loss
from coxnn.nn.networks import MLP
from coxnn.training.habits import Habits

_ROWS_AT_FULL_DECAY = 2000


@with_parameters
class CoxTime(NeuralEstimator):
    r"""Non-proportional hazards, with time as an input of the network: the paper's Cox-Time.

    .. math:: h(t | x) = h_0(t) \exp g(t, x)

    The loss is that of :class:`CoxCC`, with the case and its controls all at the case's time.
    For the baseline and the curves, g is evaluated at a few times and interpolated: it is smooth
    in t even where the baseline jumps. The times are chosen in ``fit``, where g bends.

    Parameters
    ----------
    $parameters

    Attributes
    ----------
    $attributes

    Examples
    --------
    >>> from coxnn import CoxTime
    >>> from coxnn.datasets import make_nonproportional
    >>> X, y = make_nonproportional(500, random_state=0, return_X_y=True)
    >>> model = CoxTime(random_state=0).fit(X, y)
    >>> model.predict_survival_function(X[:4], times=[5, 10, 20]).shape
    (4, 3)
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
    log_time: bool = setting(
        True, BOOLEAN, "Whether the network sees the log of time, shifted so that 0 is allowed."
    )
    exact_curves: bool = setting(
        False, BOOLEAN, "Whether to evaluate g at all of ``unique_times_``, with no interpolation."
    )

    def _layout(self, data: Data) -> Layout:
        times = data.outcome.time[data.outcome.event]
        # A shift taken from the data, unlike log(1 + t), does not depend on the unit of time.
        shift = np.quantile(times[times > 0], 0.05) if self.log_time and times.any() else 0.0
        warped = np.log1p(times / shift) if shift else times
        spread = warped.std() if np.ptp(warped) else np.inf
        scale = TimeScale(*map(float, (shift, warped.mean(), spread, times.max())))
        return replace(super()._layout(data), axis=scale)

    def _habits(self, layout: Layout, sample: Sample) -> Habits:
        # The full decay flattens effects that change in time, even where rows are plenty. The
        # other methods gain nothing from less.
        usual, share = super()._habits(layout, sample), min(1, _ROWS_AT_FULL_DECAY / len(sample))
        return replace(usual, weight_decay=share * usual.weight_decay)

    def _network(self, layout: Layout, rng: np.random.Generator) -> MLP:
        return self._mlp(layout, layout.n_causes, rng, takes_time=True)

    def _batches(self, layout: Layout, plan: Plan) -> Batches:
        time = layout.axis(plan.sample.outcome.time)
        return CaseControlBatches(plan, int(self.n_controls), self.ties, time)

    def _loss(self, layout: Layout) -> Callable[..., Tensor]:
        return partial(case_control_loss, shrink=float(self.shrink))

    def _hazard(self, layout: Layout, network: MLP, sample: Sample) -> CoxHazard:
        g = TimeInput(network.fitted(), layout.axis, None)
        return robust_cox_hazard(
            g if self.exact_curves else replace(g, knots=choose_knots(g, sample)), sample
        )

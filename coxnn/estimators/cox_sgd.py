"""Cox-SGD: linear Cox regression, in batches."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import torch
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from coxnn.additive.estimable import warn_if_no_estimate
from coxnn.additive.likelihood import Design, Likelihood
from coxnn.additive.newton import maximise
from coxnn.estimation.hazard import cox_hazard
from coxnn.estimation.sample import Sample
from coxnn.estimators.layout import Habits, Layout
from coxnn.estimators.neural import NeuralEstimator
from coxnn.estimators.parameters import setting, with_parameters
from coxnn.estimators.settings import integer, one_of
from coxnn.fitted.cox import CoxHazard, Proportional
from coxnn.fitted.encoding import BLOCK_CELLS, Encoder, Style
from coxnn.fitted.terms import input_names, terms
from coxnn.inputs.arrays import Array, row_blocks
from coxnn.nn.batches import Batches, CaseControlBatches, Plan, RiskSetBatches
from coxnn.nn.losses import case_control_loss, partial_likelihood_loss
from coxnn.nn.networks import LinearNetwork
from coxnn.system.memory import available_bytes
from coxnn.training.convergence import warn_if_short_of_maximum
from coxnn.training.named_callbacks import active
from coxnn.training.vetting import only_watches

# Newton's method costs rows × columns², and needs all rows in memory.
_MOST_NEWTON_WORK, _NEWTON_COPIES = 2**36, 4


@with_parameters
class CoxSGD(NeuralEstimator):
    r"""Linear Cox regression, fitted in batches so that it scales to many rows.

    .. math:: h(t | x) = h_0(t) \exp(\beta^T x)

    By default it trains on all rows, without a penalty, to the end of AdamWR's sixth cycle, and
    Newton's method then takes it to the maximum of the partial likelihood. That last step is left
    out where something is set to hold training back: weight decay, early stopping, fewer epochs,
    a learning rate under 0.001, sampled controls, or a callback that steers. It is also left out
    where X is too large for it. If few epochs or a low rate leave training short of the maximum,
    it warns. For standard errors, use :class:`CoxGAM`.

    Parameters
    ----------
    $parameters

    Attributes
    ----------
    $attributes

    Examples
    --------
    >>> from coxnn import CoxSGD
    >>> from coxnn.datasets import make_linear_ph
    >>> X, y = make_linear_ph(2000, random_state=0, return_X_y=True)
    >>> CoxSGD(random_state=0).fit(X, y).coef_.argsort()
    array([0, 1, 2])
    """

    learning_rate: float | str = 0.03
    weight_decay: float | str = 0.0
    cycle_decay: float = 0.8
    max_epochs: int = 63
    early_stopping: bool = False
    strata: Any = None
    ties: str = "efron"
    n_controls: int | str = setting(
        "all",
        integer(1) | one_of("all"),
        "With 'all', a case is compared with everyone in its batch who is at risk. A number of "
        "controls, drawn anew in each epoch, is the paper's sampling.",
    )

    _style: ClassVar[Style] = Style(one_hot_levels=np.inf, flag_scale=None, fence=False)

    def _habits(self, layout: Layout, sample: Sample) -> Habits:
        # Adam moves a coefficient by about the learning rate a step, and the epochs are fixed.
        # With under a dozen steps in each, it would stop short of a strong effect.
        usual = super()._habits(layout, sample)
        if self.n_controls == "all":
            size = int(np.clip(len(sample) // 12, 16, max(usual.batch_size, 256)))
        else:
            cases = max(int(sample.outcome.event.sum()) // 12, 1)
            size = min(usual.batch_size, 1 << (cases.bit_length() - 1))
        return replace(usual, batch_size=size)

    def _network(self, layout: Layout, rng: np.random.Generator) -> LinearNetwork:
        return LinearNetwork(layout.encoder.row_shape[0], layout.n_causes)

    def _batches(self, layout: Layout, plan: Plan) -> Batches:
        if self.n_controls == "all":
            return RiskSetBatches(plan, {})
        return CaseControlBatches(plan, int(self.n_controls), self.ties)

    def _loss(self, layout: Layout) -> Callable[..., Tensor]:
        if self.n_controls == "all":
            return partial(partial_likelihood_loss, ties=self.ties)
        return case_control_loss

    def _hazard(self, layout: Layout, network: LinearNetwork, sample: Sample) -> CoxHazard:
        encoder, x = layout.encoder, sample.kept
        assert isinstance(encoder, Encoder)
        penalised = self.early_stopping or self.weight_decay not in (0, "auto")
        if len(encoder.input_columns) and not penalised:
            if x is not None:
                names = input_names(encoder, sample.data.schema.columns)
                warn_if_no_estimate(x, sample.outcome, names)
            if self.n_controls == "all" and all(map(only_watches, active(self.callbacks))):
                self._finish(network, sample)
        # The network sees centred inputs, whereas g has no intercept.
        linear = network.fitted()
        return cox_hazard(Proportional(linear, encoder.origin @ linear.weight), sample)

    def _finish(self, network: LinearNetwork, sample: Sample) -> None:
        """Go on to the maximum. If training was cut short, only check that it came near."""
        x, rate = sample.kept, self.learning_rate
        cut_short = self.max_epochs < CoxSGD.max_epochs or (rate != "auto" and float(rate) < 0.001)
        x = x.astype(np.float64) if x is not None and _suits_newton(x) else None
        warm = self.warm_start and self.__sklearn_is_fitted__()
        for k, coef in enumerate(network.fitted().weight.T.astype(np.float64)):
            n_events = (sample.outcome.cause == k + 1).sum()
            if n_events < len(coef) or (x is None and not cut_short):
                continue
            likelihood = Likelihood(sample.outcome, k + 1, self.ties)
            if x is not None and not cut_short:
                with torch.no_grad():
                    network.weight[:, k] = torch.tensor(maximise(likelihood, Design(x)).point.coef)
                continue
            # With too many columns, the scale of g is all that can be checked.
            design, at = (_log_risk(sample, coef), np.ones(1)) if x is None else (x, coef)
            if warn_if_short_of_maximum(likelihood, design, at, warm):
                return

    def _terms(self) -> tuple[list[str], Array]:
        check_is_fitted(self)
        fitted: Any = self._fitted
        return terms(fitted.encoder, fitted.schema.columns, fitted.hazard.log_risk.network.weight)

    @property
    def coef_(self) -> Array:
        """Log hazard ratios in the units of X: (n_terms,), or (n_causes, n_terms).

        There is a term for each numeric column, and for each level of a category but its first.
        One follows for each numeric column that had missing values. Strata have none.
        """
        coef = self._terms()[1].T
        return coef if len(coef) > 1 else coef[0]

    @property
    def coef_names_(self) -> Array:
        """The name of each term of ``coef_``."""
        return np.array(self._terms()[0], dtype=object)


def _suits_newton(x: Array) -> bool:
    has_room = 8 * _NEWTON_COPIES * x.size <= available_bytes()
    return bool(has_room and x.size * x.shape[1] <= _MOST_NEWTON_WORK)


def _log_risk(sample: Sample, coef: Array) -> Array:
    rows = np.arange(len(sample))
    blocks = row_blocks(len(sample), sample.row_size, BLOCK_CELLS)
    return np.concatenate([sample.x(rows[block]) @ coef[:, None] for block in blocks])

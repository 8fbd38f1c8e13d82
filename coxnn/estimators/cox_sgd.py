"""Cox-SGD: linear Cox regression, in batches."""

from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, cast

import numpy as np
from sklearn.utils.validation import check_is_fitted

from coxnn._base.parameters import blank, setting, with_parameters
from coxnn._base.settings import integer, one_of
from coxnn._cox import convergence
from coxnn._cox.coefficients import Contrasts, input_names
from coxnn._cox.estimable import warn_if_no_estimate
from coxnn._fitting.hazard import cox_hazard
from coxnn._fitting.sample import Sample
from coxnn._inputs.arrays import Array
from coxnn._neural.architecture import Architecture
from coxnn._neural.batches import Batches, CaseControlBatches, Plan, RiskSetBatches
from coxnn._neural.estimator import NeuralEstimator
from coxnn._neural.layers import load_state
from coxnn._neural.losses import Loss, case_control_loss, partial_likelihood_loss
from coxnn._neural.networks import LinearNetwork
from coxnn._neural.training.callback_checks import alters_training
from coxnn._neural.training.callbacks import StopWhenSettled
from coxnn._neural.training.trainer import Run, Trained, TrainingDefaults
from coxnn._prediction.cox import CoxHazard, Proportional
from coxnn._prediction.encoding import LINEAR_STYLE, Encoder, Style


@with_parameters
class CoxSGD(NeuralEstimator):
    r"""Linear Cox regression, fitted in batches so that it scales to many rows.

    .. math:: h(t | x) = h_0(t) \exp(\beta^T x)

    By default it trains on all rows, without a penalty, until the coefficients settle. Newton's
    method goes on from there to the maximum of the partial likelihood. Training can be held back:
    with under 63 epochs or a learning rate under 0.001, Newton's method goes only a part of the
    way, and none of it from 31 epochs or a rate of 0.0001 down. It is also left out under weight
    decay, early stopping, sampled controls or a callback that changes training, and where X is too
    large for it. A fit without weight decay or early stopping warns if it ends far from the
    maximum. For standard errors, use :class:`CoxGAM`.

    $parameters

    $attributes

    See Also
    --------
    CoxGAM : Cox regression with standard errors, and smooth and time-varying effects.

    $references
    Section 3.2.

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

    _style: ClassVar[Style] = LINEAR_STYLE

    def _defaults(self, architecture: Architecture[None], sample: Sample) -> TrainingDefaults:
        # Adam moves a coefficient by about the learning rate a step, and the epochs are fixed.
        # With under a dozen steps in each, it would stop short of a strong effect.
        usual = super()._defaults(architecture, sample)
        if self.n_controls == "all":
            size = int(np.clip(len(sample) // 12, 16, max(usual.batch_size, 256)))
        else:
            cases = max(int(sample.outcome.event.sum()) // 12, 1)
            size = min(usual.batch_size, 1 << (cases.bit_length() - 1))
        return replace(usual, batch_size=size)

    def _network(self, architecture: Architecture[None], rng: np.random.Generator) -> LinearNetwork:
        return LinearNetwork(architecture.encoder.row_shape[0], architecture.n_causes)

    def _batches(self, architecture: Architecture[None], plan: Plan) -> Batches:
        if self.n_controls == "all":
            return RiskSetBatches(plan, {})
        return CaseControlBatches(plan, int(self.n_controls), self.ties)

    def _loss(self, architecture: Architecture[None]) -> Loss:
        if self.n_controls == "all":
            return partial(partial_likelihood_loss, ties=self.ties)
        return case_control_loss

    def _is_penalised(self) -> bool:
        return self.early_stopping or self.weight_decay not in (0, "auto")

    def _newton_share(self, sample: Sample) -> float:
        """Return how much of the way from the end of training to the maximum Newton's steps go."""
        if self._is_penalised() or alters_training(self.callbacks) or self.n_controls != "all":
            return 0.0
        return convergence.newton_share(sample, self.max_epochs, self.learning_rate)

    def _train(self, architecture: Architecture[None], run: Run) -> Trained:
        method, share = self, self._newton_share(run.sample)
        if share and len(convergence.estimable_causes(run.sample)) == architecture.n_causes:
            # The more is left to Newton's method, the less exact its start needs to be.
            callbacks = [*(self.callbacks or ()), StopWhenSettled(share * convergence.TOLERANCE)]
            method = blank(type(self), vars(self) | {"callbacks": callbacks})
        return NeuralEstimator._train(method, architecture, run)

    def _hazard(
        self, architecture: Architecture[None], network: LinearNetwork, sample: Sample
    ) -> CoxHazard:
        encoder = architecture.encoder
        assert isinstance(encoder, Encoder)
        if len(encoder.input_columns) and not self._is_penalised():
            if sample.kept is not None:
                names = input_names(encoder, sample.data.schema.columns)
                warn_if_no_estimate(sample.kept, sample.outcome, names)
            n_controls = None if self.n_controls == "all" else int(self.n_controls)
            warm = self.warm_start and self.__sklearn_is_fitted__()
            weight, share = network.fitted().weight, self._newton_share(sample)
            convergence.finish_by_newton(weight, sample, share, self.ties, n_controls, warm)
            load_state(network, {"weight": weight})
        # The network sees centred inputs, whereas g has no intercept.
        linear = network.fitted()
        return cox_hazard(Proportional(linear, encoder.origin @ linear.weight), sample)

    def _contrasts(self) -> Contrasts:
        check_is_fitted(self)
        return Contrasts.of(cast(Encoder, self._fitted.encoder), self._fitted.schema.columns)

    @property
    def coef_(self) -> Array:
        """Log hazard ratios in the units of X: (n_terms,), or (n_causes, n_terms).

        There is a term for each numeric column, and for each level of a category but its first.
        One follows for each numeric column that had missing values. Strata have none.
        """
        contrasts, weight = self._contrasts(), self._record.weights["weight"]
        coef = np.asarray(contrasts.matrix(len(weight)) @ weight).T
        return coef if len(coef) > 1 else coef[0]

    @property
    def coef_names_(self) -> Array:
        """The name of each term of ``coef_``."""
        return self._contrasts().names

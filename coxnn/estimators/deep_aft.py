"""DeepAFT: a network for the location and the scale of the log time, and for a cured share."""

from dataclasses import replace
from typing import Any, ClassVar, cast

import numpy as np

from coxnn._base.docstrings import method_docs
from coxnn._base.parameters import setting, with_parameters
from coxnn._base.settings import BOOLEAN, one_of
from coxnn._fitting.sample import Data, Sample
from coxnn._inputs.arrays import Array, warn
from coxnn._neural import aft
from coxnn._neural.architecture import Architecture
from coxnn._neural.batches import Batches, Plan, RowBatches
from coxnn._neural.estimator import NeuralEstimator
from coxnn._neural.losses import Loss
from coxnn._neural.maximum import with_refitted_intercepts
from coxnn._neural.networks import Affine
from coxnn._neural.training.callback_checks import alters_training
from coxnn._prediction.aft import AFTHazard, NullDistribution
from coxnn._prediction.distributions import FAMILIES
from coxnn._prediction.encoding import LINEAR_STYLE, Encoder

# The scale starts slowly, or the network would explain by it what the location should.
_SCALE_RATE = 0.3


@with_parameters
class DeepAFT(NeuralEstimator):
    r"""An accelerated failure time model, whose location and scale come from a network.

    .. math:: \log T = \mu(x) + \sigma(x) \, Z

    The curves are smooth, and go on past follow-up by this formula, which the data cannot check
    there. ``n_layers=0`` is the linear model with one scale, fitted to the maximum of the
    likelihood as by R's ``survreg``. It takes interval-censored times, late entry and competing
    risks. See :doc:`/likelihood`.

    $parameters

    $attributes

    See Also
    --------
    PCHazard : A hazard of any shape, within follow-up.

    References
    ----------
    The manual of R's survival package, ``survreg``.

    Examples
    --------
    >>> from coxnn import DeepAFT, target_from_intervals
    >>> X = [[0], [0], [0], [0], [1], [1], [1], [1]] * 5
    >>> y = target_from_intervals([0, 1, 2, 4, 2, 4, 8, 9] * 5, [2, 3, 5, 6, 6, 9, 12, None] * 5)
    >>> DeepAFT(n_layers=0, random_state=0).fit(X, y).predict_quantile([[0], [1]]).round(1)
    array([2.9, 7.7])
    """

    distribution: str = setting(
        "weibull", one_of(*FAMILIES), "Of T. Z is then extreme-value, normal or logistic."
    )
    cure: bool = setting(
        False, BOOLEAN, "Whether the network also gives a chance of never having an event."
    )
    n_layers: int = 2
    n_nodes: int = 64
    dropout: float = 0.2
    batch_norm: bool = True
    precision: str = "float32"
    module: Any = None

    tail: ClassVar[str] = "formula"  # type: ignore[misc]
    _is_cox: ClassVar[bool] = False
    _takes_intervals: ClassVar[bool] = True
    _most_averaged_epochs: ClassVar[int] = 3

    @property
    def _is_linear(self) -> bool:
        return self.n_layers == 0 and self.module is None

    def _architecture(self, data: Data) -> Architecture[NullDistribution]:
        null = aft.fit_null(data.outcome, self.distribution, bool(self.cure))
        if self._is_linear:
            encoder = Encoder.learn(data.table, LINEAR_STYLE)
            return Architecture(encoder, len(data.outcome.causes), null)
        return replace(super()._architecture(data), time=null)

    def _network(
        self, architecture: Architecture[NullDistribution], rng: np.random.Generator
    ) -> Affine:
        offset, k = architecture.time.offset, architecture.n_causes
        scales = np.arange(k, 2 * k)
        matrix = np.diag([*np.exp(offset[scales]), *[_SCALE_RATE] * k, *[1] * self.cure])
        if self.n_layers:
            return Affine(self._mlp(architecture, len(matrix), rng), matrix, offset)
        matrix = np.delete(matrix, scales, axis=0)
        network = self._mlp(architecture, len(matrix), rng)
        return Affine(network, matrix, offset, learns_shift=True)

    def _batches(self, architecture: Architecture[NullDistribution], plan: Plan) -> Batches:
        return RowBatches(plan, aft.targets(architecture.time.unit, plan.sample.outcome))

    def _loss(self, architecture: Architecture[NullDistribution]) -> Loss:
        return aft.loss_of(architecture.time, architecture.n_causes)

    def _hazard(
        self, architecture: Architecture[NullDistribution], network: Affine, sample: Sample
    ) -> AFTHazard:
        null = architecture.time
        is_altered = alters_training(self.callbacks)
        is_warm = self.warm_start and self.__sklearn_is_fitted__()
        is_plain = self.weight_decay in (0, "auto") and not (is_altered or is_warm)
        if self._is_linear and is_plain and aft.finish_linear(null, network, sample):
            fitted = network.fitted()
        else:
            given = self._loss(architecture), aft.targets(null.unit, sample.outcome), sample
            fitted = with_refitted_intercepts(
                network.fitted(), np.eye(len(null.offset)), null.offset, *given
            )
        form = null.family, null.unit, architecture.n_causes, bool(self.cure)
        hazard = AFTHazard(fitted, *form)
        aft.warn_of_misfit(hazard, sample)
        if self.cure and (doubt := aft.doubt_of_cure(hazard, sample)):
            warn(doubt)
            return replace(hazard, doubt=doubt)
        return hazard

    @method_docs
    def predict_cure_probability(self, X: Any, *, conditional_after: Any = None) -> Array:
        """Predict the chance of never having an event, of any cause. It needs ``cure=True``.

        $parameters_X
        conditional_after : float or array-like of shape (n_samples,), optional
            A time that each row is known to have survived, which makes a cure more likely.

        Returns
        -------
        ndarray of shape (n_samples,)
            The level at which each survival curve ends.
        """
        table, start = self._read(X, conditional_after)
        if not (hazard := cast(AFTHazard, self._fitted.hazard)).cure:
            raise ValueError("This DeepAFT has no cured share. Fit it with cure=True.")
        if hazard.doubt:
            warn(hazard.doubt)
        blocks = self._fitted.encoded(table, 1)
        rows = (hazard.of_rows(x, None if start is None else start[at]) for at, x in blocks)
        return np.exp(np.concatenate([each.log_cured_and_not()[0][:, 0] for each in rows]))

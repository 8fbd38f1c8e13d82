"""MTLR: multi-task logistic regression, as a network."""

from typing import Any, ClassVar

from coxnn._base.parameters import with_parameters
from coxnn._neural import binned
from coxnn._neural.estimator import NeuralEstimator


@with_parameters
class MTLR(NeuralEstimator):
    r"""Multi-task logistic regression: a network for the probability of each bin of time.

    .. math:: P(T \in \text{bin } j \mid x) \propto \exp \sum_{k \ge j} \phi_k(x)

    where surviving all the bins has the empty sum.

    It is fitted by the full likelihood, so it takes interval-censored times as well as late entry
    and competing risks. See :doc:`/likelihood`.

    $parameters

    $attributes

    See Also
    --------
    LogisticHazard : A model of the hazard of each bin.
    DeepHit : The same probabilities, with a ranking loss.

    References
    ----------
    Kvamme, H. and Borgan, Ø. (2019). Continuous and discrete-time survival prediction with neural
    networks. arXiv:1910.06724. It credits the method to Yu and others, and to Fotso.

    Examples
    --------
    >>> from coxnn import MTLR
    >>> from coxnn.datasets import make_nonproportional
    >>> X, y = make_nonproportional(300, random_state=0, return_X_y=True)
    >>> MTLR(random_state=0).fit(X, y).predict_survival_function(X[:4], times=[5]).shape
    (4, 1)
    """

    n_layers: int = 2
    n_nodes: int = 64
    dropout: float = 0.2
    batch_norm: bool = True
    precision: str = "float32"
    module: Any = None
    n_durations: int | str = "auto"
    grid: str = "quantile"

    _is_cox: ClassVar[bool] = False
    _takes_intervals: ClassVar[bool] = True
    _most_averaged_epochs: ClassVar[int] = 3
    _method: ClassVar[str] = "mtlr"

    _architecture = binned.architecture
    _network = binned.network
    _batches = binned.batches
    _loss = binned.loss
    _hazard = binned.hazard

"""LogisticHazard: a discrete hazard for each bin of time."""

from typing import Any, ClassVar

from coxnn._base.parameters import with_parameters
from coxnn._neural import binned
from coxnn._neural.estimator import NeuralEstimator


@with_parameters
class LogisticHazard(NeuralEstimator):
    r"""A network for the chance of the event in each bin of time, given survival to it.

    .. math:: P(T \in \text{bin } j \mid T \text{ not before it}, x) = 1 / (1 + e^{-\phi_j(x)})

    Within a bin the curves fall where the training events lie, so it suits times that are whole
    months or cycles.

    It is fitted by the full likelihood, so it takes interval-censored times as well as late entry
    and competing risks. See :doc:`/likelihood`.

    $parameters

    $attributes

    See Also
    --------
    PCHazard : The same in continuous time.
    MTLR : A model of the probability of each bin.

    References
    ----------
    Kvamme, H. and Borgan, Ø. (2019). Continuous and discrete-time survival prediction with neural
    networks. arXiv:1910.06724.

    Examples
    --------
    >>> from coxnn import LogisticHazard
    >>> from coxnn.datasets import make_nonproportional
    >>> X, y = make_nonproportional(300, random_state=0, return_X_y=True)
    >>> LogisticHazard(random_state=0).fit(X, y).predict_survival_function(X[:4], times=[5]).shape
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
    _method: ClassVar[str] = "logistic"

    _architecture = binned.architecture
    _network = binned.network
    _batches = binned.batches
    _loss = binned.loss
    _hazard = binned.hazard

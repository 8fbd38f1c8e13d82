"""PCHazard: a hazard that is constant within each bin of time."""

from typing import Any, ClassVar

from coxnn._base.parameters import with_parameters
from coxnn._neural import binned
from coxnn._neural.estimator import NeuralEstimator


@with_parameters
class PCHazard(NeuralEstimator):
    r"""A network for a piecewise constant hazard.

    .. math:: h(t \mid x) = \log(1 + e^{\phi_j(x)}) / \Delta_j

    for t in bin j, whose width is :math:`\Delta_j`. Tied event times are taken to have been rounded
    up.

    It is fitted by the full likelihood, so it takes interval-censored times as well as late entry
    and competing risks. See :doc:`/likelihood`.

    $parameters

    $attributes

    See Also
    --------
    LogisticHazard : The same in discrete time.
    DeepAFT : Smooth curves, which go on past follow-up.

    References
    ----------
    Kvamme, H. and Borgan, Ø. (2019). Continuous and discrete-time survival prediction with neural
    networks. arXiv:1910.06724.

    Examples
    --------
    >>> from coxnn import PCHazard
    >>> from coxnn.datasets import make_nonproportional
    >>> X, y = make_nonproportional(300, random_state=0, return_X_y=True)
    >>> PCHazard(random_state=0).fit(X, y).predict_survival_function(X[:4], times=[5]).shape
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
    _method: ClassVar[str] = "constant"

    _architecture = binned.architecture
    _network = binned.network
    _batches = binned.batches
    _loss = binned.loss
    _hazard = binned.hazard

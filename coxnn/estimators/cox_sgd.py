"""Cox-SGD: linear Cox regression by the case-control loss."""

from typing import ClassVar

import numpy as np
from sklearn.utils.validation import check_is_fitted
from torch import Tensor, nn

from coxnn.estimators.cox import CaseControlEstimator
from coxnn.estimators.parameters import with_parameters
from coxnn.fitted.encoding import Encoder, Style
from coxnn.inputs.arrays import Array
from coxnn.nn.networks import LinearNetwork
from coxnn.nn.sample import Sample


@with_parameters
class CoxSGD(CaseControlEstimator):
    r"""Linear Cox regression, fitted in batches so that it scales to many rows.

    .. math:: h(t | x) = h_0(t) \exp(\beta^T x)

    By default it trains on all rows, without a penalty, to the end of AdamWR's sixth cycle, and
    so comes close to classical Cox regression.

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
    n_controls: int = 4

    _style: ClassVar[Style] = Style(one_hot_levels=np.inf, flag_scale=None)

    @property
    def _linear_encoder(self) -> Encoder:
        assert isinstance(self._encoder, Encoder)
        return self._encoder

    def _auto_batch_size(self, sample: Sample) -> int:
        # Adam moves a coefficient by about the learning rate a step, and the epochs are fixed.
        # With under a dozen steps in each, it would stop short of a strong effect.
        cases = max(int(sample.outcome.event.sum()) // 12, 1)
        return min(super()._auto_batch_size(sample), 1 << (cases.bit_length() - 1))

    def _network(self, rng: np.random.Generator) -> nn.Module:
        return LinearNetwork(self._linear_encoder.n_dense, len(self.causes_))

    def _input_coefficients(self) -> Array:
        """Return a coefficient for each network input, in the units of X: (inputs, causes)."""
        encoder = self._linear_encoder
        scale = np.concatenate([encoder.scale, encoder.level_scale, encoder.flag_scale])
        weight = self.net_.module_.weight.detach().cpu().numpy()
        return np.asarray(weight[: len(scale)] * scale[:, None])

    def _g(self, x: Tensor) -> Array:
        # The network sees centred inputs, whereas g has no intercept.
        encoder = self._linear_encoder
        centre = np.concatenate([encoder.centre, encoder.level_shares, encoder.flag_shares])
        return np.asarray(super()._g(x) + centre @ self._input_coefficients())

    def _terms(self) -> list[tuple[str, Array]]:
        check_is_fitted(self)
        encoder, coefficients = self._linear_encoder, iter(self._input_coefficients())
        terms = {
            (j, -1): (column.name, np.zeros(len(self.causes_)))
            for j, column in enumerate(self._columns)
            if column.kind in ("number", "empty")
        }
        for j in encoder.number_columns:
            terms[j, -1] = self._columns[j].name, next(coefficients)
        for j, code in zip(encoder.level_columns, encoder.level_codes, strict=True):
            column = self._columns[j]
            terms[j, code] = f"{column.name}={column.levels[code]}", next(coefficients)
        flags = [
            (f"{self._columns[j].name} is missing", next(coefficients))
            for j in encoder.flag_columns
        ]
        return [terms[key] for key in sorted(terms)] + flags

    @property
    def coef_(self) -> Array:
        """Log hazard ratios in the units of X: (n_terms,), or (n_causes, n_terms).

        There is a term for each numeric column, and for each level of a category but its first.
        One follows for each numeric column that had missing values. Strata have none.
        """
        coef = np.array([value for _, value in self._terms()]).reshape(-1, len(self.causes_)).T
        return coef if len(self.causes_) > 1 else coef[0]

    @property
    def coef_names_(self) -> Array:
        """The name of each term of ``coef_``."""
        return np.array([name for name, _ in self._terms()], dtype=object)

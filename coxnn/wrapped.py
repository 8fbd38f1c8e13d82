"""Curves from any fitted model with scikit-survival's interface, however it is wrapped."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sksurv.linear_model import CoxnetSurvivalAnalysis, CoxPHSurvivalAnalysis

from coxnn.curves.grid import read_steps
from coxnn.inputs.arrays import Array, as_indexable, row_blocks, take_rows
from coxnn.inputs.times import read_query_times
from coxnn.system.memory import check_fits

_BLOCK_CELLS = 2**21


class Model:
    """The survival estimator inside searches and Pipelines, and the steps that lead to it."""

    def __init__(self, estimator: Any) -> None:
        self._steps: list[Pipeline] = []
        while True:
            if isinstance(estimator, FrozenEstimator):
                estimator = estimator.estimator
            elif isinstance(estimator, Pipeline):
                if len(estimator) > 1:
                    self._steps.append(estimator[:-1])
                estimator = estimator[-1]
            elif hasattr(estimator, "best_estimator_"):
                estimator = estimator.best_estimator_
            else:
                break
        self.final = estimator

    def fitted(self, attribute: str) -> Any:
        if not hasattr(self.final, attribute):
            raise ValueError(
                f"{type(self.final).__name__} has no {attribute}. Pass a fitted model that has, "
                "or a Pipeline or a refitted search that ends in one."
            )
        return getattr(self.final, attribute)

    def transform(self, X: Any) -> Any:
        for steps in self._steps:
            X = steps.transform(X)
        return X

    @property
    def causes(self) -> tuple[Any, ...]:
        return tuple(np.asarray(getattr(self.final, "causes_", [1])).tolist())

    @property
    def is_linear_cox(self) -> bool:
        """Whether this is a model of scikit-survival's whose `predict` gives g(x)."""
        return isinstance(self.final, CoxPHSurvivalAnalysis | CoxnetSurvivalAnalysis)

    def strata(self, transformed: Any) -> Array | None:
        return self.final._strata_of(transformed) if hasattr(self.final, "_strata_of") else None

    def grid(self, X: Any) -> Array:
        """Return the times at which the model's curves step."""
        if hasattr(self.final, "unique_times_"):
            return np.asarray(self.final.unique_times_, dtype=np.float64)
        row = self.transform(take_rows(X, slice(0, 1)))
        return np.asarray(self.fitted("predict_survival_function")(row)[0].x, dtype=np.float64)

    def blocks(
        self, X: Any, row_size: int, order: Array | None = None
    ) -> Iterator[tuple[Any, Any]]:
        """Yield rows of X, as positions and as the final estimator takes them."""
        for block in row_blocks(X.shape[0], row_size, _BLOCK_CELLS):
            rows = block if order is None else order[block]
            yield rows, self.transform(take_rows(X, rows))

    def survival(self, transformed: Any) -> Array:
        """Return survival on the model's own grid."""
        predict = self.fitted("predict_survival_function")
        if hasattr(self.final, "unique_times_"):
            return np.asarray(predict(transformed, return_array=True))
        return np.array([curve(curve.x) for curve in predict(transformed)])

    def survival_blocks(self, X: Any, times: Array) -> Iterator[tuple[slice, Array]]:
        grid = self.grid(X)
        for rows, block in self.blocks(X, max(len(grid), len(times))):
            yield rows, read_steps(self.survival(block), grid, times, 1.0)

    def survival_at(self, X: Any, times: Any) -> Array:
        X, times = as_indexable(X), read_query_times(times)
        check_fits((X.shape[0], len(times)))
        survival = np.empty((X.shape[0], len(times)))
        for rows, block in self.survival_blocks(X, times):
            survival[rows] = block
        return survival


def predict_cumulative_incidence(
    estimator: Any, X: Any, *, times: Any, conditional_after: Any = None
) -> Array:
    """Predict each cause's cumulative incidence through a Pipeline or a fitted search.

    Those pass on only the methods that they know, and this is not one of them.

    Parameters
    ----------
    estimator : fitted estimator, Pipeline or search
        It must end in an estimator of this package.
    X : array-like or data frame of shape (n_samples, n_features)
        Rows as the outermost step takes them.
    times : array-like of shape (n_times,)
        Any times from 0 up.
    conditional_after : float or array-like of shape (n_samples,), optional
        A time that each row is known to have outlasted. ``times`` then count from there.

    Returns
    -------
    incidence : ndarray of shape (n_samples, n_causes, n_times)
        In the order of the final estimator's ``causes_``.
    """
    model = Model(estimator)
    predict = model.fitted("predict_cumulative_incidence")
    return np.asarray(predict(model.transform(X), times=times, conditional_after=conditional_after))

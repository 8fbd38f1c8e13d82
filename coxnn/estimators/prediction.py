"""Every prediction, derived from a method's hazard increments."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from coxnn.curves import summaries
from coxnn.curves.grid import read_steps, step_columns
from coxnn.fitted.encoding import Encoder, Passthrough
from coxnn.inputs.arrays import Array, as_indexable, row_blocks
from coxnn.inputs.table import Column, Table, check_shape, read_table
from coxnn.inputs.times import read_horizon, read_query_times, read_row_times
from coxnn.metrics import get_scorer
from coxnn.system.memory import check_fits

_BLOCK_CELLS = 2**19
_MOST_BLOCK_ROWS = 4096


class CurvePredictor(BaseEstimator, ABC):
    """Predicts a block of rows at a time, so that only the result takes much memory."""

    @abstractmethod
    def _increments(self, x: Tensor, stratum: Array | None, n_times: int) -> Array:
        """Return the hazard added at each of the first `unique_times_`: (rows, causes, times)."""

    def _read(self, X: Any) -> Table:
        X = as_indexable(X)
        check_shape(X, any_shape=not self._columns)
        if not self._columns and X.shape[1:] != self._encoder.row_shape:
            raise ValueError(
                f"X has rows of shape {X.shape[1:]}, but fit saw {self._encoder.row_shape}."
            )
        validate_data(self, X, reset=False, skip_check_array=True)
        return read_table(X, self._columns)

    def _checked(self, X: Any) -> Table:
        check_is_fitted(self)
        return self._read(X)

    def _precise(self, x: Tensor) -> Tensor:
        # In float32, a row's outputs would depend on how many rows were multiplied with it.
        device = self.net_.device
        return x.to(device, torch.float32 if device.type == "mps" else torch.float64)

    def _encoded(self, table: Table, n_times: int) -> Iterator[tuple[slice, Tensor]]:
        width = max(len(table.columns), int(np.prod(self._encoder.row_shape)))
        row_size = max(n_times * len(self.causes_) + width, _BLOCK_CELLS // _MOST_BLOCK_ROWS)
        for rows in row_blocks(len(table), row_size, _BLOCK_CELLS):
            yield rows, self._precise(torch.tensor(self._encoder.encode(table.block(rows))))

    def _hazards(
        self, table: Table, start: Array | None, last: float = np.inf
    ) -> Iterator[tuple[slice, Array]]:
        """Yield the increments up to time `last`, with those up to each row's `start` zeroed."""
        n_times = max(int(step_columns(self.unique_times_, np.array(last))) + 1, 1)
        for rows, x in self._encoded(table, n_times):
            stratum = None if table.stratum is None else table.stratum[rows]
            with torch.no_grad():
                increments = self._increments(x, stratum, n_times)
            if start is not None:
                increments *= self.unique_times_[:n_times] > start[rows, None, None]
            yield rows, increments

    @staticmethod
    def _starts(table: Table, conditional_after: Any) -> Array | None:
        if conditional_after is None:
            return None
        return read_row_times(conditional_after, len(table), "conditional_after")

    def _at_times(
        self,
        table: Table,
        times: Array,
        start: Array | None,
        curves: Callable[[Array], Array],
        finish: Callable[[Array], Array] = np.asarray,
        causes: tuple[int, ...] = (),
    ) -> Array:
        shape = (len(table), *causes, len(times))
        check_fits(shape)
        result = np.empty(shape)
        last = times.max(initial=0) + (0 if start is None else start.max())
        for rows, increments in self._hazards(table, start, last):
            values = curves(increments)
            if start is not None:
                values = read_steps(values, self.unique_times_, start[rows, None] + times, 0.0)
            elif times is not self.unique_times_:
                values = read_steps(values, self.unique_times_, times, 0.0)
            result[rows] = finish(values)
        return result

    def _curves(
        self,
        X: Any,
        return_array: bool,
        times: Any,
        conditional_after: Any,
        finish: Callable[[Array], Array],
    ) -> Array:
        table, hazard = self._checked(X), summaries.cumulative_hazard
        grid, start = self.unique_times_, self._starts(table, conditional_after)
        if times is not None or return_array:
            wanted = grid if times is None else read_query_times(times)
            return self._at_times(table, wanted, start, hazard, finish)

        check_fits((len(table), len(grid) * (1 if start is None else 2)))
        functions, before = np.empty(len(table), dtype=object), float(finish(np.zeros(1))[0])
        for rows, increments in self._hazards(table, start):
            for row, values in enumerate(finish(hazard(increments)), start=rows.start):
                if start is None:
                    functions[row] = summaries.Curve(grid, values, before)
                else:
                    later = grid > start[row]
                    knots = np.append(0, grid[later] - start[row])
                    functions[row] = summaries.Curve(
                        knots, np.append(before, values[later]), before
                    )
        return functions

    def predict_survival_function(
        self,
        X: Any,
        return_array: bool = False,
        *,
        times: Any = None,
        conditional_after: Any = None,
    ) -> Array:
        """Predict the probability of lasting beyond each time, free of any event.

        A curve is right-continuous, 1 before the first event, never rises, and stays flat past
        the last training time.

        Parameters
        ----------
        X : array-like, sparse matrix or data frame of shape (n_samples, n_features)
        return_array : bool, default=False
            Return the values at ``unique_times_`` instead of functions.
        times : array-like of shape (n_times,), optional
            Return the values at these times, which may be any from 0 up.
        conditional_after : float or array-like of shape (n_samples,), optional
            A time s that each row is known to have outlasted. Time then counts from s, as in
            lifelines: the value at t is S(s + t) / S(s).

        Returns
        -------
        survival : ndarray
            A ``StepFunction`` for each row, or an array of shape (n_samples, n_times).
        """
        return self._curves(X, return_array, times, conditional_after, summaries.survival_from)

    def predict_cumulative_hazard_function(
        self,
        X: Any,
        return_array: bool = False,
        *,
        times: Any = None,
        conditional_after: Any = None,
    ) -> Array:
        """Predict minus the log of :meth:`predict_survival_function`, with the same arguments."""
        return self._curves(X, return_array, times, conditional_after, np.asarray)

    def predict_cumulative_incidence(
        self, X: Any, *, times: Any, conditional_after: Any = None
    ) -> Array:
        """Predict the probability of having met each cause by each time.

        The incidences and the survival curve add up to 1. The arguments are those of
        :meth:`predict_survival_function`.

        Returns
        -------
        incidence : ndarray of shape (n_samples, n_causes, n_times)
            In the order of ``causes_``.
        """
        table = self._checked(X)
        times, start = read_query_times(times), self._starts(table, conditional_after)
        causes = self.causes_.shape
        return self._at_times(table, times, start, summaries.cumulative_incidence, causes=causes)

    def predict_quantile(self, X: Any, q: Any = 0.5, *, conditional_after: Any = None) -> Array:
        """Predict the first time by which an event has happened with probability ``q``.

        Parameters
        ----------
        X : array-like, sparse matrix or data frame of shape (n_samples, n_features)
        q : float or array-like of floats in (0, 1), default=0.5
        conditional_after : float or array-like of shape (n_samples,), optional
            A time that each row has outlasted. The result is then the time that remains.

        Returns
        -------
        times : ndarray of shape (n_samples,) or (n_samples, len(q))
            ``inf`` where the curve never falls to ``1 - q``.
        """
        table, levels = self._checked(X), read_query_times(q, "q")
        if not len(levels) or not ((levels > 0) & (levels < 1)).all():
            raise ValueError(f"q must lie between 0 and 1, such as 0.5 for the median, got {q!r}.")
        start = self._starts(table, conditional_after)
        result = np.empty((len(table), len(levels)))
        for rows, increments in self._hazards(table, start):
            hazard = summaries.cumulative_hazard(increments)
            result[rows] = summaries.first_time_reaching(hazard, self.unique_times_, levels)
        if start is not None:
            result -= start[:, None]
        return result if np.ndim(q) else result[:, 0]

    def predict_rmst(self, X: Any, horizon: Any = None, *, conditional_after: Any = None) -> Array:
        """Predict the restricted mean survival time: the area under the curve to a horizon.

        Parameters
        ----------
        X : array-like, sparse matrix or data frame of shape (n_samples, n_features)
        horizon : float, optional
            By default the area runs to the last training time.
        conditional_after : float or array-like of shape (n_samples,), optional
            A time that each row has outlasted. The area and ``horizon`` then count from there.

        Returns
        -------
        times : ndarray of shape (n_samples,)
        """
        table = self._checked(X)
        grid, start = self.unique_times_, self._starts(table, conditional_after)
        span = None if horizon is None else read_horizon(horizon)
        result = np.empty(len(table))
        for rows, increments in self._hazards(table, start):
            begin = np.zeros((1, 1)) if start is None else start[rows, None]
            end = np.maximum(begin, grid[-1]) if span is None else begin + span
            survival = summaries.survival_from(summaries.cumulative_hazard(increments))
            result[rows] = summaries.area_between(survival, grid, begin, end)
        return result

    def predict(self, X: Any) -> Array:
        """Predict one risk score for each row. Higher is riskier.

        It is g(x) under proportional hazards with one cause, and otherwise minus the restricted
        mean survival time.
        """
        return -self.predict_rmst(X)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the time-dependent concordance; with competing risks, its mean over causes."""
        check_is_fitted(self)
        name = "concordance_incidence" if len(self.causes_) > 1 else "concordance_td"
        return float(get_scorer(name)(self, X, y, sample_weight))

    # Set by fit.
    unique_times_: Array
    causes_: Array
    net_: Any
    _columns: list[Column]
    _encoder: Encoder | Passthrough
    _learned: dict[str, Array]

"""The residuals of a fitted CoxGAM, as R's ``residuals.coxph`` defines them."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import xlogy

from coxnn._cox.design import Design, dense
from coxnn._cox.likelihood import Likelihood, Point
from coxnn._cox.moments import Moments
from coxnn._cox.newton import find_aliased, inverse
from coxnn._fitting.sample import Data
from coxnn._gam.encoding import encode, set_offset_apart
from coxnn._gam.inference.bands import cosines_at
from coxnn._gam.inference.posterior import Posterior
from coxnn._gam.interactions import origin_shift
from coxnn._gam.summary import RegressionResults
from coxnn._inputs.arrays import Array, warn
from coxnn._prediction.encoding import Encoder
from coxnn._prediction.model import Fitted
from coxnn._system.memory import check_memory

KINDS = "martingale", "deviance", "schoenfeld", "scaled_schoenfeld", "dfbeta"
# The inputs, the design, the terms, and the means of the risk sets with their sums.
_COPIES = 7
_TRAINING = "Pass the X, y and sample_weight that fit was given."


class Residuals:
    """The fit of one cause, evaluated again on its rows, which the model does not keep.

    Residuals with a value for each term are those of the linear terms without shrinkage, while the
    smooth and time-varying effects stay as they were fitted.
    """

    def __init__(self, model: Fitted, results: RegressionResults, data: Data, cause: int) -> None:
        posterior, encoder = results.posteriors[cause], model.encoder
        assert isinstance(encoder, Encoder)
        assert isinstance(posterior, Posterior)
        assert posterior.psi is not None
        self.model, self.results, self.data, self.posterior = model, results, data, posterior
        self.encoder = replace(encoder, offset=None)
        size = 8.0 * _COPIES * len(data.rows) * encoder.n_dense
        check_memory(size, "The residuals", "Fit fewer rows, columns or levels to check the model.")
        table, outcome = set_offset_apart(data.table, data.rows, data.outcome, encoder.offset)
        if not (outcome.cause == cause + 1).any():
            raise ValueError(f"y has no event of the cause {model.causes[cause]}. {_TRAINING}")
        is_sparse = np.zeros(self.encoder.n_dense, dtype=bool)
        x = dense(encode(self.encoder, table, data.rows, is_sparse, results.exact))
        self.x = x.astype(np.float64, copy=False)
        self.likelihood = Likelihood(outcome, cause + 1, results.ties, posterior.edges)
        design = Design(self.x @ posterior.transform, posterior.varying, posterior.psi)
        self.point = Point(self.likelihood, design, posterior.coef)
        value = self.point.value_at_scale(data.weight_scale)
        assert posterior.log_likelihood is not None
        if not np.isclose(value, posterior.log_likelihood, rtol=1e-6):
            warn(
                "These are not the rows and weights of the fit, so the residuals compare them "
                f"with their own baseline hazard, which hides any error in the model's. {_TRAINING}"
            )

    def of_kind(self, kind: str) -> pd.Series | pd.DataFrame:
        if kind == "schoenfeld":
            uncentred = np.eye(len(self._shift)) - self._shift
            return self._by_event(self._moments.schoenfeld_residuals() / self._scale @ uncentred)
        if kind == "scaled_schoenfeld":
            return self._scaled_schoenfeld(self.likelihood.n_events / self.data.weight_scale)
        if kind == "dfbeta":
            changes = self._to_coefficients(self._moments.score_residuals())
            return self._by_term(self._by_row(changes), self._row_index)
        outcome = self.likelihood.outcome
        residuals = self.point.martingale_residuals().sum(axis=1) / outcome.weight
        if kind == "deviance":
            squares = -2 * (residuals + xlogy(outcome.event, outcome.event - residuals))
            residuals = np.sign(residuals) * np.sqrt(np.maximum(squares, 0))
        return pd.Series(self._by_row(residuals), self._row_index, name=kind)

    def by_time(self) -> tuple[pd.DataFrame, Array]:
        """Return the scaled Schoenfeld residuals in order of time, and the events' weights.

        Unlike R's, they do not grow with the scale of the weights.
        """
        order = np.argsort(self._event_times, kind="stable")
        scaled = self._scaled_schoenfeld(self.likelihood.n_events)
        return scaled.iloc[order], self.likelihood.event_weight[order]

    def _scaled_schoenfeld(self, n_events: float) -> pd.DataFrame:
        """Return each event's estimate of the coefficients at its time."""
        changes = n_events * self._to_coefficients(self._moments.schoenfeld_residuals())
        contrasts = self.results.reported_contrasts(self.encoder)[self._terms]
        values = np.asarray(contrasts @ self.posterior.transform, dtype=np.float64)
        times, position = np.unique(self._event_times, return_inverse=True)
        fitted = self.posterior.along_time(values, cosines_at(self.model, times))
        return self._by_event(changes + fitted[position])

    @property
    def _terms(self) -> Array:
        return self.results.contrasts.own_inputs()[0]

    @property
    def _scale(self) -> Array:
        return self.results.contrasts.own_inputs()[2]

    @cached_property
    def _shift(self) -> Array:
        shift = origin_shift(self.encoder, self.results.contrasts)
        return np.asarray(shift[self._terms][:, self._terms].toarray())

    @cached_property
    def _moments(self) -> Moments:
        return Moments(self.point, Design(self.x[:, self.results.contrasts.own_inputs()[1]]))

    def _to_coefficients(self, scores: Array) -> Array:
        """Turn scores of the terms into Newton steps of the reported coefficients."""
        x, tolerance = dense(self._moments.design.x), 1e-10 * self.likelihood.n_events
        kept, steps = ~find_aliased(self.likelihood, x, tolerance)[0], np.zeros_like(scores)
        steps[:, kept] = scores[:, kept] @ inverse(self._moments.information()[np.ix_(kept, kept)])
        steps *= self._scale
        return np.where(kept, steps + steps @ self._shift.T, np.nan)

    @property
    def _event_times(self) -> Array:
        return self.likelihood.outcome.time[self.likelihood.event_rows]

    @property
    def _row_index(self) -> pd.Index:
        table = self.data.table
        return pd.RangeIndex(len(table)) if table.index is None else table.index

    def _by_row(self, values: Array) -> Array:
        """A row without weight was not fitted, and has no residual."""
        full = np.full((len(self.data.table), *values.shape[1:]), np.nan)
        full[self.data.rows] = values
        return full

    def _by_event(self, values: Array) -> pd.DataFrame:
        return self._by_term(values, pd.Index(self._event_times, name="time"))

    def _by_term(self, values: Array, index: pd.Index) -> pd.DataFrame:
        names = self.results.contrasts.names
        full = np.full((len(values), len(names)), np.nan)
        full[:, self._terms] = values
        return pd.DataFrame(full, index, pd.Index(names.tolist(), name="term"))

"""What the five Cox methods share: h(t | x) = h0(t) exp g(t, x), with Breslow's h0."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from coxnn.curves.breslow import constant_log_sums, log_baseline, varying_log_sums
from coxnn.curves.grid import read_steps
from coxnn.curves.summaries import survival_from
from coxnn.estimators.base import SurvivalEstimator
from coxnn.estimators.parameters import (
    OR_NONE,
    instance,
    integer,
    setting,
    with_parameters,
)
from coxnn.inputs.arrays import Array, as_indexable, row_blocks
from coxnn.inputs.table import read_strata
from coxnn.inputs.times import read_query_times
from coxnn.nn.batches import Batches, CaseControlBatches, Plan
from coxnn.nn.losses import case_control_loss
from coxnn.nn.sample import Sample
from coxnn.system.memory import check_fits

_LARGEST_LOG_RISK = 1e6
_LARGEST_LOG_HAZARD = 80.0


def rounded(g: Tensor) -> Array:
    """Round to float32, which hides the last bits, where equal rows can come out unequal."""
    g = g.clamp(-_LARGEST_LOG_RISK, _LARGEST_LOG_RISK)
    return g.to("cpu", torch.float32, memory_format=torch.contiguous_format).numpy()


@with_parameters
class CoxEstimator(SurvivalEstimator):
    """By default g is the network's output and does not vary with time."""

    strata: Any = setting(
        None,
        instance("a column's name or position", str, int, np.integer) | OR_NONE,
        "A column of X whose levels each get their own risk sets and baseline hazard.",
    )

    @property
    def _proportional(self) -> bool:
        return True

    def _g(self, x: Tensor) -> Array:
        """Return g(x), of shape (rows, causes)."""
        return rounded(self.net_.module_(x)).astype(np.float64)

    def _g_at(self, x: Tensor, times: Array) -> Array:
        """Return g(t, x), of shape (rows, causes, times)."""
        return np.repeat(self._g(x)[..., None], len(times), axis=2)

    def _g_on_grid(self, x: Tensor, n_times: int) -> Array:
        return self._g_at(x, self.unique_times_[:n_times])

    def _fit_curves(self, sample: Sample) -> None:
        risk_sets, grid = sample.risk_sets, self.unique_times_
        if self._proportional:
            everything, width = np.arange(len(sample)), int(np.prod(self._encoder.row_shape))
            blocks = row_blocks(len(sample), max(width, 64), 2**18)
            g = [self._g(self._precise(sample.x(everything[rows]))) for rows in blocks]
            log_sums = constant_log_sums(risk_sets, np.concatenate(g))
        else:
            log_sums, _ = varying_log_sums(
                risk_sets, grid, lambda rows, n: self._g_on_grid(sample.x(rows), n)
            )
        n_strata = max([len(c.levels) for c in self._columns if c.kind == "stratum"], default=1)
        self._learned["log_baseline"] = log_baseline(risk_sets, log_sums, grid, n_strata)

    def _increments(self, x: Tensor, stratum: Array | None, n_times: int) -> Array:
        baseline = self._learned["log_baseline"][0 if stratum is None else stratum, :, :n_times]
        if self._proportional:
            g = self._g(x)[..., None]
            if max(np.abs(g).max(), baseline.max()) < 300:
                return np.asarray(np.exp(g) * np.exp(baseline))
            g = g + baseline
        else:
            g = self._g_on_grid(x, n_times)
            g += baseline.astype(g.dtype)
        return np.exp(np.minimum(g, _LARGEST_LOG_HAZARD, out=g), out=g)

    def _strata_of(self, X: Any) -> Array | None:
        return read_strata(as_indexable(X), self._columns)

    def predict_log_risk(self, X: Any, *, times: Any = None) -> Array:
        """Predict g, the log of the hazard relative to the baseline.

        Only its differences between rows, at one time, have a meaning: they are log hazard
        ratios.

        Parameters
        ----------
        X : array-like, sparse matrix or data frame of shape (n_samples, n_features)
        times : array-like of shape (n_times,), optional
            Needed where g varies with time.

        Returns
        -------
        g : ndarray of shape (n_samples,) or (n_samples, n_times)
            With competing risks there is an axis of causes after the rows.
        """
        table = self._checked(X)
        if times is None and not self._proportional:
            raise ValueError(f"g varies with time in this {type(self).__name__}. Pass times=.")
        times = None if times is None else read_query_times(times)
        shape = (len(table), len(self.causes_), *(() if times is None else times.shape))
        check_fits(shape)
        g = np.empty(shape)
        with torch.no_grad():
            for rows, x in self._encoded(table, 1 if times is None else len(times)):
                g[rows] = self._g(x) if times is None else self._g_at(x, times)
        return g if len(self.causes_) > 1 else g[:, 0]

    def predict(self, X: Any) -> Array:
        """Predict one risk score for each row. Higher is riskier.

        It is g(x) under proportional hazards with one cause, and otherwise minus the restricted
        mean survival time.
        """
        if hasattr(self, "causes_") and len(self.causes_) == 1 and self._proportional:
            return self.predict_log_risk(X)
        return super().predict(X)

    def predict_survival_along_path(self, X: Any, *, entry: Any, times: Any) -> Array:
        """Predict one subject's survival while its covariates change.

        Parameters
        ----------
        X : array-like or data frame of shape (n_periods, n_features)
            The subject's covariates in each period.
        entry : array-like of shape (n_periods,)
            When each period begins, in increasing order. A row holds on (its entry, the next
            entry], and the last for ever.
        times : array-like of shape (n_times,)
            On the same clock as ``entry``.

        Returns
        -------
        survival : ndarray of shape (n_times,)
            Given that the subject has lasted to the first entry, if that is after 0.
        """
        table, begins = self._checked(X), read_query_times(entry, "entry")
        if len(begins) != len(table) or (np.diff(begins) <= 0).any():
            raise ValueError(
                f"entry must give one time for each of the {len(table)} rows of X, in increasing "
                f"order, got {begins[:8].tolist()}."
            )
        grid, ends = self.unique_times_, np.append(begins[1:], np.inf)
        total = np.zeros(len(grid))
        for rows, increments in self._hazards(table, np.where(begins > 0, begins, -1)):
            total += (increments * (grid <= ends[rows, None, None])).sum(axis=(0, 1))
        return survival_from(read_steps(np.cumsum(total), grid, read_query_times(times), 0.0))


@with_parameters
class CaseControlEstimator(CoxEstimator):
    """Compares each event with a few rows drawn from its risk set."""

    n_controls: int = setting(1, integer(1), "Controls drawn for each case, anew in each epoch.")

    def _batches(self, plan: Plan) -> Batches:
        return CaseControlBatches(plan, int(self.n_controls))

    def _loss(self) -> Callable[..., Tensor]:
        return partial(case_control_loss, shrink=float(getattr(self, "shrink", 0)))

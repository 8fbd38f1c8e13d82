"""The stages of the fit for prediction: linear, then smooth, then time-varying terms."""

from dataclasses import dataclass

import numpy as np

from coxnn._cox.design import Matrix
from coxnn._cox.likelihood import Likelihood
from coxnn._cox.newton import Maximum
from coxnn._cox.weights import with_effective_weights
from coxnn._gam import constants as c
from coxnn._gam.encoding import InputLayout, width_ratio
from coxnn._gam.penalised_fit import Mode, PenalisedFit
from coxnn._gam.terms import LINEAR, OVERALL_VARYING, SMOOTH, VARYING, Terms
from coxnn._gam.time_basis import cosine_basis, period_edges, period_means, time_resolution
from coxnn._inputs.arrays import Array
from coxnn._inputs.outcome import Outcome
from coxnn._prediction.cox import Cosines
from coxnn._system.progress import begin_stage


@dataclass(frozen=True)
class CauseFit:
    """The fit of one cause. Its functions of time are psi = (cosines - psi_mean) * psi_scale."""

    terms: Terms
    mode: Mode
    proportional: Mode  # The fit before time-varying terms were added.
    linear: Maximum | None  # That of the linear terms alone, if their penalty was given.
    inclusion: Array  # Each column's posterior inclusion probability.
    psi_mean: Array
    psi_scale: Array

    @property
    def input_coef(self) -> Array:
        """Each input's coefficient on the constant and on each cosine: (inputs, 1 + cosines)."""
        transform, varying = self.mode.transform, self.mode.point.design.varying
        constant, of_time = np.split(self.mode.point.coef, [transform.shape[1]])
        of_time = of_time.reshape(len(self.psi_scale), len(varying)).T
        of_time = transform[:, varying] @ of_time * self.psi_scale
        return np.column_stack([transform @ constant - of_time @ self.psi_mean, of_time])


class AdditiveModel:
    """The terms and the time basis, which the causes share. x is an `Encoder`'s inputs.

    Any given `basis` must have cosines of amplitude 1. A `penalty` of None means empirical Bayes.
    """

    def __init__(
        self,
        x: Matrix,
        layout: InputLayout,
        outcome: Outcome,
        time_varying: Array | bool,
        penalty: float | None = None,
        basis: Cosines | None = None,
    ) -> None:
        # Rows that are adjacent in time are at risk in the same periods, which speeds up the sums.
        rows, n_events = np.argsort(outcome.time, kind="stable"), outcome.event.sum()
        self.outcome = outcome = with_effective_weights(outcome.take(rows))
        n_cosines, n_periods = time_resolution(outcome, time_varying is not False)
        self.basis = cosine_basis(outcome, n_cosines)
        self.edges = period_edges(self.basis, n_periods)
        self.cosines = period_means(basis or self.basis, outcome, self.edges)[:, :n_cosines]

        size = round(c.SMOOTH_COSINES.at(n_events))
        varying = time_varying if self.cosines.shape[1] else False
        self.terms = Terms.of(x[rows], layout, outcome.weight, size, varying)
        # The overall term would let the effects of columns that are not listed vary too.
        self.last_kinds = [LINEAR, SMOOTH, VARYING] + [OVERALL_VARYING] * (varying is True)
        # The order of the summary: the columns of X, the interactions, the missing indicators.
        self.order = np.lexsort((layout.column[~layout.is_bin], layout.is_flag[~layout.is_bin]))
        self.max_screened = int(c.SCREENED_COEFFICIENTS.at(n_events))
        self.penalty, self.ridge_axes = penalty, None
        self.width_ratio = width_ratio(layout, outcome, penalty)
        if self.width_ratio > 1:
            # While the ridge's variance is bounded near 0, its minor components only cost time.
            share = min(c.COMPONENT_GROWTH * (self.width_ratio - 1), 1) if penalty is None else None
            self.ridge_axes = self.terms.principal_axes(outcome.weight, share)

    def fit(self, cause: int, ties: str) -> CauseFit:
        likelihood, n_cosines = Likelihood(self.outcome, cause, ties), self.cosines.shape[1]
        fit, linear = PenalisedFit(self.terms, likelihood, self.ridge_axes), None
        begin_stage("linear effects")
        if self.penalty is None:
            fit.fit_linear(self.width_ratio)
        else:
            linear = fit.fit_linear_with_penalty(self.penalty, self.order)
        if (self.terms.kind == SMOOTH).any():
            begin_stage("smooth effects")
        fit.add_terms([LINEAR, SMOOTH], self.max_screened, last=not n_cosines)
        proportional = fit.mode

        periods = np.searchsorted(self.edges, self.outcome.time[likelihood.event_rows])
        mean = likelihood.event_weight @ self.cosines[periods] / likelihood.event_weight.sum()
        scale = 2**0.5 / np.arange(1, n_cosines + 1) ** c.VARYING_DECAY
        if n_cosines:
            begin_stage("time-varying effects")
            fit.set_time_basis(self.edges, (self.cosines - mean) * scale)
            fit.add_terms(self.last_kinds, self.max_screened, last=True)
        inclusion = fit.prior.inclusion
        return CauseFit(self.terms, fit.mode, proportional, linear, inclusion, mean, scale)

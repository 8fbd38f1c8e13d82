"""The Laplace approximation to one cause's posterior, as arrays that are stored with the model."""

from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from coxnn._cox.design import Design, join_indices
from coxnn._cox.moments import Moments
from coxnn._cox.newton import inverse
from coxnn._cox.weights import sum_by_subject
from coxnn._gam import constants as c
from coxnn._gam.additive_model import CauseFit
from coxnn._gam.inference.baseline_steps import BaselineSteps
from coxnn._gam.inference.score_tests import penalised_term_p_value, proportional_hazards
from coxnn._gam.terms import LINEAR, OVERALL_VARYING, SMOOTH, VARYING
from coxnn._inputs.arrays import Array
from coxnn._prediction.parts import part

OVERALL_NAME = "all columns:time"
# A larger transform is stored in float32.
_MAX_FLOAT64_CELLS = 2**20


class ReportedInputs(NamedTuple):
    titles: list[str]  # Of each input's term.
    shift: sparse.csr_array  # The inputs times this, added to them, make products uncentred.


class WeightScales(NamedTuple):
    """What the weights of the fit are multiplied by."""

    given: float  # To be the weights as they were given.
    rows: float | None  # To count rows. None if the errors are robust.


@part
class Posterior:
    """A Gaussian over the coefficients of a `Design` whose x is the inputs times `transform`."""

    transform: Array
    varying: Array
    psi_mean: Array
    psi_scale: Array
    coef: Array
    covariance: Array
    aliased: Array  # The inputs that have no estimate.
    # The shared ridge of a wide table: its coefficients, their prior variance, and the same prior
    # as a variance on each of the first `n_linear` inputs.
    ridge_positions: Array
    ridge_variance: float
    input_variance: float
    n_linear: int
    steps: BaselineSteps
    term_tests: dict[str, Any]  # (edf, p-value) of each smooth or time-varying term.
    ph_tests: dict[str, Any]  # (chi-square, df) of each linear term's proportional hazards test.
    # The rest are None in a model of format 3 or earlier.
    edges: Array | None = None  # The ends of the periods in which the design's psi is constant.
    psi: Array | None = None
    log_likelihood: float | None = None  # Under the weights as they were given.
    edf: float | None = None

    def expand(self, values: Array, cosines: Array | None) -> Array:
        """Return z for rows of the design's x, at their cosines or else averaged over time."""
        shape = len(values), len(self.psi_scale)
        psi = np.zeros(shape) if cosines is None else (cosines - self.psi_mean) * self.psi_scale
        return Design(values, self.varying, psi[:0]).expand(values, np.broadcast_to(psi, shape))

    def unspanned_variance(self, x: Any, values: Array) -> Array:
        """Return the ridge's prior variance of g outside its components, which the data leaves."""
        linear, components = x[:, : self.n_linear], values[:, self.ridge_positions]
        total = self.input_variance * (linear * linear).sum(axis=1)
        return np.maximum(total - self.ridge_variance * (components**2).sum(axis=1), 0)

    def estimate(self, x: Any, cosines: Array | None = None) -> tuple[Array, Array]:
        """Return the mean and standard error of g for rows of inputs, which may be sparse."""
        values = np.asarray(x @ self.transform, dtype=np.float64)
        z = self.expand(values, cosines)
        variance = ((z @ self.covariance) * z).sum(axis=1) + self.unspanned_variance(x, values)
        return z @ self.coef, np.sqrt(np.maximum(variance, 0))

    def along_time(self, values: Array, cosines: Array) -> Array:
        """Return g for rows of the design's x at each of the times' cosines: (times, rows)."""
        constant, of_time = np.split(self.coef, [values.shape[1]])
        slopes = of_time.reshape(len(self.psi_scale), len(self.varying)) @ values[:, self.varying].T
        return np.asarray(values @ constant + (cosines - self.psi_mean) * self.psi_scale @ slopes)

    def joint_covariance(self, x: sparse.csr_array) -> Array:
        """Return the covariance of the estimates whose errors `estimate` gives."""
        values = np.asarray(x @ self.transform, dtype=np.float64)
        z = self.expand(values, None)
        linear, components = x[:, : self.n_linear], values[:, self.ridge_positions]
        unspanned = self.input_variance * (linear @ linear.T).toarray()
        return (
            z @ self.covariance @ z.T + unspanned - self.ridge_variance * components @ components.T
        )

    @classmethod
    def of(
        cls, fit: CauseFit, inputs: ReportedInputs, grid: Array, scales: WeightScales
    ) -> tuple[Self, Array | None]:
        """Also return each subject's influence on the coefficients, if the errors are robust."""
        titles, rows_per_weight, influence = inputs.titles, scales.rows, None
        terms, point, precision = fit.terms, fit.mode.point, fit.mode.precision
        moments, outcome = Moments(point), point.likelihood.outcome
        information = moments.information()
        covariance = posterior = inverse(information + np.diag(precision))
        if rows_per_weight is None:
            influence = sum_by_subject(outcome, moments.score_residuals()) @ posterior
            covariance = influence.T @ influence + posterior * precision @ posterior
        elif abs(rows_per_weight - 1) > 1e-12:
            covariance = (
                posterior @ (information / rows_per_weight + np.diag(precision)) @ posterior
            )
        steps = BaselineSteps.of(moments, covariance, grid, rows_per_weight)
        del moments

        def title(t: int) -> str:
            if terms.kind[t] == OVERALL_VARYING:
                return OVERALL_NAME
            name = titles[terms.transform[:, terms.members[t][:1]].indices.min()]
            return str({SMOOTH: f"s({name})", VARYING: f"{name}:time"}.get(terms.kind[t], name))

        term_tests, edf = {}, np.einsum("ij,ji->i", posterior, information)
        for t, at in sorted(fit.mode.positions.items(), key=lambda item: terms.kind[item[0]]):
            if terms.kind[t] in (SMOOTH, VARYING, OVERALL_VARYING):
                blocks = posterior[np.ix_(at, at)], covariance[np.ix_(at, at)]
                p_value = penalised_term_p_value(point.coef[at], *blocks, precision[at])
                term_tests[title(t)] = max(float(edf[at].sum()), 0.0), p_value
        linear = {t: at for t, at in fit.proportional.positions.items() if terms.kind[t] == LINEAR}
        groups = list(linear.values())
        reported = _reported_columns(fit.proportional.transform, join_indices(groups), inputs.shift)
        ph_tests = proportional_hazards(fit.proportional, groups, reported, rows_per_weight)
        # An unpenalised coefficient counts in full, as in R, even if it is infinite.
        edf[precision <= c.MIN_PRECISION] = 1

        transform = fit.mode.transform
        ridge = fit.mode.positions.get(len(terms.kind) - 2, np.zeros(0, np.int64))
        ridge_variance = float(1 / precision[ridge[0]]) if len(ridge) else 0.0
        result = cls(
            transform=transform.astype("f8" if transform.size < _MAX_FLOAT64_CELLS else "f4", "C"),
            varying=point.design.varying,
            psi_mean=fit.psi_mean,
            psi_scale=fit.psi_scale,
            coef=point.coef,
            covariance=np.ascontiguousarray(covariance),
            aliased=np.flatnonzero(fit.linear.aliased if fit.linear else []),
            ridge_positions=ridge,
            ridge_variance=ridge_variance,
            input_variance=ridge_variance * float((transform[:, ridge[:1]] ** 2).sum()),
            n_linear=terms.n_linear if len(ridge) else 0,
            steps=steps,
            term_tests=term_tests,
            ph_tests=dict(zip([*map(title, linear), "GLOBAL"], ph_tests.tolist(), strict=True)),
            edges=point.likelihood.edges,
            psi=point.design.psi,
            log_likelihood=point.value_at_scale(scales.given),
            edf=float(edf.sum()),
        )
        return result, influence


def _reported_columns(transform: Array, linear: Array, shift: sparse.csr_array) -> sparse.csc_array:
    """Return the matrix that takes a design's `linear` columns to the origin that is reported."""
    size, inputs = transform.shape[1], transform[:, linear].argmax(axis=0)
    place = sparse.csc_array((np.ones(len(linear)), (inputs, linear)), transform.shape)
    return (sparse.eye_array(size) + place.T @ shift @ place).tocsc()

"""The posterior mode of one cause, with the choice of its terms and of their prior variances.

Newton steps alternate with empirical Bayes updates of the variances. Each update works on the
Laplace approximation, the quadratic expansion of the partial likelihood at the current step.
"""

from dataclasses import dataclass, replace

import numpy as np

from coxnn._cox.design import Design, append_columns, dense, join_indices, take_columns
from coxnn._cox.likelihood import Likelihood, Point
from coxnn._cox.moments import Moments
from coxnn._cox.newton import Maximum, inverse, maximise, rough_newton_step, take_step
from coxnn._gam import constants as c
from coxnn._gam import empirical_bayes as bayes
from coxnn._gam.screening import screen
from coxnn._gam.terms import LINEAR, OVERALL_VARYING, SHARED_RIDGE, VARYING, Terms
from coxnn._inputs.arrays import Array
from coxnn._system.progress import advance


@dataclass(frozen=True)
class Mode:
    """The design's x is the inputs times `transform`. Term t has ``coef[positions[t]]``."""

    point: Point
    precision: Array
    positions: dict[int, Array]
    transform: Array


class PenalisedFit:
    """The state of the fit. Terms enter and leave between stages; the rest keep their values."""

    point: Point
    transform: Array

    def __init__(self, terms: Terms, likelihood: Likelihood, ridge_axes: Array | None) -> None:
        self.terms, self.kind, self.is_wide = terms, terms.kind, ridge_axes is not None
        self.likelihood, self.psi = likelihood, np.zeros((1, 0))
        self.prior = bayes.SpikeAndSlab(terms.kind, terms.column)
        self._ridge, self._overall = len(self.kind) - 2, len(self.kind) - 1
        self.variance = np.full(len(self.kind), c.INITIAL_VARIANCE)
        self.variance[self._ridge] = c.INITIAL_RIDGE_VARIANCE
        self._max_variance, self._max_sparsity = np.full(len(self.kind), np.inf), 0.0
        self._sizes = np.array([len(members) for members in terms.members])
        self.positions: dict[int, Array] = {}
        self._fixed_precision: dict[int, Array] = {}
        # The transform and the features of the shared ridge and the overall term, once they exist.
        self._supplied: dict[int, tuple[Array, Array]] = {}
        if ridge_axes is not None:
            parts = terms.transform, dense(terms.features)
            transform, features = (part[:, : terms.n_linear] @ ridge_axes for part in parts)
            self._supplied[self._ridge] = transform, features
        self._never_screened = self.kind == (SHARED_RIDGE if self.is_wide else LINEAR)
        self._set_active(self._never_screened)

    @property
    def mode(self) -> Mode:
        # A feature that is there only for a time-varying term has its constant effect held at 0.
        precision = np.full(self.point.design.size, 1 / c.MIN_VARIANCE)
        for t, positions in self.positions.items():
            precision[positions] = self._fixed_precision.get(t, 1 / self.variance[t])
        return Mode(self.point, precision, self.positions, self.transform)

    def fit_linear(self, width_ratio: float) -> None:
        """Fit the linear terms. As the ratio grows from 1, the shared ridge replaces them."""
        if self.is_wide:
            excess = (width_ratio - 1) ** 2
            self._max_variance[self._ridge] = c.RIDGE_GROWTH * excess + c.MIN_VARIANCE
            self.variance = np.minimum(self.variance, self._max_variance)
            self._optimise(c.TIGHT_TOLERANCE)
            self._max_sparsity = c.SPARSITY_GROWTH * excess
            self.prior.sparsity_penalty = min(self._max_sparsity, c.SPARSITY_CAPS[0])
            order = self._by_priority(self.kind == LINEAR, -np.inf)
            sizes = self._sizes[order]
            best = order[np.cumsum(sizes) - sizes < sizes.sum() / width_ratio**2]
            self._never_screened = self._never_screened | np.isin(np.arange(len(self.kind)), best)
            self._set_active(self._never_screened)
        self._optimise(c.LOOSE_TOLERANCE)

    def fit_linear_with_penalty(self, penalty: float, order: Array) -> Maximum:
        """Fit the linear terms under a given ridge penalty. No later term gets a weaker one.

        Without a penalty, the last in `order` of collinear inputs is aliased.
        """
        precision = penalty * (self.transform**2).sum(axis=0)
        fit = maximise(
            self.likelihood, self.point.design, precision, None, None if penalty else order
        )
        precision += c.MIN_PRECISION * fit.infinite
        precision[fit.aliased] = c.ALIASED_PRECISION
        self._fixed_precision = {t: precision[at] for t, at in self.positions.items()}
        self.point, self._max_variance[:] = fit.point, 1 / max(penalty, c.MIN_PRECISION)
        self.variance = np.minimum(self.variance, self._max_variance)
        return fit

    def set_time_basis(self, edges: Array, psi: Array) -> None:
        self.likelihood, self.psi = self.likelihood.with_periods(edges), psi

    def add_terms(self, kinds: list[int], max_coefficients: int, last: bool) -> None:
        """Fit again with the terms of these kinds, screened if they are too many."""
        wanted = np.isin(self.kind, kinds) & ~((self.kind == LINEAR) & bool(self._fixed_precision))
        certain = self._never_screened | (wanted & (self.kind == OVERALL_VARYING))
        candidates = wanted & ~certain
        sizes = self._sizes * np.where(self.kind == VARYING, self.psi.shape[1], 1)
        if candidates.any() and (sizes[candidates].sum() > max_coefficients or self.is_wide):
            order = self._by_priority(candidates, c.MIN_PRIORITY)
            order = order[sizes[order] <= max_coefficients]
            best = order[np.cumsum(sizes[order]) <= max_coefficients]
            candidates = np.isin(np.arange(len(self.kind)), best)
        if OVERALL_VARYING in kinds:
            g, coef = self.point.design.x @ self.point.coef, self.transform @ self.point.coef
            scale = 1 / max(float(g.std()), 1e-6)
            self._supplied[self._overall] = coef[:, None] * scale, g[:, None] * scale
        if ((certain | candidates) != self.active).any():
            self._set_active(certain | candidates)
        self._optimise(c.TIGHT_TOLERANCE if last else c.LOOSE_TOLERANCE)
        # Where many columns have small effects, one that stands out has mostly done so by chance.
        cap = np.interp(self.variance[self._ridge], c.RIDGE_VARIANCES, c.SPARSITY_CAPS)
        self.prior.sparsity_penalty = min(self._max_sparsity, float(cap))

    def _by_priority(self, candidates: Array, min_priority: float) -> Array:
        """Rank by the probability of a non-negligible variance, plus a bonus for active terms."""
        if (outside := candidates & ~self.active).any():
            point = Point(self.likelihood, self.point.design, self.point.coef)
            log_factors = screen(self.terms, outside, point, self.mode.precision, self.psi)
            self.prior.set_bayes_factors(np.flatnonzero(outside), log_factors)
        for _ in range(c.RANKING_EM_STEPS):
            self.prior.em_step()
        grid = bayes.VARIANCES
        priority = self.prior.posterior @ (grid / (grid + c.NEGLIGIBLE_VARIANCE))
        priority += self.active * self.variance / (self.variance + c.INITIAL_VARIANCE)
        order = np.flatnonzero(candidates & (priority > min_priority))
        return order[np.argsort(-priority[order].round(9), kind="stable")]

    def _set_active(self, active: Array) -> None:
        """Build the design of the `active` terms, and carry over the coefficients so far."""
        terms, chosen = self.terms, np.unique(self.terms.features_of(active))
        columns = {t: chosen.searchsorted(terms.members[t]) for t in active.nonzero()[0].tolist()}
        transforms, blocks, width = [terms.transform[:, chosen].toarray()], [], len(chosen)
        for t, (transform, features) in self._supplied.items():
            transforms.append(transform)
            blocks.append(features)
            columns[t] = width + np.arange(features.shape[1])
            width += features.shape[1]
        varies = np.isin(self.kind, (VARYING, OVERALL_VARYING))
        x = append_columns(take_columns(terms.features, chosen), blocks, np.float64)
        varying = join_indices([columns[t] for t in columns if varies[t]])
        design = Design(x, np.sort(varying), self.psi)

        positions = {t: design.time_positions(j) if varies[t] else j for t, j in columns.items()}
        coef = np.zeros(design.size)
        for t in positions.keys() & self.positions.keys():
            coef[positions[t]] = self.point.coef[self.positions[t]]
        self.active, self.positions, self.transform = active, positions, np.hstack(transforms)
        self.point = Point(self.likelihood, design, coef)

    def _optimise(self, tolerance: float) -> None:
        """Find the mode together with the variances of the terms whose precision is not fixed."""
        free = np.array([t for t in self.positions if t not in self._fixed_precision])
        if not len(free):
            return
        cavities = bayes.CavityDistributions([self.positions[t] for t in free])
        precision, damping = self.mode.precision, _Damping(len(free))
        gain, n_events = np.inf, self.likelihood.n_events
        tolerance *= max(1, n_events / c.TOLERANCE_EVENTS)
        is_large = np.prod(self.point.design.x.shape) > c.FLOAT32_CELLS
        dtype = np.float32 if is_large and not self._fixed_precision else np.float64
        self.point = _start_on_sample(self.point, precision)
        for _ in range(c.MAX_STEPS):
            advance()
            if gain > c.REUSE_GAIN * n_events:
                information = Moments(self.point).information(dtype=dtype)
            coef = self.point.coef
            score_at_zero = self.point.score() + information @ coef
            covariance = inverse(information + np.diag(precision))
            mean = covariance @ score_at_zero
            for _ in range(c.MAX_UPDATES):
                s, h = cavities(mean, covariance, precision)  # Scores and informations.
                self.prior.set_bayes_factors(free, bayes.log_bayes_factors(s, h, cavities.starts))
                self.prior.em_step()
                target = bayes.matching_variances(self.prior.posterior[free], h, cavities.starts)
                target = np.minimum(target, self._max_variance[free])
                self.variance[free] = damping.move(self.variance[free], target)
                precision[cavities.order] = np.repeat(1 / self.variance[free], cavities.sizes)
                covariance = inverse(information + np.diag(precision))
                before, mean = mean, covariance @ score_at_zero
                gain = (mean - coef) @ information @ (mean - coef) / 2
                moved = (mean - before) @ information @ (mean - before) / 2
                if moved < max(tolerance, c.GAIN_SHARE * gain):
                    break
            self.point = take_step(self.point, mean - coef, precision)
            if gain < c.LAST_GAIN * tolerance:
                break


class _Damping:
    """Slows a variance whose direction reverses, or those of collinear terms would oscillate."""

    def __init__(self, size: int) -> None:
        self.change, self.rate = np.zeros(size), np.full(size, c.INITIAL_RATE)

    def move(self, variance: Array, target: Array) -> Array:
        root = variance**0.25
        previous, self.change = self.change, np.maximum(target**0.25, root / 2) - root
        faster = np.minimum(self.rate * c.RATE_GROWTH, c.MAX_RATE)
        self.rate = np.where(previous * self.change < -1e-12, self.rate / 2, faster)
        return (root + self.rate * self.change) ** 4


def _start_on_sample(point: Point, precision: Array) -> Point:
    """On very many rows, take the first Newton steps on an evenly spaced sample of them."""
    likelihood, design = point.likelihood, point.design
    stride = len(design.x) // c.SAMPLE_ROWS
    if stride < c.MIN_STRIDE or len(np.unique(likelihood.sets.set_stratum)) > c.MAX_SAMPLE_STRATA:
        return point
    rows = np.arange(0, len(design.x), stride)
    outcome = likelihood.outcome.take(rows)
    if outcome.event.sum() < c.MIN_SAMPLE_EVENTS * design.size:
        return point
    sample = Likelihood(outcome, 1, likelihood.ties, likelihood.edges)
    start = Point(sample, replace(design, x=design.x[rows]), point.coef)
    for _ in range(c.MAX_SAMPLE_STEPS):
        advance()
        start, decrement = rough_newton_step(start, precision)
        if decrement < design.size / 4:
            break
    return take_step(point, start.coef - point.coef, precision)

"""The fit for inference: a bias-corrected Cox model with double selection of splines.

A penalty that suits prediction leaves part of a confounder's effect in correlated terms. So the
linear terms are fitted nearly unpenalised, with each spline that predicts the outcome or another
column, and each significant time-varying effect. One Newton step from there takes in all other
splines, undersmoothed as far as the number of events allows.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import chdtri

from coxnn._cox.design import Design, join_indices
from coxnn._cox.likelihood import Likelihood, Point
from coxnn._cox.moments import Moments
from coxnn._cox.newton import inverse, take_step
from coxnn._cox.weights import sum_by_subject
from coxnn._gam.inference.bias import MAX_HAT, score_bias
from coxnn._gam.inference.quadratic import Quadratic, p_value
from coxnn._gam.inference.splines import spline_basis
from coxnn._gam.time_basis import cosine_basis, period_edges, period_means
from coxnn._inputs.arrays import Array
from coxnn._system.progress import advance

# A step moves no coefficient by more than this, or it could overshoot.
_MAX_STEPS, _MAX_MOVE = 50, 1.0
# In squared standard errors: a step this short is the last.
_CONVERGED = 0.05
# A prior standard deviation of 10 keeps a linear term finite where the data has no information.
_WEAK_RIDGE = 0.01
# A selected spline's coefficient of order k has a prior standard deviation of 1 / k. That of a
# time-varying effect is half as large, since few events inform it at either end of follow-up.
_TIME_RIDGE = 4.0
# Totals over all columns. They bound the time, which grows with the square of the coefficients.
_MAX_SPLINE_COEFFICIENTS, _MAX_TIME_COEFFICIENTS = 240, 300
# Three cosines follow a trend or a hump in time, and eight periods are enough to tell them apart.
_MAX_COSINES, _N_PERIODS = 3, 8
# The splines that were not selected share about one degree of freedom for this many events. Fewer
# degrees would leave weak confounding in the estimate, and more a bias too large to correct.
_EVENTS_PER_DF = 2.0
# The family-wise error rate of each kind of selection. Time-varying effects count as at least this
# many tests, because selecting a false one widens its term's interval.
_SELECTION_LEVEL, _MIN_TESTS = 0.05, 5


@dataclass(frozen=True)
class Estimates:
    coef: Array
    covariance: Array
    p_values: list[float]  # Of each spline, then of each group's time-varying effect.


def estimate(
    likelihood: Likelihood,
    linear: Array,
    with_spline: Array,
    groups: list[Array],
    n_events: float,
    robust: bool,
) -> Estimates | None:
    """Fit `linear`, (rows, terms), of about unit spread. Return None if that does not converge.

    The terms `with_spline` may be nonlinear. Each of `groups` has terms whose time-varying effects
    are tested together. `n_events` is the effective number. Unless `robust`, weights count rows.
    """
    fit = _AdjustedFit(likelihood, linear, with_spline, groups, n_events, robust)
    if not fit.converge():
        return None
    moments, quadratic = fit.expand()
    if fit.select(quadratic):
        del moments
        if not fit.converge():
            return None
        moments, quadratic = fit.expand()

    # One step takes in the splines that were not selected, with the bias that they bring.
    full = replace(quadratic, free=fit.active | (np.arange(len(fit.coef)) < fit.x.shape[1]))
    coef = fit.coef
    if (full.free != fit.active).any():
        bias = fit.flatten(score_bias(moments, full.covariance, fit.factors, fit.copies)[0])
        full = replace(full, score=full.score + fit.bias - bias)
        coef = _line_search(moments.point, full.coef - coef, full.precision, bias)
    if not fit.robust:
        full = replace(full, score_variance=full.information)
    covariance = full.coef_covariance(np.arange(fit.n_linear))
    for j, positions in zip(with_spline.tolist(), fit.splines, strict=True):
        # The line that best fits a spline also depends on which rows were drawn.
        line = likelihood.outcome.weight * linear[:, j]
        shares = line * (fit.x[:, positions] @ fit.coef[positions]) / (line @ linear[:, j])
        shares = sum_by_subject(likelihood.outcome, shares) if robust else shares / fit.copies**0.5
        covariance[j, j] += shares @ shares
    p_values = [fit.test(quadratic, positions) for positions in (*fit.splines, *fit.time_terms)]
    return Estimates(coef[: fit.n_linear], covariance, p_values)


def _line_search(point: Point, step: Array, precision: Array, bias: Array) -> Array:
    """Shorten a step that overshoots, as it does where a spline is large in a few rows."""

    def loss(length: float) -> float:
        coef = point.coef + length * step
        value = Point(point.likelihood, point.design, coef).value
        return float(precision @ coef**2 / 2 + bias @ coef - value)

    best = minimize_scalar(loss, bounds=(0, 1), method="bounded", options={"xatol": 0.03})
    return point.coef + best.x * step


def _basis_sizes(n_events: float, n_splines: int, n_varying: int) -> tuple[int, int]:
    """Return the number of coefficients for each spline, and for each time-varying effect."""
    # The basis grows with the events, so that what it cannot fit stays below the standard error.
    size = min(np.clip(round(n_events**0.3), 5, 10), _MAX_SPLINE_COEFFICIENTS // max(n_splines, 1))
    n_cosines = np.clip(_MAX_TIME_COEFFICIENTS // n_varying, 1, _MAX_COSINES) if n_varying else 0
    return int(size), int(n_cosines)


def peak_bytes(
    likelihood: Likelihood, n_linear: int, n_splines: int, n_varying: int, robust: bool
) -> float:
    """Estimate the memory that `estimate` takes, with its input."""
    n_rows, n_events = len(likelihood.outcome), likelihood.n_events
    spline_size, n_cosines = _basis_sizes(n_events, n_splines, n_varying)
    width = n_linear + n_splines * spline_size
    size = width + n_varying * n_cosines
    # The risk sets' means are held once, and twice more for a while. So are the rows' scores.
    expanded = likelihood.sets.n_sets + 2 * n_events
    expanded += 3 * n_rows * robust
    return 8.0 * (n_rows * (n_linear + width + 4 * _N_PERIODS) + expanded * size)


class _AdjustedFit:
    """The coefficients are those of a `Design` whose x is the linear terms, then splines.

    The `active` ones are fitted, and the rest are 0.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        linear: Array,
        with_spline: Array,
        groups: list[Array],
        n_events: float,
        robust: bool,
    ) -> None:
        outcome, self.n_linear = likelihood.outcome, linear.shape[1]
        size, n_cosines = _basis_sizes(n_events, len(with_spline), sum(map(len, groups)))
        self.robust, self.copies = robust, np.ones(len(outcome)) if robust else outcome.weight
        bases = [spline_basis(linear[:, j], outcome.weight, size) for j in with_spline]
        ends = np.cumsum([self.n_linear, *(basis.shape[1] for basis in bases)])
        self.x = np.column_stack([linear, *bases]) if bases else linear
        self.with_spline, self.splines = with_spline, list(map(np.arange, ends[:-1], ends[1:]))

        self.varying = np.sort(join_indices(groups))
        basis = cosine_basis(outcome, n_cosines)
        edges = period_edges(basis, _N_PERIODS if n_cosines else 1)
        self.likelihood, self.in_periods = likelihood, likelihood.with_periods(edges)
        psi, periods = period_means(basis, outcome, edges), self.in_periods.episodes.set_period
        # With centred cosines, a linear coefficient is its average over the events.
        self.psi = psi - np.average(psi[periods], 0, likelihood.sum_by_set(likelihood.event_weight))
        self.factors = np.column_stack([np.ones(len(periods)), self.psi[periods]])
        self.time_terms = list(map(Design(self.x, self.varying, self.psi).time_positions, groups))

        # A coefficient's order is 1 for the smoothest spline or slowest cosine, 2 for the next, ...
        orders = [np.zeros(self.n_linear), *(np.arange(len(spline)) + 1 for spline in self.splines)]
        orders.append(np.repeat(np.arange(psi.shape[1]) + 1, len(self.varying)))
        self.order = np.concatenate(orders)
        self.active = self.order == 0
        (self.coef, self.bias), self.hat = np.zeros((2, len(self.order))), np.zeros(len(linear))
        self.min_ridge = np.asarray(self.order**2 + _WEAK_RIDGE, dtype=np.float64)
        self.min_ridge[ends[-1] :] *= _TIME_RIDGE
        # The ridge halves a spline of the affordable order, and leaves smoother ones nearly whole.
        affordable = n_events / _EVENTS_PER_DF / self.n_linear
        self.ridge = n_events * (self.order / affordable) ** 6

    @property
    def precision(self) -> Array:
        return np.maximum(self.min_ridge, self.ridge * ~self.active)

    def flatten(self, bias: Array) -> Array:
        """Lay out the result of `score_bias` as the coefficients are."""
        return np.append(bias[0], bias[1:, self.varying])

    def test(self, quadratic: Quadratic, term: Array) -> float:
        """Return the p-value of the score test that the coefficients at these positions are 0."""
        return p_value(quadratic.z_scores(term), self.order[term]) if len(term) else np.nan

    def converge(self) -> bool:
        """Solve the adjusted score equations of the active coefficients."""
        columns = np.flatnonzero(self.active[: self.x.shape[1]])
        varying = np.flatnonzero(self.active[self.x.shape[1] :][: len(self.varying)])
        x, precision = np.take(self.x, columns, axis=1), self.precision[self.active]
        # The linear terms come first, so they keep their positions.
        design = Design(x, self.varying[varying], self.psi) if len(varying) else Design(x)
        likelihood = self.in_periods if len(varying) else self.likelihood
        point = Point(likelihood, design, self.coef[self.active])
        bias = np.zeros((self.factors.shape[1], self.x.shape[1]))
        step, damping = np.zeros(design.size), 1.0
        for count in range(_MAX_STEPS):
            advance()
            moments = Moments(point)
            covariance = inverse(moments.information() + np.diag(precision))
            target, self.hat = score_bias(moments, covariance, self.factors, self.copies)
            bias[:, columns] += damping * (target - bias[:, columns])
            self.bias = self.flatten(bias)
            score = point.score() - precision * point.coef - self.bias[self.active]
            # The adjustment of an extreme row can overshoot, so it is damped if the step reverses.
            if count > 1 and step @ score < 0:
                damping /= 2
            step = covariance @ score
            short = step / max(np.abs(step).max() / _MAX_MOVE, 1)
            point = take_step(point, short, precision, self.bias[self.active])
            if step @ score < _CONVERGED:
                self.coef[self.active] = point.coef
                return True
        return False

    def expand(self) -> tuple[Moments, Quadratic]:
        """Expand the adjusted likelihood in all coefficients, around the active ones."""
        design = Design(self.x, self.varying, self.psi) if self.psi.size else Design(self.x)
        point = Point(self.in_periods, design, self.coef.copy())
        moments, outcome = Moments(point), self.likelihood.outcome
        information = moments.information()
        if self.robust:
            # Residuals are too small by their leverage, as in the HC2 sandwich.
            scores = sum_by_subject(outcome, moments.score_residuals())
            scores /= np.sqrt(1 - np.minimum(sum_by_subject(outcome, self.hat), MAX_HAT))[:, None]
            variance = scores.T @ scores
        else:
            # An extreme row that fails early has a large score and little information, so a test
            # by the information alone rejects too often. Its Schoenfeld residual makes up for it.
            rows, sets = self.in_periods.event_rows, self.in_periods.event_set
            residuals = design.expand(self.x[rows], self.factors[sets, 1:])
            residuals -= moments.means[sets]
            residuals *= np.sqrt(self.copies[rows, None])
            variance = (information + residuals.T @ residuals) / 2
        score = point.score() + information @ self.coef - self.bias
        return moments, Quadratic(score, information, variance, self.precision, self.active.copy())

    def select(self, quadratic: Quadratic) -> bool:
        """Activate the significant splines and time-varying effects. Tell if there are any."""
        before, confounders = self.active.sum(), self._predicts_other_columns(quadratic.information)
        critical = chdtri(1, _SELECTION_LEVEL / max(self.x.shape[1] - self.n_linear, 1))
        for term, is_confounder in zip(self.splines, confounders, strict=True):
            if len(term) and (is_confounder or (quadratic.z_scores(term) ** 2 > critical).any()):
                self.active[term] = True

        # Forward selection, since a time-varying effect also shows in correlated columns.
        given = replace(quadratic, free=self.active.copy(), precision=self.precision)
        marginal = np.array([self.test(given, positions) for positions in self.time_terms])
        level = _SELECTION_LEVEL / max(len(marginal), _MIN_TESTS)
        for k in np.argsort(marginal)[: (marginal < level).sum()]:
            if self.test(given, self.time_terms[k]) < level:
                self.active[self.time_terms[k]] = True
                given = replace(given, free=self.active.copy(), precision=self.precision)
        return bool(self.active.sum() > before)

    def _predicts_other_columns(self, information: Array) -> list[bool]:
        """Test each spline's partial correlations with the other columns' linear terms."""
        linear, splines = slice(self.n_linear), slice(self.n_linear, self.x.shape[1])
        covariance = inverse(information[linear, linear] + _WEAK_RIDGE * np.eye(self.n_linear))
        slopes = covariance @ information[linear, splines]
        rest = information.diagonal()[splines] - (information[linear, splines] * slopes).sum(axis=0)
        partial = slopes**2 / covariance.diagonal()[:, None] / np.maximum(rest, _WEAK_RIDGE)
        # A squared partial correlation times the events is about chi-square where there is none.
        critical = chdtri(1, _SELECTION_LEVEL / max(partial.size, 1))
        critical /= self.copies[self.in_periods.event_rows].sum()
        return [
            bool((np.delete(partial[:, positions - self.n_linear], j, axis=0) > critical).any())
            for j, positions in zip(self.with_spline.tolist(), self.splines, strict=True)
        ]

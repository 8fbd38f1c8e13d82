"""Scores of one predicted risk a row, against who had the event by a horizon.

Each takes the risks, who is a case, and the IPCW from `Weights`. It returns its value and its
gradient in the log of each IPCW, from which its influence function follows. A score may also
take `outcome`, and `hazard`: -log(1 - risk), which keeps the digits that a risk near 1 has lost.
"""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import logit

from coxnn._inputs.arrays import Array, warn
from coxnn._inputs.outcome import Outcome
from coxnn._inputs.ties import snap
from coxnn._inputs.times import read_horizon
from coxnn._inputs.wording import format_time, format_value
from coxnn._nonparametric.curves import hazard_of_risk
from coxnn._nonparametric.grid import read_steps, step_columns
from coxnn.metrics._checks import UndefinedError, is_material, undefined
from coxnn.metrics._dependence import DependenceCheck, Measure, checked_columns
from coxnn.metrics._event_model import log_hazards, spline_basis
from coxnn.metrics._intervals import has_late_entry
from coxnn.metrics._reading import Curves
from coxnn.metrics._weights import Weights

LOOK_AHEAD_BIAS = (
    "The predictions change between a subject's intervals. Each interval is scored as if its X had "
    "been known from time 0, which flatters the model. Score what was known at one time instead, "
    "with the option conditional_after= of a scorer or of evaluate."
)


class Estimate(NamedTuple):
    value: float
    gradient: Array
    # The part of each row's influence, w dθ/dw, that does not pass through its IPCW.
    direct: Array | float = 0.0


Score = Callable[..., Estimate]


def estimate(
    score: Score, weights: Weights, column: int, cause: int, risk: Array, hazard: Array | None
) -> Estimate:
    """Compute a score at one time. `risk` and `hazard` have a value for each weighted row."""
    parameters = inspect.signature(score).parameters
    extra = {k: v for k, v in (("hazard", hazard), ("outcome", weights.outcome)) if k in parameters}
    return score(risk.astype(float), weights.cases(column, cause), weights.at(column), **extra)


def as_measure(score: Score, cause: int, risk: Array, hazard: Array) -> Measure:
    def measure(weights: Weights, column: int, rows: Array) -> tuple[float, Callable[[], Array]]:
        value, gradient, direct = estimate(score, weights, column, cause, risk[rows], hazard[rows])
        return value, lambda: weights.influence(column, gradient) + direct

    return measure


def mean_of(values: Array, ipcw: Array) -> Estimate:
    value = float(ipcw @ values)
    return Estimate(value, ipcw * (values - value))


def require_both_states(case: Array, ipcw: Array) -> None:
    if not ipcw[case].any():
        raise UndefinedError("There is no event by that time.")
    if not ipcw[~case].any():
        raise UndefinedError("Nobody is known to be free of the event at that time.")


def observed_risk(risk: Array, case: Array, ipcw: Array) -> Estimate:
    return mean_of(case, ipcw)


def brier(risk: Array, case: Array, ipcw: Array) -> Estimate:
    return mean_of((case - risk) ** 2, ipcw)


def scaled_brier(risk: Array, case: Array, ipcw: Array) -> Estimate:
    require_both_states(case, ipcw)
    model, observed = brier(risk, case, ipcw), mean_of(case, ipcw)
    null = observed.value * (1 - observed.value)
    if null <= 0:
        raise UndefinedError("All but a vanishing share of the rows have the event by that time.")
    ratio = model.value / null
    gradient = (ratio * (1 - 2 * observed.value) * observed.gradient - model.gradient) / null
    return Estimate(1 - ratio, gradient)


def auc(risk: Array, case: Array, ipcw: Array, hazard: Array | None = None) -> Estimate:
    require_both_states(case, ipcw)
    rank = np.unique(risk if hazard is None else hazard, return_inverse=True)[1]
    of_case, of_control = (ipcw * part / ipcw[part].sum() for part in (case, ~case))
    cases, controls = np.bincount(rank, of_case), np.bincount(rank, of_control)
    lower = (np.cumsum(controls) - controls / 2)[rank]
    higher = (1 - np.cumsum(cases) + cases / 2)[rank]
    value = float(np.clip(of_case @ lower, 0, 1))
    return Estimate(value, of_case * (lower - value) + of_control * (higher - value))


def population(ipcw: Array, outcome: Outcome) -> Array:
    """Return each row's share in a mean of predictions."""
    # Left truncation selects survivors, so the unweighted mean risk is too low.
    return ipcw if has_late_entry(outcome) else outcome.weight / outcome.weight.sum()


def observed_to_expected(risk: Array, case: Array, ipcw: Array, outcome: Outcome) -> Estimate:
    share = population(ipcw, outcome)
    observed, expected = mean_of(case, ipcw), mean_of(risk, share)
    if not observed.value:
        raise UndefinedError("There is no event by that time.")
    if expected.value <= 0:
        raise UndefinedError("The model expects no event by that time.")
    ratio = observed.value / expected.value
    up, down = observed.gradient / expected.value, -ratio * expected.gradient / expected.value
    return Estimate(ratio, up + down) if share is ipcw else Estimate(ratio, up, down)


def net_benefit_of(risk: Array, case: Array, ipcw: Array, threshold: float) -> Estimate:
    return mean_of((risk >= threshold) * np.where(case, 1, -threshold / (1 - threshold)), ipcw)


def _cloglog_terms(eta: Array, case: Array) -> tuple[Array, Array, Array]:
    """Return the binomial log-likelihood, its derivative, and minus its second derivative."""
    hazard = np.exp(np.clip(eta, -200, 200))
    risk = -np.expm1(-hazard)
    ratio = hazard * np.exp(-hazard) / risk
    return (
        np.where(case, np.log(risk), -hazard),
        np.where(case, ratio, -hazard),
        np.where(case, ratio * np.maximum(hazard + ratio - 1, 0), hazard),
    )


def slope(risk: Array, case: Array, ipcw: Array, hazard: Array | None = None) -> Estimate:
    """Regress the state on log(-log(1 - risk)) with that same link, by Newton's method."""
    require_both_states(case, ipcw)
    rows = np.flatnonzero(ipcw)
    x = log_hazards((hazard_of_risk(risk) if hazard is None else hazard)[rows])
    case, share = case[rows], ipcw[rows]
    if np.ptp(x) < 1e-9:
        raise UndefinedError("All rows have the same predicted risk, so it has no slope.")
    if x[case].min() >= x[~case].max() or x[case].max() <= x[~case].min():
        raise UndefinedError(
            "The risks separate the events from the rest, so the slope is infinite."
        )
    scale = x.std()
    design = np.column_stack([np.ones(len(x)), (x - share @ x) / scale])
    coef = np.array([np.log(-np.log(share @ ~case)), 0.0])
    for _ in range(100):
        value, first, second = _cloglog_terms(design @ coef, case)
        inverse = np.linalg.pinv((design.T * (share * second)) @ design)
        step = inverse @ ((share * first) @ design)
        if np.abs(step).max() < 1e-9:
            break
        while share @ _cloglog_terms(design @ (coef + step), case)[0] < share @ value - 1e-12:
            step /= 2
        coef += step
    gradient = np.zeros(len(ipcw))
    gradient[rows] = share * first * (design @ inverse[1]) / scale
    return Estimate(float(coef[1] / scale), gradient)


def smoothed_risk(risk: Array, case: Array, ipcw: Array) -> Array:
    """Return the observed risk by the horizon, as a smooth function of the predicted risk."""
    from sklearn.linear_model import LogisticRegression  # It is slow to import.

    if not (ipcw[case].any() and ipcw[~case].any()):
        return np.full(len(risk), float(ipcw[case].any()))
    basis = spline_basis(logit(np.clip(risk, 1e-6, 1 - 1e-6)))
    curve = LogisticRegression(C=1e4, max_iter=500).fit(basis, case, ipcw / ipcw.mean())
    return np.asarray(curve.predict_proba(basis)[:, 1])


def calibration_index(risk: Array, case: Array, ipcw: Array, outcome: Outcome) -> Estimate:
    difference = np.abs(smoothed_risk(risk, case, ipcw) - risk)
    # An approximation: the gradient of the mean signed difference, which has about the right size.
    gradient = mean_of(case - risk, ipcw).gradient
    return Estimate(float(population(ipcw, outcome) @ difference), gradient)


def predictions_change(outcome: Outcome, risk: Array) -> bool:
    """Take one predicted value a row, and tell whether it differs among a subject's intervals."""
    if outcome.entry is None:
        return False
    # The scored rows come first. Any imputed copies of them enter at infinity.
    scored = slice(np.isfinite(outcome.entry).sum())
    outcome, risk = outcome.take(scored), risk[scored]
    if outcome.individual is None or not has_late_entry(outcome):
        return False
    one_a_subject = np.empty(outcome.individual.max() + 1)
    one_a_subject[outcome.individual] = risk
    return not np.allclose(one_a_subject[outcome.individual], risk, atol=1e-6)


def warn_if_predictions_change(outcome: Outcome, risk: Array) -> None:
    if predictions_change(outcome, risk):
        warn(LOOK_AHEAD_BIAS)


def at_each_time(
    score: Score, weights: Weights, risk: Array, cause: int, hazard: Array | None = None
) -> Array:
    """Take risks of shape (rows, times). Give NaN, with one warning, where there is no value."""
    values, failures = scores_by_time(score, weights, risk, cause, hazard)
    if failures:
        more = f" {len(failures) - 1} more of the times have none." if failures[1:] else ""
        undefined(f"There is no score at {failures[0]}{more}")
    return values


def scores_by_time(
    score: Score, weights: Weights, risk: Array, cause: int, hazard: Array | None = None
) -> tuple[Array, list[str]]:
    """Also return each time that has no value, with the reason."""

    def column(k: int) -> tuple[Array, Array | None]:
        return weights.expand(risk[:, k]), None if hazard is None else weights.expand(hazard[:, k])

    warn_if_predictions_change(weights.outcome, risk[:, -1])
    for k in checked_columns(weights):
        if AtHorizon(weights, cause, k, *column(k)).warn_of_dependence({"the score": score}):
            break
    values, failures = np.full(len(weights.times), np.nan), []
    for k, time in enumerate(weights.times):
        try:
            values[k] = estimate(score, weights, k, cause, *column(k)).value
        except UndefinedError as error:
            failures.append(f"{format_time(time, weights.outcome.unit)}. {error}")
    return values, failures


def _warn_if_off_grid(outcome: Outcome, grid: Array, at: Array) -> None:
    """Warn if the curves are not given at the one time in `at`, nor shortly before it."""
    column = int(step_columns(grid, at)[0])
    read_at = grid[column] if column >= 0 else 0.0
    events = outcome.time[outcome.event & (outcome.time <= at)]
    coarse = is_material(int((events > read_at).sum()), len(events), 0.1)
    if snap(at, grid)[0] not in grid and (coarse or not grid[0] < at[0] < grid[-1]):
        asked, used = format_value(at[0], outcome.unit), format_time(read_at, outcome.unit)
        warn(
            f"The curves are not given at the horizon {asked}, so their value at "
            f"{used} is scored in its place. Put the horizon among the times."
        )


class AtHorizon:
    """Each row's predicted risk of one cause by one time, with the weights for that time."""

    def __init__(
        self, weights: Weights, cause: int, column: int, risk: Array, hazard: Array | None = None
    ) -> None:
        self.weights, self.risk, self.cause, self._column = weights, risk, cause, column
        self.time = float(weights.times[column])
        self._hazard = hazard_of_risk(risk) if hazard is None else hazard
        self._is_checked = False

    @classmethod
    def read(cls, curves: Curves, horizon: Any) -> Self:
        at = np.array([read_horizon(horizon, unit=curves.outcome.unit)])
        _warn_if_off_grid(curves.outcome, curves.times, at)
        values = read_steps(curves.values, curves.times, at, 1.0 if curves.is_survival else 0.0)
        curves = curves._replace(values=values[:, 0].astype(np.float64), times=at)
        return cls(curves.weights(), curves.cause, 0, curves.risk(), curves.hazard())

    def value(self, score: Score) -> float:
        risk, hazard = self.risk[:, None], self._hazard[:, None]
        return float(at_each_time(score, self.weights, risk, self.cause, hazard)[0])

    def warn_of_dependence(self, scores: dict[str, Score]) -> bool:
        """Warn once, of the first of these scores that dependent censoring or entry biases."""
        if self._is_checked:
            return False
        self._is_checked = True
        check = DependenceCheck(self.weights, self._column, self._hazard)
        measure = partial(as_measure, cause=self.cause, risk=self.risk, hazard=self._hazard)
        return any(check.warn(measure(score), what) for what, score in scores.items())

    def states(self) -> tuple[Array, Array, Array]:
        """Return the risks, cases and IPCW that a score takes, or raise if there are none."""
        weights, column = self.weights, self._column
        if not weights.known[column]:
            raise ValueError(f"{weights.why_unknown(column)} Choose another horizon.")
        self.warn_of_dependence(
            {"observed/expected": observed_to_expected, "the calibration slope": slope}
        )
        return weights.expand(self.risk), weights.cases(column, self.cause), weights.at(column)

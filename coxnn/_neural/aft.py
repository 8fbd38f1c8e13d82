"""Fitting an accelerated failure time model: its targets, its linear form, and its checks."""

from functools import partial

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from coxnn._fitting.sample import Sample
from coxnn._inputs.arrays import Array, spread_rows, warn
from coxnn._inputs.outcome import Outcome
from coxnn._inputs.wording import format_time
from coxnn._neural.full_likelihood import aft_loss
from coxnn._neural.layers import load_state, state_of
from coxnn._neural.losses import Loss
from coxnn._neural.maximum import Problem, maximise, typical_rows, with_outcome
from coxnn._neural.networks import Affine
from coxnn._prediction.aft import AFTHazard, NullDistribution
from coxnn._prediction.distributions import LOG_OF_ZERO, RowDistributions

_CHECKED_ROWS = 8000
# A misfit draws a warning if it is this share of the events, and so many standard errors.
_MISPLACED_EVENTS, _LEAST_Z, _LARGEST_RESIDUAL = 0.06, 4.0, 10.0
# The precision of a normal prior on each coefficient. It keeps an estimate that does not exist,
# as for a level without events, finite. On the null model's, it keeps the start near the data.
_LINEAR_PRIOR, _NULL_PRIOR = 1e-3, 0.5
# Follow-up counts up to the time that this share of the censored rows reach.
_LONG_FOLLOWED = 0.05
# A cured share draws a warning if more than this share of the expected events lie past that time.
_UNSEEN_EVENTS = 0.05


def targets(unit: float, outcome: Outcome) -> dict[str, Array]:
    """Return the arguments of `aft_loss` that come from y."""
    right, event = outcome.time, outcome.event
    left = right if outcome.left is None else outcome.left
    entry = np.zeros(len(right)) if outcome.entry is None else outcome.entry
    # An event at time 0 has no density, so it is taken to lie before the first time after 0.
    right = np.where(event & (right == 0), right[right > 0].min(initial=unit), right)
    with np.errstate(divide="ignore"):
        logs = np.maximum(np.log(np.column_stack([entry, left, right]) / unit), LOG_OF_ZERO)
    return {"event": event.astype(np.float64), "log_times": logs, "exact": event & (left == right)}


def loss_of(null: NullDistribution, n_causes: int) -> Loss:
    return partial(aft_loss, n_causes=n_causes, family=null.family)


def _problem(null: NullDistribution, outcome: Outcome) -> Problem:
    columns = with_outcome(targets(null.unit, outcome), outcome)
    return Problem(
        loss_of(null, len(outcome.causes)), columns, null.offset, np.eye(len(null.offset))
    )


def fit_null(outcome: Outcome, family: str, cure: bool) -> NullDistribution:
    outcome = outcome.take(typical_rows(outcome, 0))
    positive = outcome.time[outcome.time > 0]
    unit = float(np.median(positive)) if len(positive) else 1.0
    guess = NullDistribution(family, unit, np.zeros(2 * len(outcome.causes) + cure))
    offset = maximise(_problem(guess, outcome), _NULL_PRIOR, 1e-5)[1]
    # The last digits depend on the order of the rows, and training would amplify them.
    return NullDistribution(family, unit, offset.round(3))


def finish_linear(null: NullDistribution, network: Affine, sample: Sample) -> bool:
    """Set a linear network to the maximum of the likelihood on all rows, if that is of use."""
    n_inputs, n_outputs = state_of(network.network)["head.weight"].shape
    if (size := n_inputs * n_outputs) >= (n_events := sample.outcome.event.sum()):
        warn(
            f"The linear model has {size} coefficients for {n_events} events, so the likelihood "
            "has no useful maximum. It is left as training ended.",
            ConvergenceWarning,
        )
        return False
    matrix = network.matrix.cpu().double().numpy()
    free, scale = matrix.argmax(axis=1), matrix.max(axis=1)
    problem = _problem(null, sample.outcome)._replace(x=sample.x, n_inputs=n_inputs, free=free)
    weight, shift, converged = maximise(problem, _LINEAR_PRIOR, 1e-7)
    if not converged:
        warn(
            "The linear model has not converged, so the likelihood may have no maximum. Drop "
            "columns that give the time away, or set weight_decay.",
            ConvergenceWarning,
        )
    head = {"network.head.weight": weight / scale, "network.head.bias": 0 * scale}
    load_state(network, head | {"shift": shift})
    return True


def _martingale_residuals(rows: RowDistributions, outcome: Outcome, times: Array) -> Array:
    """Return observed less expected events by each time, given any interval: (rows, times)."""
    right = outcome.time[:, None]
    left = right if outcome.left is None else outcome.left[:, None]
    entry = 0 * right if outcome.entry is None else outcome.entry[:, None]
    at_entry, at_left, at_right = (rows.hazard(np.minimum(t, times)) for t in (entry, left, right))
    within = np.maximum(rows.hazard(right) - rows.hazard(left), 1e-12)
    expected = (at_right - at_left) * np.exp(-within) / -np.expm1(-within)
    events = np.where(left < right, expected, right <= times) * outcome.event[:, None]
    return np.asarray(events - np.minimum(at_left - at_entry, _LARGEST_RESIDUAL))


def warn_of_misfit(hazard: AFTHazard, sample: Sample) -> None:
    picked = np.argsort(sample.outcome.time, kind="stable")[spread_rows(len(sample), _CHECKED_ROWS)]
    outcome, rows = sample.outcome.take(picked), hazard.of_rows(sample.x(picked).astype(np.float64))
    time, left = sample.outcome.time, sample.outcome.left
    ends = time if left is None else np.append(time, left)
    if len(np.unique(ends[ends > 0])) == 1:
        warn(
            "All rows were seen at one and the same time, so the data tells only the risk by then. "
            "The scale is arbitrary, and with it every quantile and the risk at any other time."
        )
    if not outcome.event.any():
        return
    times = np.quantile(outcome.time[outcome.event], np.linspace(0.05, 1, 20), method="lower")
    residuals = outcome.weight[:, None] * _martingale_residuals(rows, outcome, times)
    excess, n_events = residuals.sum(axis=0), outcome.weight @ outcome.event
    k = np.abs(excess).argmax()
    when = format_time(times[k], outcome.unit)
    if abs(excess[k]) > max(
        _MISPLACED_EVENTS * n_events, _LEAST_Z * np.linalg.norm(residuals[:, k])
    ):
        warn(
            f"The {hazard.family} distribution fits badly: by {when} "
            f"it expects too {'few' if excess[k] > 0 else 'many'} events, by "
            f"{abs(excess[k]) / n_events:.0%} of all. Try another distribution, cure=True or "
            "PCHazard. If the times were rounded, give their intervals to target_from_intervals."
        )


def doubt_of_cure(hazard: AFTHazard, sample: Sample) -> str:
    """Return a warning if many of the events that the model expects lie past the follow-up."""
    outcome = sample.outcome
    censored = outcome.time[~outcome.event]
    end = np.quantile(censored, 1 - _LONG_FOLLOWED) if len(censored) else outcome.time.max()
    picked = spread_rows(len(sample), _CHECKED_ROWS)
    rows = hazard.of_rows(sample.x(picked).astype(np.float64))
    susceptible = outcome.weight[picked] * np.exp(rows.log_cured_and_not()[1][:, 0])
    unseen = susceptible @ np.exp(-rows.susceptible_hazard(np.array([end]))[:, 0])
    if (share := unseen / max(susceptible.sum(), 1e-300)) <= _UNSEEN_EVENTS:
        return ""
    return (
        f"Follow-up is too short to tell a cure from a late event: the model puts {share:.0%} of "
        f"all events after {format_time(float(end), outcome.unit)}, which few rows were followed "
        "past. The cured share then rests on the form of the distribution, and may be far off. "
        "The curves within follow-up are not affected."
    )

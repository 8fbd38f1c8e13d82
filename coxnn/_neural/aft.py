"""Fitting an accelerated failure time model: its targets, and the maximum of a linear one."""

from collections.abc import Callable

import numpy as np
import torch
from scipy.optimize import minimize
from sklearn.exceptions import ConvergenceWarning

from coxnn._fitting.sample import Sample
from coxnn._inputs.arrays import Array, row_blocks, spread_rows, warn
from coxnn._inputs.outcome import Outcome
from coxnn._inputs.wording import format_time
from coxnn._neural.full_likelihood import aft_loss
from coxnn._prediction.aft import AFTHazard, NullDistribution
from coxnn._prediction.distributions import LOG_OF_ZERO

_NULL_ROWS, _CHECKED_ROWS, _BLOCK_CELLS = 20_000, 2000, 2**21
_MAX_ITERATIONS = 500
# The precision of a normal prior on each coefficient. It keeps an estimate that does not exist,
# as for a level without events, finite. On the null model's, it keeps the start near the data.
_LINEAR_PRIOR, _NULL_PRIOR = 1e-3, 0.5
# Follow-up counts up to the time that this share of the censored rows reach.
_LONG_FOLLOWED = 0.05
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


def _maximise(
    null: NullDistribution,
    outcome: Outcome,
    inputs: Callable[[slice], Array],
    shape: tuple[int, int],
    matrix: Array,
    prior: float,
) -> tuple[Array, Array, bool]:
    """Fit outputs of the form inputs @ weight @ matrix + bias + the null model's, by L-BFGS.

    Returns the weight, of this `shape`, the bias, and whether they converged.
    """
    columns = targets(null.unit, outcome) | {"cause": outcome.cause, "weight": outcome.weight}
    tensors = {name: torch.from_numpy(values.copy()) for name, values in columns.items()}
    n_rows, n_causes = len(outcome), len(outcome.causes)
    size = shape[0] * shape[1]

    def objective(values: Array) -> tuple[float, Array]:
        weight, bias = values[:size].reshape(shape), values[size:]
        total, gradient = prior * float(values @ values) / 2, prior * values
        for rows in row_blocks(n_rows, shape[0] + 32 * n_causes, _BLOCK_CELLS):
            x = inputs(rows).astype(np.float64)
            outputs = torch.from_numpy(x @ (weight @ matrix) + bias + null.offset).requires_grad_()
            own = {name: tensor[rows] for name, tensor in tensors.items()}
            with torch.enable_grad():
                loss = len(x) * aft_loss(outputs, n_causes=n_causes, family=null.family, **own)
                slopes = torch.autograd.grad(loss, outputs)[0].numpy()
            total += loss.item()
            gradient = gradient + np.append(x.T @ (slopes @ matrix.T), slopes.sum(axis=0))
        return total / n_rows, gradient / n_rows

    options = {"maxiter": _MAX_ITERATIONS, "ftol": 1e-13, "gtol": 1e-7, "maxcor": 30}
    first = np.zeros(size + len(null.offset))
    result = minimize(objective, first, jac=True, method="L-BFGS-B", options=options)
    weight, bias = np.split(result.x, [size])
    return weight.reshape(shape), bias, bool(np.abs(result.jac).max() < 1e-4)


def fit_null(outcome: Outcome, family: str, cure: bool) -> NullDistribution:
    outcome = outcome.take(np.lexsort((outcome.time, outcome.cause)))
    outcome = outcome.take(spread_rows(len(outcome), _NULL_ROWS))
    positive, n_causes = outcome.time[outcome.time > 0], len(outcome.causes)
    unit = float(np.median(positive)) if len(positive) else 1.0
    guess = NullDistribution(family, unit, np.zeros(2 * n_causes + cure))
    no_x, matrix = np.zeros((len(outcome), 0)), np.zeros((1, len(guess.offset)))
    bias = _maximise(guess, outcome, lambda rows: no_x[rows], (0, 1), matrix, _NULL_PRIOR)[1]
    # The last digits depend on the order of the rows, and training would amplify them.
    return NullDistribution(family, unit, bias.round(3))


def fit_linear(
    null: NullDistribution, sample: Sample, n_inputs: int, matrix: Array
) -> tuple[Array, Array]:
    """Return the weight and the bias at the maximum of the likelihood, on all rows."""
    shape = n_inputs, len(matrix)
    weight, bias, converged = _maximise(
        null, sample.outcome, sample.x, shape, matrix, _LINEAR_PRIOR
    )
    if not converged:
        warn(
            "The linear model has not converged, so the likelihood may have no maximum. Drop "
            "columns that give the time away, or set weight_decay.",
            ConvergenceWarning,
        )
    return weight, bias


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

"""Maximising a full likelihood in a few linear coefficients, on all rows at once, by L-BFGS."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize

from coxnn._fitting.sample import Sample
from coxnn._inputs.arrays import Array, row_blocks, spread_rows
from coxnn._inputs.outcome import Outcome
from coxnn._neural.losses import Loss
from coxnn._prediction.networks import Perceptron

_BLOCK_CELLS, _SAMPLE_CELLS = 2**20, 2**21
_MAX_ITERATIONS = 500
# The precision of the normal prior on a correction of the intercepts.
_INTERCEPT_PRIOR = 10.0


class Problem(NamedTuple):
    """The outputs are base + (x @ weight + intercepts) @ matrix, and `x` gives some of its rows."""

    loss: Loss
    targets: dict[str, Array]  # The loss's arguments, a value for each row.
    base: Array  # (rows or 1, outputs)
    matrix: Array
    x: Callable[[slice], Array] | None = None
    n_inputs: int = 0
    free: Array | None = None  # The rows of `matrix` that x may act on. By default none.


def with_outcome(targets: dict[str, Array], outcome: Outcome) -> dict[str, Array]:
    return targets | {"cause": outcome.cause, "weight": outcome.weight}


def typical_rows(outcome: Outcome, row_size: int) -> Array:
    """Return all rows, or a sample of many that is spread evenly over the causes and the times."""
    order = np.lexsort((outcome.time, outcome.cause))
    return order[spread_rows(len(order), _SAMPLE_CELLS // max(row_size, 64))]


def maximise(problem: Problem, prior: float, tolerance: float) -> tuple[Array, Array, bool]:
    """Return the weight, the intercepts, and whether they converged.

    `prior` is the precision of a normal prior on each of them.
    """
    loss, matrix, n_rows = problem.loss, problem.matrix, len(problem.targets["weight"])
    tensors = {name: torch.from_numpy(values.copy()) for name, values in problem.targets.items()}
    of_x = matrix[:0] if problem.free is None else matrix[problem.free]
    base, size = np.broadcast_to(problem.base, (n_rows, matrix.shape[1])), len(matrix)

    def objective(values: Array) -> tuple[float, Array]:
        weight = values[size:].reshape(problem.n_inputs, len(of_x))
        total, gradient = prior * float(values @ values) / 2, prior * values
        for rows in row_blocks(n_rows, problem.n_inputs + 8 * matrix.shape[1], _BLOCK_CELLS):
            outputs = base[rows] + values[:size] @ matrix
            x = problem.x(rows).astype(np.float64) if problem.x else outputs[:, :0]
            given = torch.from_numpy(outputs + x @ (weight @ of_x)).requires_grad_()
            with torch.enable_grad():
                value = len(x) * loss(given, **{name: t[rows] for name, t in tensors.items()})
                slopes = torch.autograd.grad(value, given)[0].numpy()
            total += value.item()
            gradient += np.append(matrix @ slopes.sum(axis=0), x.T @ (slopes @ of_x.T))
        return total / n_rows, gradient / n_rows

    options = {"maxiter": _MAX_ITERATIONS, "ftol": tolerance**2, "gtol": tolerance, "maxcor": 30}
    first = np.zeros(size + problem.n_inputs * len(of_x))
    result = minimize(objective, first, jac=True, method="L-BFGS-B", options=options)
    weight = result.x[size:].reshape(problem.n_inputs, len(of_x))
    return weight, result.x[:size], bool(np.abs(result.jac).max() < 1000 * tolerance)


def with_refitted_intercepts(
    network: Perceptron,
    matrix: Array,
    null: Array,
    loss: Loss,
    targets: dict[str, Array],
    sample: Sample,
) -> Perceptron:
    """Fit the intercepts again on all rows, as a Cox model's baseline is after training.

    Dropout, weight decay and the choice of an epoch all leave the level of the risks a little off.
    """
    rows = typical_rows(sample.outcome, matrix.shape[1])
    blocks = row_blocks(len(rows), max(sample.row_size, 256), _BLOCK_CELLS)
    outputs = np.vstack([network(sample.x(rows[block]).astype(np.float64)) for block in blocks])
    targets = {name: values[rows] for name, values in with_outcome(targets, sample.outcome).items()}
    tensors = {name: torch.from_numpy(values) for name, values in targets.items()}
    losses = [loss(torch.from_numpy(o), **tensors) for o in (outputs, 0 * outputs + null)]
    # A network that is worse than the model without X may be too far off for the prior to allow.
    shift = 0 if losses[0] <= losses[1] else null - outputs.mean(axis=0)
    outputs += shift
    intercepts = maximise(Problem(loss, targets, outputs, matrix), _INTERCEPT_PRIOR, 1e-4)[1]
    bias = network.state["head.bias"] + shift + intercepts @ matrix
    return replace(network, state=network.state | {"head.bias": bias})

"""Three losses with their gradients, worked out in NumPy for the usual case on a CPU.

On a small batch, torch spends its time on the overhead of dozens of calls. `losses.py` and
`full_likelihood.py` have the general formulas and explain the arguments, and a test holds that both
agree.
"""

from functools import lru_cache

import numpy as np
import torch

from coxnn._inputs.arrays import Array


def partial_likelihood(
    g: Array, is_case: Array, stop: Array, weight: Array, efron: bool
) -> tuple[float, Array]:
    """Return one cause's loss and its gradient, where nobody enters late and exp(g) is finite."""
    g, weight = g.astype(np.float64), weight.astype(np.float64)
    cases = is_case.nonzero()[0]
    cases = cases[stop[cases].argsort()]
    passed, risk = stop[cases].searchsorted(stop, side="right"), weight * np.exp(g)
    # `passed` counts the cases up to each row's time, so it also labels each group of tied cases.
    tie, case_weight, case_risk = passed[cases], weight[cases], risk[cases]
    total = np.bincount(passed, risk, len(cases) + 1)[:0:-1].cumsum()[::-1]
    count = np.bincount(tie)[tie]
    mean_weight = np.bincount(tie, case_weight)[tie] / count
    efron_fraction = (tie - np.arange(1, len(cases) + 1)) / count * efron
    total -= efron_fraction * np.bincount(tie, case_risk)[tie]
    step = mean_weight / total
    gradient = risk * np.bincount(tie, step, 1).cumsum()[passed]
    gradient[cases] -= case_weight + case_risk * np.bincount(tie, efron_fraction * step)[tie]
    return float(mean_weight @ np.log(total) - case_weight @ g[cases]), gradient


def deephit(
    logits: Array,
    cause: Array,
    bin: Array,
    rank: Array,
    weight: Array,
    n_causes: int,
    alpha: float,
    sigma: float,
) -> tuple[float, Array]:
    """Return the loss and its gradient, if exp of the logits' range and of 1 / sigma is finite.

    A pair's term, exp((F_j - F_i) / sigma), has one factor for each row. So running sums over
    the rows in order of time replace the sum over all pairs.
    """
    order = rank.argsort()
    cause, bin, rank, share = cause[order], bin[order], rank[order], weight[order] / weight.sum()
    mass = np.exp(logits[order] - logits.max())
    mass /= mass.sum(axis=1, keepdims=True)
    n_rows, n_bins = len(mass), (mass.shape[1] - 1) // n_causes
    cases, by_cause = cause.nonzero()[0], (n_rows, n_causes, n_bins)
    column = (cause[cases] - 1) * n_bins + np.maximum(bin[cases], 0)

    # The likelihood is an event's own mass, or all the mass after a censoring.
    column_bin = np.append(np.arange(n_causes * n_bins) % n_bins, n_bins)
    censored = (cause == 0).nonzero()[0]
    later_mass = mass[censored] * (column_bin > bin[censored, None])
    likelihood = np.empty_like(share)
    likelihood[cases], likelihood[censored] = mass[cases, column], later_mass.sum(axis=1)

    factor = np.exp(_cumsum((mass[:, :-1] / sigma).reshape(by_cause), 2)).reshape(n_rows, -1)
    as_case = (1 - alpha) * share[cases] / factor[cases, column]
    factor *= share[:, None]
    # A case is paired with the rows from `first` on, if there are any.
    first = rank.searchsorted(rank[cases], side="right")
    as_case, first = as_case * (first < n_rows), np.minimum(first, n_rows - 1)
    terms = as_case * _cumsum(factor[::-1], 0)[::-1][first, column]

    # Backpropagate through the incidences, the mass and the softmax.
    case_terms = np.zeros_like(factor)
    np.add.at(case_terms, (first, column), as_case)
    factor *= _cumsum(case_terms, 0)
    factor[cases, column] -= terms
    gradient = np.zeros_like(mass)
    from_later_bins = _cumsum(factor.reshape(by_cause)[..., ::-1], 2)[..., ::-1]
    gradient[:, :-1] = from_later_bins.reshape(n_rows, -1)
    gradient *= mass / sigma
    gradient[cases, column] -= alpha * share[cases]
    gradient[censored] -= later_mass * (alpha * share / likelihood)[censored, None]
    gradient -= mass * gradient.sum(axis=1, keepdims=True)
    return float(terms.sum() - alpha * share @ np.log(likelihood)), gradient[order.argsort()]


def binned(
    outputs: Array, event: Array, weight: Array, covered: Array, exact: Array | None, is_mtlr: bool
) -> tuple[float, Array]:
    """Return the loss of one cause and its gradient, if exp of the outputs' range is finite.

    `covered`, (2, rows, bins), is the share of each bin that a row survived, and that its interval
    holds. MTLR's outputs come as their `sums_from_each_bin`, but the gradient is in the outputs.
    """
    odds = mass = np.exp(outputs)
    if is_mtlr:
        later = mass @ (triangle := _below_diagonal(mass.shape[1], mass.dtype))
        later += 1
        odds = mass / later
    # This is log1p, which NumPy computes far more slowly.
    total = odds + 1
    hazard = 1 - total
    hazard += odds
    hazard /= total
    hazard += np.log(total)
    survived, within = np.einsum("krb,rb->kr", covered, hazard).astype(np.float64)
    chance = -np.expm1(-within) + 1e-30
    slope = (1 - chance) / chance
    if exact is not None:
        chance = np.where(exact, within + 1e-30, chance)
        slope = np.where(exact, 1 / chance, slope)
    share = weight / len(weight)
    factors = np.array([share, -share * event * slope], dtype=outputs.dtype)
    gradient = np.einsum("krb,kr->rb", covered, factors)
    gradient *= np.divide(odds, total, out=total)
    if is_mtlr:
        gradient -= mass * ((gradient / later) @ triangle.T)
        gradient += gradient @ triangle.T
    return float(share @ (survived - event * np.log(chance))), gradient


def sums_from_each_bin(outputs: Array) -> Array:
    return np.asarray(outputs + outputs @ _below_diagonal(outputs.shape[1], outputs.dtype))


@lru_cache(maxsize=4)
def _below_diagonal(size: int, dtype: np.dtype) -> Array:
    """A product with it is several times as fast as a cumulative sum."""
    return np.tri(size, k=-1, dtype=dtype)


def _cumsum(values: Array, axis: int) -> Array:
    """torch's is three times as fast as NumPy's."""
    return torch.from_numpy(values.copy()).cumsum_(axis).numpy()

"""The partial and the full log-likelihood."""

from typing import Any

import numpy as np

from coxnn._inputs.arrays import Array, check_aligned, row_blocks, warn
from coxnn._inputs.outcome import Outcome, read_outcome
from coxnn._nonparametric.grid import step_columns
from coxnn._nonparametric.partial_likelihood import likelihood_terms
from coxnn.metrics._checks import BLOCK_CELLS, check_choice, is_material, read_grid, undefined
from coxnn.metrics._docstrings import metric_docstring
from coxnn.metrics._ranking import warn_if_survival
from coxnn.metrics._reading import read_curves, warn_of_short_grid, with_strata

SMALLEST_HAZARD = 1e-12


def mean_over_events(outcome: Outcome, terms: Array) -> float:
    if not (total := outcome.weight @ outcome.event):
        return undefined("y has no events, so the partial likelihood has no terms.")
    return float(outcome.weight @ terms / total)


@metric_docstring
def partial_log_likelihood(
    y: Any,
    log_risk: Any,
    times: Any = None,
    *,
    ties: str = "breslow",
    strata: Any = None,
    sample_weight: Any = None,
    per_row: bool = False,
) -> Any:
    r"""Compute Cox's partial log-likelihood over the full risk sets. Higher is better.

    .. math:: \ell_i = -\log \sum_{j \in R_i} \exp[g(T_i, x_j) - g(T_i, x_i)]

    Parameters
    ----------
    y : structured array of shape (n_samples,)
        The outcomes. Entry times and competing risks are honoured.
    log_risk : array-like of shape (n_samples,) or (n_samples, n_times)
        The log hazard ratios g(x), or g(t, x) at ``times``, from ``predict_log_risk``. With
        competing risks there is an axis of causes after the rows.
    times : array-like of shape (n_times,), optional
        The times of a g that varies, read as steps. Pass the distinct event times of ``y`` for
        the exact value.
    ties : {"breslow", "efron"}, default="breslow"
        The rule for tied events.
    strata : array-like of shape (n_samples,), optional
        Each row's stratum. Risk sets stay within one.
    sample_weight : array-like of shape (n_samples,), optional
        Case weights, as in R's ``coxph``: they enter the sum over the risk set, and Efron's rule
        counts tied rows whatever they weigh. The scorer first scales them to a mean of 1.
    per_row : bool, default=False
        Return every row's term, which is 0 for a censored row, instead of the mean over events.

    Returns
    -------
    float or ndarray of shape (n_samples,)
        The mean over the events, or each row's term.

    See Also
    --------
    mean_log_likelihood : The full likelihood, which also scores the baseline hazard.

    $cites_partial_likelihood

    $examples
    >>> round(metrics.partial_log_likelihood(y, log_risk=[2.0, 0.0, 1.0, -1.0]), 2)
    -0.92
    """
    check_choice("ties", ties, ("breslow", "efron"))
    check_aligned(y=y, log_risk=log_risk, strata=strata, sample_weight=sample_weight)
    outcome = with_strata(read_outcome(y, sample_weight, who="partial_log_likelihood"), strata, y)

    grid = None if times is None else read_grid(times, outcome.unit)
    shape = (len(outcome), len(outcome.causes), *(() if grid is None else grid.shape))
    g = np.asarray(log_risk, dtype=np.float64)
    expected = shape if shape[1] > 1 else (shape[0], *shape[2:])
    if g.shape not in (shape, expected):
        raise ValueError(
            f"log_risk must have shape {expected}, got {g.shape}. Pass times if it varies with "
            "time, and an axis of causes if y has competing risks."
        )
    if not np.isfinite(g).all():
        raise ValueError("log_risk has NaN or infinite values.")
    g = g.reshape(shape)
    if shape[1] == 1:
        warn_if_survival(outcome, g.reshape(len(g), -1)[:, -1], "log_risk")
    if grid is None:
        terms = likelihood_terms(outcome, g, ties)
    else:
        warn_of_short_grid(outcome, grid)
        columns = np.maximum(step_columns(grid, np.unique(outcome.time[outcome.event])), 0)
        terms = likelihood_terms(outcome, lambda rows, n: g[rows][..., columns[:n]], ties)
    return terms if per_row else mean_over_events(outcome, terms)


@metric_docstring
def mean_log_likelihood(y: Any, survival: Any, times: Any, *, sample_weight: Any = None) -> float:
    r"""Compute the mean of the full log-likelihood. Higher is better.

    .. math:: \frac{1}{n} \sum_i D_i \log h(T_i | x_i) - H(T_i | x_i)

    The hazard is the slope of the cumulative hazard, drawn as straight lines between the times
    at which the curves move, and continued past the last. So ``times`` sets the smoothing: on
    rows that the model has not seen, use a few dozen. The value depends on the unit of time.
    With entry times, only the hazard since entry counts. An interval-censored event scores
    :math:`\log[S(L_i | x_i) - S(R_i | x_i)]`.

    $parameters

    Returns
    -------
    float
        The mean over the rows. NaN, with a warning, if the curves never fall.

    See Also
    --------
    partial_log_likelihood : Scores the hazard ratios alone.

    $examples
    >>> round(metrics.mean_log_likelihood(y, survival, times), 2)
    -1.01
    """
    outcome, survival, grid, *_ = read_curves(
        "mean_log_likelihood",
        y,
        survival,
        times,
        None,
        sample_weight,
        all_events=True,
        intervals=True,
    )
    warn_of_short_grid(outcome, grid)
    return likelihood_of_curves(outcome, survival, grid)


def likelihood_of_curves(outcome: Outcome, survival: Array, grid: Array) -> float:
    moves = np.concatenate([[(survival[:, 0] < 1).any()], (np.diff(survival) != 0).any(axis=0)])
    columns = np.flatnonzero(moves & (np.diff(grid, prepend=0) > 0))
    if not len(columns):
        return undefined("The curves never move after time 0, so they have no hazard.")
    knots = np.concatenate([[0], grid[columns]])

    def line_at(hazard: Array, time: Array) -> tuple[Array, Array]:
        right = np.clip(np.searchsorted(knots, time), 1, len(knots) - 1)
        low, high = (hazard[np.arange(len(time)), end] for end in (right - 1, right))
        slope = (high - low) / (knots[right] - knots[right - 1])
        return low + slope * (time - knots[right - 1]), slope

    total, n_flat = 0.0, 0
    for rows in row_blocks(len(outcome), len(knots), BLOCK_CELLS):
        part = outcome.take(rows)
        curves = np.clip(survival[rows][:, columns].astype(float), 1e-300, 1)
        hazard = np.pad(-np.log(curves), ((0, 0), (1, 0)))
        exposure, rate = line_at(hazard, part.time)
        log_rate = np.log(np.maximum(rate, SMALLEST_HAZARD / knots[-1]))
        is_flat = (rate <= 0) & (exposure >= hazard[:, -1])
        if part.left is not None:
            survived = line_at(hazard, part.left)[0]
            within, exact = exposure - survived, part.left == part.time
            log_chance = np.log(-np.expm1(-np.maximum(within, SMALLEST_HAZARD)))
            log_rate = np.where(exact, log_rate, log_chance)
            is_flat, exposure = np.where(exact, is_flat, within <= 0), survived
        n_flat += int((part.event & is_flat).sum())
        if part.entry is not None:
            exposure -= line_at(hazard, part.entry)[0]
        total += part.weight @ (part.event * log_rate - exposure)
    if is_material(n_flat, int(outcome.event.sum()), 0.01):
        warn(
            f"{n_flat} events come where their row's curve does not fall, as happens past "
            "the follow-up of a stratum, or at 0. That is scored as a hazard of almost 0, which "
            "outweighs all else. Censor y there, use fewer times, or fit with a tail."
        )
    return float(total / outcome.weight.sum())

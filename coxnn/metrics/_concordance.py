"""Time-dependent concordance."""

from typing import Any

from coxnn._inputs.arrays import row_blocks
from coxnn._inputs.outcome import has_intervals
from coxnn.metrics._aliases import incidence_alias
from coxnn.metrics._checks import BLOCK_CELLS, check_choice
from coxnn.metrics._docstrings import metric_docstring
from coxnn.metrics._interval_censored import interval_concordance
from coxnn.metrics._pairs import TIE_RULES, Concordance
from coxnn.metrics._reading import read_curves, warn_of_short_grid


@metric_docstring
def concordance_td(
    y: Any,
    survival: Any,
    times: Any,
    *,
    cause: Any = None,
    ties: str = "ishwaran",
    strata: Any = None,
    sample_weight: Any = None,
) -> float:
    r"""Compute Antolini's time-dependent concordance, exactly.

    .. math:: C^{td} = P\{S(T_i | x_i) < S(T_i | x_j) \mid T_i < T_j, D_i = 1\}

    For a ``cause`` k with cumulative incidence F, a row with another cause is compared up to its
    own time, as a censored row is:

    .. math:: C^{td}_k = P\{F_k(T_i | x_i) > F_k(T_i | x_j) \mid T_i < T_j, D_i = k\}

    With entry times, row j is compared with event i only if it had entered before :math:`T_i`. A
    pair's weight is the product of its rows'. There is a warning if many events lie outside
    ``times``.

    Parameters
    ----------
    $curves
    $cause
    $ties
    $strata
    $sample_weight

    $returns_concordance

    $see_ranking

    $cites_concordance

    $examples
    >>> metrics.concordance_td(y, survival, times)
    0.8
    """
    check_choice("ties", ties, TIE_RULES)
    # With these options, an interval-censored y is refused.
    plain = cause is None and strata is None and ties == "ishwaran"
    who = "concordance_td" if plain or not has_intervals(y) else "concordance_td with options"
    options = {"strata": strata, "all_events": True, "intervals": plain}
    outcome, values, grid, number, is_survival = read_curves(
        who, y, survival, times, cause, sample_weight, **options
    )
    if outcome.left is not None:
        warn_of_short_grid(outcome, grid, values)
        return interval_concordance(outcome, grid, lambda rows: values[rows].astype(float))
    warn_of_short_grid(outcome.take(outcome.cause == number), grid, values)
    counter = Concordance(outcome, grid, ties, number)
    for rows in row_blocks(len(values), len(grid), BLOCK_CELLS):
        block = values[counter.order[rows]].astype(float, copy=False)
        counter.add(block if is_survival else -block)
    return counter.result()


concordance_incidence = incidence_alias(concordance_td)

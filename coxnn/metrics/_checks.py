"""The argument checks that all metrics share."""

import numbers
from typing import Any

import numpy as np
from sklearn.exceptions import UndefinedMetricWarning

from coxnn._inputs.arrays import Array, warn
from coxnn._inputs.outcome import Outcome
from coxnn._inputs.times import read_query_times

BLOCK_CELLS = 2**21
FOR_COMPETING = (
    "Score the cumulative incidence of one cause, with cause=. It is taken by concordance_td, the "
    "AUC, the Brier scores, calibration at a horizon and net_benefit, and by their scorers."
)


class UndefinedError(Exception):
    """The data cannot give this score. The message is the reason."""


def check_count(name: str, value: Any, least: int) -> None:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or value < least:
        raise ValueError(f"{name} must be an integer of {least} or more, got {value!r}.")


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {choices}, got {value!r}.")


def check_confidence(confidence: Any) -> None:
    if not isinstance(confidence, numbers.Real) or not 0 < float(confidence) < 1:
        raise ValueError(f"confidence must lie between 0 and 1, such as 0.95, got {confidence!r}.")


def few_clusters(outcome: Outcome, needed: int) -> str:
    """Return a warning if y's clusters are too few to tell how much they vary, or ""."""
    if (count := np.round(outcome.effective_clusters)) >= needed:
        return ""
    return (
        f"The subjects of y are clusters, and their effective number is only {count:.0f}. With "
        f"fewer than {needed}, intervals and tests are unreliable. To treat the rows as "
        "independent, which says nothing of other clusters, leave out subject=."
    )


def undefined(reason: str) -> float:
    warn(f"{reason} The result is NaN.", UndefinedMetricWarning)
    return float("nan")


def read_grid(times: Any, unit: str | None = None) -> Array:
    grid = read_query_times(times, unit=unit)
    if not len(grid) or (np.diff(grid) < 0).any() or np.isinf(grid[-1]):
        raise ValueError("times must be one or more finite times in increasing order.")
    return grid


def cause_number(causes: tuple[Any, ...], cause: Any) -> int:
    if cause not in causes:
        raise ValueError(f"cause must be one of {causes}, got {cause!r}.")
    return causes.index(cause) + 1


def is_material(count: int, total: int, share: float) -> bool:
    """Tell whether `count` rows exceed a `share` of the total, and are more than a handful."""
    return count > share * total and count >= min(10, total / 3)

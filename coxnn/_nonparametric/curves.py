"""Conversions between hazards, survival and incidence, and curves past the end of follow-up."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from sksurv.functions import StepFunction

from coxnn._inputs.arrays import Array, warn
from coxnn._inputs.times import read_query_times
from coxnn._inputs.wording import format_end
from coxnn._nonparametric.grid import read_steps

# A time is past the end only by more than this share, which float32 rounding can explain.
_ROUNDING = 1e-6
HELD_FLAT = (
    "the curve is held flat there, which understates the risk. Ask about earlier times, or fit "
    "with tail='exponential' or 'weibull' to extrapolate."
)
_IS_CHECKED = ContextVar("follow_up_is_checked", default=False)


def cumulative_hazard(increments: Array) -> Array:
    """Add up hazard increments of shape (rows, causes, times) over the causes and over time."""
    total = increments[:, 0] if increments.shape[1] == 1 else increments.sum(1, dtype=np.float64)
    total = total.astype(np.float64)
    return np.cumsum(total, axis=1, out=total)


def survival_from(hazard: Array) -> Array:
    """Turn a cumulative hazard into survival, in place."""
    return np.exp(np.negative(hazard, out=hazard), out=hazard)


def hazard_of_survival(survival: Array) -> Array:
    with np.errstate(divide="ignore"):
        hazard = np.clip(survival, 0, 1, dtype=np.float64)
        return np.asarray(np.subtract(0, np.log(hazard, out=hazard), out=hazard))


def hazard_of_risk(risk: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.asarray(0 - np.log1p(-np.clip(risk, 0, 1, dtype=np.float64)))


def risk_of_hazard(hazard: Array) -> Array:
    return np.asarray(-np.expm1(-hazard))


def cumulative_incidence(increments: Array) -> Array:
    """Share each drop of the survival curve among the causes, so that all add up to 1."""
    drop = -np.diff(survival_from(cumulative_hazard(increments)), axis=1, prepend=1.0)
    total = increments.sum(axis=1, dtype=np.float64)
    per_hazard = np.divide(drop, total, out=np.zeros_like(drop), where=total > 0)
    return np.minimum(np.cumsum(increments * per_hazard[:, None], axis=2), 1.0)


def is_past(times: Array, end: Array | float) -> Array:
    return np.asarray(times > end * (1 + _ROUNDING))


@contextmanager
def follow_up_is_checked() -> Iterator[None]:
    """Suppress warnings about follow-up, for a caller that predicts in blocks and warns once."""
    token = _IS_CHECKED.set(True)
    try:
        yield
    finally:
        _IS_CHECKED.reset(token)


def warn_of_follow_up(message: str) -> None:
    if not _IS_CHECKED.get():
        warn(message)


def warn_past_follow_up(subject: str, end: str, consequence: str = HELD_FLAT) -> None:
    warn_of_follow_up(
        f"{subject} reaches past the end of follow-up, at {end}. Nothing is known of later "
        f"events, so {consequence}"
    )


class Curve(StepFunction):
    """A step function with a value of its own before the first knot.

    Past `end` it follows its `tail`, or else stays flat and warns.
    """

    end: float = np.inf
    unit: str | None = None
    tail: Callable[[Array], Array] | None = None

    def __init__(self, x: Array, y: Array, before: float) -> None:
        super().__init__(x, y, domain=(0, None))
        self.before = before

    def __call__(self, x: Any) -> Any:
        times = read_query_times(x, "x", unit=self.unit)
        values = read_steps(self.y, self.x, times, self.before)
        if self.tail is not None:
            values = np.where(times > self.end, self.tail(times), values)
        elif is_past(times, self.end).any():
            warn_past_follow_up("The time", format_end(self.end, self.unit))
        values = self.a * values + self.b
        return values[0] if np.ndim(x) == 0 else values

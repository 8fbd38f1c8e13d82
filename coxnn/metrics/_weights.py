"""Inverse probability of censoring weights (IPCW).

They make the rows whose state at a time is known represent all rows. With entry times they also
undo the left truncation.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from coxnn._inputs.arrays import Array, warn
from coxnn._inputs.outcome import Outcome
from coxnn._inputs.ties import snap
from coxnn._inputs.wording import format_end, format_time
from coxnn._nonparametric.kaplan_meier import KaplanMeierJumps
from coxnn.metrics._checks import UndefinedError

# A problem at no more than this share of the times hardly moves an integral over them.
_HARMLESS_SHARE = 0.1


class Weights(ABC):
    """The IPCW of each row at each time. At a time that is `known`, they add up to 1."""

    outcome: Outcome
    times: Array
    known: Array
    source: Array | None = None  # Where `outcome` has copies of rows: the scored row of each.

    def expand(self, values: Array) -> Array:
        """Turn one value for each scored row into one for each row of `outcome`."""
        return values if self.source is None else values[self.source]

    def uncensored_sample(self, column: int) -> tuple[Outcome, Array]:
        """Return an uncensored sample up to a time, and which row of `outcome` each row is."""
        known = replace(self.outcome, weight=self.at(column), entry=None)
        time = np.where(known.event & (known.time <= self.times[column]), known.time, np.inf)
        return replace(known, time=time, cause=known.cause * (time < np.inf)), np.arange(len(known))

    @abstractmethod
    def of(self, rows: Array | slice, columns: slice = slice(None)) -> Array:
        """Return the IPCW, of shape (rows, times)."""

    @abstractmethod
    def influence(self, column: int, gradient: Array) -> Array:
        """Turn dθ/dlog of each row's IPCW into its influence, w dθ/dw for its sample weight w."""

    def at(self, column: int) -> Array:
        if not self.known[column]:
            raise UndefinedError(self.why_unknown(column))
        return self.of(slice(None), slice(column, column + 1))[:, 0]

    def cases(self, column: int, cause: int) -> Array:
        outcome = self.outcome
        return np.asarray((outcome.cause == cause) & (outcome.time <= self.times[column]))

    def warning_at(self, column: int) -> str:
        """Return why the weights at a known time are unreliable, or ""."""
        return ""

    def warn_if_unreliable(self) -> None:
        reasons = [reason for k in range(len(self.times)) if (reason := self.warning_at(k))]
        if len(reasons) > _HARMLESS_SHARE * len(self.times):
            warn(reasons[0])

    def why_unknown(self, column: int) -> str:
        outcome, time = self.outcome.take(self.outcome.weight > 0), self.times[column]
        when = format_time(time, outcome.unit, math.ceil)
        if time > (end := outcome.time.max()):
            return f"Follow-up ends at {format_end(end, outcome.unit)}, before {when}."
        if outcome.entry is not None and ((outcome.entry <= time) & (time < outcome.time)).any():
            return (
                f"All who were at risk had an event before {when} and before the others "
                "entered, so the Kaplan-Meier curve is 0. Start later, with conditional_after."
            )
        return f"Nobody is under observation at {when}."


class KaplanMeierWeights(Weights):
    """For censoring and entry that do not depend on X. The survivors' weights sum to S(t).

    As in R, a row that is censored at t is no survivor of t, unless `censored_survive`.
    """

    def __init__(self, outcome: Outcome, times: Array, censored_survive: bool = False) -> None:
        self.outcome, self.times = outcome, snap(times, np.unique(outcome.time))
        self.jumps = KaplanMeierJumps(outcome)
        self._n_passed = np.searchsorted(self.jumps.times, self.times, side="right")
        survival = self.jumps.survival[self._n_passed]
        self._censored_survive = np.zeros(len(times), dtype=bool)
        observed = self._weight_of_survivors()
        # Where all who remain are censored at t, they are the ones known to have outlasted t.
        self._censored_survive = (observed == 0) | censored_survive
        if self._censored_survive.any():
            observed = self._weight_of_survivors()
        self.known = (observed > 0) == (survival > 0)
        if outcome.entry is not None:
            self.known &= (survival > 0) | (self.times >= outcome.time[outcome.weight > 0].max())
        self._per_survivor = np.divide(
            survival, observed, out=np.zeros(len(times)), where=observed > 0
        )

    def _survivors(self, rows: Array | slice, columns: slice) -> Array:
        outcome, times = self.outcome, self.times[columns]
        time = outcome.time[rows, None]
        survivors = time > times
        if self._censored_survive[columns].any():
            is_censored = (time == times) & (outcome.cause[rows, None] == 0)
            survivors |= self._censored_survive[columns] & is_censored
        if outcome.entry is not None:
            survivors &= outcome.entry[rows, None] <= times
        return np.asarray(survivors)

    def _weight_of_survivors(self) -> Array:
        columns = (slice(k, k + 1) for k in range(len(self.times)))
        weight = self.outcome.weight
        return np.array([weight @ self._survivors(slice(None), k)[:, 0] for k in columns])

    def of(self, rows: Array | slice, columns: slice = slice(None)) -> Array:
        ended = self.outcome.time[rows, None] <= self.times[columns]
        ipcw = ended * self.jumps.per_weight[rows, None]
        ipcw += self._survivors(rows, columns) * self._per_survivor[columns]
        return np.asarray(ipcw * self.outcome.weight[rows, None])

    def influence(self, column: int, gradient: Array) -> Array:
        survivors = self._survivors(slice(None), slice(column, column + 1))[:, 0]
        weight, on_survival = self.outcome.weight * survivors, float(gradient @ survivors)
        indirect = self.jumps.influence(gradient * ~survivors, on_survival, self._n_passed[column])
        return np.asarray(gradient + indirect - on_survival * weight / (weight.sum() or 1))

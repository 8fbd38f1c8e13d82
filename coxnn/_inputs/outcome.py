"""Reading y, in any accepted form, into an `Outcome`."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.exceptions import DataConversionWarning

from coxnn._inputs.arrays import (
    Array,
    as_indexable,
    as_series,
    check_aligned,
    is_frame,
    name_rows,
    warn,
)
from coxnn._inputs.clusters import (
    are_clusters,
    effective_count,
    is_marked_clustered,
    warn_of_stray_overlaps,
)
from coxnn._inputs.intervals import FIELDS, read_intervals, refusal
from coxnn._inputs.numbers import read_numbers, tidy
from coxnn._inputs.target import CODE_DTYPE, make_target, read_target
from coxnn._inputs.ties import merge_intervals, merge_near_ties
from coxnn._inputs.units import unit_of
from coxnn._inputs.wording import format_count

_EVENT_NAMES = {"event", "status", "e"}
_TIME_NAMES = {"time", "duration", "t", "stop"}
_EXTRA_FIELDS = ("entry", "subject", "cause")
_BUILD_HINT = "Build y with coxnn.make_target(event, time)."


@dataclass(frozen=True)
class Outcome:
    """Each row's time, cause and weight, and its entry time, subject and stratum if given."""

    time: Array
    cause: Array  # 0 if censored, else 1 + the position in `causes`.
    causes: tuple[Any, ...]  # (True,) if y has only an event indicator.
    weight: Array
    entry: Array | None = None
    subject: Array | None = None
    stratum: Array | None = None
    unit: str | None = None  # Of the times, such as "days"; None if unknown.
    offset: Array | None = None  # A known part of g, which only the partial likelihood reads.
    clustered: bool = False  # Whether a subject is a cluster, whose rows may overlap in time.
    # With interval censoring an event lies in (left, time], or at `time` if the two are equal.
    left: Array | None = None

    def __len__(self) -> int:
        return len(self.time)

    @property
    def event(self) -> Array:
        return np.asarray(self.cause > 0)

    @property
    def individual(self) -> Array | None:
        """The subject, if its rows are one individual's. A cluster's are only correlated."""
        return None if self.clustered else self.subject

    @property
    def effective_clusters(self) -> float:
        """How many clusters of equal size these are worth. Infinite if there are none."""
        if self.subject is None or not self.clustered:
            return np.inf
        return effective_count(self.subject, self.weight)

    def take(self, rows: Array | slice) -> Self:
        arrays: dict[str, Any] = {
            name: value[rows] for name, value in vars(self).items() if isinstance(value, np.ndarray)
        }
        return replace(self, **arrays)

    def with_causes(self, causes: tuple[Any, ...]) -> Self:
        """Recode the causes to those of a fitted model, which may have more than this sample."""
        if len(causes) == 1 and self.causes[0] is True:
            return replace(self, causes=causes)
        if self.event.any() and (self.causes[0] is True or not set(self.causes) <= set(causes)):
            given = "only whether an event happened" if self.causes[0] is True else self.causes
            raise ValueError(
                f"The model has the causes {causes}, but y gives {given}. Code the competing "
                "risks as in fit."
            )
        numbers = [causes.index(cause) + 1 if cause in causes else 0 for cause in self.causes]
        return replace(self, cause=np.array([0, *numbers])[self.cause], causes=causes)

    def refuse_entry(self, who: str, instead: str) -> None:
        if self.entry is not None and self.entry.any():
            raise ValueError(f"{who} cannot honour the entry times in y. {instead}")

    def refuse_competing(self, who: str, instead: str) -> None:
        if len(self.causes) > 1:
            raise ValueError(
                f"{who} is for one kind of event, but y has the competing risks {self.causes}. "
                f"{instead}"
            )


def has_intervals(y: Any) -> bool:
    names = y.columns if is_frame(y) else getattr(getattr(y, "dtype", None), "names", None)
    return names is not None and {"left", "right"} <= {tidy(str(name)).lower() for name in names}


def read_outcome(
    y: Any, sample_weight: Any = None, X: Any = None, *, who: str = "This", intervals: bool = False
) -> Outcome:
    """Check y and the weights, and that they go with the rows of X if that is given.

    Unless the caller takes `intervals`, such a y is refused in the name of `who`.
    """
    if y is None:
        raise ValueError(f"This requires y to be passed, but the target y is None. {_BUILD_HINT}")
    check_aligned(X=X, y=y, sample_weight=sample_weight)
    if has_intervals(y):
        if not intervals:
            raise refusal(who)
        return _read_intervals(y, sample_weight, X)
    columns = _assign_roles(_columns(y))
    names = columns.pop("cause", None)
    is_checked = columns["event"].dtype == CODE_DTYPE
    target = read_target(**columns, censored=0 if is_checked else None)
    _check_length(X, target)

    cause = target["event"].astype(np.int64)
    causes: tuple[Any, ...] = (True,)
    if cause.any() and (is_checked or target.dtype["event"].kind != "b"):
        labels = columns["event"] if names is None else names
        labels = labels.to_numpy()[cause > 0] if is_checked else cause[cause > 0]
        unique, positions = np.unique(labels, return_inverse=True)
        cause[cause > 0] = positions + 1
        causes = tuple(unique.tolist())
    if "entry" in columns:
        entry, time = merge_intervals(target["entry"], target["time"])
    else:
        entry, time = None, merge_near_ties(target["time"].copy())
    subject = pd.factorize(target["subject"])[0] if "subject" in columns else None
    clustered = subject is not None and is_marked_clustered(y)
    if subject is not None and not clustered:
        clustered = are_clusters(entry, time, cause > 0, subject)
        if clustered and entry is not None:
            warn_of_stray_overlaps(entry, time, cause, subject)
    return Outcome(
        time=time,
        cause=cause,
        causes=causes,
        weight=read_weights(sample_weight, len(target)),
        entry=entry,
        subject=subject,
        unit=unit_of(target, time) or unit_of(y, time),
        clustered=clustered,
    )


def _check_length(X: Any, target: Array) -> None:
    if X is not None and X.shape[0] != len(target):
        raise ValueError(
            f"X has {format_count(X.shape[0], 'row')} but y has {len(target):,}: inconsistent "
            "numbers of samples."
        )


def _read_intervals(y: Any, sample_weight: Any, X: Any) -> Outcome:
    columns = _columns(y)
    if others := sorted(set(columns) - set(FIELDS)):
        raise ValueError(
            f"An interval-censored y holds only {FIELDS}, but this has {others}. Build it with "
            "coxnn.target_from_intervals(left, right)."
        )
    _check_length(X, target := read_intervals(**columns))
    left, event = target["left"].copy(), np.isfinite(target["right"])
    return Outcome(
        time=np.where(event, target["right"], left),
        cause=event.astype(np.int64),
        causes=(True,),
        weight=read_weights(sample_weight, len(target)),
        entry=target["entry"].copy() if "entry" in columns else None,
        unit=unit_of(target, left) or unit_of(y, left),
        left=left,
    )


def read_weights(sample_weight: Any, n_rows: int) -> Array:
    if sample_weight is None:
        return np.ones(n_rows)
    weight = read_numbers(as_series(sample_weight, "sample_weight"), "sample_weight")
    if len(weight) != n_rows:
        values, rows = format_count(len(weight), "value"), format_count(n_rows, "row")
        raise ValueError(f"sample_weight has {values} for {rows}.")
    bad = ~np.isfinite(weight) | (weight < 0)
    if bad.any():
        raise ValueError(f"sample_weight is negative, missing or infinite in {name_rows(bad)}.")
    if not weight.any():
        raise ValueError("sample_weight is zero for all rows. At least one must be non-zero.")
    return weight.copy()


def _columns(y: Any) -> dict[str, pd.Series]:
    if isinstance(y, tuple) and len(y) == 2 and np.ndim(y[0]) == 1:
        raise ValueError(f"y is a pair of columns, which splitters cannot carry. {_BUILD_HINT}")
    y = y if isinstance(y, pd.Series) else as_indexable(y)
    names = list(y.columns) if is_frame(y) else getattr(y.dtype, "names", None)
    if names:
        # Some scikit-survival data sets name the event indicator "censor": do not warn of that.
        titles = [None if name == "censor" and not is_frame(y) else name for name in names]
        return {
            tidy(str(name)).lower(): as_series(y[name], "y").rename(title)
            for name, title in zip(names, titles, strict=True)
        }
    if y.ndim == 2 and y.shape[1] > 1:
        return {str(i): as_series(y[:, i], "y") for i in range(y.shape[1])}
    return {"time": as_series(y, "y")}


def _is_indicator(column: pd.Series) -> bool:
    try:
        return make_target(column.rename(None), np.ones(len(column)))["event"].dtype == bool
    except ValueError:
        return False


def _assign_roles(columns: dict[str, pd.Series]) -> dict[str, Any]:
    roles = {name: columns.pop(name) for name in _EXTRA_FIELDS if name in columns}
    if len(columns) == 1 and not roles:
        (time,) = columns.values()
        if time.dtype.kind == "b":
            raise ValueError(f"y holds booleans only, and no times. {_BUILD_HINT}")
        warn(
            f"y is one column, so it is read as event times with no censoring. {_BUILD_HINT}",
            DataConversionWarning,
        )
        return {"event": pd.Series(True, index=time.index), "time": time}
    if len(columns) != 2:
        raise ValueError(
            "y must hold an event and a time, and may hold entry and subject, but it has the "
            f"columns {[*columns, *roles]}. {_BUILD_HINT}"
        )
    (first_name, first), (second_name, second) = columns.items()
    if (first.dtype.kind == "b") != (second.dtype.kind == "b"):
        event_first = first.dtype.kind == "b"
    elif first_name in _EVENT_NAMES or second_name in _TIME_NAMES:
        event_first = True
    elif second_name in _EVENT_NAMES or first_name in _TIME_NAMES:
        event_first = False
    elif (event_first := _is_indicator(first)) == _is_indicator(second):
        raise ValueError(
            f"It is not plain which column of y is the event and which the time. {_BUILD_HINT} "
            "If they are the ends of intervals, use coxnn.target_from_intervals(left, right)."
        )
    event, time = (first, second) if event_first else (second, first)
    return {"event": event, "time": time, **roles}

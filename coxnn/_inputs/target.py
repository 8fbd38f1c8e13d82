"""Building y from columns of events and times."""

import re
from typing import Any

import numpy as np
import pandas as pd

from coxnn._inputs.arrays import Array, as_series, check_aligned, check_same_length, name_rows, warn
from coxnn._inputs.categories import digits_needed, level_name, normalised_label
from coxnn._inputs.clusters import mark_clustered, overlapping_rows, warn_of_stray_overlaps
from coxnn._inputs.numbers import distinct, is_duration, is_missing_text, read_numbers
from coxnn._inputs.ties import clear_negative_zeros, merge_intervals
from coxnn._inputs.units import with_unit
from coxnn._inputs.wording import format_count

# Codes of this dtype have been checked, so a fold without a censored row is not taken for R's 1/2.
CODE_DTYPE = np.dtype(np.uint16)
_YES_NO = {"yes": "1", "true": "1", "no": "0", "false": "0"}
_MOST_CAUSES = 50
# "cens" is left out: in well-known tables, such as GBSG2, its 1 is an event.
_CENSORED_NAME = re.compile(r"(?<!un)(?<!not)(?<!non)(censor|censur|cnsr)")
_EVENT_FREE_NAME = re.compile(r"(is|has)?(still)?(alive|living|survived|active|retained|eventfree)")
_DROP_HINT = 'Drop or fill those rows; df.dropna(how="all") removes the empty rows of a file.'


def make_target(
    event: Any, time: Any, *, entry: Any = None, subject: Any = None, censored: Any = None
) -> Array:
    """Build the structured array that the estimators and metrics take as ``y``.

    Parameters
    ----------
    event : array-like of shape (n_samples,)
        Booleans, 0/1, or yes/no and true/false in any letter case. The codes 0 (censored) to K
        mean K competing risks. Any other labels need ``censored``.
    time : array-like of shape (n_samples,)
        When the event or the censoring happened: numbers, numeric text, or timedeltas, which
        become days.
    entry : array-like of shape (n_samples,), optional
        When observation began. A row is at risk on ``(entry, time]``.
    subject : array-like of shape (n_samples,), optional
        The individual or the cluster of each row. A subject's rows stay together in splits and
        resamples, and count as one observation in robust errors. If any subject's intervals
        overlap, or without ``entry`` if any has two censored rows, subjects are clusters, such as
        hospitals, whose rows are scored as separate individuals. Otherwise a subject's rows are
        one individual's follow-up.
    censored : label or list of labels, optional
        The values of ``event`` that mean censored. If more than one other label remains, those
        are competing risks.

    Returns
    -------
    structured array of shape (n_samples,)
        Fields ``event`` and ``time``, then ``entry`` and ``subject`` if given. Competing risks
        that have names rather than codes keep them in a field ``cause``.

    Warns
    -----
    UserWarning
        If overlapping intervals look like mistakes: most subjects' rows follow one another, and
        the overlaps are slight, in few subjects, or all exact duplicates.

    See Also
    --------
    target_from_dates : Build ``y`` from start and end dates.

    Examples
    --------
    >>> from coxnn import make_target
    >>> make_target(["Yes", " no"], [3, 12]).tolist()
    [(True, 3.0), (False, 12.0)]
    >>> make_target([2, 1], [3, 12], censored=1).tolist()
    [(True, 3.0), (False, 12.0)]
    """
    y = read_target(event, time, entry=entry, subject=subject, censored=censored)
    if entry is None or subject is None:
        return y
    entry, time = merge_intervals(y["entry"], y["time"])
    if not len(overlapping_rows(entry, time, y["subject"])):
        return y
    # Mistakes are not marked, so that correcting them in y is enough.
    is_stray = warn_of_stray_overlaps(entry, time, y["event"], y["subject"])
    return y if is_stray else mark_clustered(y)


def read_target(
    event: Any, time: Any, *, entry: Any = None, subject: Any = None, censored: Any = None
) -> Array:
    """Check the columns of y, as every fit and score does again, and join them."""
    given = {"event": event, "time": time, "entry": entry, "subject": subject}
    check_aligned(**given)
    required = ("event", "time")
    columns = {k: as_series(v, k) for k, v in given.items() if v is not None or k in required}
    check_same_length(columns)

    events, causes = _read_events(columns["event"], censored)
    if censored is None:
        _warn_if_named_censored(columns["event"].name)
    fields = {"event": events, "time": _read_times(columns["time"], "time")}
    if entry is not None:
        if is_duration(columns["entry"]) != is_duration(columns["time"]):
            raise ValueError("Only one of entry and time is a timedelta. Give both in one unit.")
        fields["entry"] = _read_times(columns["entry"], "entry")
    if subject is not None:
        fields["subject"] = _read_subjects(columns["subject"])
    if entry is not None and (empty := fields["entry"] >= fields["time"]).any():
        raise ValueError(
            f"The interval (entry, time] is empty in {name_rows(empty)}. entry must be "
            "before time: drop those rows or correct them."
        )
    if causes is not None:
        fields["cause"] = causes

    y = np.empty(len(events), dtype=[(name, values.dtype) for name, values in fields.items()])
    for name, values in fields.items():
        y[name] = values
    return with_unit(y, "days") if is_duration(columns["time"]) else y


def _means_no_event(name: Any) -> bool:
    letters = re.sub("[^a-z]", "", name.lower()) if isinstance(name, str) else ""
    return bool(_CENSORED_NAME.search(letters) or _EVENT_FREE_NAME.fullmatch(letters))


def _warn_if_named_censored(name: Any) -> None:
    if _means_no_event(name):
        warn(
            f"The event column is named {name!r}, but its 1 or True is read as an event, and 0 as "
            "censored. Say which value means censored: make_target(event, time, censored=1), or "
            "censored=0 if it is right as it is."
        )


def _read_times(column: pd.Series, name: str) -> Array:
    if column.dtype.kind == "b":
        raise ValueError(f"{name} holds booleans. Are the event and the time swapped?")
    times = clear_negative_zeros(read_numbers(column, name))
    for bad, fault, fix in (
        (np.isnan(times), "missing (NaN)", _DROP_HINT),
        (np.isinf(times), "infinite", "Give a censored row the time it was last seen."),
        (times < 0, "negative", "Measure times from the start of follow-up."),
    ):
        if bad.any():
            raise ValueError(f"{name} is {fault} in {name_rows(bad)}. {fix}")
    return times


def _labels(column: pd.Series, name: str, known: set[str]) -> tuple[Array, list[Any]]:
    codes, values = distinct(column, name)
    blank = [
        isinstance(v, str) and is_missing_text(v) and _label_key(v) not in known for v in values
    ]
    missing = np.array([*blank, True])[codes]
    if missing.any():
        raise ValueError(f"{name} is missing in {name_rows(missing)}. {_DROP_HINT}")
    return codes, values


def _label_key(label: Any) -> str:
    text = normalised_label(level_name(label))
    return _YES_NO.get(text, text)


def _censored_keys(censored: Any) -> set[str]:
    listed = isinstance(censored, list | tuple | set | np.ndarray)
    return {"0"} if censored is None else set(map(_label_key, censored if listed else [censored]))


def _read_events(column: pd.Series, censored: Any) -> tuple[Array, Array | None]:
    """Return booleans or cause codes, and each row's cause by name if the causes have names."""
    no_event = _censored_keys(censored)
    codes, values = _labels(column, "event", no_event)
    keys = [_label_key(value) for value in values]
    shown = sorted(map(level_name, values))[:8]
    causes = sorted(set(keys) - no_event)
    coded = all(key.isdecimal() and 0 < int(key) < 2**16 for key in causes)

    if censored is None and not coded:
        raise ValueError(
            f"event has the labels {shown}, and it is not plain which mean censored. Say so "
            "with make_target(event, time, censored=...). Or are the event and the time swapped?"
        )
    if censored is None and "0" not in keys and causes not in ([], ["1"]):
        raise ValueError(
            f"event has the codes {shown} and no 0. For R's coding (1 censored, 2 event) use "
            "make_target(event, time, censored=1); for competing risks without any censored "
            "row, censored=0."
        )
    is_absent = keys and no_event != {"0"} and not no_event & set(keys)
    if is_absent and (no_event, keys) != ({"1"}, ["0"]):
        raise ValueError(f"censored={censored!r} is not among the labels of event, {shown}.")
    if len(causes) > _MOST_CAUSES:
        raise ValueError(f"event has {len(causes)} distinct values. Is it swapped with the time?")

    is_cause_code = censored is None and causes not in ([], ["1"])
    if len(causes) <= 1 and not is_cause_code:
        return np.array([key not in no_event for key in keys], dtype=bool)[codes], None
    if coded:
        return np.array([0 if k in no_event else int(k) for k in keys], CODE_DTYPE)[codes], None
    numbered = np.array([0 if k in no_event else causes.index(k) + 1 for k in keys], CODE_DTYPE)
    names = ["", *(level_name(values[keys.index(cause)]) for cause in causes)]
    return numbered[codes], np.array(names)[numbered[codes]]


def read_causes(cause: Any, censored: Any, ended: Array, open_ended: Array) -> Array:
    """Return each row's cause, or 0 if it is censored, for `target_from_dates`."""
    column, no_event = as_series(cause, "cause"), _censored_keys(censored)
    if len(column) != len(ended):
        given, rows = format_count(len(column), "value"), format_count(len(ended), "row")
        raise ValueError(f"cause has {given} for {rows} of dates.")
    if censored is None:
        _warn_if_named_censored(column.name)
    codes, values = distinct(column, "cause")
    keys = [_label_key(value) for value in values]
    if censored is not None and no_event != {"0"} and not no_event & set(keys):
        shown = sorted(map(level_name, values))[:8]
        raise ValueError(f"censored={censored!r} is not among the labels of cause, {shown}.")
    is_censored = np.array([*(key in no_event for key in keys), False])[codes]
    blank = np.array([*map(is_missing_text, keys), True])[codes] & ~is_censored
    if (ended & blank).any():
        raise ValueError(
            f"cause is missing in {name_rows(ended & blank)}, which ended before the cut-off. "
            "Fill it in, with 'unknown' if need be."
        )
    happened = ended & ~is_censored
    suspects = [values[i] for i in np.unique(codes[happened]) if _means_no_event(values[i])]
    if suspects and censored is None:
        warn(
            f"The cause {suspects[0]!r} is read as an event. If it means that none happened, pass "
            f"censored={suspects[0]!r}; if it is right as it is, censored=0."
        )
    if (undated := open_ended & np.isin(codes, codes[happened])).any():
        warn(
            f"end is missing in {name_rows(undated)}, though there is a cause, such as "
            f"{values[codes[undated][0]]!r}. They are censored at the cut-off. If they did end, "
            "fill in the date; if not, clear the cause."
        )
    causes = set(keys) - no_event
    if len(causes) == 1:
        return np.asarray(happened)
    if "0" in causes:
        raise ValueError("A cause is coded 0. Number the causes from 1, or name them.")
    return np.asarray(np.array([*values, 0], dtype=object)[np.where(happened, codes, -1)])


def _read_subjects(column: pd.Series) -> Array:
    is_whole = column.dtype.kind in "iu" and not column.hasnans
    if is_whole and not (len(column) and column.max() >= 2**63):
        return np.asarray(column.to_numpy(dtype=np.int64))
    codes, values = _labels(column, "subject", set())
    digits = digits_needed(values)
    return np.array([level_name(value, digits) for value in values], dtype=str)[codes]

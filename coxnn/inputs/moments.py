"""Columns of dates in any type, read as instants on one clock."""

import datetime
import numbers
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from coxnn.inputs.arrays import Array, as_series, is_polars, name_rows
from coxnn.inputs.categories import level_name
from coxnn.inputs.numbers import distinct, is_missing_text
from coxnn.inputs.spelled_dates import read_formatted, read_spelled

_INSTANT = np.dtype("datetime64[us]")  # Nanoseconds would not reach the year 9999.
_PLAIN_ISO = re.compile(r"[1-9]\d{3}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d{1,6})?)?)?", re.ASCII)


@dataclass(frozen=True)
class Moments:
    values: Array  # In UTC where `zoned`, and else as written. NaT where missing.
    zoned: Array
    zones: set[Any]

    @property
    def unzoned(self) -> Array:
        return np.asarray(~self.zoned & ~np.isnat(self.values))


def date_column(values: Any, name: str) -> pd.Series:
    if is_polars(values) and (zone := getattr(getattr(values, "dtype", None), "time_zone", None)):
        return as_series(values, name).dt.tz_localize("UTC").dt.tz_convert(zone)
    if type(values).__module__.startswith("pyarrow.") and hasattr(values, "to_pandas"):
        return as_series(values.to_pandas(), name)
    if isinstance(values, list | tuple):
        return pd.Series(values, dtype=object)
    return pd.Series([values], dtype=object) if np.ndim(values) == 0 else as_series(values, name)


def _read_typed(column: pd.Series) -> Moments:
    index = pd.DatetimeIndex(column)
    values = (index if index.tz is None else index.tz_convert(None)).to_numpy().astype(_INSTANT)
    zoned = ~np.isnat(values) & (index.tz is not None)
    return Moments(values, zoned, {index.tz} if zoned.any() else set())


def _read_plain_iso(values: list[Any]) -> Array | None:
    """Read the commonest spelling at NumPy's speed."""
    if not all(isinstance(value, str) and _PLAIN_ISO.fullmatch(value) for value in values):
        return None
    try:
        return np.array([*values, "NaT"], dtype=_INSTANT)
    except ValueError:
        return None


def _as_datetime(value: Any) -> datetime.datetime:
    if isinstance(value, datetime.datetime):
        return value
    if isinstance(value, datetime.date):
        return datetime.datetime.combine(value, datetime.time())
    return value.start_time if isinstance(value, pd.Period) else pd.Timestamp(value)


def read_moments(
    column: pd.Series, name: str, dayfirst: bool | None, format: str | None
) -> Moments:
    if column.dtype.kind == "M" and not isinstance(column.dtype, pd.ArrowDtype):
        return _read_typed(column)
    codes, values = distinct(column, name)
    if format is None and (plain := _read_plain_iso(values)) is not None:
        return Moments(plain[codes], np.zeros(len(codes), dtype=bool), set())

    found, texts = {}, {}
    for i, value in enumerate(values):
        text = value.decode() if isinstance(value, bytes) else value
        if isinstance(value, datetime.date | np.datetime64 | pd.Period):
            found[i] = _as_datetime(value)
        elif isinstance(value, numbers.Real) and not format and len(level_name(value)) != 8:
            raise ValueError(
                f"{name} holds numbers, such as {value} in {name_rows(codes == i)}. Make dates of "
                "them with pd.to_datetime: unit='s' for Unix time, or unit='D' and "
                "origin='1899-12-30' for a spreadsheet's. For durations use coxnn.make_target."
            )
        elif not is_missing_text(text := level_name(text)):
            texts[i] = text
    if format is None:
        found |= read_spelled(texts, codes, name, dayfirst)
    else:
        found |= read_formatted(texts, codes, name, format)

    instants = np.full(len(values) + 1, "NaT", dtype=_INSTANT)
    zoned, zones = np.zeros(len(values) + 1, dtype=bool), set()
    for i, moment in found.items():
        instants[i] = moment.replace(tzinfo=None)
        if (offset := moment.utcoffset()) is not None:
            instants[i] -= np.timedelta64(offset)
            zoned[i] = True
            zones.add(moment.tzinfo)
    return Moments(instants[codes], zoned[codes], zones)


def _in_utc(moments: Moments, zone: Any, name: str) -> Array:
    values = moments.values.copy()
    # Dates that stand for "never", such as 9999-12-31, cannot be given a zone and need none.
    rows = moments.unzoned & (values < np.datetime64("2262"))
    try:
        local = pd.DatetimeIndex(values[rows]).tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    except (KeyError, TypeError) as error:
        raise ValueError(f"timezone={zone!r} is no time zone, such as 'Europe/Oslo'.") from error
    values[rows] = local.tz_convert(None).to_numpy()
    if (unclear := rows & np.isnat(values)).any():
        raise ValueError(
            f"{name} has times that the clocks in {zone} skipped or repeated, in "
            f"{name_rows(unclear)}. Settle them with .dt.tz_localize(zone, ambiguous=..., "
            "nonexistent=...)."
        )
    return values


def on_one_clock(columns: dict[str, Moments], timezone: Any) -> dict[str, Array]:
    """Make dates with and without a zone comparable, or say why they are not."""
    zones = {str(zone): zone for moments in columns.values() for zone in moments.zones}
    unzoned = [name for name, moments in columns.items() if moments.unzoned.any()]
    if timezone is None and zones and unzoned:
        # One date typed beside columns in one zone plainly means that zone.
        typed = [n for n in unzoned if n in ("cutoff", "entry") and len(columns[n].values) == 1]
        if len(zones) > 1 or typed != unzoned:
            name = next((name for name in unzoned if name not in typed), unzoned[0])
            rows = columns[name].unzoned
            raise ValueError(
                f"{name} has no time zone{f' in {name_rows(rows)}' if len(rows) > 1 else ''}, but "
                f"other dates have ({', '.join(sorted(zones)[:3])}). Say where its clock was, as "
                "in timezone='UTC' or timezone='Europe/Oslo'."
            )
        (timezone,) = zones.values()
    if timezone is None:
        return {name: moments.values for name, moments in columns.items()}
    return {name: _in_utc(moments, timezone, name) for name, moments in columns.items()}

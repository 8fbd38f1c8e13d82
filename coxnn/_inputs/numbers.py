"""Reading one column as numbers, and telling numbers from labels in text."""

import datetime
import decimal
import numbers
import re
from typing import Any

import numpy as np
import pandas as pd

from coxnn._inputs.arrays import Array, warn

_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none", "?", "-", "."}
_BOOLEANS = {"true": 1.0, "false": 0.0}
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)")
# Digits with separators, a currency sign, a per cent sign or an accountant's brackets.
_FORMATTED_NUMBER = re.compile(r"[(+\-$€£¥\s]*[.,]?\d[\d.,'’_\s]*(e[+-]?\d+)?[%$€£¥\s)-]*")  # noqa: RUF001
_NUMBER_WITH_UNIT = re.compile(r"[+-]?\d[\d.,]*\s*[a-zµ°/]{1,7}")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    r"(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3(\d{4}|\d\d)"
    rf"|\d\d?[- ]?{_MONTH}[- ,]*\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}})([t ]\d\d?:.*)?"
)
_VERSION = re.compile(r"(0|[1-9]\d?)(\.(0|[1-9]\d?)){2}")
# Up to this many distinct numbers beside words are levels, as in 0, 1, 2, "3+".
_MOST_NUMERIC_LEVELS = 12
# The minus sign, and full-width characters.
_TO_ASCII = {0x2212: "-"} | {code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}
_LABELS_HINT = "If these are labels, list the column in categorical_features."
_DAY = np.timedelta64(1, "D")


def tidy(text: str) -> str:
    return text.replace("\ufeff", "").strip()


def is_missing_text(text: str) -> bool:
    return tidy(text).lower() in _MISSING


def is_duration(column: pd.Series) -> bool:
    return column.dtype.kind == "m" or pd.api.types.infer_dtype(column).startswith("timedelta")


def has_durations(column: pd.Series) -> bool:
    """Whether any value is a timedelta, even among plain numbers."""
    if column.dtype.kind != "O":
        return bool(column.dtype.kind == "m")
    return any(isinstance(value, datetime.timedelta | np.timedelta64) for value in column)


def distinct(column: pd.Series, name: str) -> tuple[Array, list[Any]]:
    """Return each row's position among the distinct values (-1 if missing), and those values."""
    if hasattr(getattr(column.dtype, "pyarrow_dtype", None), "index_type"):
        column = column.astype(object)  # An Arrow dictionary would list its unused values too.
    try:
        codes, values = pd.factorize(column.astype("f4") if column.dtype == "f2" else column)
    except (TypeError, NotImplementedError) as error:
        raise TypeError(
            f"{name} holds nested values ({error}). Each argument must be a string or a number."
        ) from error
    return codes, list(values)


class DatesError(ValueError):
    """Dates where numbers are needed. In X, unlike in y or in times=, they can be encoded."""


def _date_error(name: str, value: Any) -> DatesError:
    return DatesError(
        f"{name} holds dates, such as {value!r}. Subtract a reference date to get a duration "
        "(such as an age in days), or drop it."
    )


def _read_value(value: Any, name: str, per: np.timedelta64 = _DAY) -> float | None:
    value = value.decode() if isinstance(value, bytes) else value
    if isinstance(value, str):
        text = tidy(value).translate(_TO_ASCII).lower()
        if text in _MISSING:
            return np.nan
        return float(text) if _NUMBER.fullmatch(text) else None
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return float(pd.Timedelta(value) / per)
    if isinstance(value, datetime.date | datetime.time | np.datetime64 | pd.Period):
        raise _date_error(name, value)
    if isinstance(value, numbers.Real | decimal.Decimal | np.bool_):
        return float(value)
    return None


def _not_a_number(name: str, value: Any) -> ValueError:
    text = tidy(str(value)).lower()
    if _DATE.fullmatch(text):
        return _date_error(name, value)
    if _FORMATTED_NUMBER.fullmatch(text):
        return ValueError(
            f"{name} holds {value!r}, which is ambiguous as a number. Read the file with "
            "decimal=',' or thousands=',' (whichever is meant) and strip other signs."
        )
    return ValueError(
        f"{name} holds {value!r}, which is not a number. Correct it, or mark it as missing "
        "with na_values= when reading the file."
    )


def quiet_nans(values: Array) -> Array:
    """R's NA is a signalling NaN, which makes NumPy warn at every sum. Use a quiet NaN."""
    missing = np.isnan(values)
    return np.where(missing, np.nan, values) if missing.any() else values


def read_numbers(column: pd.Series, name: str, per: np.timedelta64 = _DAY) -> Array:
    """Return a column as float64, with NaN for missing values and durations in units of `per`."""
    kind = column.dtype.kind
    if kind == "c":
        raise ValueError(f"Complex data not supported, but {name} is complex.")
    if kind == "M":
        if column.isna().all():  # pandas takes a lone NaT for a date, even if it was a duration.
            return np.full(len(column), np.nan)
        raise _date_error(name, column.dropna().iloc[0])
    if kind == "m":
        return np.asarray(pd.to_timedelta(column.to_numpy()) / per, dtype=np.float64)
    if kind in "biuf":
        return quiet_nans(column.to_numpy(dtype=np.float64, na_value=np.nan))
    codes, values = distinct(column, name)
    parsed = []
    for value in values:
        number = _read_value(value, name, per)
        number = _BOOLEANS.get(tidy(str(value)).lower()) if number is None else number
        if number is None:
            raise _not_a_number(name, value)
        parsed.append(number)
    return np.array([*parsed, np.nan])[codes]


def _are_versions(texts: list[str]) -> bool:
    """Whether all are like 4.2.11, and at least a fifth, like 5.0.12, cannot be dates."""
    if not all(map(_VERSION.fullmatch, texts)):
        return False
    parts = np.array([text.split(".") for text in texts], dtype=np.int64)
    low, high = np.sort(parts[:, :2]).T
    return bool(((low == 0) | (low > 12) | (high > 31) | (parts[:, 2] < 10)).mean() >= 0.2)


def holds_numbers(values: list[Any], counts: Array, name: str) -> bool:
    """Tell whether distinct values are numbers or labels. Raise if that is ambiguous."""
    parsed = [_read_value(value, name) for value in values]
    words = [i for i, number in enumerate(parsed) if number is None]
    if not words:
        return True
    texts = {i: tidy(str(values[i])).lower() for i in words}
    if set(texts.values()) <= set(_BOOLEANS):
        return True
    if _are_versions(list(texts.values())):
        return False
    plain = [i for i, number in enumerate(parsed) if number is not None and number == number]
    present = counts[words].sum() + counts[plain].sum()

    dates = [i for i in words if _DATE.fullmatch(texts[i])]
    if 2 * counts[dates].sum() > present:
        raise DatesError(f"{_date_error(name, values[dates[0]])} {_LABELS_HINT}")
    formatted = [i for i in words if _FORMATTED_NUMBER.fullmatch(texts[i])]
    with_unit = [i for i in words if _NUMBER_WITH_UNIT.fullmatch(texts[i])]
    if len({texts[i].lstrip("0123456789.,+- ") for i in with_unit}) > 1:
        with_unit = []  # Codes such as "1a" and "2b", not measurements in one unit.
    numeric = plain + formatted + with_unit
    n_other_words = len(words) - len(formatted) - len(with_unit)
    mostly_numeric = 2 * counts[numeric].sum() > present or len(numeric) > 10 * n_other_words
    if len(formatted) == len(words) or (len(numeric) > _MOST_NUMERIC_LEVELS and mostly_numeric):
        error = _not_a_number(name, values[(formatted or words)[0]])
        raise ValueError(f"{error} {_LABELS_HINT}")
    fractions = sum(bool(number % 1) for number in parsed if number and number == number)
    if mostly_numeric and (fractions > 1 or any(text[:1] == "#" for text in texts.values())):
        warn(
            f"{name} is mostly numbers, but also holds {values[words[0]]!r}, so it is read as "
            "labels. Mark that as missing with na_values= when reading the file, or list the "
            "column in categorical_features."
        )
    return False

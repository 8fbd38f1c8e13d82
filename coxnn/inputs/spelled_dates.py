"""Dates written as text, read without guessing."""

import datetime
import re
import unicodedata
from dataclasses import dataclass

import numpy as np

from coxnn.inputs.arrays import Array, name_rows
from coxnn.inputs.numbers import tidy

# fmt: off
_MONTH_NAMES = ("january", "february", "march", "april", "may", "june", "july", "august",
                "september", "october", "november", "december")
# fmt: on
_MONTHS = {name[:n]: i + 1 for i, name in enumerate(_MONTH_NAMES) for n in (3, 4, 9)}
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_CLOCK = re.compile(
    r"(?:t|,? (?:at )?|(?<=[a-z]{3}\d{4}):)(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d+))?)? ?([ap]\.?m\.?)?"
    r" ?(z|utc|gmt)? ?(?:([+-])(\d\d?):?(\d\d)?)?$"
)
_SEPARATOR = re.compile(r"(?<=\d)(?:st|nd|rd|th)\b|\bof\b|[-/.,\s年月日]")
_CENTURY_PIVOT = 69  # As in strptime: 68 is 2068, and 69 is 1969.


@dataclass(frozen=True)
class _Spelling:
    """What a text may mean, for each order of day, month and year that makes it a date."""

    readings: dict[str, datetime.datetime]
    style: str  # Texts of one style must share one order.


def _clock(match: re.Match[str] | None) -> datetime.time:
    if match is None:
        return datetime.time()
    hour, minute, second, fraction, half, utc, sign, hours, minutes = match.groups("")
    if half and not 1 <= int(hour) <= 12:
        raise ValueError(hour)
    zone = None
    if utc or sign:
        offset = datetime.timedelta(hours=int(hours or 0), minutes=int(minutes or 0))
        zone = datetime.timezone(-offset if sign == "-" else offset)
    hour24 = int(hour) % 12 + 12 * (half[0] == "p") if half else int(hour)
    return datetime.time(hour24, int(minute), int(second or 0), int(f"{fraction:0<6.6}"), zone)


def _date(parts: list[str], order: str) -> datetime.date | None:
    day, month, year = (parts[order.index(letter)] for letter in "dmy")
    if len(year) not in (2, 4) or len(day) > 2:
        return None
    try:
        century = 0 if len(year) == 4 else 2000 if int(year) < _CENTURY_PIVOT else 1900
        return datetime.date(century + int(year), _MONTHS.get(month) or int(month), int(day))
    except ValueError:
        return None


def _orders(parts: list[str]) -> tuple[str, ...]:
    if len(parts) != 3:
        return ()
    if parts[0].isdecimal() and len(parts[0]) == 4:
        return ("ymd",)
    if parts[0].isalpha() or parts[1].isalpha():
        return ("mdy",) if parts[0].isalpha() else ("dmy",)
    return ("dmy", "mdy", "ymd")


def _spelling(text: str) -> _Spelling:
    text = " ".join(unicodedata.normalize("NFKC", tidy(text)).lower().split())
    text = _WEEKDAY.sub("", re.sub("[\u2010-\u2015\u2212]", "-", text))
    match = _CLOCK.search(text)
    text = text[: match.start()] if match else text
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)(\.0)?$", r"\1-\2-\3", text)
    parts = re.findall(r"\d+|[a-z]+|\S", _SEPARATOR.sub(" ", text))
    if re.fullmatch(r"\d{4}-\d\d|[a-z]+\.?[ -]\d{4}", text):  # A month means its first day.
        parts.insert(1 if parts[0].isalpha() else 2, "1")
    try:
        clock, orders = _clock(match), _orders(parts)
    except ValueError:
        return _Spelling({}, "")
    days = {order: _date(parts, order) for order in orders}
    readings = {k: datetime.datetime.combine(day, clock) for k, day in days.items() if day}
    return _Spelling(readings, re.sub(r"[\d ]", "", text) if len(orders) > 1 else "")


def _fault(name: str, what: str, texts: dict[int, str], bad: list[int], codes: Array) -> str:
    where = f" in {name_rows(np.isin(codes, bad))}" if len(codes) > 1 else ""
    return f"{name} {what}{where}, such as {texts[bad[0]]!r}."


def read_formatted(
    texts: dict[int, str], codes: Array, name: str, format: str
) -> dict[int, datetime.datetime]:
    moments, bad = {}, []
    for i, text in texts.items():
        try:
            moments[i] = datetime.datetime.strptime(tidy(text), format)
        except ValueError:
            spelling = _spelling(text)
            if spelling.readings and re.match(r"\d{4}-\d\d-\d\d", tidy(text)) and len(codes) == 1:
                moments[i] = spelling.readings["ymd"]  # A cut-off need not follow the columns.
            else:
                bad.append(i)
    if bad:
        fault = _fault(name, f"does not follow format={format!r}", texts, bad, codes)
        raise ValueError(f"{fault} Correct those rows, or the format.")
    return moments


def read_spelled(
    texts: dict[int, str], codes: Array, name: str, dayfirst: bool | None
) -> dict[int, datetime.datetime]:
    """Read a column's distinct texts. `codes` says which of them each row has."""
    spellings = {i: _spelling(text) for i, text in texts.items()}
    if bad := [i for i, spelling in spellings.items() if not spelling.readings]:
        raise ValueError(
            f"{_fault(name, 'is not a date', texts, bad, codes)} Correct it, leave it empty if "
            "there is none, or give its spelling, as in format='%d.%m.%Y'."
        )
    moments = {i: next(iter(s.readings.values())) for i, s in spellings.items() if not s.style}
    for style in dict.fromkeys(s.style for s in spellings.values() if s.style):
        group = {i: s.readings for i, s in spellings.items() if s.style == style}
        orders = ["dmy", "mdy", "ymd"] if dayfirst is None else ["dmy" if dayfirst else "mdy"]
        misfits = {order: [i for i in group if order not in group[i]] for order in orders}
        if not (possible := [order for order in orders if not misfits[order]]):
            what = "mixes orders of day and month"
            what = what if dayfirst is None else f"contradicts dayfirst={dayfirst}"
            fault = _fault(name, what, texts, min(misfits.values(), key=len), codes)
            raise ValueError(f"{fault} Spell all its dates in one way, best as 2024-01-31.")
        if unsure := [i for i in group if len({group[i][order] for order in possible}) > 1]:
            meanings = " or ".join(sorted({f"{group[unsure[0]][o]:%Y-%m-%d}" for o in possible}))
            raise ValueError(
                f"{_fault(name, 'is ambiguous', texts, unsure, codes)} That may be {meanings}. "
                "Pass dayfirst=True or dayfirst=False, or the spelling, as in format='%d/%m/%Y'."
            )
        moments |= {i: readings[possible[0]] for i, readings in group.items()}
    return moments

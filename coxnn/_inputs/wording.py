"""Times and counts as messages, pages and axes write them."""

import math
import re
from collections.abc import Callable

from coxnn._inputs.units import SECONDS

_PLURAL = re.compile(r"\b([A-Za-z]+[b-df-hj-np-rt-z]|[A-Za-z]+[^i]e)s\b")


def format_count(count: int, noun: str) -> str:
    """Write "1 row" or "1,200 rows"."""
    return f"{count:,} {noun}{'s' * (int(count) != 1)}"


def format_time(
    time: float, unit: str | None = None, rounding: Callable[[float], int] = round
) -> str:
    """Write "1 month", "47.9 months", or without a unit "time 47.9".

    A time as short as one that was typed, such as 365.25, stays whole. Round a limit inwards, with
    `math.floor` or `math.ceil`, so that the time which is shown lies within it.
    """
    time = float(f"{time:.12g}")
    if math.isfinite(time) and time not in (round(time, 2), float(f"{time:.4g}")):
        scale = 10.0 ** max(1, 2 - math.floor(math.log10(abs(time))))
        time = rounding(time * scale) / scale
    number = f"{time:,.12g}" if time >= 10_000 else f"{time:.12g}"
    if not unit:
        return f"time {number}"
    unit = _plural(unit)
    return f"{number} " + (_PLURAL.sub(r"\1", unit, count=1) if time == 1 else unit)


def format_value(
    time: float, unit: str | None = None, rounding: Callable[[float], int] = round
) -> str:
    """Do `format_time` without the word "time", where the sentence has said what the number is."""
    return format_time(time, unit, rounding).removeprefix("time ")


def format_end(time: float, unit: str | None = None) -> str:
    """Write the end of follow-up, rounded down, so that one may ask about the time shown."""
    return format_value(time, unit, math.floor)


def time_label(unit: str | None) -> str:
    """Label an axis "Time (months)", or "Time" if the unit is not known."""
    return f"Time ({_plural(unit)})" if unit else "Time"


def _plural(unit: str) -> str:
    return f"{unit}s" if f"{unit.lower()}s" in SECONDS else unit

"""The levels of a categorical column, and the lookup of values among them."""

import numbers
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import pandas as pd

from coxnn.inputs.arrays import Array, warn
from coxnn.inputs.numbers import distinct, tidy

MISSING = ""
UNSEEN = -1

_HELD_OUT = ContextVar("held_out", default=False)


@contextmanager
def held_out_rows() -> Iterator[None]:
    """Expect a few unseen labels in the rows read inside: any split leaves some rare ones out."""
    token = _HELD_OUT.set(True)
    try:
        yield
    finally:
        _HELD_OUT.reset(token)


def level_name(value: Any) -> str:
    """Spell a value so that 1, 1.0 and " 1" are one level, whatever dtype carried them."""
    if isinstance(value, bool | np.bool_):
        return str(bool(value))
    if isinstance(value, numbers.Integral):
        return str(value)
    if isinstance(value, float | np.floating):
        # Seven digits are what float32 and float64 agree on.
        return str(int(value)) if float(value).is_integer() else f"{value:.7g}"
    return tidy(unicodedata.normalize("NFKC", str(value)))


def loosely(level: str) -> str:
    """Drop what differs between ways of typing one label: case, and a final "." or ".0"."""
    return re.sub(r"^(-?\d+)\.0*$|(?<=[^\W\d])\.$", r"\1", level.casefold())


def _order(level: str) -> tuple[float, str, str]:
    digits = level.removeprefix("-")
    return (float(level) if digits.isdecimal() else np.inf, level.casefold(), level)


def learn_levels(column: pd.Series, name: str) -> list[str]:
    """List a column's levels. Missing values are a level of their own."""
    codes, values = distinct(column, name)
    spellings = {level_name(value) for value in values}
    if (codes < 0).any():
        spellings.add(MISSING)
    levels = sorted(spellings, key=_order)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return levels
    merged: dict[str, str] = {}
    for level in levels:
        merged.setdefault(loosely(level), level)
    if len(merged) < len(levels):
        twin = next(level for level in levels if merged[loosely(level)] != level)
        warn(
            f"{name} has labels that differ only in case or a final dot, such as {twin!r} and "
            f"{merged[loosely(twin)]!r}. They are taken as one level; give the column a "
            "categorical dtype to keep them apart."
        )
    return list(merged.values())


def level_codes(column: pd.Series, levels: list[str], name: str) -> Array:
    """Return each row's position in `levels`, or UNSEEN."""
    exact = {level: code for code, level in enumerate(levels)}
    loose = {loosely(level): code for level, code in exact.items()}
    for word, digit in (("true", "1"), ("false", "0")):
        loose.setdefault(digit, loose.get(word, UNSEEN))
        loose.setdefault(word, loose[digit])
    codes, values = distinct(column, name)
    spellings = [*map(level_name, values), MISSING]
    found = [exact.get(text, loose.get(loosely(text), UNSEEN)) for text in spellings]
    return np.array(found)[codes]

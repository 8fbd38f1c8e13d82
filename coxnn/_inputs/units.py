"""The unit of y's times, which is stored in the metadata of its dtype.

There it changes no field, and survives indexing, splitters and pickling. ``np.save`` and
conversion to a frame drop it, and then the unit is unknown.
"""

from typing import Any

import numpy as np

from coxnn._inputs.arrays import Array

# Months and years have their mean length in the calendar.
SECONDS = {
    "seconds": 1,
    "minutes": 60,
    "hours": 3600,
    "days": 86_400,
    "weeks": 604_800,
    "months": 2_629_800,
    "years": 31_557_600,
}
_KEY = "coxnn"
_RESCALED = 4  # Times changed by this factor have a new unit: a month is 4.35 weeks.


def read_unit(unit: Any) -> str:
    name = f"{str(unit).lower().removesuffix('s')}s"
    if name not in SECONDS:
        raise ValueError(f"unit must be one of {list(SECONDS)}, got {unit!r}.")
    return name


def unit_length(unit: str) -> np.timedelta64:
    return np.timedelta64(SECONDS[unit], "s")


def _scale(time: Array) -> tuple[float, float]:
    return (float(time.mean()), float(time.max())) if len(time) else (0.0, 0.0)


def metadata_of(y: Any) -> dict[str, Any]:
    return dict(getattr(getattr(y, "dtype", None), "metadata", None) or {})


def with_metadata(y: Array, added: dict[str, Any]) -> Array:
    fields = [(name, y.dtype[name]) for name in y.dtype.names or ()]
    return y.view(np.dtype(fields, metadata=metadata_of(y) | added))


def with_unit(y: Array, unit: str) -> Array:
    time = y["left" if "left" in (y.dtype.names or ()) else "time"]
    return with_metadata(y, {_KEY: (unit, *_scale(time))})


def unit_of(y: Any, time: Array) -> str | None:
    """Return the unit that y was built in, unless its times have since been rescaled in place."""
    metadata = metadata_of(y)
    if _KEY not in metadata:
        return None
    (unit, built_mean, built_max), (mean, longest) = metadata[_KEY], _scale(time)
    shrunk = mean < built_mean / _RESCALED and longest < built_max / _RESCALED
    grown = mean > built_mean * _RESCALED and longest > built_max
    return None if shrunk or grown else str(unit)

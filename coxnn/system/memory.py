"""Refusing a result that cannot fit, before any work is done."""

import contextlib
import math
import sys
from pathlib import Path

import psutil

_ALWAYS_FITS = 2**26
_FEWER_TIMES = (
    "Ask for fewer times with times=, or for fewer rows at once. Scorers work in blocks and need "
    "no such array."
)
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class ResultTooLargeError(MemoryError, ValueError):
    """A request that is at fault, and that would have run out of memory."""


def available_bytes() -> int:
    used = psutil.Process().memory_info()
    room = [psutil.virtual_memory().available]
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):  # No such file, or "max".
            room.append(int(Path(path).read_text()) - used.rss)
    if sys.platform == "linux":
        import resource

        for kind, taken in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.data)):
            limit = resource.getrlimit(kind)[0]
            if limit != resource.RLIM_INFINITY:
                room.append(limit - taken)
    return max(int(min(room)), 0)


def check_fits(shape: tuple[int, ...], advice: str = _FEWER_TIMES) -> None:
    """Raise unless a float64 array of this shape fits in the memory that is free now."""
    needed = 8 * math.prod(shape)
    if needed > _ALWAYS_FITS and needed > (available := available_bytes()):
        raise ResultTooLargeError(
            f"The result, of shape {shape}, needs {needed / 1e9:,.1f} GB of memory and "
            f"{available / 1e9:,.1f} GB is free. {advice}"
        )

"""Whether y's subjects are individuals, whose rows follow one another, or clusters of them.

They are clusters if any two rows of one overlap in time. A fold or a resample may hold no such
pair, so `make_target` notes it in the metadata of y's dtype, beside the unit. Without entry times,
a subject's rows may be the gaps between its events, unless two of them are censored.
"""

from typing import Any

import numpy as np
import pandas as pd

from coxnn._inputs.arrays import Array, name_rows, warn
from coxnn._inputs.units import metadata_of, with_metadata

_KEY = "coxnn_clustered"
_FEW = 0.2  # Subjects whose rows overlap, for each one whose rows abut.
_SLIGHT = 0.1  # An overlap, as a share of the longer row.


def mark_clustered(y: Array) -> Array:
    return with_metadata(y, {_KEY: True})


def is_marked_clustered(y: Any) -> bool:
    return _KEY in metadata_of(y)


def _neighbours(entry: Array, subject: Array) -> Array:
    """Return the pairs of a subject's rows that enter one after the other, in shape (2, pairs)."""
    order = np.lexsort((entry, subject))
    pairs = np.array([order[:-1], order[1:]])
    return pairs[:, subject[pairs[0]] == subject[pairs[1]]]


def overlapping_rows(entry: Array, time: Array, subject: Array) -> Array:
    """Return rows that overlap another of their subject. Near ties must have been merged."""
    earlier, later = pairs = _neighbours(entry, subject)
    return np.unique(pairs[:, np.nextafter(entry[later], np.inf) < time[earlier]])


def are_clusters(entry: Array | None, time: Array, event: Array, subject: Array) -> bool:
    if entry is None:
        return is_censored_twice(event, subject)
    return len(overlapping_rows(entry, time, subject)) > 0


def is_censored_twice(event: Array, subject: Array) -> bool:
    """Tell whether a subject has two censored rows. Gaps between events end in one at most."""
    return bool(pd.Series(subject[~event]).duplicated().any())


def effective_count(subject: Array, weight: Array) -> float:
    """Count the subjects by Kish's formula, in which a few large ones outweigh many small."""
    sizes = np.bincount(subject, weight / weight.max())
    return float(sizes.sum() ** 2 / (sizes @ sizes))


def warn_of_stray_overlaps(entry: Array, time: Array, event: Array, subject: Array) -> bool:
    """Warn, and return True, if the overlaps look like mistakes in start-stop rows.

    They do if most subjects' rows follow one another, and the overlaps are slight, in few subjects,
    or all duplicates.
    """
    rows = overlapping_rows(entry, time, subject)
    table = pd.DataFrame({"entry": entry, "time": time, "event": event, "subject": subject})
    kept = np.flatnonzero(~table.duplicated())
    only_duplicates = not len(overlapping_rows(entry[kept], time[kept], subject[kept]))
    earlier, later = pairs = kept[_neighbours(entry[kept], subject[kept])]
    overlap = (time[earlier] - entry[later]) / (time - entry)[pairs].max(axis=0, initial=0)
    overlapping = np.unique(subject[earlier][overlap > _SLIGHT])
    abutting = np.setdiff1d(subject[earlier][overlap >= 0], overlapping)
    if only_duplicates:
        is_stray = bool(event.any())  # Without events, a cluster's members may well be alike.
    else:
        is_stray = len(overlapping) <= max(_FEW * len(abutting), 1)
    n_with_several_rows = (np.unique(subject, return_counts=True)[1] > 1).sum()
    if is_stray := bool(is_stray and len(rows) and len(abutting) > n_with_several_rows / 2):
        fault = "are duplicates" if only_duplicates else "overlap"
        warn(
            f"Intervals of one subject {fault} in {name_rows(rows)}, though most subjects' rows "
            "follow one another. So every subject is read as a cluster of individuals, and scores "
            "do not follow it from row to row. If a subject is one individual, correct those rows: "
            "each must begin at or after the end of the one before."
        )
    return is_stray

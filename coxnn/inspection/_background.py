"""Choosing a few rows that stand for a large background: a stratified, balanced sample."""

from typing import Any

import numpy as np
import pandas as pd

from coxnn._inputs.arrays import Array, take_rows
from coxnn.inspection._cells import raw_cells

N_ROWS = 100
_CANDIDATES = 50  # For each row that is chosen.
_MOST_BALANCED_COLUMNS = 200  # So few rows cannot balance more.
_COMMONEST_LABELS = 10
_RISK_WEIGHT = 10  # The mean risk is printed, so it counts for more than a column.
_SWEEPS = 3


def _as_numbers(cells: pd.Series) -> Array:
    """Return what is to be balanced: standardised ranks, or indicators of the commonest labels."""
    values = cells.infer_objects()
    if values.dtype.kind in "iuf":
        ranks = values.rank(pct=True)
        scores = [(ranks.fillna(0.5) - 0.5) * np.sqrt(12), values.isna()]
    else:
        labels = values.map(str)
        scores = [labels == label for label in labels.value_counts().index[:_COMMONEST_LABELS]]
    return np.column_stack(scores).astype(np.float64)


def _stratum_edges(ordered: Array) -> Array:
    """Cut sorted risks into strata, narrower far from the mean, so that a rare group has one."""
    distance = np.abs(ordered - ordered.mean())
    mass = np.cumsum(distance + (distance.mean() or 1))
    inner = np.searchsorted(mass, mass[-1] * np.arange(1, N_ROWS) / N_ROWS)
    return np.unique([0, *inner, len(ordered)])


def representative_rows(background: Any, risk: Array) -> tuple[Array, Array]:
    """Take a row from each stratum of risk, so that their weighted means are near those of all.

    Returns the rows and their weights. A random sample would shift the values of a column by about
    a tenth of their spread.
    """
    if len(risk) <= N_ROWS:
        return np.arange(len(risk)), np.full(len(risk), 1 / len(risk))
    order = np.argsort(risk, kind="stable")
    edges, n_each = _stratum_edges(risk[order]), min(2 * len(risk) // N_ROWS, _CANDIDATES)
    sizes, strata = np.diff(edges), np.arange(len(edges) - 1)
    positions = edges[:-1, None] + (np.arange(n_each) + 0.5) * sizes[:, None] / n_each
    candidates, weight = order[positions.astype(np.int64)], sizes / len(risk)
    columns = [_RISK_WEIGHT * risk[candidates.ravel()] / (risk.std() or 1)]
    if len(background.shape) == 2 and background.shape[1] <= _MOST_BALANCED_COLUMNS:
        cells = pd.DataFrame(raw_cells(take_rows(background, candidates.ravel())))
        columns += [_as_numbers(column) for _, column in cells.items()]
    scores = np.column_stack(columns).reshape(len(strata), n_each, -1)
    scores = (scores - scores.mean(axis=1, keepdims=True)) * weight[:, None, None]
    chosen = np.full(len(strata), n_each // 2)
    imbalance = scores[strata, chosen].sum(axis=0)
    for k in np.tile(strata, _SWEEPS):
        options = imbalance - scores[k, chosen[k]] + scores[k]
        chosen[k] = np.square(options).sum(axis=1).argmin()
        imbalance = options[chosen[k]]
    return candidates[strata, chosen], weight

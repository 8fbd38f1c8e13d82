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


def representative_rows(background: Any, risk: Array) -> Array:
    """Take one row from each percentile of risk, so that their means are near those of all rows.

    A random sample would shift the values of a column by about a tenth of their spread.
    """
    if len(risk) <= N_ROWS:
        return np.arange(len(risk))
    n_each = min(-(-len(risk) // N_ROWS), _CANDIDATES)
    positions = (np.arange(N_ROWS * n_each) + 0.5) * len(risk) / (N_ROWS * n_each)
    candidates = np.argsort(risk, kind="stable")[positions.astype(np.int64)]
    chosen = np.full(N_ROWS, n_each // 2)
    shape = background.shape
    if len(shape) == 2 and shape[1] <= _MOST_BALANCED_COLUMNS:
        cells = pd.DataFrame(raw_cells(take_rows(background, candidates)))
        scores = np.column_stack([_as_numbers(column) for _, column in cells.items()])
        scores = (scores - scores.mean(axis=0)).reshape(N_ROWS, n_each, -1)
        imbalance = scores[np.arange(N_ROWS), chosen].sum(axis=0)
        for k in np.tile(np.arange(N_ROWS), _SWEEPS):
            options = imbalance - scores[k, chosen[k]] + scores[k]
            chosen[k] = np.square(options).sum(axis=1).argmin()
            imbalance = options[chosen[k]]
    return np.asarray(candidates.reshape(N_ROWS, n_each)[np.arange(N_ROWS), chosen])

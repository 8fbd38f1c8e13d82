"""What ``robust="auto"`` chooses, and when whole-number weights may be sampling weights."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from coxnn._fitting.sample import Data
from coxnn._inputs.arrays import Array, row_blocks
from coxnn._prediction.encoding import BLOCK_CELLS

SAMPLING_WEIGHTS = (
    "sample_weight has only whole numbers, so it is taken to count identical rows, as in R. If "
    "they are sampling weights, as in a case-cohort study or a survey, the errors are too small. "
    "Set robust=True for sampling weights, or robust=False to confirm that they are counts."
)
# Sampling weights would multiply a variance by about the weighted mean weight. Below this, the
# standard errors under the two readings differ by less than a tenth.
_HARMLESS_FACTOR = 1.2


def is_robust(robust: bool | str, data: Data, whole_weights_count: bool = True) -> bool:
    """Resolve "auto": errors are robust for a subject's several rows, and for sampling weights."""
    if robust != "auto":
        return bool(robust)
    outcome, weight = data.outcome, data.given_weights
    if outcome.subject is not None and len(np.unique(outcome.subject)) < len(outcome):
        return True
    if whole_weights_count:
        return not np.allclose(weight, weight.round(), rtol=1e-12, atol=0)
    return bool(np.ptp(outcome.weight) > 1e-9)


def may_be_sampling_weights(robust: bool | str, data: Data) -> bool:
    """Tell whether "auto" takes the weights for counts without evidence that they are."""
    weight = data.given_weights
    if robust != "auto" or is_robust(robust, data):
        return False
    factor = np.average(weight, weights=data.outcome.weight)
    return bool(factor > _HARMLESS_FACTOR) and not _is_tabulated(data)


def _is_tabulated(data: Data) -> bool:
    """Tell whether no two rows are equal, though their values are so coarse that some would be."""
    columns, n_rows, n_cells = [], len(data.rows), 1.0
    for column in _columns(data):
        if (n_cells := n_cells * _n_possible_values(column)) > n_rows**2 / 2:
            return False
        columns.append(column)
    return not pd.DataFrame(np.column_stack(columns)).duplicated().any()


def _columns(data: Data) -> Iterator[Array]:
    outcome, width = data.outcome, len(data.table.columns)
    yield from (outcome.time, outcome.cause, data.strata)
    if outcome.entry is not None:
        yield outcome.entry
    for j in range(width):
        blocks = row_blocks(len(data.rows), width, BLOCK_CELLS)
        yield np.concatenate([data.table.block(data.rows[rows])[:, j] for rows in blocks])


def _n_possible_values(column: Array) -> float:
    """Count the values in the column's range, in steps of its smallest difference."""
    values = np.unique(column[~np.isnan(column)])
    return float(np.ptp(values) / np.diff(values).min() + 1) if len(values) > 1 else 1.0

"""The cells of X, in the forms that shap's plots colour by and print."""

import datetime
import numbers
import textwrap
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from coxnn._inputs.arrays import Array, is_frame, is_polars

_LONGEST_TEXT = 40


def raw_cells(X: Any) -> Array | None:
    """Return floats if all cells are numbers, or else objects. A missing value is NaN."""
    if len(X.shape) > 2:
        return None
    if is_polars(X):
        X = pd.DataFrame(X.rows(), dtype=object)
    X = X.toarray() if sparse.issparse(X) else X
    if not is_frame(X) and X.dtype.kind in "iuf":
        return np.array(X, dtype=np.float64).reshape(len(X), -1)
    cells = pd.DataFrame(X).astype(object).to_numpy(copy=True)
    cells[pd.isna(cells)] = np.nan
    return cells.astype(np.float64) if all(map(_is_float, cells.flat)) else cells


def _is_float(cell: Any) -> bool:
    if isinstance(cell, numbers.Integral):
        return not isinstance(cell, bool) and abs(int(cell)) <= 2**53
    return isinstance(cell, float | np.floating)


def _printed(cell: Any) -> Any:
    if _is_float(cell):
        if cell != cell:
            return "missing"
        # shap prints three decimals.
        return f"{cell:.3g}" if 0 < abs(cell) < 0.01 else cell
    text = str(cell).removesuffix(" 00:00:00") if isinstance(cell, datetime.date) else str(cell)
    text = " ".join(text.split())
    if len(text) > _LONGEST_TEXT:
        text = textwrap.wrap(text, _LONGEST_TEXT - 1)[0] + "…"
    return text.replace("$", r"\$")  # Matplotlib reads text between dollar signs as a formula.


def printed_cells(cells: Array | None) -> Array | None:
    if cells is None:
        return None
    return np.array([[_printed(cell) for cell in row] for row in cells.tolist()], dtype=object)

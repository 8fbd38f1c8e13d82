"""One column's effect, along its values and along time, with pointwise bands."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from coxnn.additive.encoding import Contrasts, input_layout
from coxnn.additive.posterior import Posterior
from coxnn.fitted.encoding import Encoder
from coxnn.fitted.model import Fitted
from coxnn.inputs.arrays import Array

_N_POINTS = 100


def _with_band(estimate: tuple[Array, Array], level: float) -> dict[str, Array]:
    effect, margin = estimate[0], ndtri((1 + level) / 2) * estimate[1]
    return {"effect": effect, "low": effect - margin, "high": effect + margin}


def along_values(model: Fitted, found: Posterior, j: int, level: float) -> pd.DataFrame:
    """Return the log hazard ratio, averaged over time, to the first level or the mean effect."""
    column, encoder = model.schema.columns[j], model.encoder
    assert isinstance(encoder, Encoder)
    assert model.quantiles is not None
    if column.kind == "category":
        values = np.arange(len(column.levels), dtype=np.float64)
    else:
        values = np.unique(model.quantiles[:, j][~np.isnan(model.quantiles[:, j])])
        if len(values) > 2:
            values = np.linspace(values[0], values[-1], _N_POINTS)
    block = np.zeros((len(values), len(model.schema.columns)))
    block[:, j] = values
    owner, _, is_flag = input_layout(encoder)
    x = encoder.encode(block).astype(np.float64) * ((owner == j) & ~is_flag)
    is_discrete = column.kind == "category" or len(values) <= 2
    labels = column.levels or ([f"{value:g}" for value in values] if is_discrete else values)
    band = _with_band(found.estimate(x - x[:1] if is_discrete else x), level)
    return pd.DataFrame({"value": labels, **band})


def along_time(
    model: Fitted,
    found: Posterior,
    contrasts: Contrasts,
    j: int,
    times: Array,
    waves: Array,
    level: float,
) -> pd.DataFrame:
    """Return each of the column's coefficients at `times`, whose waves are given."""
    assert isinstance(model.encoder, Encoder)
    owner, _, is_flag = input_layout(model.encoder)
    matrix = contrasts.matrix(len(owner))
    tables = [pd.DataFrame(columns=["term", "time", "effect", "low", "high"])]
    for term in np.unique(contrasts.terms[((owner == j) & ~is_flag)[contrasts.inputs]]):
        band = _with_band(found.estimate(matrix[np.full(len(times), term)], waves), level)
        tables.append(pd.DataFrame({"term": contrasts.names[term], "time": times, **band}))
    return pd.concat(tables[1:] or tables, ignore_index=True)

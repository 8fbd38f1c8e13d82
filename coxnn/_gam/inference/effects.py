"""A column's effect: its size, and its course along its values and along time, with bands."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from coxnn._cox.design import Matrix, dense
from coxnn._gam.encoding import InputLayout
from coxnn._gam.inference.bands import cosines_at
from coxnn._gam.interactions import factor_columns
from coxnn._gam.summary import RegressionResults
from coxnn._inputs.arrays import Array, row_blocks, spread_rows
from coxnn._inputs.table import Column
from coxnn._prediction.encoding import BLOCK_CELLS, Encoder
from coxnn._prediction.model import Fitted

_N_VALUES, _N_TIMES, _IMPORTANCE_CELLS = 100, 200, 2**23


def importances(x: Matrix, encoder: Encoder, columns: list[Column], coef: Array) -> Array:
    """Return the standard deviation of each column's part of g, over rows, time and causes."""
    # A product counts in the parts of both its columns.
    factors = factor_columns(encoder)
    owners = enumerate(InputLayout.of(encoder).column.tolist())
    owner, order = np.array(sorted((j, i) for i, k in owners for j in factors.get(k, [k]))).T
    used, starts = np.unique(owner, return_index=True)
    rows = spread_rows(len(x), int(np.clip(_IMPORTANCE_CELLS // x.shape[1], 100, 5000)))
    means, squares = np.zeros((2, *coef.shape[1:], len(used)))
    for block in row_blocks(len(rows), x.shape[1], BLOCK_CELLS // 4):
        values = dense(x[rows[block]])[:, order]
        for cause, k in np.ndindex(coef.shape[1:]):
            parts = np.add.reduceat(values * coef[order, cause, k], starts, axis=1)
            means[cause, k] += parts.sum(axis=0) / len(rows)
            squares[cause, k] += (parts**2).sum(axis=0) / len(rows)
    by_cosine, result = np.maximum(squares - means**2, 0).mean(axis=0), np.zeros(len(columns))
    # The mean square of a cosine is a half.
    result[used] = np.sqrt(by_cosine[0] + by_cosine[1:].sum(axis=0) / 2)
    # The model needs its strata and its offset, so a feature selector must never drop them.
    needed = [j for j, column in enumerate(columns) if column.kind == "stratum"]
    needed += [encoder.offset.column] if encoder.offset else []
    result[needed] = np.nextafter(result.max(), np.inf)
    return result


def _with_band(estimate: tuple[Array, Array], level: float) -> dict[str, Array]:
    effect, margin = estimate[0], ndtri((1 + level) / 2) * estimate[1]
    return {"effect": effect, "low": effect - margin, "high": effect + margin}


def _values_to_show(model: Fitted, j: int) -> Array:
    if (column := model.schema.columns[j]).kind == "category":
        return np.arange(len(column.levels), dtype=np.float64)
    assert model.quantiles is not None
    values = np.unique(model.quantiles[:, j][~np.isnan(model.quantiles[:, j])])
    return np.linspace(values[0], values[-1], _N_VALUES) if len(values) > 2 else values


def effect_tables(
    model: Fitted, results: RegressionResults, cause: int, j: int, level: float
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return column j's log hazard ratio by value, and each of its coefficients by time.

    The first is averaged over time and over the column's interactions, and is relative to the first
    level or to the mean effect. The second has the summary's terms. Levels come from the fit for
    inference if it has them all, outside an interaction. All else is marked as shrunk.
    """
    column, encoder, contrasts = model.schema.columns[j], model.encoder, results.contrasts
    posterior, reported = results.posteriors[cause], results.estimates_of(cause)
    assert isinstance(encoder, Encoder)
    assert posterior is not None
    layout, values = InputLayout.of(encoder), _values_to_show(model, j)
    of_column = (layout.column == j) & ~layout.is_flag
    terms = np.unique(contrasts.terms[of_column[contrasts.inputs]])

    block = np.zeros((len(values), len(model.schema.columns)))
    block[:, j] = values
    x = encoder.encode(block)[:, : len(of_column)].astype(np.float64) * of_column
    is_discrete = column.kind == "category" or len(values) <= 2
    levels = [label or "missing" for label in column.levels]
    labels = levels or ([f"{value:g}" for value in values] if is_discrete else values.tolist())
    estimate, shrunk = posterior.estimate(x - x[:1] if is_discrete else x), True
    has_all_levels = is_discrete and len(terms) == len(values) - 1
    interacts = any(j in pair for pair in factor_columns(encoder).values())
    if has_all_levels and reported and not interacts and not np.isnan(reported.se[terms]).any():
        step = 1 if column.levels else np.ptp(values)
        coef, se = (np.append(0, step * v[terms]) for v in (reported.coef, reported.se))
        estimate, shrunk = (coef, se), False
    by_value = pd.DataFrame({"value": labels, **_with_band(estimate, level)})

    times = model.times[np.unique(posterior.steps.keys % len(model.times))]
    times, matrix = times[spread_rows(len(times), _N_TIMES)], results.reported_contrasts(encoder)
    tables = [pd.DataFrame(columns=["term", "time", "effect", "low", "high"])]
    for term in terms:
        estimate = posterior.estimate(matrix[np.full(len(times), term)], cosines_at(model, times))
        band = _with_band(estimate, level)
        tables.append(pd.DataFrame({"term": contrasts.names[term], "time": times, **band}))
    by_time = pd.concat(tables[1:] or tables, ignore_index=True)
    by_value.attrs["shrunk"], by_time.attrs["shrunk"] = shrunk, True
    return by_value, by_time

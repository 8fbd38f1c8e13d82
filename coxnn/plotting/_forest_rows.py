"""The rows of a forest plot: which of the summary's terms, in what order, and their labels."""

from typing import Any

import numpy as np
import pandas as pd

from coxnn._cox.coefficients import term_name
from coxnn._gam.encoding import InputLayout
from coxnn._gam.interactions import column_titles, factor_columns
from coxnn._inputs.arrays import Array
from coxnn.plotting._regression import Regression, extremes, is_informative

# Stricter than usual, because each column is tested twice.
_REMARK_LEVEL = 0.01
_KEPT = ["hazard_ratio", "lower", "upper", "p_value"]


def forest_rows(
    regression: Regression, features: Any, max_terms: int
) -> tuple[pd.DataFrame, list[str]]:
    """Return the table that `ForestDisplay` takes, and notes on what it leaves out."""
    summary = regression.final.summary(level=regression.level)
    if len(causes := regression.model.causes) > 1:
        summary = summary.xs(causes[regression.cause], level="cause")
    n_terms = len(regression.results.contrasts.names)
    terms, tests = summary.iloc[:n_terms], summary.iloc[n_terms:]
    groups, notes = _groups(regression, regression.chosen(features)), []
    # Every column that is shown gets room for two terms.
    needed = np.cumsum([min(len(group), 2) for group in groups.values()])
    if (n_shown := max(int((needed <= max_terms).sum()), 1)) < len(groups):
        which = "most important" if features is None else "first"
        notes.append(f"Only the {n_shown} {which} of {len(groups)} columns are shown.")
    shown = list(groups)[:n_shown]
    sizes = np.array([len(groups[j]) for j in shown])
    cap = max(c for c in range(1, max_terms + 1) if np.minimum(sizes, c).sum() <= max_terms)

    is_shrunk = terms["coef"].isna() & terms["shrunk_coef"].notna()
    estimate = terms["coef"].fillna(terms["shrunk_coef"]).to_numpy()
    with np.errstate(over="ignore", divide="ignore"):
        table = terms[_KEPT].assign(hazard_ratio=np.exp(estimate), remark="")
        informative = is_informative(np.log(table["lower"]), np.log(table["upper"]))
    table["kind"] = np.where(is_shrunk, "shrunk", "estimate")
    titles, parts = column_titles(regression.encoder, regression.columns), []
    for j in sorted(shown) if features is None else shown:
        group = groups[j]
        if len(group) > cap:
            group = group[extremes(estimate[group], informative[group], cap)]
            notes.append(
                f"{titles[j]}: only the {len(group)} lowest and highest of {len(groups[j])} terms "
                "are shown. Chance alone makes some extreme."
            )
        parts += _column_rows(regression, j, table.iloc[group], _remark(titles[j], tests))
    rows = pd.concat(parts)
    if (rows["kind"] == "shrunk").any():
        notes.append("Hollow: shrunk for prediction, where no valid interval can be given.")
    return rows, notes


def _groups(regression: Regression, chosen: list[int]) -> dict[int, Array]:
    """Return the terms of each chosen column, and of each of its interactions after it."""
    contrasts, factors = regression.results.contrasts, factor_columns(regression.encoder)
    # A constant column has a term, but no input.
    by_name = {column.name: j for j, column in enumerate(regression.columns)}
    column = np.array([by_name.get(name, -1) for name in contrasts.names])
    terms, inputs, _ = contrasts.own_inputs()
    column[terms] = InputLayout.of(regression.encoder).column[inputs]
    places = {j: float(place) for place, j in enumerate(chosen)}
    for k, pair in factors.items():
        if of_factors := [chosen.index(j) for j in pair if j in chosen]:
            places[k] = max(of_factors) + 0.5
    order = sorted(places, key=places.__getitem__)
    groups = {j: np.flatnonzero(column == j) for j in order}
    if not any(len(group) for group in groups.values()):
        names = [regression.columns[j].name for j in chosen]
        raise ValueError(f"{names} have one level each, so there is no hazard ratio to draw.")
    return {j: group for j, group in groups.items() if len(group)}


def _remark(title: str, tests: pd.DataFrame) -> str:
    """Say where one ratio is known to stand for an effect that is not one."""
    findings = {f"s({title})": "nonlinear", f"{title}:time": "varies with time"}
    found = tests.index[tests["p_value"] < _REMARK_LEVEL]
    return ", ".join(text for term, text in findings.items() if term in found)


def _column_rows(
    regression: Regression, j: int, rows: pd.DataFrame, remark: str
) -> list[pd.DataFrame]:
    if j >= len(regression.columns):
        return [rows.assign(remark=remark)]
    column = regression.columns[j]
    remarks = ", ".join(filter(None, [regression.condition(j), remark]))
    if column.kind != "category":
        return [rows.assign(remark=np.where(rows.index == column.name, remarks, ""))]
    reference = {"hazard_ratio": 1.0, "remark": "", "kind": "reference"}
    name = pd.Index([term_name(column, column.levels[0])], name="term")
    return [
        pd.DataFrame(reference, name).reindex(columns=rows.columns),
        rows.assign(remark=remarks),
    ]

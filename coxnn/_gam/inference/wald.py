"""Wald's test of all the terms of each column together."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from coxnn._cox.estimable import listed
from coxnn._gam.encoding import InputLayout
from coxnn._gam.inference.few_clusters import is_test_liberal
from coxnn._gam.interactions import column_titles, factor_columns
from coxnn._gam.summary import RegressionResults
from coxnn._inputs.arrays import Array, warn
from coxnn._inputs.table import Column
from coxnn._prediction.encoding import Encoder

# A column that fails this test at the usual level, though a term that is left out of it is this
# clear, would be taken for one without effect.
_USUAL_LEVEL, _CLEAR_LEVEL = 0.05, 0.001


def wald_tests(
    results: RegressionResults, encoder: Encoder, columns: list[Column], cause: int
) -> pd.DataFrame:
    known, coef, covariance = results.joint_estimates(encoder, cause)
    terms, inputs, _ = results.contrasts.own_inputs()
    term_column = InputLayout.of(encoder).column[inputs][np.searchsorted(terms, known)]
    factors, titles = factor_columns(encoder), column_titles(encoder, columns)
    tested = [j for j, column in enumerate(columns) if column.kind in ("number", "category")]
    tested = [j for j in (*tested, *factors) if not encoder.offset or j != encoder.offset.column]
    # With its interactions, a column's test does not depend on where the other factor is 0.
    groups = [[j, *(k for k, pair in factors.items() if j in pair)] for j in tested]
    masks = [*(np.isin(term_column, group) for group in groups), np.ones(len(known), dtype=bool)]
    rows = [_test(coef[mask], covariance[np.ix_(mask, mask)]) for mask in masks]
    index = pd.Index([*(titles[j] for j in tested), "GLOBAL"], name="term")
    tests = pd.DataFrame(rows, index, ["chi2", "df", "p_value"])
    if results.clusters is not None and not results.cautions:
        clusters = results.clusters[known]
        if any(few := [mask.any() and is_test_liberal(clusters[mask]) for mask in masks]):
            warn(
                f"The robust tests of {listed(index.tolist(), np.array(few))} have too few "
                "subjects or clusters for their terms, so their p-values are too small. Merge "
                "levels, or test fewer terms together."
            )
    if estimates := results.estimates_of(cause):
        _warn_of_other_terms(tests["p_value"], estimates.p_values)
    return tests


def _test(coef: Array, covariance: Array) -> tuple[float, int, float]:
    if not len(coef):
        return np.nan, 0, np.nan
    se = np.sqrt(covariance.diagonal())
    values, axes = np.linalg.eigh(covariance / se / se[:, None])
    # A robust covariance has no more dimensions than there are subjects.
    kept = values > 1e-13 * values[-1]
    chi2 = float((((coef / se) @ axes[:, kept]) ** 2 / values[kept]).sum())
    return chi2, int(kept.sum()), float(chdtrc(kept.sum(), chi2))


def _warn_of_other_terms(p_values: pd.Series, others: dict[str, float]) -> None:
    names = p_values.index[p_values > _USUAL_LEVEL]
    terms = (term for name in names for term in (f"s({name})", f"{name}:time"))
    if clear := [term for term in terms if others.get(term, 1) < _CLEAR_LEVEL]:
        warn(
            f"This test is of linear effects averaged over time, and it misses {clear}, which "
            "summary() finds significant. Do not take their columns for ones without effect."
        )

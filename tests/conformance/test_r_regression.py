"""Interactions, an offset, robust errors, joint tests and residuals against R's survival."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from coxnn import CoxGAM, make_target

R = json.loads(Path(__file__).with_name("regression.json").read_text())
TABLE = pd.DataFrame(json.loads(Path(__file__).with_name("answers.json").read_text())["table"])
TABLE["exposure"] = np.log(TABLE["fractions"] + TABLE["counts"])
TABLE["clinic"] = (TABLE.index + 1) % 40
CLASSICAL = {"penalty": 0, "smooth": False, "time_varying": False}
# The table is small and its marker skewed, but what is compared here is the arithmetic.
pytestmark = pytest.mark.filterwarnings("ignore:The robust (errors|tests) of")


def label(case):
    flags = [name for name in ("strata", "entry") if case[name]]
    return "-".join([case["ties"], case["weights"], case["errors"], *flags])


def assert_close(ours, theirs):
    """To 1e-6 of the largest value in each column."""
    scale = np.abs(theirs).max(axis=0)
    assert_allclose(np.asarray(ours) / scale, theirs / scale, rtol=0, atol=1e-6)


@pytest.mark.parametrize("case", R["cases"], ids=label)
def test_the_checks_of_a_regression_equal_those_of_coxph(case):
    X = TABLE[["age", "arm", "marker", "exposure"] + ["site"] * case["strata"]]
    y = make_target(
        TABLE["cause"] > 0,
        TABLE["time"],
        entry=TABLE["entry"] if case["entry"] else None,
        subject=TABLE["clinic"] if case["errors"] == "clusters" else None,
    )
    weight = TABLE.get(case["weights"])
    model = CoxGAM(
        **CLASSICAL,
        interactions=[("age", "arm"), ("age", "marker")],
        offset="exposure",
        strata="site" if case["strata"] else None,
        ties=case["ties"],
        robust={"model": False, "rows": True, "clusters": "auto"}[case["errors"]],
    ).fit(X, y, weight)

    terms = ["age", "arm=b", "arm=c", "marker", "age:arm=b", "age:arm=c", "age:marker"]
    assert model.summary().index.tolist() == model.coef_names_.tolist() == terms
    se = np.sqrt(np.diag(case["covariance"]))
    assert_allclose(model.coef_ / se, case["coef"] / se, atol=1e-6)
    assert_allclose(model.summary()["se"], se, rtol=1e-6)
    assert_close(model.covariance_, case["covariance"])
    assert_allclose(
        [model.log_likelihood_, model.aic_], [case["log_likelihood"], case["aic"]], 1e-8
    )
    for tests, chi2 in (model.wald_test(), "wald"), (model.test_proportional_hazards(), "zph"):
        assert tests.index.tolist() == ["age", "arm", "marker", "age:arm", "age:marker", "GLOBAL"]
        assert_allclose(tests["chi2"], case[chi2], rtol=1e-6, atol=1e-6)
    assert model.wald_test()["df"].tolist() == [4, 4, 2, 2, 1, 7]
    for kind, theirs in case["residuals"].items():
        kind = kind.replace("scaledsch", "scaled_schoenfeld")
        ours = pd.DataFrame(model.residuals(X, y, kind, sample_weight=weight)).to_numpy()
        assert_close(ours[R["rows"]], theirs[:-1])
        assert_allclose((ours**2).sum(axis=0), theirs[-1], rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "columns", "options"),
    [
        ("by_stratum", ["age", "arm", "site"], {"interactions": [(0, 2)], "strata": "site"}),
        ("two_categories", ["arm", "site"], {"interactions": [("arm", "site")]}),
    ],
)
def test_interactions_of_levels_and_of_strata_equal_coxph(name, columns, options):
    y = make_target(TABLE["cause"] > 0, TABLE["time"])
    summary = CoxGAM(**CLASSICAL, **options).fit(TABLE[columns], y).summary()
    assert_allclose(summary[["coef", "se"]], pd.DataFrame(R["others"][name]), atol=1e-6)

"""KaplanMeier against the answers of R's survival package, which ask_r_groups.R wrote."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2

from coxnn import KaplanMeier, make_target

R = json.loads(Path(__file__).with_name("groups.json").read_text())
TABLE, AT = pd.DataFrame(R["table"]), {"times": R["times"], "level": R["level"]}


def label(case):
    flags = [name for name in ("strata", "entry", "robust") if case[name]]
    names = [case["time"], case["weights"], case["subject"], f"{case['causes']}causes"]
    return "-".join(names + flags)


def fit(case):
    y = make_target(
        TABLE["cause"] if case["causes"] == 2 else TABLE["cause"] > 0,
        TABLE[case["time"]],
        entry=TABLE["entry"] if case["entry"] else None,
        subject=TABLE.get(case["subject"]),
    )
    # "auto" must find the cases that R is asked to make robust, where it can tell.
    is_plain = case["subject"] != "none" or case["weights"] == "fractions"
    robust = "auto" if is_plain else case["robust"]
    model = KaplanMeier(strata="arm" if case["strata"] else None, robust=robust)
    return model.fit(TABLE, y, TABLE.get(case["weights"]))


@pytest.mark.parametrize("case", R["cases"], ids=label)
def test_kaplan_meier_equals_survfit_and_survdiff(case):
    def from_r(name):
        return np.array([group[name] for group in case["groups"]], dtype=float)

    model, new = fit(case), pd.DataFrame({"arm": ["a", "b", "c"][: len(case["groups"])]})
    survival = model.predict_survival_function(new, times=R["times"])
    bounds = model.predict_survival_interval(new, **AT)
    assert_allclose(np.stack([survival, *bounds], axis=1), from_r("survival"), atol=1e-7)

    summary = model.summary(horizon=R["horizon"], level=R["level"])
    assert_allclose(summary["events"], from_r("events"), rtol=1e-7)
    for name in ("median", "rmst"):
        assert_allclose(summary[[name, f"{name}_lower", f"{name}_upper"]], from_r(name), rtol=1e-7)
    counts = zip(model._results.groups, from_r("at_risk_times"), strict=True)
    assert_allclose([group.at_risk.at(at) for group, at in counts], from_r("at_risk"), rtol=1e-7)

    if case["causes"] == 2:
        incidence = model.predict_cumulative_incidence(new, times=R["times"])
        bounds = model.predict_cumulative_incidence_interval(new, **AT)
        expected = [list(group["incidence"].values()) for group in case["groups"]]
        assert_allclose(np.stack([incidence, *bounds], axis=1), expected, atol=1e-7)
    if case["strata"]:
        expected = [[value, 2, chi2.sf(value, 2)] for value in np.atleast_1d(case["chi2"])]
        assert_allclose(model.logrank_test(), expected, rtol=1e-6)

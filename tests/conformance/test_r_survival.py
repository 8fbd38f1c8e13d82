"""Against the answers of R's survival package, which ask_r.R wrote."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import coxnn
from coxnn.metrics import concordance_harrell

R = json.loads(Path(__file__).with_name("answers.json").read_text())
TABLE, NEW, TIMES = pd.DataFrame(R["table"]), pd.DataFrame(R["new"]), R["times"]
# The table is small and its marker skewed, but what is compared here is the arithmetic.
pytestmark = pytest.mark.filterwarnings("ignore:The robust (errors|tests) of")


def label(case):
    flags = [name for name in ("strata", "entry", "subjects") if case[name]]
    return "-".join([case["ties"], case["weights"], f"{case['causes']}causes", *flags])


def fit(cls, case, **parameters):
    columns = ["age", "marker", "arm", *["site"] * case["strata"]]
    y = coxnn.make_target(
        TABLE["cause"] if case["causes"] == 2 else TABLE["cause"] > 0,
        TABLE["time"],
        entry=TABLE["entry"] if case["entry"] else None,
        subject=TABLE["subject"] if case["subjects"] else None,
    )
    model = cls(ties=case["ties"], strata="site" if case["strata"] else None, **parameters)
    return model.fit(TABLE[columns], y, TABLE.get(case["weights"])), TABLE[columns], NEW[columns]


def from_r(case, name):
    return np.array([answer[name] for answer in case["fits"]], dtype=float)


def concordances(model, X, case):
    risks = model.predict_log_risk(X).reshape(len(X), -1).T
    events = [TABLE["cause"] > 0] if case["causes"] == 1 else [TABLE["cause"] == k for k in (1, 2)]
    entry = TABLE["entry"] if case["entry"] else None
    options = {"strata": X.get("site"), "sample_weight": TABLE.get(case["weights"])}
    return [
        concordance_harrell(coxnn.make_target(event, TABLE["time"], entry=entry), risk, **options)
        for event, risk in zip(events, risks, strict=True)
    ]


@pytest.mark.parametrize("case", R["cases"], ids=label)
def test_classical_cox_gam_equals_coxph(case):
    robust = False if case["weights"] == "counts" and not case["subjects"] else "auto"
    options = {"penalty": 0, "smooth": False, "time_varying": False, "robust": robust}
    model, X, new = fit(coxnn.CoxGAM, case, **options)
    summary = model.summary()
    assert list(model.coef_names_) == ["age", "marker", "arm=b", "arm=c"]
    for ours, name in ((model.coef_, "coef"), (summary["coef"], "coef"), (summary["se"], "se")):
        assert_allclose(np.ravel(ours), from_r(case, name).ravel(), rtol=1e-6)
    survival = model.predict_survival_function(new, times=TIMES)
    assert_allclose(survival, from_r(case, "survival").prod(axis=0), atol=1e-6)
    assert_allclose(concordances(model, X, case), from_r(case, "concordance"), atol=1e-6)

    # R takes any weights for counts in these two, and pays no heed to subjects.
    if case["weights"] != "fractions" and not case["subjects"]:
        chi2 = model.test_proportional_hazards()["chi2"]
        assert_allclose(chi2, from_r(case, "zph").ravel(), rtol=1e-5, atol=1e-7)
    if case["weights"] != "fractions" and not case["subjects"] and case["causes"] == 1:
        low, high = model.predict_survival_interval(new, times=TIMES)
        assert_allclose([low, high], [from_r(case, n)[0] for n in ("lower", "upper")], atol=0.02)


# Training is slow, so this takes the half of the cases that has every mix of any three options.
def is_even(case):
    return (case["strata"] + case["entry"] + case["causes"] + (case["ties"] == "efron")) % 2 == 0


def errors_from_coxph(model, case):
    return (np.abs(model.coef_ - from_r(case, "coef")) / from_r(case, "se")).max()


SGD_CASES = [case for case in R["cases"] if is_even(case)][:24]


@pytest.mark.parametrize("case", SGD_CASES, ids=label)
def test_default_cox_sgd_equals_coxph(case):
    model, X, new = fit(coxnn.CoxSGD, case, random_state=0)
    assert errors_from_coxph(model, case) < 1e-4
    survival = model.predict_survival_function(new, times=TIMES)
    assert_allclose(survival, from_r(case, "survival").prod(axis=0), atol=0.01)
    assert_allclose(concordances(model, X, case), from_r(case, "concordance"), atol=0.005)


@pytest.fixture
def without_newton(monkeypatch):
    monkeypatch.setattr("coxnn._cox.convergence._MOST_NEWTON_WORK", 0)


@pytest.mark.usefixtures("without_newton")
@pytest.mark.parametrize("case", SGD_CASES[::3], ids=label)
def test_descent_alone_reaches_coxph_with_all_rows_in_a_batch(case):
    settings = {"optimizer": "adamw", "learning_rate": 0.05, "max_epochs": 127}
    model, _, _ = fit(coxnn.CoxSGD, case, batch_size=len(TABLE), random_state=0, **settings)
    assert errors_from_coxph(model, case) < 0.02


@pytest.mark.usefixtures("without_newton")
@pytest.mark.parametrize("case", [c for c in SGD_CASES if c["weights"] == "none"][::3], ids=label)
def test_the_default_batches_alone_come_near_coxph(case):
    model, _, _ = fit(coxnn.CoxSGD, case, random_state=0)
    assert 1e-3 < errors_from_coxph(model, case) < 0.5

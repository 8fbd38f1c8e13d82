"""Interactions, an offset and lists of columns: against the truth, in storage, and when misused."""

import io
import pickle

import numpy as np
import onnxruntime
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn.model_selection import GridSearchCV

import coxnn
from coxnn import CoxGAM, make_target
from coxnn.export import to_onnx
from tests.gam.simulations import simulate

CLASSICAL = {"penalty": 0, "smooth": False, "time_varying": False}
TRUTH = {"age": 0.03, "sex=m": -1.6, "age:sex=m": 0.04}
TIMES = [0.3, 1.0]


def log_risk(X):
    male = X["sex"] == "m"
    return (0.03 * X["age"] + male * (0.04 * X["age"] - 1.6) + X["exposure"] - 2).to_numpy()


def cohort(n, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"age": rng.normal(50, 10, n), "sex": rng.choice(["f", "m"], n)})
    X = X.assign(exposure=rng.normal(0, 0.7, n), site=rng.choice(["a", "b", "c"], n))
    time, end = rng.exponential(np.exp(-log_risk(X))), rng.uniform(0, 4, n)
    return X, make_target(time < end, np.minimum(time, end))


@pytest.mark.parametrize("mode", [CLASSICAL, {}, {"penalty": 1.0}], ids=str)
def test_an_interaction_and_an_offset_recover_the_truth(mode):
    X, y = cohort(4000)
    model = CoxGAM(interactions=[("age", "sex")], offset="exposure", **mode).fit(X, y)
    summary = model.summary().loc[list(TRUTH)]
    assert (abs(summary["coef"] - pd.Series(TRUTH)) < 3 * summary["se"]).all()
    assert (abs(summary["shrunk_coef"] - summary["coef"]) < summary["se"]).all()
    assert "exposure" not in model.coef_names_
    truth = np.exp(-np.outer(np.exp(log_risk(X[:300])), TIMES))
    assert abs(model.predict_survival_function(X[:300], times=TIMES) - truth).mean() < 0.015
    low, high = model.predict_survival_interval(X[:300], times=TIMES, level=0.999)
    assert ((low < truth) & (truth < high)).mean() > 0.99
    assert model.wald_test().loc["age:sex", "p_value"] < 1e-10


def test_the_offset_moves_the_log_hazard_by_itself():
    X, y = cohort(500)
    model = CoxGAM(offset="exposure", time_varying=False).fit(X, y)
    moved = X.assign(exposure=X["exposure"] + 1.5)
    assert_allclose(model.predict(moved) - model.predict(X), 1.5, atol=1e-5)
    with pytest.raises(ValueError, match="offset column 'exposure' has missing"):
        model.predict(X.assign(exposure=X["exposure"].mask(X.index == 3)))


def test_moving_a_factor_changes_no_prediction():
    X, y = cohort(600)
    moved, model = X.assign(age=X["age"] + 1900), CoxGAM(interactions=[("age", "sex")])
    curves = [model.fit(x, y).predict_survival_function(x, times=TIMES) for x in (X, moved)]
    assert_allclose(*curves, atol=1e-4)


def test_only_the_listed_columns_bend_or_vary():
    X, y = simulate("nonlinear", 800, 0)
    others = CoxGAM(smooth=["b"], time_varying=["a", "arm"]).fit(X, y).summary().index[5:]
    assert set(others) == {"s(b)", "a:time", "arm:time"}
    straight = CoxGAM(smooth=["a"], time_varying=[]).fit(X, y)
    g = straight.predict(X[:3].assign(a=0.0, c=0.0, arm="x", b=[-1.0, 0, 1]))
    assert_allclose(np.diff(g, 2), 0, atol=1e-5)

    X, y = simulate("time-varying", 800, 0)
    rows = X[:2].assign(a=[0.0, 1], b=0.0, c=0.0, arm="x")
    for listed, varies in (["a"], True), (["b"], False):
        model = CoxGAM(time_varying=listed, smooth=False).fit(X, y)
        steps = np.diff(model.predict_cumulative_hazard_function(rows, times=[0, 0.2, 1.5, 2.5]))
        assert (np.ptp(np.log(steps[1] / steps[0])) > 0.5) == varies


def test_the_terms_can_be_searched_over():
    X, y = cohort(1500)
    search = GridSearchCV(CoxGAM(**CLASSICAL), {"interactions": [None, [("age", "sex")]]}, cv=3)
    assert search.fit(X, y).best_params_["interactions"] == [("age", "sex")]


@pytest.mark.parametrize("mode", [CLASSICAL, {"smooth": ["age"], "time_varying": ["sex"]}], ids=str)
def test_every_stored_form_has_the_terms(mode):
    X, y = cohort(900)
    X.loc[::9, "age"], X.loc[::14, "sex"] = np.nan, None
    pairs = [["age", "sex"], ["sex", "site"]]
    model = CoxGAM(interactions=pairs, offset="exposure", strata="site", **mode).fit(X, y)
    model.save(file := io.BytesIO())
    for copy in (coxnn.load(io.BytesIO(file.getvalue())), pickle.loads(pickle.dumps(model))):
        assert copy.get_params() == model.get_params()
        assert_frame_equal(copy.summary(), model.summary())
        assert_frame_equal(copy.wald_test(), model.wald_test())
        assert_frame_equal(copy.residuals(X, y, "dfbeta"), model.residuals(X, y, "dfbeta"))
        assert copy.aic_ == model.aic_

    to_onnx(model, graph := io.BytesIO(), times=TIMES)
    new = X[:60].assign(sex=X["sex"][:60].mask(X.index[:60] == 1, "unseen"))
    inputs = {name: new[name].to_numpy() for name in ("age", "exposure")}
    inputs |= {name: new[name].fillna("").to_numpy(dtype=object) for name in ("sex", "site")}
    with pytest.warns(UserWarning, match="unseen"):
        expected = model.predict_survival_function(new, times=TIMES)
    survival = onnxruntime.InferenceSession(graph.getvalue()).run(None, inputs)[0]
    assert_allclose(survival, expected, atol=1e-5)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"interactions": [("age", "gender")]}, "interactions.*'gender'"),
        ({"interactions": ("age", "sex")}, "interactions holds 'age'.*list of pairs"),
        ({"interactions": [("age", "sex", "site")]}, "list of pairs"),
        ({"interactions": [("age", 0)]}, "'age' with itself"),
        ({"interactions": [("age", "exposure")], "offset": "exposure"}, "'exposure'.*the offset"),
        ({"smooth": ["weight"]}, "smooth.*'weight'"),
        ({"smooth": ["sex"]}, "smooth names 'sex', which is a category"),
        ({"smooth": ["flag"]}, "smooth names 'flag'.*too few distinct"),
        ({"smooth": "age"}, "smooth"),
        ({"time_varying": ["site"], "strata": "site"}, "'site', which is the strata"),
        ({"time_varying": ["weight"]}, "time_varying.*'weight'"),
        ({"offset": "weight"}, "offset.*'weight'"),
        ({"offset": "sex"}, "offset names 'sex', which is a category"),
        ({"robust": "yes"}, "robust"),
    ],
    ids=str,
)
def test_a_request_that_cannot_be_honoured_is_named(parameters, message):
    X, y = cohort(100)
    with pytest.raises(ValueError, match=message):
        CoxGAM(**parameters).fit(X.assign(flag=X.index % 2), y)


def test_a_term_that_cannot_be_fitted_is_named():
    X, y = cohort(400)
    with pytest.warns(UserWarning, match="interaction .*'same'.* is left out"):
        CoxGAM(interactions=[("age", "same")]).fit(X.assign(same=1.0), y)
    at_once = make_target(y["event"], np.where(y["event"], 1.0, 2.0))
    with pytest.warns(UserWarning, match="time_varying lists columns"):
        CoxGAM(time_varying=["age"]).fit(X, at_once)
    kept = ((X["sex"] == "f") | (X["site"] != "c")).to_numpy()
    model = CoxGAM(interactions=[("sex", "site")]).fit(X[kept], y[kept])
    with pytest.warns(UserWarning, match="'sex=m:site=c'"):
        coef = model.summary()["coef"]
    assert np.isnan(coef["sex=m:site=c"])
    assert np.isfinite(coef["sex=m:site=b"])


def test_an_offset_alone_has_no_term():
    X, y = cohort(300)
    model = CoxGAM(offset="exposure").fit(X[["exposure"]], y)
    assert model.summary().empty
    assert model.test_proportional_hazards().index.tolist() == ["GLOBAL"]

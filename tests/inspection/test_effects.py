from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.linear_model import CoxPHSurvivalAnalysis

from coxnn import CoxGAM, CoxSGD, CoxTime, DeepHit, LowRankCoxTime, make_target
from coxnn.datasets import make_nonlinear_ph
from coxnn.inspection import hazard_ratio, partial_dependence_survival
from tests.helpers import quick


def fading_treatment(n):
    """The treated have the hazard 0.1 exp(-1 + 0.2 t), and the others 0.1."""
    rng = np.random.default_rng(0)
    treated, draw = rng.random(n) < 0.5, rng.exponential(size=n)
    time = np.where(treated, np.log1p(2 * np.e * draw) / 0.2, draw / 0.1)
    X = pd.DataFrame({"arm": np.where(treated, "treated", "control"), "noise": rng.normal(size=n)})
    return X, make_target(time < 10, np.minimum(time, 10))


@pytest.mark.parametrize("model", [CoxTime(log_time=False), LowRankCoxTime(n_nets=2)], ids=repr)
def test_a_changing_hazard_ratio_is_recovered(model):
    X, y = fading_treatment(6000)
    times = np.array([1.5, 5, 8.5])
    result = hazard_ratio(model.set_params(random_state=0).fit(X, y), X[:200], "arm", times=times)
    assert result.feature_values == ("control", "treated")
    np.testing.assert_allclose(np.log(result.hazard_ratio), -1 + 0.2 * times, atol=0.25)


def test_a_linear_models_ratio_is_its_coefficient(data):
    X, y = data
    pipeline = make_pipeline(StandardScaler(), CoxPHSurvivalAnalysis()).fit(X, y)
    ratio = hazard_ratio(pipeline, X, 1, values=(0, X[:, 1].std())).hazard_ratio
    np.testing.assert_allclose(ratio, np.exp(pipeline[-1].coef_[1]))
    frame = pl.DataFrame(X)
    model = quick(CoxSGD).fit(frame, y)
    ratio = hazard_ratio(model, frame, "column_0", values=(0.0, 1.0)).hazard_ratio
    np.testing.assert_allclose(ratio, np.exp(model.coef_[0]), rtol=1e-5)


def test_what_has_no_hazard_ratio_is_refused():
    X, y = fading_treatment(200)
    with pytest.raises(ValueError, match="sets the strata"):
        hazard_ratio(quick(CoxSGD, strata="arm").fit(X, y), X, "arm")
    with pytest.raises(ValueError, match="DeepHit has no"):
        hazard_ratio(quick(DeepHit).fit(X, y), X, "arm")
    with pytest.raises(ValueError, match="not a column"):
        hazard_ratio(quick(CoxSGD).fit(X, y), X, "leg")


def test_partial_dependence_recovers_the_true_curves():
    data = make_nonlinear_ph(3000, random_state=0)
    model = LowRankCoxTime(n_nets=2, random_state=0).fit(data.data, data.target)
    X = data.data[:300]
    result = partial_dependence_survival(model, X, 2, times=[2, 5, 10])
    for value, curve in zip(result.feature_values, result.survival, strict=True):
        truth = data.true_survival(np.column_stack([X[:, :2], np.full(300, value)]), result.times)
        np.testing.assert_allclose(curve, truth.mean(axis=0), atol=0.04)


@pytest.mark.filterwarnings("ignore:.*read as numbers")
@pytest.mark.parametrize(
    "convert",
    [
        lambda x: pd.to_timedelta(x, unit="D"),
        lambda x: [Decimal(f"{v:.2f}") for v in x],
        lambda x: x.astype(str),
        lambda x: pd.array(x, "float64[pyarrow]"),
        lambda x: pd.array(x, "Int64"),
        lambda x: pd.arrays.SparseArray(x),
    ],
)
def test_whatever_fit_reads_as_numbers_is_inspected_as_numbers(data, convert):
    X, y = data
    plain = pd.DataFrame({"a": (X[:, 0] * 20).round() + 25, "b": X[:, 2]})
    other = plain.assign(a=convert(plain["a"].to_numpy()))
    model = quick(CoxSGD).fit(other, y)
    for tool, result in ((partial_dependence_survival, "survival"), (hazard_ratio, "hazard_ratio")):
        expected = tool(model, plain, "a", times=[5])[result]
        np.testing.assert_allclose(tool(model, other, "a", times=[5])[result], expected)


@pytest.mark.parametrize(
    "column",
    [
        pd.arrays.ArrowExtensionArray(pa.array(list("gfedcba") * 40).dictionary_encode()),
        np.array([1, "b", 2.5, "a", 3, "c", "d"] * 40, dtype=object),
        np.arange(280) % 7 + 2**60,
    ],
)
def test_every_level_is_inspected(data, column):
    X, y = pd.DataFrame({"a": column}), data[1][:280]
    model = quick(CoxSGD, categorical_features=["a"]).fit(X, y)
    survival = partial_dependence_survival(model, X, "a", times=[5]).survival
    expected = model.predict_survival_function(X[:7], times=[5])
    np.testing.assert_allclose(np.sort(survival, axis=0), np.sort(expected, axis=0))


@pytest.mark.parametrize("tool", [hazard_ratio, partial_dependence_survival])
def test_a_question_past_follow_up_is_answered_with_a_warning(data, tool):
    X, y = data
    for model in (CoxSGD(random_state=0), quick(CoxTime), CoxPHSurvivalAnalysis()):
        tool(model.fit(X, y), X[:20], 0)
        tool(model, X[:20], 0, times=[y["time"].max()])
        with pytest.warns(UserWarning, match="follow-up"):
            tool(model, X[:20], 0, times=[1, 2 * y["time"].max()])


def test_partial_dependence_follows_a_tail(data):
    X, y = data
    model, times = CoxSGD(tail="weibull", random_state=0).fit(X, y), [10, 2 * y["time"].max()]
    result = partial_dependence_survival(model, X[:1], 0, times=times)
    np.testing.assert_allclose(result.survival, model.predict_survival_function(X[:1], times=times))


@pytest.mark.parametrize("tool", [hazard_ratio, partial_dependence_survival])
@pytest.mark.parametrize(("feature", "values"), [("a", (0, np.nan)), ("plan", (None, "u"))])
def test_a_missing_value_may_be_asked_about(data, tool, feature, values):
    X, y = data
    X = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "plan": np.resize(["u", "v"], len(y))})
    X.loc[::9, ["a", "plan"]] = np.nan
    model = CoxGAM().fit(X, y)
    tool(model, X, feature, values=values, times=[5])
    with pytest.warns(UserWarning, match="Column 'b' is missing in every row"):
        tool(model, X.assign(b=np.nan), feature, values=values, times=[5])

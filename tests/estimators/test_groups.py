"""KaplanMeier by level: its edges, warnings and refusals. The conformance tests hold it to R."""

import io

import numpy as np
import onnxruntime
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.stats import binomtest, norm
from sksurv.datasets import load_veterans_lung_cancer

from coxnn import KaplanMeier, load, make_target
from coxnn.export import to_onnx
from coxnn.plotting import KaplanMeierDisplay
from tests.helpers import ROOT, messy_outcomes

X, Y = load_veterans_lung_cancer()
EVENT, TIME = Y["Status"], Y["Survival_in_days"]
ARMS = pd.DataFrame({"Treatment": ["standard", "test"]})
QUESTIONS = [
    lambda model: model.summary(),
    lambda model: model.logrank_test(),
    lambda model: model.predict_survival_interval(ARMS, times=[30]),
    lambda model: model.predict_cumulative_incidence_interval(ARMS, times=[30]),
]


def by_arm(y=Y, weight=None, **parameters):
    return KaplanMeier(strata="Treatment", **parameters).fit(X, y, weight)


def test_the_veterans_trial_is_as_r_prints_it():
    model = by_arm()
    expected = [[69, 64, 103, 54, 126], [68, 64, 52.5, 43, 90]]
    assert model.summary().to_numpy().tolist() == expected
    assert model.logrank_test().loc["Treatment", "chi2"] == pytest.approx(0.008227343)
    # The test arm is exactly at a half from day 52 to day 53.
    assert model.predict_quantile(ARMS).tolist() == [103, 52]


@pytest.mark.parametrize("tail", ["flat", "weibull"])
def test_a_level_is_as_if_fitted_alone(tail):
    model, rows, times = by_arm(tail=tail), (X["Treatment"] == "test").to_numpy(), [0, 5, 400]
    alone = KaplanMeier(tail=tail).fit(None, Y[rows])
    assert_allclose(model.summary(horizon=400)[1:], alone.summary(horizon=400))
    bounds = model.predict_survival_interval(X[::-1], times=times)
    assert_allclose(np.array(bounds)[:, :1], alone.predict_survival_interval([0], times=times))


@pytest.mark.parametrize("max_times", [None, 5])
@pytest.mark.filterwarnings("ignore:max_times left")
def test_the_robust_error_of_the_mean_is_the_derivative_by_each_cluster(max_times):
    y, weight, rng = messy_outcomes(3, 90, n_causes=2)
    cluster, y = rng.integers(18, size=90), make_target(y["event"], y["time"])
    y_of_clusters = make_target(y["event"], y["time"], subject=cluster)
    model = KaplanMeier(max_times=max_times).fit(None, y_of_clusters, weight)

    def mean(weight):
        return KaplanMeier(max_times=max_times).fit(None, y, weight).predict_rmst([0], 6.5)[0]

    influences = [(mean(weight * (1 + 1e-7 * (cluster == c))) - mean(weight)) for c in range(18)]
    row = model.summary(horizon=6.5).iloc[0]
    error = (row["rmst_upper"] - row["rmst"]) / norm.ppf(0.975)
    assert error == pytest.approx(np.linalg.norm(influences) / 1e-7, rel=1e-5)


def test_at_1_and_0_the_bounds_are_the_exact_binomial_ones():
    model = KaplanMeier().fit(None, make_target(np.ones(20), np.arange(1, 21)))
    low, high = np.array(model.predict_survival_interval([0], times=[0, 0.5, 20, 99]))[:, 0]
    none = binomtest(0, 20).proportion_ci().high
    assert_allclose([low, high], [[1, 1 - none, 0, 0], [1, 1, none, none]])
    causes = make_target([1] * 19 + [2], np.arange(1, 21), censored=0)
    bounds = KaplanMeier().fit(None, causes).predict_cumulative_incidence_interval([0], times=[9])
    assert_allclose(np.array(bounds)[:, 0, 1, 0], [0, none])


def test_units_of_time_and_sampling_weight_change_nothing():
    plain = by_arm(robust=True)
    scaled = by_arm(make_target(EVENT, TIME * 1e200), np.full(137, 1e-200))
    factors = np.array([1e-200] * 2 + [1e200] * 6)
    assert_allclose(scaled.summary(horizon=1e202), plain.summary(horizon=100) * factors)
    assert_frame_equal(scaled.logrank_test(), plain.logrank_test())


def test_n_counts_a_subject_once_and_each_member_of_a_cluster():
    who = np.arange(60) // 2
    start = np.arange(60) % 2 * 3
    spells = make_target(np.ones(60), start + 1 + who / 20, entry=start, subject=who)
    members = make_target(np.ones(60), 1 + np.arange(60), entry=np.zeros(60), subject=who)
    with pytest.warns(UserWarning, match="All who were at risk"):
        assert KaplanMeier().fit(None, spells)._results.groups[0].n == 30
    assert KaplanMeier().fit(None, members).summary()["n"].item() == 60


@pytest.mark.parametrize("question", QUESTIONS)
def test_doubtful_errors_are_named_when_they_are_asked_for(question):
    weight, few = np.where(EVENT, 1, 20), make_target(EVENT, TIME, subject=np.arange(137) % 6)
    for model, message in (
        (by_arm(weight=weight), "sampling weights"),
        (by_arm(few), "fewer than 15"),
    ):
        model.predict_survival_function(ARMS, times=[30])
        with pytest.warns(UserWarning, match=message):
            question(model)
    for robust in (True, False):
        question(by_arm(weight=weight, robust=robust))


def test_a_doubtful_test_says_so():
    rare = make_target(EVENT & ((X["Treatment"] == "test") | (TIME < 5)), TIME)
    all_at_once = make_target(np.ones(137), np.ones(137))
    by_arm(rare).logrank_test()
    for model, message in (
        (by_arm(rare, robust=True), r"\['standard'\] have fewer than 10 events"),
        (KaplanMeier(strata="Age_in_years").fit(X, Y), "40 levels have fewer than 10 rows"),
    ):
        with pytest.warns(UserWarning, match=message):
            model.logrank_test()
    with pytest.warns(UserWarning, match="The test is NaN"):
        assert by_arm(all_at_once, TIME / 7).logrank_test()["p_value"].isna().all()


def test_a_level_that_is_never_at_risk_beside_another_is_not_tested():
    table = pd.concat([X, X[:3].assign(Treatment="early")])
    y = make_target([*EVENT, 0, 0, 0], [*TIME, 0.5, 0.5, 0.5])
    model = KaplanMeier(strata="Treatment").fit(table, y)
    assert_frame_equal(model.logrank_test(), by_arm().logrank_test())


def test_a_doubtful_summary_says_so():
    later = make_target(EVENT, TIME + 500, entry=np.full(137, 500))
    for model, horizon, message in (
        (by_arm(later), None, "'standard' covers a time before 500"),
        (by_arm(max_times=9), None, "max_times"),
        (by_arm(), 2, r"\['standard'\] the restricted mean has no estimate"),
        (by_arm(make_target(TIME < 99, TIME)), 600, "held flat"),
        (by_arm(make_target(TIME < 99, TIME), tail="exponential"), 600, "too narrow"),
    ):
        with pytest.warns(UserWarning, match=message):
            model.summary(horizon=horizon)


def test_levels_keep_their_type_and_order_also_in_a_file():
    ordered = pd.Categorical(np.resize(["low", "high"], 137), ["low", "unused", "high"])
    for column, levels in ((ordered, ["low", "high"]), (np.resize([10, 2.5], 137), [2.5, 10])):
        model = KaplanMeier(strata="dose").fit(X.assign(dose=column), Y)
        model.save(file := io.BytesIO())
        summary = load(io.BytesIO(file.getvalue())).summary()
        assert (summary.index.name, list(summary.index)) == ("dose", levels)
        assert summary.loc[column[0], "n"] == 69


def test_only_the_strata_column_is_read_by_name_or_position():
    odd = X.assign(day=pd.Timestamp("2020"), time=TIME, nested=[[1]] * 137)
    expected = by_arm().predict_rmst(X, 99)
    model = KaplanMeier(strata="Treatment").fit(odd, Y).set_params(strata="other")
    for rows in (odd, odd.to_numpy(), X.iloc[:, ::-1], X["Treatment"]):
        assert_allclose(model.predict_rmst(rows, 99), expected)
    numbers = np.column_stack([TIME, X["Treatment"] == "test"])
    weight = pd.Series(1.0, index=np.arange(137) + 9)
    model = KaplanMeier(strata=-1).fit(numbers, Y, weight)
    assert_allclose(model.predict_rmst(numbers, 99), expected)
    to_onnx(model, graph := io.BytesIO(), times=[30])
    feed = dict(zip(["x0", "x1"], numbers.T.copy(), strict=True))
    survival = onnxruntime.InferenceSession(graph.getvalue()).run(None, feed)[0]
    assert_allclose(survival, by_arm().predict_survival_function(X, times=[30]))


def test_a_level_without_weight_is_left_out():
    kept = (X["Celltype"] != "large").to_numpy()
    weighted = KaplanMeier(strata="Celltype").fit(X, Y, kept * 1.0)
    dropped = KaplanMeier(strata="Celltype").fit(X[kept], Y[kept])
    assert_frame_equal(weighted.summary(horizon=99), dropped.summary(horizon=99))
    assert_frame_equal(weighted.logrank_test(), dropped.logrank_test())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: KaplanMeier(strata="arm").fit(X, Y), "'arm', which is not a column"),
        (lambda: KaplanMeier(strata="arm").fit(None, Y), "X is None"),
        (lambda: by_arm(robust="yes"), "'robust' parameter"),
        (lambda: by_arm().predict(X[["Celltype"]]), "lacks the strata column 'Treatment'"),
        (lambda: by_arm().predict({"Treatment": ["new"]}), "level 'new'"),
        (lambda: by_arm().summary(level=95), "level must lie"),
        (lambda: by_arm().summary(horizon=np.inf), "horizon must be one finite"),
        (lambda: KaplanMeier().fit(X, Y).logrank_test(), "strata="),
        (lambda: KaplanMeier(strata=0).fit(np.ones(137), Y).logrank_test(), "only one level"),
    ],
)
def test_a_request_that_cannot_be_met_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("version", ["v2", "v3", "v4"])
def test_an_older_file_must_be_fitted_again_for_errors(version):
    model = load(ROOT / "tests" / "stored" / version / "KaplanMeier.coxnn")
    assert model.get_params()["strata"] is None
    assert "summary" in dir(model)
    assert "KaplanMeier" in model._repr_html_()
    to_onnx(model, io.BytesIO(), times=[1])
    for question in (*QUESTIONS, KaplanMeierDisplay.from_estimator):
        with pytest.raises(ValueError, match="fit again"):
            question(model)

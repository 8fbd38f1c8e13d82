import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.ensemble import GradientBoostingSurvivalAnalysis, RandomSurvivalForest
from sksurv.linear_model import CoxPHSurvivalAnalysis, IPCRidge
from sksurv.metrics import as_concordance_index_ipcw_scorer, concordance_index_censored
from sksurv.nonparametric import kaplan_meier_estimator
from sksurv.svm import FastSurvivalSVM

from coxnn import CoxSGD, KaplanMeier, make_target, metrics
from coxnn._wrapped import model as wrapped_model
from coxnn.datasets import make_nonproportional
from coxnn.metrics import get_scorer, survival_scorer
from coxnn.metrics._scorers import _SCORERS
from tests.helpers import curves, needs_steps, quick, run_python, simulate_competing
from tests.metrics.cohorts import Exponential, split_in_two

X_TEST, Y_TEST = make_nonproportional(200, random_state=1, return_X_y=True)
PEERS = [CoxPHSurvivalAnalysis(), RandomSurvivalForest(10, min_samples_leaf=15, random_state=0)]


def check_against_functions(model, grid):
    times = np.linspace(Y_TEST["time"].min(), Y_TEST["time"].max(), 100)
    on_grid = curves(model, X_TEST)
    survival = np.column_stack([np.ones(200), on_grid])[:, np.searchsorted(grid, times, "right")]
    expected = {
        "concordance_td": metrics.concordance_td(Y_TEST, on_grid, grid),
        "neg_integrated_brier_score": -metrics.integrated_brier_score(Y_TEST, survival, times),
        "integrated_binomial_log_likelihood": metrics.integrated_binomial_log_likelihood(
            Y_TEST, survival, times
        ),
    }
    assert survival_scorer(model, X_TEST, Y_TEST) == pytest.approx(expected)
    for name, value in expected.items():
        scorer = pickle.loads(pickle.dumps(get_scorer(name)))
        assert scorer(model, X_TEST, Y_TEST) == pytest.approx(value)
    harrell = concordance_index_censored(Y_TEST["event"], Y_TEST["time"], model.predict(X_TEST))[0]
    assert get_scorer("concordance_mortality")(model, X_TEST, Y_TEST) == pytest.approx(harrell)
    uno = metrics.concordance_uno(Y_TEST, model.predict(X_TEST), horizon=20)
    assert get_scorer("concordance_uno", horizon=20)(model, X_TEST, Y_TEST) == pytest.approx(uno)
    few = times[[10, 30, 60]]
    by_time = metrics.cumulative_dynamic_auc(Y_TEST, survival[:, [10, 30, 60]], few)
    steps, flat = kaplan_meier_estimator(Y_TEST["event"], Y_TEST["time"])
    flat = flat[np.searchsorted(steps, few, "right") - 1]
    mean = np.average(by_time, weights=-np.diff(flat, prepend=1))
    scorer = get_scorer("cumulative_dynamic_auc", times=few)
    assert scorer(model, X_TEST, Y_TEST) == pytest.approx(mean)
    ratio = metrics.integrated_brier_score(Y_TEST, survival[:, [10, 30, 60]], few)
    ratio /= metrics.integrated_brier_score(Y_TEST, np.tile(flat, (200, 1)), few)
    scorer = get_scorer("scaled_brier_score", times=few)
    assert scorer(model, X_TEST, Y_TEST) == pytest.approx(1 - ratio)


@needs_steps
def test_scorers_in_small_blocks_equal_the_functions(fitted, monkeypatch):
    monkeypatch.setattr(wrapped_model, "_BLOCK_CELLS", 9000)
    check_against_functions(fitted, fitted.unique_times_)


@pytest.mark.parametrize("peer", PEERS, ids=lambda peer: type(peer).__name__)
def test_scorers_take_scikit_survivals_models(peer, data):
    pipeline = make_pipeline(StandardScaler(), peer).fit(*data)
    check_against_functions(pipeline, peer.unique_times_)


def test_a_model_that_gives_only_step_functions_is_scored(data):
    wrapped = as_concordance_index_ipcw_scorer(CoxPHSurvivalAnalysis()).fit(*data)
    expected = survival_scorer(wrapped.estimator_, X_TEST, Y_TEST)
    assert survival_scorer(wrapped, X_TEST, Y_TEST) == pytest.approx(expected)


def test_the_partial_likelihood_scorer_uses_g_at_each_event_time(cox_estimator, data):
    model, times = quick(cox_estimator).fit(*data), np.unique(Y_TEST["time"])
    g = model.predict_log_risk(X_TEST, times=times)
    expected = metrics.partial_log_likelihood(Y_TEST, g, times)
    assert get_scorer("partial_log_likelihood")(model, X_TEST, Y_TEST) == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore:CoxSGD has not converged")
def test_the_multi_metric_scorer_predicts_once(data):
    asked = []

    class Counting(CoxSGD):
        def predict_survival_function(self, X, *args, **kwargs):
            asked.append(len(X))
            return super().predict_survival_function(X, *args, **kwargs)

    survival_scorer(quick(Counting).fit(*data), X_TEST, Y_TEST)
    assert asked == [200]


@pytest.mark.filterwarnings("ignore:.*was fitted on follow-up")
@needs_steps
def test_test_times_beyond_training_give_finite_scores_and_a_warning(estimator, data):
    X, y = data
    model = quick(estimator).fit(X, make_target(y["event"], np.ceil(y["time"]).astype(int)))
    later = make_target(np.ones(200, bool), Y_TEST["time"] * 3.7)
    with pytest.warns(UserWarning, match="ends at 30, and 88 of the 200 scored rows"):
        assert np.isfinite(list(survival_scorer(model, X_TEST, later).values())).all()
    with pytest.warns(UserWarning, match="ends at 30.* asked about time 40"):
        get_scorer("neg_integrated_brier_score", times=[5, 40])(model, X_TEST, later)
    assert np.isfinite(get_scorer("partial_log_likelihood")(model, X_TEST, later))


def test_unknown_names_and_options_are_refused():
    with pytest.raises(ValueError, match="concordance_td"):
        get_scorer("accuracy")
    with pytest.raises(ValueError, match="takes the options"):
        get_scorer("concordance_td", times=[1])
    with pytest.raises(ValueError, match="ties must be"):
        get_scorer("concordance_td", ties="efron")
    with pytest.raises(ValueError, match="strata must be"):
        get_scorer("concordance_td", strata="sex")
    with pytest.raises(ValueError, match="must be a survival estimator"):
        get_scorer("neg_integrated_brier_score", censoring="cox")
    with pytest.raises(ValueError, match="needs a horizon"):
        get_scorer("concordance_uno", censoring=CoxPHSurvivalAnalysis())
    with pytest.raises(ValueError, match="one finite time"):
        get_scorer("survival", conditional_after=[1, 2])


def test_the_partial_likelihood_from_curves_equals_that_from_their_g(data):
    scorer, cox = get_scorer("partial_log_likelihood", ties="efron"), PEERS[0].fit(*data)
    expected = metrics.partial_log_likelihood(Y_TEST, cox.predict(X_TEST), ties="efron")
    assert scorer(cox, X_TEST, Y_TEST) == pytest.approx(expected)
    _X, y, hazards = simulate_competing(300, 0)
    expected = metrics.partial_log_likelihood(y, np.log(hazards), ties="efron")
    assert scorer(Exponential(), hazards, y) == pytest.approx(expected)
    assert scorer(Exponential(), hazards[:, ::-1], y) < expected - 0.3


@pytest.mark.parametrize(
    "peer",
    [
        IPCRidge(),
        FastSurvivalSVM(rank_ratio=0.0, fit_intercept=True, random_state=0),
        GradientBoostingSurvivalAnalysis(loss="squared", n_estimators=5, random_state=0),
    ],
    ids=lambda peer: type(peer).__name__,
)
def test_a_model_that_predicts_a_time_is_ranked_the_right_way_round(peer, data):
    pipeline = make_pipeline(StandardScaler(), peer).fit(*data)
    ours = get_scorer("concordance_mortality")(pipeline, X_TEST, Y_TEST)
    assert ours == pytest.approx(pipeline.score(X_TEST, Y_TEST))
    assert get_scorer("concordance_uno")(pipeline, X_TEST, Y_TEST) == pytest.approx(ours, abs=0.03)
    with pytest.raises(ValueError, match=r"has no predict_survival_function|loss"):
        survival_scorer(pipeline, X_TEST, Y_TEST)


def test_a_pipeline_may_have_steps_that_learn_nothing(data):
    class Double(TransformerMixin, BaseEstimator):
        def fit(self, X, y=None):
            return self

        def transform(self, X):
            return 2 * X

    pipeline = make_pipeline("passthrough", Double(), CoxPHSurvivalAnalysis()).fit(*data)
    assert survival_scorer(pipeline, *data) == survival_scorer(pipeline[-1], 2 * data[0], data[1])


def test_strata_are_compared_across_unless_asked(data):
    X, y = pd.DataFrame(data[0]).add_prefix("x"), data[1]
    X["side"] = X.pop("x2") > 0
    model = quick(CoxSGD, strata="side").fit(X, y)
    survival, risk = curves(model, X), model.predict(X)
    time_lost = -model.predict_rmst(X)
    for option, strata, score in (("across", None, time_lost), ("within", X["side"], risk)):
        expected = {
            "concordance_td": metrics.concordance_td(
                y, survival, model.unique_times_, strata=strata
            ),
            "concordance_mortality": metrics.concordance_harrell(y, score, strata=strata),
            "concordance_uno": metrics.concordance_uno(y, score, strata=strata),
        }
        ours = {k: get_scorer(k, strata=option)(model, X, y) for k in expected}
        assert ours["concordance_td"] == pytest.approx(expected["concordance_td"])
        assert ours == pytest.approx(expected, abs=1e-3 if option == "across" else None)
    assert get_scorer("concordance_mortality")(model, X, y) > 0.05 + metrics.concordance_harrell(
        y, risk
    )
    assert model.score(X, y) != pytest.approx(expected["concordance_td"])
    within = metrics.partial_log_likelihood(y, risk, strata=X["side"])
    assert get_scorer("partial_log_likelihood")(model, X, y) == pytest.approx(within)


OF_ONE_CAUSE = [name for name in _SCORERS if not name.endswith("_incidence")]


@pytest.mark.parametrize("name", _SCORERS)
def test_ordinary_folds_draw_no_warning_and_the_scale_of_weights_is_nothing(name):
    X, y, hazards = simulate_competing(300, 0)
    if name in OF_ONE_CAUSE:
        kept = y["time"] < 20
        X, y = X[kept], make_target(y["event"][kept] > 0, y["time"][kept])
    scorer, weight = get_scorer(name), np.random.default_rng(0).uniform(0.5, 2, len(y))
    for train, test in KFold(3).split(X):
        if name in OF_ONE_CAUSE:
            model, rows = CoxPHSurvivalAnalysis().fit(X[train], y[train]), X[test]
        else:
            model, rows = Exponential(), hazards[test]
        plain, weighted, scaled = (
            scorer(model, rows, y[test], w) for w in (None, weight[test], 1e-4 * weight[test])
        )
        assert scaled == pytest.approx(weighted)
        assert plain != pytest.approx(weighted)


@pytest.mark.parametrize("name", [n for n in _SCORERS if n != "partial_log_likelihood"])
def test_a_landmark_scores_those_still_at_risk_from_then_on(name):
    _, y, hazards = simulate_competing(300, 0)
    y = make_target(y["event"], np.ceil(y["time"]))
    if name in OF_ONE_CAUSE:
        y, hazards = make_target(y["event"] > 0, y["time"]), hazards.sum(axis=1, keepdims=True)
    model, late = Exponential(hazards.shape[1]), y["time"] > 3
    # Constant hazards have no memory, so the same model serves from the landmark on.
    expected = get_scorer(name)(
        model, hazards[late], make_target(y["event"][late], y["time"][late] - 3)
    )
    scorer = get_scorer(name, conditional_after=3)
    assert scorer(model, hazards, y) == pytest.approx(expected)
    cut, rows = split_in_two(y)
    future = np.where(cut["entry"][:, None] > 3, 9, hazards[rows])
    assert scorer(model, future, cut) == pytest.approx(expected)
    with pytest.raises(ValueError, match="Nobody is at risk after conditional_after=20"):
        get_scorer(name, conditional_after=20)(model, hazards, y)


def test_a_landmark_uses_the_models_own_conditional_curves(fitted):
    late, times = Y_TEST["time"] > 4, [1, 5, 12]
    survival = fitted.predict_survival_function(X_TEST[late], times=times, conditional_after=4)
    y = make_target(Y_TEST["event"][late], Y_TEST["time"][late] - 4)
    scorer = get_scorer("neg_integrated_brier_score", times=times, conditional_after=4)
    expected = -metrics.integrated_brier_score(y, survival, times)
    assert scorer(fitted, X_TEST, Y_TEST) == pytest.approx(expected)


def test_the_metrics_load_neither_torch_nor_the_slow_parts_of_the_peers(tmp_path):
    code = "import sys, coxnn.metrics, coxnn.model_selection, coxnn.cluster; print(*sys.modules)"
    loaded = run_python("-c", code, cwd=tmp_path).stdout.split()
    assert "coxnn.metrics" in loaded
    assert not {"torch", "sksurv.linear_model", "sksurv.ensemble"} & set(loaded)


def test_a_landmark_follows_a_subject_only_to_a_gap_or_its_first_event():
    def score(event, time, **more):
        hazards = np.full((len(time), 1), 0.2)
        scorer = get_scorer("neg_integrated_brier_score", times=[6], conditional_after=1)
        return scorer(Exponential(1), hazards, make_target(event, time, **more))

    intervals = {"entry": [0, 3, 0, 4, 0], "subject": list("aabbc")}
    expected = score([0, 1, 0], [2, 4, 9])
    with pytest.warns(UserWarning, match="y has recurrent events"):
        assert score([0, 1, 1, 0, 0], [2, 5, 4, 9, 9], **intervals) == pytest.approx(expected)


def test_default_times_leave_out_those_that_have_no_score():
    hazards = np.array([[0.4], [0.3], [0.2], [0.1]])
    gap = make_target([1, 0, 1, 0], [1, 2, 7, 9], entry=[0, 0, 5, 5])
    assert -0.5 < get_scorer("neg_integrated_brier_score")(Exponential(1), hazards, gap) < 0
    nobody_left = make_target([1, 1, 1, 1], [1, 2, 3, 3])
    assert get_scorer("cumulative_dynamic_auc")(Exponential(1), hazards, nobody_left) == 1


def test_the_scorers_of_a_cause_equal_the_functions():
    _, y, hazards = simulate_competing(300, 0)
    model, times = Exponential(), np.array([6.0])
    given = (y, model.predict_cumulative_incidence(hazards, times), times)
    grid = model.unique_times_
    on_grid = (y, model.predict_cumulative_incidence(hazards, grid), grid)
    scorer = get_scorer("concordance_incidence", cause=2)
    with pytest.warns(UserWarning, match="differ only from time 0.25"):
        expected = metrics.concordance_td(*on_grid, cause=2)
    assert scorer(model, hazards, y) == pytest.approx(expected)
    for name in ("cumulative_dynamic_auc_incidence", "scaled_brier_score_incidence"):
        by_cause = [getattr(metrics, name)(*given, cause=k)[0] for k in (1, 2)]
        assert get_scorer(name, times=times)(model, hazards, y) == pytest.approx(np.mean(by_cause))


def test_curves_with_a_tail_or_at_zero_are_known_past_follow_up(data):
    X, y = data
    early = make_target(y["event"] & (y["time"] < 8), y["time"].clip(max=8))
    model, times = KaplanMeier(tail="exponential").fit(X, early), [5, 20]
    survival = model.predict_survival_function(X, times=times)
    with pytest.warns(UserWarning, match="rows go on for longer"):
        survival_scorer(KaplanMeier().fit(X, early), X, y)
    scores = get_scorer("survival", times=times)(model, X, y)
    expected = -metrics.integrated_brier_score(y, survival, times)
    assert scores["neg_integrated_brier_score"] == pytest.approx(expected)
    spent = KaplanMeier().fit(X, make_target(np.ones(300), early["time"]))
    assert get_scorer("neg_integrated_brier_score", times=[20])(spent, X, y) < -0.1

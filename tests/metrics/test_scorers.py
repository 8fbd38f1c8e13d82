import pickle

import numpy as np
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.ensemble import RandomSurvivalForest
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.metrics import as_concordance_index_ipcw_scorer, concordance_index_censored

from coxnn import CoxSGD, make_target, metrics
from coxnn import wrapped as models
from coxnn.datasets import make_nonproportional
from coxnn.metrics import get_scorer, survival_scorer
from tests.helpers import curves, quick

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
    uninformed = metrics.partial_log_likelihood(Y_TEST, np.zeros(200))
    assert uninformed - 1 < get_scorer("partial_log_likelihood")(model, X_TEST, Y_TEST) < 0


def test_scorers_in_small_blocks_equal_the_functions(fitted, monkeypatch):
    monkeypatch.setattr(models, "_BLOCK_CELLS", 9000)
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


def test_the_multi_metric_scorer_predicts_once(data):
    asked = []

    class Counting(CoxSGD):
        def predict_survival_function(self, X, *args, **kwargs):
            asked.append(len(X))
            return super().predict_survival_function(X, *args, **kwargs)

    survival_scorer(quick(Counting).fit(*data), X_TEST, Y_TEST)
    assert asked == [200]


def test_test_times_beyond_training_give_finite_scores(estimator, data):
    X, y = data
    model = quick(estimator).fit(X, make_target(y["event"], np.ceil(y["time"]).astype(int)))
    later = make_target(np.ones(200, bool), Y_TEST["time"] * 3.7)
    assert np.isfinite(list(survival_scorer(model, X_TEST, later).values())).all()
    assert np.isfinite(get_scorer("partial_log_likelihood")(model, X_TEST, later))


def test_unknown_names_and_options_are_refused():
    with pytest.raises(ValueError, match="concordance_td"):
        get_scorer("accuracy")
    with pytest.raises(ValueError, match="takes the options"):
        get_scorer("concordance_td", times=[1])
    with pytest.raises(ValueError, match="ties must be"):
        get_scorer("concordance_td", ties="efron")

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
import sksurv.metrics
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.inspection import permutation_importance
from sklearn.model_selection import GridSearchCV, RandomizedSearchCV, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from sksurv.ensemble import RandomSurvivalForest
from sksurv.linear_model import CoxPHSurvivalAnalysis

from coxnn import CoxGAM, CoxSGD, CoxTime, DeepHit, KaplanMeier
from coxnn.metrics import get_scorer, survival_scorer
from coxnn.model_selection import search_space
from coxnn.validation import Recalibrated
from tests.helpers import ESTIMATORS, may_misfit, needs_x, quick, undertrained

NOT_COUNTS = "Efron's rule counts rows, and repeated rows fall into other random batches."
EXPECTED_FAILURES = {
    "check_sample_weight_equivalence_on_dense_data": NOT_COUNTS,
    "check_sample_weight_equivalence_on_sparse_data": NOT_COUNTS,
}


# The checks use tiny tables whose y is often a copy of a column.
@undertrained
@pytest.mark.filterwarnings(
    "ignore:y is one column", "ignore:There are too few events", "ignore:No finite estimate"
)
@pytest.mark.filterwarnings(
    "ignore:.* is the time of y", "ignore:So many events are tied", "ignore:The slope is -"
)
@parametrize_with_checks(
    [
        *(quick(cls, max_epochs=2) for cls in ESTIMATORS),
        KaplanMeier(),
        Recalibrated(CoxGAM(), cv=2),
    ],
    expected_failed_checks=lambda model: (
        {} if isinstance(model, KaplanMeier) else EXPECTED_FAILURES
    ),
)
@may_misfit
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("routing", [False, True])
@needs_x
@pytest.mark.filterwarnings("ignore:No unique estimate exists")
def test_a_pipeline_passes_curves_and_scores_on(estimator, data, routing):
    X, y = data
    table = pd.DataFrame(X).add_prefix("x").assign(side=np.where(X[:, 2] > 0, "left", "right"))
    columns = make_column_transformer((OneHotEncoder(), ["side"]), remainder=StandardScaler())
    with sklearn.config_context(enable_metadata_routing=routing):
        pipeline = clone(make_pipeline(columns, quick(estimator))).fit(table, y)
        assert pipeline.score(table, y) == get_scorer("concordance_td")(pipeline, table, y) > 0.6
        assert pipeline.predict_survival_function(table, times=[1, 2]).shape == (300, 2)


@pytest.mark.xdist_group("loky")  # Its workers then start only once.
def test_a_parallel_search_gives_the_serial_result(neural, data):
    grid = {"learning_rate": [0.003, 0.01]}
    options = {"scoring": survival_scorer, "refit": "concordance_td", "cv": 2}
    serial, parallel = (
        GridSearchCV(quick(neural), grid, n_jobs=n, **options).fit(*data) for n in (1, 2)
    )
    key = "mean_test_neg_integrated_brier_score"
    np.testing.assert_allclose(parallel.cv_results_[key], serial.cv_results_[key])
    restored = pickle.loads(pickle.dumps(parallel))
    assert restored.score(*data) == survival_scorer(serial, *data)["concordance_td"]


@pytest.mark.parametrize("routing", [False, True])
def test_weights_reach_fit_and_scorers(data, routing):
    X, y = data
    weight, split = np.arange(300) % 3 + 0.5, [(np.arange(200), np.arange(200, 300))]
    model = quick(CoxSGD).fit(X[:200], y[:200], weight[:200])
    expected = model.score(X[200:], y[200:], weight[200:])
    model, scorer = quick(CoxSGD), get_scorer("concordance_td")
    with sklearn.config_context(enable_metadata_routing=routing):
        if routing:
            model = pickle.loads(pickle.dumps(model.set_fit_request(sample_weight=True)))
            scorer = pickle.loads(pickle.dumps(scorer.set_score_request(sample_weight=True)))
        elif sklearn.__version__.startswith("1.6."):
            pytest.skip("Without routing, scikit-learn 1.6 gives scorers no weights")
        search = GridSearchCV(model, {}, scoring={"c": scorer}, refit="c", cv=split)
        assert search.fit(X, y, sample_weight=weight).best_score_ == pytest.approx(expected)


@needs_x
@undertrained
def test_cross_validation_and_permutation_importance(estimator, data):
    X, y = data
    X = np.column_stack([X, np.random.default_rng(0).normal(size=300)])
    model = quick(estimator, max_epochs=7)
    result = cross_validate(model, X, y, cv=2, scoring=survival_scorer, return_estimator=True)
    assert (result["test_concordance_td"] > 0.6).all()
    importance = permutation_importance(result["estimator"][0], X, y, n_repeats=2, random_state=0)
    assert importance.importances_mean.argmax() == 2


@needs_x
@undertrained
def test_scikit_survivals_wrappers(estimator, data):
    times = np.linspace(2, 20, 5)
    X, y = (part[data[1]["time"] < 30] for part in data)
    for wrapper, options, least in (
        (sksurv.metrics.as_concordance_index_ipcw_scorer, {"tau": 20}, 0.55),
        (sksurv.metrics.as_cumulative_dynamic_auc_scorer, {"times": times}, 0.55),
        (sksurv.metrics.as_integrated_brier_score_scorer, {"times": times}, -0.25),
    ):
        assert wrapper(quick(estimator, max_epochs=7), **options).fit(X, y).score(X, y) > least


@may_misfit
def test_search_spaces_work_inside_a_pipeline(neural, data):
    pipeline = make_pipeline(StandardScaler(), quick(neural, max_epochs=1))
    search = RandomizedSearchCV(
        pipeline, search_space(pipeline), n_iter=2, cv=2, random_state=1, error_score="raise"
    )
    assert f"{neural.__name__.lower()}__batch_size" in search.fit(*data).best_params_


def test_search_spaces_hold_what_applies():
    network = {"n_layers", "n_nodes", "dropout", "weight_decay", "batch_size"}
    assert set(search_space(CoxTime())) == network | {"shrink", "log_time"}
    assert set(search_space(DeepHit())) == network | {"alpha", "sigma", "n_durations"}
    assert len(search_space(CoxPHSurvivalAnalysis())["alpha"]) == 9
    assert search_space(RandomSurvivalForest(), n_features=7)["max_features"] == [2, 4, 6, 7]
    with pytest.raises(ValueError, match="no search space"):
        search_space(StandardScaler())

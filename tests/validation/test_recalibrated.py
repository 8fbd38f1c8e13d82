import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sksurv.ensemble import RandomSurvivalForest
from sksurv.linear_model import CoxPHSurvivalAnalysis

from coxnn import CoxGAM, KaplanMeier, make_target
from coxnn.datasets import make_linear_ph, make_nonproportional
from coxnn.metrics import get_scorer
from coxnn.validation import Recalibrated
from tests.helpers import simulate_competing
from tests.metrics.cohorts import Exponential, split_in_two

X, Y = make_linear_ph(1500, random_state=1, return_X_y=True)
COX = CoxPHSurvivalAnalysis().fit(*make_linear_ph(500, random_state=0, return_X_y=True))


def test_a_cox_model_gets_the_classical_slope_and_baseline():
    g, times = COX.predict(2 * X)[:, None], [2, 10, 20]
    classical = CoxPHSurvivalAnalysis(ties="efron").fit(g, Y)
    model = pickle.loads(pickle.dumps(Recalibrated(COX).fit(2 * X, Y)))
    assert model.slope_ == pytest.approx(classical.coef_, abs=5e-4)
    expected = [curve(times) for curve in classical.predict_survival_function(g[:20])]
    ours = model.predict_survival_function(2 * X[:20], times=times)
    np.testing.assert_allclose(ours, expected, atol=0.004)
    assert model.score(2 * X, Y) == pytest.approx(COX.score(X, Y), abs=0.003)


def test_its_methods_can_be_sent_to_another_process():
    assert pickle.loads(pickle.dumps(Recalibrated.predict_rmst)) is Recalibrated.predict_rmst


def test_whole_months_and_a_longer_follow_up_give_kaplan_meiers_mean():
    y, times = make_target(Y["event"], 10 * np.ceil(Y["time"] / 5)), [10, 20, 50]
    flat = KaplanMeier().fit(X, y).predict_survival_function(X[:1], times=times)[0]
    for method in ("slope", "baseline"):
        model = Recalibrated(COX, method=method).fit(X, y)
        mean = model.predict_survival_function(X, times=times).mean(axis=0)
        np.testing.assert_allclose(mean, flat, atol=0.015)
    assert model.slope_ == 1
    with pytest.warns(UserWarning, match="past the end of follow-up"):
        model.predict_survival_function(X, times=[70])


def test_each_cause_gets_its_own_slope():
    _, y, hazards = simulate_competing(6000, 0)
    wrong, times = hazards ** [2, 0.5] * [9, 0.1], np.array([3.0, 10])
    model = Recalibrated(Exponential()).fit(wrong, y)
    np.testing.assert_allclose(model.slope_, [0.5, 2], rtol=0.08)
    truth = Exponential().predict_cumulative_incidence(hazards, times)
    assert np.abs(model.predict_cumulative_incidence(wrong, times=times) - truth).mean() < 0.01


def test_effects_that_change_with_time_are_kept():
    data = make_nonproportional(4000, random_state=0)

    class Doubled(Exponential):
        def predict_survival_function(self, X, return_array=True):
            return data.true_survival(X, self.unique_times_) ** 2

    model, times = Recalibrated(Doubled(1)).fit(data.data, data.target), [2, 8, 16]
    survival = model.predict_survival_function(data.data, times=times)
    assert np.abs(survival - data.true_survival(data.data, times)).mean() < 0.015


def test_weights_are_repeats_and_intervals_change_nothing():
    def fitted(*given):
        return Recalibrated(COX, method="baseline").fit(*given).predict_rmst(X[:9], 20)

    weight = 1 + 3 * (Y["time"] < 5)
    rows = np.repeat(np.arange(len(Y)), weight)
    np.testing.assert_allclose(fitted(X, Y, weight), fitted(X[rows], Y[rows]), rtol=0.005)
    cut, rows = split_in_two(Y)
    slopes = [Recalibrated(COX).fit(*given).slope_ for given in ((X, Y), (X[rows], cut))]
    assert slopes[0] == pytest.approx(slopes[1])


def test_an_unfitted_model_is_recalibrated_on_rows_that_it_did_not_see():
    forest = RandomSurvivalForest(8, min_samples_leaf=4, random_state=0)
    model = Recalibrated(forest, cv=3).fit(X[:400], Y[:400])
    assert not hasattr(forest, "estimators_")
    assert 0 < model.slope_[0] < 0.8
    scorer = get_scorer("neg_integrated_brier_score")
    assert scorer(model, X[400:], Y[400:]) > scorer(model.estimator_, X[400:], Y[400:]) + 0.003
    assert clone(Recalibrated(FrozenEstimator(COX))).fit(X, Y).estimator_.estimator is COX


def test_what_cannot_be_recalibrated_is_named():
    with pytest.raises(ValueError, match="no events"):
        Recalibrated(COX).fit(X, make_target(np.zeros(len(Y)), Y["time"]))
    with pytest.raises(ValueError, match="method must be"):
        Recalibrated(COX, method="isotonic").fit(X, Y)
    with pytest.warns(UserWarning, match="turns its order round"):
        Recalibrated(COX).fit(-X, Y)
    with pytest.warns(UserWarning, match="no finite estimate"):
        Recalibrated(COX).fit(X[:6], make_target(np.ones(6), np.exp(-COX.predict(X[:6]))))
    assert Recalibrated(KaplanMeier().fit(X, Y)).fit(X, Y).slope_ == 1


RATES = np.array([0.2, 1.5, 0.6])
SITES = pd.DataFrame({"x": 0.0, "site": [0, 1, 2]})


def stratified(slope, seed, rates=RATES, ends=(4, 4, 4), n=6000):
    rng = np.random.default_rng(seed)
    x, site = rng.normal(size=n), rng.integers(0, 3, n)
    time = rng.exponential(np.exp(-slope * x) / rates[site])
    end = np.minimum(rng.uniform(0, 6, n), np.take(ends, site))
    return pd.DataFrame({"x": x, "site": site}), make_target(time <= end, np.minimum(time, end))


@pytest.mark.parametrize("time_varying", [False, True])
def test_each_stratum_gets_a_baseline_even_past_its_old_follow_up(time_varying):
    original = CoxGAM(strata="site", time_varying=time_varying)
    original.fit(*stratified(1, 0, ends=(4, 0.2, 4)))
    rates = RATES * [2, 0.5, 1]
    model = Recalibrated(original).fit(*stratified(0.5, 1, rates))
    assert model.slope_ == pytest.approx(0.5, abs=0.05)
    survival = model.predict_survival_function(SITES, times=[1, 2])
    np.testing.assert_allclose(survival, np.exp(-np.outer(rates, [1, 2])), atol=0.03)


def test_a_stratum_that_the_new_cohort_lacks_moves_as_the_others_do():
    X, y = stratified(1, 1, 2 * RATES)
    kept = (X["site"] < 2).to_numpy()
    model = Recalibrated(CoxGAM(strata="site").fit(*stratified(1, 0))).fit(X[kept], y[kept])
    model.predict_survival_function(SITES[:2], times=[1])
    with pytest.warns(UserWarning, match="nobody in the stratum of row 2"):
        survival = model.predict_survival_function(SITES, times=[1])
    np.testing.assert_allclose(survival[:, 0], np.exp(-2 * RATES), atol=0.03)


def test_risks_that_round_to_certainty_keep_their_slope():
    original = CoxGAM(penalty=0, smooth=False, time_varying=False)
    X, y = stratified(1, 1)
    original.fit(X[["x"]], y)
    slopes = [Recalibrated(original).fit(X[["x"]] * scale, y).slope_ * scale for scale in (1, 60)]
    assert slopes == pytest.approx([1, 1], abs=2e-3)


def test_folds_of_a_cox_model_are_put_on_one_level():
    """Without an intercept, g's level is a multiple of its slope where x is far from 0."""
    X, y = stratified(1, 0, n=1500)
    original = CoxGAM(penalty=0, smooth=False, time_varying=False, strata="site")
    model = Recalibrated(original).fit(X.eval("x = x + 2000"), y)
    assert model.slope_ == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("time_varying", [False, True])
def test_a_briefly_followed_stratum_keeps_its_rank_when_recalibrated_again(time_varying):
    old, new = (stratified(0.5, seed, RATES / 4, ends=(6, 0.5, 6)) for seed in (0, 1))
    model = Recalibrated(CoxGAM(strata="site", time_varying=time_varying).fit(*old)).fit(*new)
    expected = model.predict(SITES)
    assert list(np.argsort(expected)) == list(np.argsort(RATES))
    for _ in range(2):
        model = Recalibrated(model).fit(*new)
        np.testing.assert_allclose(model.predict(SITES), expected, atol=0.05)
        assert model.slope_ == pytest.approx(1, abs=0.02)

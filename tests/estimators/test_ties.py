"""Whole-number times, small strata and the scale of weights, for every estimator."""

from functools import partial

import numpy as np
import pytest
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.nonparametric import cumulative_incidence_competing_risks, kaplan_meier_estimator

from coxnn import CoxCC, CoxGAM, CoxSGD, CoxTime, DeepHit, make_target
from tests.helpers import curves, may_misfit, needs_steps, no_warning, quick, whole_months


@pytest.mark.parametrize("causes", [1, 2])
@needs_steps
def test_the_mean_curve_follows_kaplan_meier_on_whole_months(estimator, causes):
    X, y = whole_months(1000, causes)
    times = np.arange(1, 9)
    with no_warning():
        model = quick(estimator, max_epochs=7).fit(X, y)
        mean = model.predict_cumulative_incidence(X, times=times).mean(axis=0)
    if causes == 1:
        observed = 1 - kaplan_meier_estimator(y["event"], y["time"])[1][None]
    else:
        observed = cumulative_incidence_competing_risks(y["event"].astype(int), y["time"])[1][1:]
    np.testing.assert_allclose(mean, observed[:, :8], atol=0.02)
    between = model.predict_cumulative_incidence(X, times=times + 0.9).mean(axis=0)
    np.testing.assert_array_equal(between, mean)


@needs_steps
def test_a_strong_effect_under_three_distinct_times_keeps_the_mean_curve(estimator):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(600, 1))
    y = make_target(np.ones(600), np.minimum(np.ceil(rng.exponential(np.exp(-X[:, 0]) / 2)), 3))
    mean = curves(quick(estimator, max_epochs=15).fit(X, y), X).mean(axis=0)
    np.testing.assert_allclose(mean, kaplan_meier_estimator(y["event"], y["time"])[1], atol=0.03)


def test_the_papers_grid_for_deephit_is_equidistant():
    X, y = whole_months(300)
    model = quick(DeepHit, grid="equidistant", n_durations=23).fit(X, y)
    assert model.net_.predict(X).shape == (300, 24)
    assert quick(DeepHit, n_durations=23).fit(X, y).net_.predict(X).shape[1] <= 13


def test_a_lone_early_entrant_does_not_end_the_curve(cox_estimator):
    X, y = whole_months(200)
    event, time, entry = y["event"].copy(), y["time"] + 1, np.ones(200)
    event[0], time[0], entry[0] = True, 0.5, 0
    with pytest.warns(UserWarning, match="before the others entered"):
        model = quick(cox_estimator).fit(X, make_target(event, time, entry=entry))
    with pytest.warns(UserWarning, match="nobody had entered"):
        assert model.predict_survival_function(X[:1], times=[1]) == pytest.approx(
            np.exp(-1), rel=1e-4
        )


def log_hazard_ratio(model, X):
    treated, untreated = X.copy(), X.copy()
    treated[:, 0], untreated[:, 0] = 1, 0
    return np.mean(
        model.predict_log_risk(treated, times=1) - model.predict_log_risk(untreated, times=1)
    )


def test_effects_follow_efrons_rule(cox_estimator):
    X, y = whole_months(3000)
    X, y = X[:, :1], make_target(y["event"], np.ceil(y["time"] / 3))
    efron, breslow = (
        CoxPHSurvivalAnalysis(ties=t).fit(X, y).coef_[0] for t in ("efron", "breslow")
    )
    assert efron - breslow > 0.3
    model = quick(cox_estimator, max_epochs=15, early_stopping=False, batch_size=256)
    if "time_varying" in model.get_params():
        model.set_params(time_varying=False)
    if cox_estimator is not CoxTime:
        model.set_params(**{"rank": 1} if "rank" in model.get_params() else {})
        assert log_hazard_ratio(model.fit(X, y), X) == pytest.approx(efron, abs=0.12)
    if "ties" in model.get_params():
        under = [
            log_hazard_ratio(model.set_params(ties=t).fit(X, y), X) for t in ("efron", "breslow")
        ]
        assert under[0] - under[1] == pytest.approx(efron - breslow, abs=0.15)


@pytest.mark.parametrize("heavy", [1, 3])
@pytest.mark.parametrize(
    ("cls", "n_controls"), [(CoxSGD, "all"), (CoxSGD, 1), (CoxSGD, 4), (CoxCC, 4), (CoxTime, 4)]
)
def test_matched_pairs_do_not_inflate_an_effect(cls, n_controls, heavy):
    rng = np.random.default_rng(0)
    treated, pair = np.tile([0, 1], 600), np.arange(1200) // 2
    time = rng.exponential(0.5**treated)
    X, y = np.column_stack([treated, pair]), make_target(np.ones(1200), time)
    first = (time[1::2] < time[::2]).mean()
    settings = {"early_stopping": False, "max_epochs": 15, "n_controls": n_controls, "strata": 1}
    model = quick(cls, **settings).fit(X, y, np.where(treated, heavy, 1))
    earlier = np.minimum(time[::2], time[1::2])
    ratios = np.diff(model.predict_log_risk(X[:2], times=earlier), axis=0)
    assert ratios.mean() == pytest.approx(np.log(first / (1 - first)), abs=0.15)


@pytest.mark.parametrize("factor", [1e-60, 7.3, 1e60])
@may_misfit
def test_the_scale_of_the_weights_changes_nothing(estimator, factor):
    X, y = whole_months(200)
    weight = np.random.default_rng(0).uniform(0.5, 3, 200)
    models = [quick(estimator, tail="weibull").fit(X, y, weight * f) for f in (1, factor)]
    plain, scaled = (model.predict_survival_function(X, times=[1, 5, 20]) for model in models)
    np.testing.assert_allclose(scaled, plain, atol=1e-5)


def test_within_a_bin_deephit_falls_as_kaplan_meier_does():
    X, y = whole_months(600)
    model = quick(DeepHit, n_durations=3).fit(X, y)
    observed = kaplan_meier_estimator(y["event"], y["time"])[1]
    np.testing.assert_allclose(curves(model, X).mean(axis=0), observed, atol=0.02)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("cls", [CoxSGD, partial(CoxGAM, smooth=False, time_varying=False)])
def test_ties_that_hide_a_strong_effect_are_told(cls):
    rng = np.random.default_rng(0)
    x, wait = rng.normal(size=(2000, 1)), rng.exponential(7, 2000)

    def in_whole_months(slope):
        time = np.ceil(wait * np.exp(-slope * x[:, 0]))
        return cls().fit(x, make_target(time <= 8, np.minimum(time, 8))).coef_[0]

    assert in_whole_months(1) == pytest.approx(1, abs=0.08)
    with pytest.warns(UserWarning, match=r"So many events are tied.* by about [34]\d%"):
        assert in_whole_months(3) < 2.1

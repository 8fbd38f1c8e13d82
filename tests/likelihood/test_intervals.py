"""An interval-censored y: building it, Turnbull's curve, its scores, and who refuses it."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.ensemble import RandomSurvivalForest
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.metrics import brier_score

from coxnn import (
    CoxGAM,
    DeepAFT,
    KaplanMeier,
    PCHazard,
    evaluate,
    make_target,
    metrics,
    plotting,
    target_from_intervals,
)
from coxnn._inputs.outcome import read_outcome
from coxnn._nonparametric.turnbull import turnbull
from coxnn.model_selection import SurvivalKFold
from tests.helpers import FULL_LIKELIHOOD, all_but, quick, seeds

TAKERS = "but y is interval-censored. LogisticHazard, PCHazard, MTLR, DeepAFT and KaplanMeier"


def messy(seed, n=25, entry=False):
    """Whole-number ends with every kind of censoring."""
    rng = np.random.default_rng(seed)
    start = rng.integers(3, size=n) * entry
    left = start + rng.integers(6, size=n)
    right = np.where(rng.random(n) < 0.3, np.inf, left + rng.integers(4, size=n))
    right[0], right = left[0] + 2, np.where(right == start, right + 1, right)
    return target_from_intervals(left, right, entry=start if entry else None)


@pytest.fixture(scope="module")
def visits():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 2))
    time = 2 * np.ceil(rng.exponential(3 * np.exp(-X[:, 0])))
    return X, target_from_intervals(np.minimum(time - 2, 12), np.where(time > 12, None, time))


def test_it_takes_text_gaps_timedeltas_and_entry():
    y = target_from_intervals(["0", 2, 3.5, 4], pd.Series([1, pd.NA, 3.5, np.inf]))
    assert y.tolist() == [(0, 1), (2, np.inf), (3.5, 3.5), (4, np.inf)]
    weeks = pd.to_timedelta([0, 1, 2, None], unit="W")
    y = target_from_intervals(weeks[[0, 2]], weeks[2:], entry=weeks[[1, 1]])
    assert y.tolist() == [(7, 14, 7), (14, np.inf, 7)]
    assert read_outcome(y[1:], intervals=True).unit == "days"
    with pytest.raises(ValueError, match=r"Only some of .* are timedeltas"):
        target_from_intervals([1, 2], weeks[2:])


def test_impossible_rows_get_one_error_that_lists_them():
    with pytest.raises(ValueError, match="impossible") as error:
        target_from_intervals([1, None, -1, 5, 2, 0], [2, 3, 3, 4, 9, 2], entry=[0, 0, 0, 0, 3, 2])
    faults = ["missing or infinite", "negative", "before left", "before entry", "not after entry"]
    assert all(f"{fault} in row {k} " in str(error.value) for k, fault in enumerate(faults, 1))


@pytest.mark.parametrize("entry", [False, True])
@given(seed=seeds)
def test_no_curve_is_likelier_than_turnbulls(entry, seed):
    weight = np.random.default_rng(seed).uniform(0.5, 2, 25)
    outcome = read_outcome(messy(seed, entry=entry), weight, intervals=True)
    # Half-steps stand for the instants before whole times.
    steps = np.arange(1, 25) / 2
    low = outcome.left - 0.5 * (outcome.event & (outcome.left == outcome.time))
    start = np.zeros(25) if outcome.entry is None else outcome.entry
    survived = (steps > start[:, None]) & (steps <= low[:, None])
    within = ((steps > low[:, None]) & (steps <= outcome.time[:, None]))[outcome.event]

    def loss(hazard):
        chance, own = -np.expm1(-(within @ hazard)) + 1e-300, weight[outcome.event]
        value = weight @ survived @ hazard - own @ np.log(chance)
        return value, weight @ survived - (own * (1 - chance) / chance) @ within

    best = minimize(loss, np.full(24, 0.2), jac=True, bounds=[(1e-9, 30)] * 24).fun
    estimate, hazard = turnbull(outcome), np.zeros(24)
    np.add.at(hazard, (2 * estimate.right - 1).astype(int), estimate.hazard)
    assert loss(hazard)[0] < best + 1e-4


def test_turnbulls_curves_of_exact_times_are_kaplan_meiers():
    rng = np.random.default_rng(0)
    X, entry = pd.DataFrame({"arm": np.resize(["a", "b"], 400)}), rng.integers(2, size=400)
    time, event, weight = entry + rng.integers(1, 30, 400), rng.random(400) < 0.7, rng.random(400)
    intervals = target_from_intervals(time, np.where(event, time, np.nan), entry=entry)
    ours, exact = (
        KaplanMeier(strata="arm")
        .fit(X, y, weight)
        .predict_survival_function(X[:2], times=[2.5, 20])
        for y in (intervals, make_target(event, time, entry=entry))
    )
    assert_allclose(ours, exact, atol=1e-5)


@pytest.mark.filterwarnings("ignore:The curves")
@pytest.mark.parametrize("entry", [False, True])
@given(seed=seeds)
def test_the_concordance_is_over_the_pairs_whose_order_is_known(entry, seed):
    y, rng, times = messy(seed, entry=entry), np.random.default_rng(seed), np.arange(12.0)
    survival = np.sort(rng.integers(5, size=(25, 12)))[:, ::-1] / 4
    weight, i, j = rng.uniform(0.5, 2, 25), *np.indices((25, 25))
    left, right = y["left"], y["right"]
    known = np.where(left[j] == right[j], right[i] < left[j], right[i] <= left[j])
    known &= right[i] > (y["entry"][j] if entry else 0)
    at = np.minimum(right[i], 11).astype(int)
    credit = (1 + np.sign(survival[j, at] - survival[i, at])) / 2
    expected = np.average(credit, weights=known * weight[i] * weight[j])
    assert metrics.concordance_td(y, survival, times, sample_weight=weight) == pytest.approx(
        expected
    )


def test_the_likelihood_scores_the_intervals():
    y = target_from_intervals([0, 2.5, 3, 4], [2, 4.5, 3, None], entry=[0, 1, 0, 2])
    times, rate = np.arange(1.0, 6), np.array([0.1, 0.2, 0.3, 0.4])
    chances = [1 - np.exp(-0.2), np.exp(-0.3) - np.exp(-0.7), 0.3 * np.exp(-0.9), np.exp(-0.8)]
    ours = metrics.mean_log_likelihood(y, np.exp(-np.outer(rate, times)), times)
    assert ours == pytest.approx(np.log(chances).mean())


@pytest.mark.parametrize("scoring", [None, metrics.get_scorer("mean_log_likelihood")], ids=str)
def test_searches_pipelines_and_splitters_carry_it(visits, scoring):
    pipeline = make_pipeline(StandardScaler(), KaplanMeier())
    steps = {"kaplanmeier": [KaplanMeier(), quick(PCHazard, max_epochs=7)]}
    search = GridSearchCV(pipeline, steps, scoring=scoring, cv=SurvivalKFold(2)).fit(*visits)
    null, network = search.cv_results_["mean_test_score"]
    assert network > null + 0.1
    assert scoring or null == 0.5


@all_but(KaplanMeier, *FULL_LIKELIHOOD)
def test_the_other_estimators_refuse_it_by_name(estimator, visits):
    with pytest.raises(
        ValueError, match=f"^{estimator.__name__} needs exact event times, {TAKERS}"
    ):
        quick(estimator).fit(*visits)


def test_everything_else_refuses_it(visits, data):
    (X, y), times = visits, np.array([2.0, 6])
    model, turnbulls = quick(DeepAFT).fit(X, y), KaplanMeier().fit(X, y)
    curves = model.predict_survival_function(X, times=times)
    for name, call in {
        "evaluate": lambda: evaluate(model, X, y, horizons=[4]),
        "brier_score": lambda: metrics.brier_score(y, curves, times),
        "d_calibration": lambda: metrics.d_calibration(pd.DataFrame(y), curves, times),
        "concordance_harrell": lambda: metrics.concordance_harrell(y, model.predict(X)),
        "with options": lambda: metrics.concordance_td(y, curves, times, ties="antolini"),
        "'survival'": lambda: metrics.survival_scorer(model, X, y),
        "after=2": lambda: metrics.get_scorer("concordance_td", conditional_after=2)(model, X, y),
        "This display": lambda: plotting.AUCDisplay.from_estimator(model, X, y),
        "display": lambda: plotting.SurvivalCurveDisplay.from_estimator(model, X, y),
        "CoxGAM": lambda: CoxGAM().fit(*data).residuals(data[0], y),
    }.items():
        with pytest.raises(ValueError, match=f"{name}.? needs exact event times, {TAKERS}"):
            call()
    for call in (turnbulls.summary, lambda: PCHazard(tail="weibull").fit(X, y)):
        with pytest.raises(
            ValueError, match=r"exact event times, but y (is|was) interval-censored"
        ):
            call()
    for call in (CoxPHSurvivalAnalysis().fit, RandomSurvivalForest().fit):
        with pytest.raises(ValueError, match=r"boolean|binary"):
            call(X, y)
    with pytest.raises(ValueError, match=r"boolean|binary"):
        brier_score(y, y, curves, times)


def test_tied_exact_times_among_intervals_are_not_taken_for_left_censored():
    life = 20 * np.random.default_rng(0).weibull(2, 1500)
    right = 6 * np.ceil(life / 6)
    y = target_from_intervals(np.where(right == 30, 30, right - 6), right)
    model, times = quick(PCHazard, n_layers=0).fit(np.arange(1500.0)[:, None] % 2, y), [18, 24, 30]
    observed = (life[:, None] > times).mean(axis=0)
    assert_allclose(model.predict_survival_function([[0]], times=times)[0], observed, atol=0.03)


def test_a_large_step_among_the_first_entrants_draws_a_warning():
    rng = np.random.default_rng(0)
    life, entry = 20 * rng.weibull(2, 1500), rng.uniform(0, 15, 1500)
    life, entry = life[life > entry], entry[life > entry]
    left = entry + 6 * np.floor((life - entry) / 6)
    with pytest.warns(UserWarning, match="large and uncertain step before most rows had entered"):
        KaplanMeier().fit(None, target_from_intervals(left, left + 6, entry=entry))


def test_turnbulls_grid_does_not_grow_with_the_ends():
    rng = np.random.default_rng(0)
    life, visit = rng.exponential(size=(2, 5000))
    y = target_from_intervals(np.where(life < visit, 0, visit), np.where(life < visit, visit, None))
    model = KaplanMeier().fit(None, y)
    assert len(model.unique_times_) < 700
    survival = model.predict_survival_function([[0]], times=[0.5, 1, 2])[0]
    assert_allclose(survival, np.exp([-0.5, -1, -2]), atol=0.05)


def test_one_inspection_for_all_cannot_tell_the_scale(visits):
    X, found = visits[0], visits[1]["right"] <= 4
    y = target_from_intervals(np.where(found, 0, 4), np.where(found, 4, None))
    with pytest.warns(UserWarning, match="The scale is arbitrary"):
        quick(DeepAFT, n_layers=0).fit(X, y)

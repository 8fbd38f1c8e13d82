"""What holds for the predictions of every estimator."""

import numpy as np
import pytest
from hypothesis import given, settings
from sklearn.base import clone
from sksurv.functions import StepFunction

from coxnn import CoxCC, CoxTime, LowRankCoxTime, make_target
from coxnn.datasets import make_churn, make_linear_ph, make_nonproportional
from tests import brute_force
from tests.helpers import (
    assert_valid_curves,
    curves,
    messy_outcomes,
    needs_steps,
    needs_x,
    quick,
    seeds,
)


@settings(max_examples=10)
@given(seed=seeds)
def test_curves_are_probabilities_that_never_rise(fitted, seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(20, 3)) * 10.0 ** rng.integers(-2, 30, (20, 3))
    assert_valid_curves(fitted, np.where(rng.random(X.shape) < 0.1, np.nan, X))


@settings(max_examples=10)
@given(seed=seeds)
def test_a_row_does_not_depend_on_the_others(fitted, data, seed):
    rng = np.random.default_rng(seed)
    X = data[0]
    rows = rng.integers(len(X), size=rng.integers(1, 40))
    np.testing.assert_allclose(curves(fitted, X[rows]), curves(fitted, X)[rows], atol=1e-12, rtol=0)
    np.testing.assert_allclose(fitted.predict(X[rows]), fitted.predict(X)[rows], rtol=1e-12)


@pytest.mark.parametrize("factor", [1 / 365.25, 86400])
def test_the_unit_of_time_only_rescales_the_curves(fitted, estimator, data, factor):
    X, y = data
    other = clone(fitted).fit(X, make_target(y["event"], y["time"] * factor))
    np.testing.assert_allclose(other.unique_times_, fitted.unique_times_ * factor)
    np.testing.assert_allclose(curves(other, X), curves(fitted, X), atol=1e-5)


@pytest.mark.filterwarnings("ignore:.* past the end of follow-up")
@needs_steps
def test_functions_arrays_and_times_agree(fitted, data):
    X, y = data[0][:5], data[1]
    grid, first = fitted.unique_times_, y["time"][y["event"]].min()
    np.testing.assert_array_equal(grid, np.unique(y["time"]))
    times = [1e9, 0, first * 0.999, first, grid[50], (grid[50] + grid[51]) / 2, grid[-1], np.inf]
    array, values = curves(fitted, X), fitted.predict_survival_function(X, times=times)
    np.testing.assert_allclose(
        values, [[brute_force.step(s, grid, t) for t in times] for s in array]
    )
    assert (values[:, 1:3] == 1).all()
    assert (values[:, 3] < 1).all()

    functions = fitted.predict_survival_function(X)
    assert isinstance(functions[0], StepFunction)
    np.testing.assert_allclose([function(times) for function in functions], values)
    hazards = fitted.predict_cumulative_hazard_function(X)
    np.testing.assert_allclose([np.exp(-hazard(times)) for hazard in hazards], values)


@pytest.mark.filterwarnings("ignore:.* past the end of follow-up")
@needs_steps
def test_quantiles_and_means_follow_from_the_curves(fitted, data):
    X, grid = data[0][:20], fitted.unique_times_
    array = curves(fitted, X)
    for q in (0.1, 0.5):
        expected = [np.append(grid[s <= 1 - q], np.inf)[0] for s in array]
        np.testing.assert_array_equal(fitted.predict_quantile(X, q), expected)
    for horizon in (7.0, 50.0, None):
        fine = np.linspace(0, horizon or grid[-1], 20000)
        area = np.trapezoid(fitted.predict_survival_function(X, times=fine), fine)
        np.testing.assert_allclose(fitted.predict_rmst(X, horizon), area, atol=0.01)


@pytest.mark.filterwarnings("ignore:.* past the end of follow-up")
def test_conditional_curves_are_ratios(fitted, data):
    X, start, times = data[0][:4], np.array([0, 3.0, 8, 99]), np.array([0, 1, 5, 100])
    ours = fitted.predict_survival_function(X, times=times, conditional_after=start)
    for row, function in enumerate(fitted.predict_survival_function(X)):
        np.testing.assert_allclose(ours[row], function(start[row] + times) / function(start[row]))
    functions = fitted.predict_survival_function(X, conditional_after=start)
    np.testing.assert_allclose([function(times) for function in functions], ours)

    fine = np.linspace(0, 10, 20001)
    later = fitted.predict_survival_function(X, times=fine, conditional_after=3)
    remaining = fitted.predict_rmst(X, 10, conditional_after=3)
    np.testing.assert_allclose(remaining, np.trapezoid(later, fine), atol=0.01)
    expected = [fine[s <= 0.9][0] if s[-1] <= 0.9 else 11 for s in later]
    quantile = fitted.predict_quantile(X, 0.1, conditional_after=3)
    np.testing.assert_allclose(np.where(quantile > 10, 11, quantile), expected, atol=0.001)


@pytest.mark.parametrize("times", [[5, 10], np.array([5.0]), 5, (5, 10)])
def test_times_given_by_position_are_read_as_times(fitted, data, times):
    for predict in (fitted.predict_survival_function, fitted.predict_cumulative_hazard_function):
        with pytest.warns(UserWarning, match="Write times="):
            np.testing.assert_array_equal(predict(data[0], times), predict(data[0], times=times))


@needs_x
def test_higher_predictions_are_riskier(fitted, data):
    X, y = data
    assert np.corrcoef(fitted.predict(X), y["time"])[0, 1] < -0.3
    assert fitted.score(X, y) > 0.65


@pytest.mark.parametrize("general", [False, True])
def test_the_baseline_is_kalbfleisch_and_prentices(cox_estimator, general):
    y, weight, rng = messy_outcomes(1, n=80, entry=general, n_causes=1 + general, n_times=25)
    strata = rng.integers(1 + general, size=len(y))
    # Someone outlasts all others in each stratum, so that every step has a finite maximum.
    y[-2:], strata[-2:] = (0, 26, 0)[: 2 + general], (0, general)
    X = np.column_stack([rng.normal(size=(len(y), 2)), strata])
    model = quick(cox_estimator, strata=2, early_stopping=False, learning_rate=0.05)
    if cox_estimator is CoxTime:
        model.set_params(exact_curves=True)
    model.fit(X, y, weight)

    def g(t):
        return model.predict_log_risk(X, times=[t]).reshape(len(y), -1)

    expected = brute_force.cumulative_hazard(y, g, model.unique_times_, weight, strata)
    ours = model.predict_cumulative_hazard_function(X, return_array=True)
    np.testing.assert_allclose(ours, expected, rtol=1e-4)


def test_thinning_keeps_the_values_at_the_times_that_remain(data):
    X, y = data
    full, thin = (quick(CoxCC, max_times=most).fit(X, y) for most in (None, 20))
    assert len(thin.unique_times_) == 20
    assert thin.unique_times_[-1] == y["time"].max()
    expected = full.predict_survival_function(X, times=thin.unique_times_)
    np.testing.assert_allclose(curves(thin, X), expected)


@pytest.mark.parametrize("log_time", [False, True])
@pytest.mark.parametrize("simulate", [make_nonproportional, make_churn])
def test_interpolated_cox_time_is_close_to_exact(simulate, log_time):
    X, y = simulate(2000, random_state=0, return_X_y=True)
    fast, exact = (
        quick(CoxTime, max_epochs=15, log_time=log_time, exact_curves=exact).fit(X, y)
        for exact in (False, True)
    )
    assert 0 < np.abs(curves(fast, X[:500]) - curves(exact, X[:500])).max() < 0.01


def test_rank_one_is_proportional_hazards(data):
    X, y = data
    model = quick(LowRankCoxTime, rank=1).fit(X, y)
    hazard = model.predict_cumulative_hazard_function(X, times=[3, 10, 25])
    baseline = hazard / np.exp(model.predict(X))[:, None]
    np.testing.assert_allclose(baseline, np.broadcast_to(baseline[0], baseline.shape))


@pytest.mark.parametrize(("method", "rows"), [(LowRankCoxTime, 3000), (CoxTime, 10_000)])
def test_the_defaults_recover_true_curves(method, rows):
    train, test = (make_nonproportional(n, random_state=n) for n in (rows, 500))
    model, times = method(random_state=0).fit(train.data, train.target), np.arange(30)
    error = model.predict_survival_function(test.data, times=times) - test.true_survival(
        test.data, times
    )
    assert np.abs(error).mean() < 0.04


@needs_steps
def test_a_curve_that_stays_high_has_no_median(estimator):
    X, y = make_linear_ph(600, random_state=0, return_X_y=True)
    y = make_target(y["event"] & (y["time"] < 1), np.minimum(y["time"], 1))
    model = quick(estimator, max_epochs=31).fit(X, y)
    assert np.isinf(model.predict_quantile(X[X.sum(axis=1) < 0])).all()


@pytest.mark.parametrize(
    ("method", "arguments", "message"),
    [
        ("predict_survival_function", {"times": [-1]}, "negative"),
        ("predict_survival_function", {"times": [np.nan]}, "missing"),
        ("predict_survival_function", {"conditional_after": [1, 2]}, "one a row"),
        ("predict_quantile", {"q": 50}, "between 0 and 1"),
        ("predict_rmst", {"horizon": np.inf}, "finite.* tail="),
        ("predict_rmst", {"discount_rate": -1}, "discount_rate"),
    ],
)
def test_bad_arguments_are_named(fitted, data, method, arguments, message):
    if "tail=" in message and fitted.tail != "flat":
        pytest.skip("It has a tail of its own")
    with pytest.raises(ValueError, match=message):
        getattr(fitted, method)(data[0], **arguments)

"""Questions that reach past the end of follow-up."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from scipy.special import gamma

import coxnn
from coxnn import CoxSGD, KaplanMeier, make_target
from tests.helpers import (
    needs_steps,
    needs_x,
    no_warning,
    quick,
    simulate_competing,
    undertrained,
    whole_months,
)

GROUPS = np.array([[0.0], [1.0]])
PAST = "past the end of follow-up"


def two_groups(shape=1.0, n=3000):
    """Lifetimes with means of 10 and 5, censored at 6."""
    rng = np.random.default_rng(0)
    group = np.arange(n) % 2
    time = 10 / (1 + group) / gamma(1 + 1 / shape) * rng.weibull(shape, n)
    return group[:, None].astype(float), make_target(time < 6, np.minimum(time, 6))


@needs_steps
def test_a_flat_curve_says_when_it_is_asked_too_much(estimator):
    X, y = two_groups(n=200)
    model = quick(estimator).fit(X, y)
    function = model.predict_survival_function(GROUPS)[0]
    assert function.domain == (0, 6)
    for ask in (
        lambda t: model.predict_survival_function(GROUPS, times=[1, t]),
        lambda t: model.predict_cumulative_hazard_function(
            GROUPS, times=1, conditional_after=t - 1
        ),
        lambda t: model.predict_cumulative_incidence(GROUPS, times=t),
        lambda t: model.predict_rmst(GROUPS, [1, t]),
        lambda t: model.predict_rmst(GROUPS, conditional_after=t - 1),
        lambda t: model.predict_quantile(GROUPS, conditional_after=t - 1),
        lambda t: model.predict_survival_function(GROUPS, conditional_after=t - 1),
        lambda t: model.predict_survival_function(GROUPS, True, conditional_after=t - 1),
        function,
    ):
        with no_warning():
            ask(np.float32(6 + 5e-7))
        with pytest.warns(UserWarning, match=f"{PAST}, at 6.* tail='exponential'"):
            ask(7)


def test_a_curve_that_has_fallen_to_nothing_has_answered():
    X, y = two_groups(n=400)
    model = quick(CoxSGD).fit(X, make_target(np.ones(400), np.ceil(y["time"])))
    with no_warning():
        assert model.predict_survival_function(GROUPS, times=99).max() < 0.005
    with pytest.warns(UserWarning, match=PAST):
        model.predict_survival_function(GROUPS, times=1, conditional_after=7)


def test_each_stratum_has_its_own_end():
    X, y = two_groups(n=4000)
    early = (X[:, 0] == 1) & (y["time"] > 3)
    y = make_target(y["event"] & ~early, np.where(early, 3, y["time"]))
    table = pd.DataFrame({"site": X[:, 0], "noise": np.random.default_rng(1).normal(size=4000)})
    rows = pd.DataFrame({"site": [0, 1], "noise": 0.0})
    model = quick(CoxSGD, strata="site").fit(table, y)
    with pytest.warns(UserWarning, match=f"1 of 2 rows.* {PAST}, at 3 in the stratum"):
        model.predict_survival_function(rows, times=5)
    with pytest.warns(UserWarning, match=PAST):
        model.predict_survival_along_path(rows, entry=[0, 2], times=[5])
    model.set_params(tail="exponential").fit(table, y)
    survival = model.predict_survival_function(rows, times=5)
    np.testing.assert_allclose(survival[:, 0], np.exp([-0.5, -1]), atol=0.03)


@pytest.mark.parametrize("tail", ["exponential", "weibull"])
@needs_x
def test_the_expected_lifetime_is_found(estimator, tail):
    model = quick(estimator, tail=tail, max_epochs=31).fit(*two_groups())
    rtol = 0.17 if (estimator.__name__, tail) == ("MTLR", "weibull") else 0.15
    with no_warning():
        np.testing.assert_allclose(model.predict_rmst(GROUPS, np.inf), [10, 5], rtol=rtol)


@pytest.mark.parametrize("shape", [0.7, 2.0])
def test_only_the_weibull_tail_follows_a_hazard_that_changes(shape):
    weibull, exponential = (
        quick(CoxSGD, tail=tail, max_epochs=7)
        .fit(*two_groups(shape, 6000))
        .predict_rmst(GROUPS, np.inf)
        for tail in ("weibull", "exponential")
    )
    np.testing.assert_allclose(weibull, [10, 5], rtol=0.08)
    assert abs(exponential[0] - 10) > 1


@pytest.mark.parametrize("tail", ["exponential", "weibull"])
@pytest.mark.parametrize("late", [False, True])
def test_a_tail_is_right_on_whole_months_and_with_late_entry(tail, late):
    X, y = whole_months(4000)
    if late:
        entry = np.random.default_rng(1).integers(1, 4, 4000)
        seen = entry < y["time"]
        X, y = X[seen], make_target(y["event"][seen], y["time"][seen], entry=entry[seen])
    model = quick(CoxSGD, tail=tail, max_epochs=7).fit(X, y)
    hazard = model.predict_cumulative_hazard_function([[0, 0]], times=4, conditional_after=12)
    assert hazard[0, 0] == pytest.approx(4 * 0.25, rel=0.15)


@pytest.fixture(scope="module", params=["exponential", "weibull"])
def tailed(request):
    X, y, _ = simulate_competing(600, 0)
    return CoxSGD(tail=request.param, random_state=0).fit(X, y), X[:3]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("start", [None, 5.0, 30.0])
def test_all_predictions_agree_in_the_tail(tailed, start):
    model, X = tailed
    times, given = np.array([0, 3, 19, 25, 60]), {"conditional_after": start}
    survival = model.predict_survival_function(X, times=times, **given)
    whole = model.predict_survival_function(X, times=np.append(0, times) + (start or 0))
    np.testing.assert_allclose(survival, whole[:, 1:] / whole[:, :1])
    assert (np.diff(survival) < 0).all()
    functions = model.predict_survival_function(X, **given)
    np.testing.assert_allclose([function(times) for function in functions], survival)
    incidence = model.predict_cumulative_incidence(X, times=times, **given)
    np.testing.assert_allclose(incidence.sum(axis=1) + survival, 1)
    assert (np.diff(incidence[..., 2:]) > 0).all()

    late = model.predict_quantile(X, 0.9999, **given)
    np.testing.assert_allclose([f(t) for f, t in zip(functions, late, strict=True)], 1e-4)
    fine = np.linspace(0, 400, 200_001)
    horizons = [7, 50, np.inf]
    for rate in (0, 0.05):
        worth = model.predict_survival_function(X, times=fine, **given) * np.exp(-rate * fine)
        areas = [
            np.trapezoid(w[fine <= h], fine[fine <= h])
            for w, h in zip(worth, horizons, strict=True)
        ]
        ours = model.predict_rmst(X, horizons, discount_rate=rate, **given)
        np.testing.assert_allclose(ours, areas, rtol=1e-3)


def test_a_heavy_tail_is_integrated_to_the_end():
    model = quick(CoxSGD, tail="weibull").fit(*two_groups(0.3, 500))
    curve = model.predict_survival_function(GROUPS)[0]
    beyond = quad(lambda u: curve(np.exp(u)) * np.exp(u), np.log(6), 25)[0]
    ours = model.predict_rmst(GROUPS, np.inf) - model.predict_rmst(GROUPS)
    assert ours[0] == pytest.approx(beyond, rel=1e-6)


def test_a_tail_ignores_the_unit_of_time_and_is_stored(tailed, tmp_path):
    model, X = tailed
    expected = model.predict_rmst(X, np.inf)
    model.save(tmp_path / "model")
    for restored in (coxnn.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(restored.predict_rmst(X, np.inf), expected)
    rows, y, _ = simulate_competing(600, 0)
    restored.fit(rows, make_target(y["event"], y["time"] * 86400))
    np.testing.assert_allclose(restored.predict_rmst(X, np.inf) / 86400, expected, rtol=1e-5)


@undertrained
def test_each_cause_keeps_its_share_in_the_tail():
    X, y, hazards = simulate_competing(3000, 0)
    model = quick(CoxSGD, tail="exponential", max_epochs=7).fit(X, y)
    ever = model.predict_cumulative_incidence(X[:50], times=np.inf, conditional_after=25)[..., 0]
    np.testing.assert_allclose(ever, (hazards / hazards.sum(axis=1, keepdims=True))[:50], atol=0.08)


def followed_for_two_years(time, rng, cause=1):
    seen = rng.integers(1, 25, len(time))
    return make_target(cause * (time <= seen), np.minimum(time, seen))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("tail", ["exponential", "weibull"])
@pytest.mark.parametrize(("early", "months"), [(0.4, 1), (0.1, 6), (0.002, 4)])
def test_the_level_comes_from_late_time(tail, early, months):
    """The chance of leaving is `early` for some months, and 2% a month from then on."""
    rng, remaining = np.random.default_rng(0), []
    for _ in range(10):
        first = rng.geometric(early, 20_000)
        time = np.where(first <= months, first, months + rng.geometric(0.02, 20_000))
        model = coxnn.KaplanMeier(tail=tail).fit(None, followed_for_two_years(time, rng))
        remaining.append(model.predict_rmst([[0]], np.inf, conditional_after=24))
    assert np.mean(remaining) == pytest.approx(50, rel=0.08)


def test_events_on_billing_days_between_exact_censorings_keep_their_rate():
    rng = np.random.default_rng(0)
    time, seen = rng.geometric(0.2, 20_000), rng.uniform(0, 6.5, 20_000)
    y = make_target(time <= seen, np.minimum(time, seen))
    model = coxnn.KaplanMeier(tail="weibull").fit(None, y)
    later = model.predict_survival_function([[0]], times=[5], conditional_after=7)
    assert later[0, 0] == pytest.approx(0.8**5, rel=0.06)


def test_yearly_renewals_have_no_weibull_shape():
    rng = np.random.default_rng(0)
    hazard = np.where(np.arange(1, 2001) % 12, 0.02, 0.2)
    time = 1 + np.searchsorted(hazard.cumsum(), rng.exponential(size=20_000))
    y = make_target(time <= 24, np.minimum(time, 24))
    with pytest.warns(UserWarning, match="No Weibull shape fits"):
        model = coxnn.KaplanMeier(tail="weibull").fit(None, y)
    year = model.predict_cumulative_hazard_function([[0]], times=[12], conditional_after=24)
    assert year[0, 0] == pytest.approx(hazard[:12].sum(), rel=0.1)


@pytest.mark.filterwarnings("error")
def test_each_cause_has_its_own_shape():
    rng = np.random.default_rng(0)
    waits = np.array([15 * rng.weibull(4, 30_000), 50 * rng.weibull(0.5, 30_000)])
    time, cause = waits.min(axis=0), 1 + waits.argmin(axis=0)
    y = make_target(cause * (time <= 10), np.minimum(time, 10))
    model, times = coxnn.KaplanMeier(tail="weibull").fit(None, y), np.array([12, 16, 20, np.inf])
    truth = [[np.mean((cause == k) & (time <= t)) for t in times] for k in (1, 2)]
    ours = model.predict_cumulative_incidence([[0]], times=times)[0]
    np.testing.assert_allclose(ours, truth, atol=0.015)
    assert model.predict_rmst([[0]], np.inf) == pytest.approx(time.mean(), rel=0.03)
    assert model.predict_quantile([[0]], 0.9) == pytest.approx(np.quantile(time, 0.9), rel=0.04)
    # The incidences are the integrals of the tail's own densities.
    fine = np.linspace(10, 20, 2001)
    rates = model.predict_cumulative_incidence(
        np.zeros((2001, 1)), times=[1e-6], conditional_after=fine
    )[..., 0]
    density = rates.T * model.predict_survival_function([[0]], times=fine) / 1e-6
    gained = np.diff(model.predict_cumulative_incidence([[0]], times=[10, 20])[0])[:, 0]
    np.testing.assert_allclose(gained, np.trapezoid(density, fine), rtol=1e-4)


def test_a_spike_in_continuous_time_does_not_set_the_shape_of_a_small_cohorts_tail():
    remaining = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        time = np.where(rng.random(300) < 0.4, rng.random(300), 1 + rng.exponential(50, 300))
        end, X = rng.uniform(0, 24, 300), np.zeros((300, 1))
        model = KaplanMeier(tail="weibull").fit(X, make_target(time <= end, np.minimum(time, end)))
        remaining.append(model.predict_rmst(X[:1], np.inf, conditional_after=24)[0])
    assert np.median(remaining) == pytest.approx(50, rel=0.3)

"""DeepAFT's formulas against SciPy's, and its cured share against the truth."""

import io

import numpy as np
import onnxruntime
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from coxnn import DeepAFT, make_target
from coxnn._prediction.distributions import RowDistributions
from coxnn.export import to_onnx
from tests.helpers import no_warning, quick, simulate_competing

FAMILIES = ["weibull", "lognormal", "loglogistic"]


def law(family, location, scale):
    kind = {"weibull": stats.weibull_min, "lognormal": stats.lognorm, "loglogistic": stats.fisk}
    return kind[family](scale if family == "lognormal" else 1 / scale, scale=np.exp(location))


@pytest.mark.parametrize("begin", [0.0, 1.5])
@pytest.mark.parametrize("cured", [0, 0.3])
@pytest.mark.parametrize("family", FAMILIES)
def test_curves_quantiles_means_and_incidences_are_the_integrals(family, cured, begin):
    location, scale = np.array([0.5, 1.2]), np.array([0.8, 0.25])
    first, second = map(law, [family] * 2, location, scale)
    odds = np.log([[cured / (1 - cured)]]) if cured else None
    shaped = location[None, :, None], scale[None, :, None]
    rows = RowDistributions(family, 1.0, np.array([[begin]]), *shaped, odds)

    def survival(t):
        return cured + (1 - cured) * first.sf(t) * second.sf(t)

    times, before = begin + np.array([0.01, 1, 3, 9]), survival(begin)
    risk = -np.expm1(-rows.hazard(times))[0]
    assert_allclose(1 - risk, survival(times) / before, rtol=1e-9, atol=1e-15)
    assert_allclose(rows.time_to_add(-np.log1p(-risk[:3]))[0], times[:3], rtol=1e-6)
    assert np.isinf(rows.time_to_add(np.array([5.0]))).item() == bool(cured)
    fine = begin + np.append(0, np.geomspace(1e-9, 1e4, 30_000))
    density = (1 - cured) * first.pdf(fine[1:]) * second.sf(fine[1:]) / before
    incidence = np.interp(
        times, fine[1:], integrate.cumulative_trapezoid(density, fine[1:], initial=0)
    )
    assert_allclose(rows.shares(times)[0, 0] * risk, incidence, atol=5e-4)
    for span, rate in (4, 0), (np.inf, 0.1), (np.inf, 0):
        within = fine[fine <= begin + span]
        area = np.trapezoid(survival(within) / before * np.exp(-rate * (within - begin)), within)
        expected = np.inf if cured and np.isinf(span) and not rate else area
        assert rows.area(np.array([[begin + span]]), rate).item() == pytest.approx(expected, 1e-3)


@pytest.mark.parametrize("scale", [0.02, 0.5, 0.95, 3])
@pytest.mark.parametrize("family", FAMILIES)
def test_the_expected_lifetime_has_its_closed_form(family, scale):
    parameters = np.full((1, 1, 1), 2.0), np.full((1, 1, 1), scale)
    rows = RowDistributions(family, 1.0, np.zeros((1, 1)), *parameters, None)
    expected = np.inf if family == "loglogistic" and scale > 1 else law(family, 2, scale).mean()
    assert rows.area(np.array([[np.inf]]), 0).item() == pytest.approx(expected, rel=1e-4)


def with_cure(n, follow_up, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 3))
    chance = 1 / (1 + np.exp(0.7 - X[:, 0]))
    time = np.where(rng.random(n) < chance, np.inf, 4 * rng.weibull(1.3, n) * np.exp(0.3 * X[:, 1]))
    end = rng.uniform(follow_up / 3, follow_up, n)
    return X, make_target(time < end, np.minimum(time, end)), chance


@pytest.mark.parametrize("n_layers", [0, 2])
def test_a_cured_share_is_recovered(n_layers):
    X, y, chance = with_cure(4000, 30)
    with no_warning():
        model = DeepAFT(cure=True, n_layers=n_layers, random_state=0).fit(X, y)
        ours = model.predict_cure_probability(X)
    assert abs(ours.mean() - chance.mean()) < 0.02
    assert np.abs(ours - chance).mean() < 0.04
    survival = model.predict_survival_function(X[:5], times=[5, np.inf])
    assert_allclose(survival[:, 1], ours[:5])
    later = model.predict_cure_probability(X[:5], conditional_after=5)
    assert_allclose(later, ours[:5] / survival[:, 0])
    with pytest.warns(UserWarning, match="lifetime is infinite for 5 rows, because some never"):
        assert np.isinf(model.predict_rmst(X[:5], np.inf)).all()
    with no_warning():
        assert np.isfinite(model.predict_rmst(X[:5], np.inf, discount_rate=0.1)).all()


def test_a_short_follow_up_draws_a_warning_and_no_cure_an_error():
    X, y, _ = with_cure(2000, 4)
    with pytest.warns(UserWarning, match="too short to tell a cure from a late event"):
        model = quick(DeepAFT, cure=True, n_layers=0).fit(X, y)
    with pytest.warns(UserWarning, match="too short"):
        model.predict_cure_probability(X[:2])
    with pytest.raises(ValueError, match="cure=True"):
        quick(DeepAFT).fit(X, y).predict_cure_probability(X)


def test_a_distribution_that_does_not_fit_draws_a_warning():
    X, y, _ = with_cure(2000, 60)
    with pytest.warns(UserWarning, match="weibull distribution fits badly.*too few.*cure=True"):
        quick(DeepAFT, n_layers=0).fit(X, y)


@pytest.mark.filterwarnings("ignore:Follow-up is too short")
@pytest.mark.parametrize("family", FAMILIES)
def test_functions_and_onnx_follow_the_formula(family):
    X, y, _ = simulate_competing(300, 0)
    model, times = quick(DeepAFT, distribution=family, cure=True).fit(X, y), [0, 0.123, 7, 500]
    X, start = X[:20], np.resize([0.0, 2, 60], 20)
    curves = [curve(times) for curve in model.predict_survival_function(X)]
    assert_allclose(curves, model.predict_survival_function(X, times=times))
    to_onnx(model, graph := io.BytesIO(), times=times, conditional_after="s")
    inputs = {f"x{j}": column.astype(float) for j, column in enumerate(X.T)} | {"s": start}
    survival, incidence = onnxruntime.InferenceSession(graph.getvalue()).run(None, inputs)
    expected = model.predict_cumulative_incidence(X, times=times, conditional_after=start)
    assert_allclose(incidence, expected, atol=1e-5)
    assert_allclose(survival, 1 - expected.sum(axis=1), atol=1e-5)

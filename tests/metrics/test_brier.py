import numpy as np
import pytest
import sksurv.metrics
from hypothesis import given

from coxnn import make_target, metrics
from coxnn.datasets import make_linear_ph
from tests import brute_force
from tests.helpers import messy_outcomes, seeds

TIMES = np.array([0, 1, 2.5, 5, 7, 8, 11])


def test_equals_scikit_survival_on_untied_data():
    data = make_linear_ph(500, random_state=0)
    kept = data.target["time"] < 30
    y, times = data.target[kept], np.linspace(1, 20, 15)
    survival = data.true_survival(data.data[kept], times)
    expected = sksurv.metrics.brier_score(y, y, survival, times)[1]
    np.testing.assert_allclose(metrics.brier_score(y, survival, times), expected, atol=1e-8, rtol=0)
    expected = sksurv.metrics.integrated_brier_score(y, y, survival, times)
    assert metrics.integrated_brier_score(y, survival, times) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    ("metric", "score"),
    [(metrics.brier_score, lambda p: (1 - p) ** 2), (metrics.binomial_log_likelihood, np.log)],
)
@given(seed=seeds)
def test_weighted_scores_equal_the_formula_on_repeated_rows(metric, score, seed):
    y, weight, rng = messy_outcomes(seed, n=15)
    survival = rng.uniform(0.01, 0.99, (len(y), len(TIMES)))
    rows = np.repeat(np.arange(len(y)), weight.astype(int))
    expected = [
        brute_force.weighted_score(y[rows], survival[rows, k], t, score)
        for k, t in enumerate(TIMES)
    ]
    np.testing.assert_allclose(metric(y, survival, TIMES, sample_weight=weight), expected)


@given(seed=seeds)
def test_censoring_weights_sum_to_n(seed):
    y, _, _ = messy_outcomes(seed)
    times = np.arange(y["time"].max())
    np.testing.assert_allclose(
        metrics.brier_score(y, np.full((len(y), len(times)), 0.5), times), 0.25
    )


@given(seed=seeds)
def test_one_cause_equals_the_formula(seed):
    y, _, rng = messy_outcomes(seed, n=20, n_causes=2)
    incidence = rng.uniform(0, 0.5, (len(y), 2, len(TIMES)))
    expected = [
        brute_force.weighted_score(y, 1 - incidence[:, 1, k], t, lambda p: (1 - p) ** 2, cause=2)
        for k, t in enumerate(TIMES)
    ]
    np.testing.assert_allclose(
        metrics.brier_score_incidence(y, incidence, TIMES, cause=2), expected
    )
    integrated = metrics.integrated_brier_score_incidence(y, incidence, TIMES, cause=2)
    assert integrated == pytest.approx(np.trapezoid(expected, TIMES) / 11)


def test_sure_and_wrong_predictions_stay_finite():
    y = make_target([1, 0, 0], [1, 2, 3])
    survival = [[1, 1, 1], [0, 0, 0], [0, 0, 0]]
    assert -17 < metrics.integrated_binomial_log_likelihood(y, survival, [1, 2, 3]) < -5


def test_parts_of_y_that_cannot_be_honoured_are_refused_by_name():
    survival = np.full((3, 1), 0.5)
    with pytest.raises(ValueError, match="entry"):
        metrics.brier_score(make_target([1, 0, 1], [2, 3, 4], entry=[1, 0, 0]), survival, [2])
    for metric in (metrics.brier_score, metrics.concordance_td, metrics.d_calibration):
        with pytest.raises(ValueError, match="competing risks"):
            metric(make_target([1, 0, 2], [2, 3, 4]), survival, [2])

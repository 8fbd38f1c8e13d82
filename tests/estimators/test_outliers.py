"""One row whose risk a network gets wildly wrong must not move the curves of all the others."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from lifelines import KaplanMeierFitter

from coxnn import CoxCC, CoxGAM, CoxTime, DeepSurv, LowRankCoxTime, make_target
from coxnn._fitting.hazard import cox_hazard
from coxnn._fitting.sample import Sample
from coxnn._neural.outliers import robust_cox_hazard
from coxnn._prediction.cox import Cosines, Factored, Proportional
from coxnn._prediction.encoding import Passthrough
from coxnn._prediction.networks import Linear
from tests.helpers import quick

TRUE_G = {
    "constant": Proportional(Linear(np.ones((1, 1)))),
    "varying": Factored(Linear(np.array([[1.0, 0]])), Cosines(*np.eye(2)[[1, 1]], np.ones(2))),
}


def cohort(n=2000):
    """The hazard is 0.1 exp(x), and the first two rows outlast the follow-up of 10."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, 1))
    time = np.append([11, 11], rng.exponential(10 * np.exp(-x[2:, 0])))
    x[:2] = 0
    return x, time < 10, np.minimum(time, 10)


def baseline(estimate, g, x, y):
    data = CoxGAM()._read_training(x, y, None)
    sample = Sample(replace(data, max_times=100), Passthrough.learn(data.table))
    return np.exp(estimate(g, sample).log_baseline).ravel()


@pytest.mark.parametrize("g", TRUE_G.values(), ids=TRUE_G)
@pytest.mark.parametrize("shape", ["plain", "tied", "split", "clusters", "late clusters"])
def test_the_baseline_is_the_true_one_despite_outliers(g, shape):
    x, event, time = cohort()
    rows = np.arange(len(x))
    y = make_target(event, np.ceil(time / 2) * 2 if shape == "tied" else time)
    if shape == "split":
        rows, part = np.repeat(rows, 4), np.tile(np.arange(4), len(x))
        entry, stop = time[rows] * part / 4, time[rows] * (part + 1) / 4
        y = make_target(event[rows] & (part == 3), stop, entry=entry, subject=rows)
    elif "clusters" in shape:
        entry = np.full(len(x), 1e-6) if "late" in shape else None
        y = make_target(event, time, entry=entry, subject=rows % 4)
    clean = [baseline(estimate, g, x[rows], y) for estimate in (cox_hazard, robust_cox_hazard)]
    np.testing.assert_array_equal(*clean)
    x[:2, 0] = 7, 14  # The second hides the first.
    assert baseline(cox_hazard, g, x[rows], y).sum() < 0.1
    assert baseline(robust_cox_hazard, g, x[rows], y).sum() == pytest.approx(1, rel=0.08)


@pytest.mark.parametrize("cls", [CoxCC, CoxTime, DeepSurv, LowRankCoxTime])
def test_the_mean_curve_follows_kaplan_meier(cls):
    x, event, time = cohort()
    X, y, times = pd.DataFrame({"x": x[:, 0]}), make_target(event, time), [1, 3, 9]
    model = quick(cls, max_epochs=7, warm_start=True).fit(X, y)
    X.loc[0, "x"] = 20.0
    model.set_params(max_epochs=1, learning_rate=1e-6, weight_decay=0).fit(X, y)
    mean = model.predict_survival_function(X, times=times).mean(axis=0)
    expected = KaplanMeierFitter().fit(time, event).survival_function_at_times(times)
    np.testing.assert_allclose(mean, expected, atol=0.03)


def test_subjects_who_never_have_a_recurrent_event_stay_in_the_baseline():
    rng = np.random.default_rng(0)
    x, counts = rng.normal(0, 0.01, (200, 1)), np.where(np.arange(200) % 5 < 2, 1, 41)
    who = np.repeat(np.arange(200), counts)
    stop = np.concatenate([np.append(np.sort(rng.uniform(0, 10, k - 1)), 10) for k in counts])
    entry = np.where(np.diff(who, prepend=-1), 0, np.roll(stop, 1))
    y = make_target(stop < 10, stop, entry=entry, subject=who)
    total = baseline(robust_cox_hazard, TRUE_G["constant"], x[who], y).sum()
    assert total == pytest.approx(0.6 * 40, rel=0.03)

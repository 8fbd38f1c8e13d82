"""Robust errors, bands and tests where rows are correlated or weighted."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from benchmarks.robust import EFFECTS, NEW_ROWS, STUDIES, TIMES, Study, measure
from coxnn import CoxGAM, make_target
from tests.gam.simulations import simulate
from tests.helpers import no_warning

CLASSICAL = {"penalty": 0, "smooth": False, "time_varying": False}


def answers(model, X):
    bounds = model.predict_survival_interval(X[:4], times=[0.3, 1])
    return [model.summary(), model.wald_test(), pd.DataFrame(np.hstack(bounds))]


@pytest.mark.filterwarnings("ignore:The robust errors of 'z'")
def test_only_robust_intervals_hold_their_level():
    name = "Recurrent events of 300 subjects"
    robust, plain = measure(name, "Classical", True, 60), measure(name, "Classical", False, 20)
    assert min(robust["arm"], robust["survival"]) > 0.9
    assert robust["test"] < 0.11
    assert plain["survival"] < 0.87


@pytest.mark.parametrize("mode", [CLASSICAL, {}], ids=str)
def test_copies_within_a_cluster_add_no_certainty(mode):
    X, y = simulate("linear", 400, 0)
    rows = np.tile(np.arange(400), 3)
    copies = make_target(y["event"][rows], y["time"][rows], subject=rows)
    once = CoxGAM(**mode, robust=True, ties="breslow").fit(X, y)
    thrice = CoxGAM(**mode, ties="breslow").fit(X.iloc[rows], copies)
    errors = [model.summary()["se"][:5] for model in (once, thrice)]
    assert_allclose(*errors, rtol=1e-6 if mode else 0.1)
    widths = [
        np.diff(m.predict_survival_interval(X[:20], times=[1]), axis=0) for m in (once, thrice)
    ]
    assert np.mean(widths[1] / widths[0]) == pytest.approx(1, abs=0.05 if mode else 0.3)


def test_counts_equal_repeated_rows():
    X, y = simulate("linear", 200, 0)
    counts = 1 + np.arange(200) % 3
    rows, model = np.repeat(np.arange(200), counts), CoxGAM(**CLASSICAL, ties="breslow")
    repeated = answers(model.fit(X.iloc[rows], y[rows]), X)
    weighted = answers(model.set_params(robust=False).fit(X, y, counts), X)
    for ours, theirs in zip(weighted, repeated, strict=True):
        assert_frame_equal(ours, theirs, rtol=1e-5, atol=1e-4)


def test_whole_sampling_weights_draw_a_warning_until_they_are_declared():
    X, y, weight = STUDIES["Case-cohort weights of 1 and 20"].draw(EFFECTS, 0)
    with pytest.warns(UserWarning, match="Set robust=True for sampling weights"):
        counted = CoxGAM(**CLASSICAL).fit(X, y, weight)
    for ask in (counted.summary, counted.wald_test, counted.test_proportional_hazards):
        with pytest.warns(UserWarning, match="sampling weights"):
            ask()
    with pytest.warns(UserWarning, match="sampling weights"):
        counted.predict_survival_interval(NEW_ROWS, times=TIMES)
    with no_warning():
        declared = CoxGAM(**CLASSICAL, robust=True).fit(X, y, weight).summary()
        nearly_whole = CoxGAM(**CLASSICAL).fit(X, y, weight * 1.0005).summary()
        CoxGAM(**CLASSICAL, robust=False).fit(X, y, weight).summary()
    assert_frame_equal(declared, nearly_whole, rtol=1e-6)


def test_a_few_clusters_draw_a_warning():
    X, y, _ = Study(10, 30).draw(EFFECTS, 0)
    with pytest.warns(UserWarning, match="only 10 subjects or clusters"):
        CoxGAM(**CLASSICAL).fit(X, y)
    with no_warning():
        CoxGAM(**CLASSICAL, robust=False).fit(X, y)


def test_weights_that_leave_few_effective_events_draw_a_warning():
    X, y = simulate("linear", 1000, 0)
    logs = np.random.default_rng(0).normal(size=1000)
    with pytest.warns(UserWarning, match="so uneven.*shrunk hard"):
        CoxGAM().fit(X, y, np.exp(3 * logs))
    with no_warning():
        CoxGAM().fit(X, y, np.exp(logs))


@pytest.mark.parametrize("mode", [CLASSICAL, {}], ids=str)
def test_terms_and_tests_that_rest_on_few_clusters_are_named(mode):
    X, y, _ = Study(120).draw(EFFECTS, 0)
    model = CoxGAM(**mode).fit(X.assign(treated=y["subject"] < 3), y)
    with pytest.warns(UserWarning, match="robust errors of 'treated[^,]*' rest"):
        model.summary()
    assert model._results.clusters[-1] == pytest.approx(3, abs=0.5)
    model.fit(X.assign(region=np.array(list("abcdefg"))[y["subject"] % 7]), y)
    with no_warning():
        model.summary()
    with pytest.warns(UserWarning, match="robust tests of 'region', 'GLOBAL' have"):
        model.wald_test()
    with no_warning():
        model.fit(X, y).wald_test()

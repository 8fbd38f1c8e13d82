"""KaplanMeier by level on every pair of options: each answer is true, and survives storage."""

import io
import pickle
import zlib
from types import SimpleNamespace

import numpy as np
import onnxruntime
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import coxnn
from coxnn import KaplanMeier
from coxnn.export import to_onnx
from coxnn.plotting import KaplanMeierDisplay
from tests.combinations.cells import ask, cell, combinations, title
from tests.combinations.simulator import Population, split_rows

N_SUBJECTS, TIMES, SURE = 6000, np.array([3.0, 6, 9]), 0.9999
SITES = pd.DataFrame({"x": 0.0, "site": ["new", "old"]})


class OnlySiteMatters(Population):
    """x changes who is seen, but not what happens, so each site has one true curve."""

    def log_risk(self, X):
        return np.zeros((len(X), len(self.rates)))


@pytest.fixture(scope="module", params=[cell("groups", options) for options in combinations(20)])
def fit(request):
    options = request.param[1]
    truth = OnlySiteMatters(options)
    cohort = truth.cohort(N_SUBJECTS, zlib.crc32(title(options).encode()))
    model = KaplanMeier(strata="site").fit(cohort.X, cohort.y, cohort.weight)
    return SimpleNamespace(truth=truth, cohort=cohort, model=model)


def assert_covers(low, high, truth, widest):
    assert ((low <= truth + 1e-12) & (truth <= high + 1e-12)).all()
    assert np.max(high - low) < widest


def test_the_intervals_hold_the_truth(fit):
    bounds = fit.model.predict_survival_interval(SITES, times=TIMES, level=SURE)
    assert_covers(*bounds, fit.truth.survival(SITES, TIMES), 0.15)
    bounds = fit.model.predict_cumulative_incidence_interval(SITES, times=TIMES, level=SURE)
    assert_covers(*bounds, fit.truth.incidence(SITES, TIMES), 0.15)


def test_the_summary_holds_the_truth(fit):
    summary = fit.model.summary(horizon=9, level=SURE)
    assert list(summary.index) == ["new", "old"]
    assert_covers(summary["rmst_lower"], summary["rmst_upper"], fit.truth.mean_time(SITES, 9), 1)
    grid = np.unique(fit.truth.rounded(np.arange(1, 901) / 100))
    medians = np.append(grid, np.inf)[(fit.truth.survival(SITES, grid) > 0.5).sum(axis=1)]
    assert (summary["median_lower"] <= medians).all()
    assert (np.minimum(medians, 9) <= summary["median_upper"]).all()


def test_the_test_finds_a_difference_only_where_there_is_one(fit):
    p_values = fit.model.logrank_test()["p_value"]
    assert len(p_values) == len(fit.model.causes_)
    assert (p_values < 1e-6).all() if "strata" in fit.truth else (p_values > 1e-3).all()


def test_cutting_follow_up_into_rows_changes_nothing(fit):
    cut = split_rows(fit.cohort, np.random.default_rng(0))
    whole, split = (
        KaplanMeier(strata="site", robust=True).fit(c.X, c.y, c.weight) for c in (fit.cohort, cut)
    )
    assert_frame_equal(split.summary(horizon=9), whole.summary(horizon=9), rtol=1e-8)
    assert_frame_equal(split.logrank_test(), whole.logrank_test(), rtol=1e-8)
    for a, b in zip(split._results.groups, whole._results.groups, strict=True):
        assert_allclose(a.at_risk.censorings, b.at_risk.censorings)
        assert_allclose(a.at_risk.at(np.arange(9.0)), b.at_risk.at(np.arange(9.0)))


def test_the_display_draws_the_model(fit):
    model = fit.model
    display = KaplanMeierDisplay.from_estimator(model, cause=1, times=[0, *TIMES])
    expected = model.predict_cumulative_incidence(SITES, times=TIMES)[:, 0]
    for line, values in zip(display.lines_, expected, strict=True):
        steps = np.searchsorted(line.get_xdata(), TIMES, side="right") - 1
        assert_allclose(np.asarray(line.get_ydata())[steps], values)
    pyplot.close(display.figure_)


def test_a_brief_follow_up_is_named(fit):
    for answer in (
        ask(fit.model.summary, horizon=18),
        ask(fit.model.predict_survival_interval, SITES, times=[18]),
    ):
        assert answer.tells_only("past the end of follow-up")
        assert bool(answer.told) == ("strata" in fit.truth)


def test_every_stored_form_answers_the_same(fit):
    model, file, graph = fit.model, io.BytesIO(), io.BytesIO()
    model.save(file)
    for copy in (coxnn.load(io.BytesIO(file.getvalue())), pickle.loads(pickle.dumps(model))):
        assert_frame_equal(copy.summary(horizon=9), model.summary(horizon=9))
        assert_frame_equal(copy.logrank_test(), model.logrank_test())
        bounds = (
            m.predict_cumulative_incidence_interval(SITES, times=TIMES) for m in (copy, model)
        )
        np.testing.assert_array_equal(*bounds)
    to_onnx(model, graph, times=TIMES)
    session = onnxruntime.InferenceSession(graph.getvalue())
    survival, *incidence = session.run(None, {"site": np.array(["new", "old", "none"], object)})
    assert_allclose(survival[:2], model.predict_survival_function(SITES, times=TIMES))
    assert np.isnan(survival[2]).all()
    for values in incidence:
        assert_allclose(values[:2], model.predict_cumulative_incidence(SITES, times=TIMES))

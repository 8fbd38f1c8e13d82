import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning
from sklearn.pipeline import make_pipeline

from coxnn import CoxGAM, KaplanMeier, make_target
from coxnn.plotting import ForestDisplay
from tests.gam.simulations import simulate

CLASSICAL = {"penalty": 0, "smooth": False, "time_varying": False}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def labels(display):
    return [label.get_text() for label in display.ax_.get_yticklabels()]


def texts(display):
    return [text.get_text() for text in display.ax_.texts]


def test_it_draws_and_writes_the_summary():
    model = make_pipeline(CoxGAM(**CLASSICAL)).fit(*simulate("linear", 300, 0))
    display, summary = ForestDisplay.from_estimator(model, level=0.9), model[-1].summary(level=0.9)
    assert labels(display) == ["a", "b", "c", "arm=x", "arm=y", "arm=z"]
    assert_allclose(display.lines_[0].get_data(), [summary["hazard_ratio"], [0, 1, 2, 4, 5]])
    intervals = [s[:, 0] for s in display.ax_.collections[0].get_segments() if len(s)]
    assert_allclose(intervals, summary[["lower", "upper"]])
    assert display.ax_.get_xscale() == "log"
    first = "{hazard_ratio:.2f} ({lower:.2f} to {upper:.2f})".format(**summary.loc["a"])
    assert {"Hazard ratio (90% CI)", first, "reference", "<0.001"} <= set(texts(display))
    assert labels(ForestDisplay(summary[:2]).plot()) == ["a", "b"]


def test_a_label_says_where_one_ratio_is_not_the_whole_effect():
    model = CoxGAM(interactions=[("a", "arm")]).fit(*simulate("nonlinear", 1000, 0))
    assert labels(ForestDisplay.from_estimator(model, ["b", "a"])) == [
        "b (nonlinear)",
        "a (at arm=x)",
        "a:arm=y",
        "a:arm=z",
    ]
    assert "arm=y (at a=0)" in labels(ForestDisplay.from_estimator(model))


def test_a_small_unit_gets_its_decimals():
    X, y = simulate("linear", 300, 0)
    model = CoxGAM(**CLASSICAL).fit(1e4 * X[["a"]], y)
    numbers = texts(ForestDisplay.from_estimator(model))[1].replace("(", "").strip(")").split()
    expected = model.summary().loc["a", ["hazard_ratio", "lower", "upper"]]
    assert_allclose([float(numbers[i]) - 1 for i in (0, 1, 3)], expected - 1, rtol=0.1)


def test_of_many_levels_the_extremes_are_drawn():
    rng = np.random.default_rng(0)
    site = np.arange(3000) % 150
    time = rng.exponential(np.exp(2.0 * (site == 7) - 2.0 * (site == 8)))
    X = pd.DataFrame({"site": np.char.add("s", site.astype(str)), "x": rng.normal(size=3000)})
    with pytest.warns(ConvergenceWarning, match="site=s9"):
        model = CoxGAM(**CLASSICAL).fit(
            X, make_target((site != 9) & (time < 3), np.minimum(time, 3))
        )
    display = ForestDisplay.from_estimator(model, max_terms=11)
    assert [labels(display)[i] for i in (0, 1, -2, -1)] == ["site=s0", "site=s7", "site=s8", "x"]
    assert "only the 10 lowest and highest of 149 terms" in texts(display)[-1]
    whole = ForestDisplay.from_estimator(model, max_terms=200)
    assert len(whole.table) == 151
    assert not whole.notes
    assert whole.ax_.get_xlim()[0] > 0.01


def test_of_many_columns_the_most_important_are_drawn():
    display = ForestDisplay.from_estimator(CoxGAM().fit(*simulate("linear", 500, 0)), max_terms=2)
    assert labels(display) == ["a", "b"]
    assert display.notes == ["Only the 2 most important of 4 columns are shown."]


def test_shrunk_values_are_marked_and_have_no_interval():
    model = CoxGAM().fit(*simulate("linear", 20, 0))
    with pytest.warns(UserWarning, match="the events are too few"):
        display = ForestDisplay.from_estimator(model, ["a"])
    assert display.table["kind"].tolist() == ["shrunk"]
    assert display.lines_[1].get_markerfacecolor() == "white"
    assert texts(display)[1].endswith("(shrunk)")


@pytest.mark.parametrize("layout", [None, "constrained"])
def test_all_text_lies_within_the_figure(layout):
    model = CoxGAM(interactions=[("a", "arm")]).fit(*simulate("linear", 300, 0))
    figure, ax = plt.subplots(layout=layout)
    ForestDisplay.from_estimator(model, max_terms=5, ax=ax)
    figure.draw_without_rendering()
    assert all(figure.bbox.padded(1).contains(*corner) for corner in ax.get_tightbbox().corners())
    with pytest.raises(ValueError, match="have a forest plot already"):
        ForestDisplay.from_estimator(model, ax=ax)


def test_a_cause_is_chosen_and_bad_requests_are_named():
    X, y = simulate("linear", 300, 0)
    y = make_target(y["event"] * (1 + np.arange(300) % 2), y["time"])
    model = CoxGAM(**CLASSICAL, offset="c").fit(X, y)
    drawn = ForestDisplay.from_estimator(model, "a", cause=2).table.loc["a", "hazard_ratio"]
    assert drawn == model.summary().loc[(2, "a"), "hazard_ratio"]
    for options, message in (
        ({}, "Pass cause="),
        ({"cause": 1, "features": ["d"]}, "'d'"),
        ({"cause": 1, "features": ["c"]}, "the offset"),
        ({"cause": 1, "max_terms": 0}, "max_terms"),
    ):
        with pytest.raises(ValueError, match=message):
            ForestDisplay.from_estimator(model, **options)
    with pytest.raises(ValueError, match="got a KaplanMeier"):
        ForestDisplay.from_estimator(KaplanMeier().fit(X, y))

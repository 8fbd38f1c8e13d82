import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline

from coxnn import CoxGAM, make_target
from coxnn.plotting import EffectDisplay
from tests.gam.simulations import simulate

CLASSICAL = {"penalty": 0, "smooth": False, "time_varying": False}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_draws_the_true_curve():
    display = EffectDisplay.from_estimator(
        make_pipeline(CoxGAM()).fit(*simulate("nonlinear", 2000, 0))
    )
    assert display.ax_.shape == (2, 4)
    assert display.ax_[0, 0].get_xlabel() == "b"
    b, effect = display.lines_[0].get_data()
    truth = 1.2 * (np.cos(1.5 * b) - np.exp(-(1.5**2) / 2))
    assert np.abs(effect - truth).mean() < 0.15
    band = display.effects["b"]
    assert ((band["low"] < truth) & (truth < band["high"])).mean() > 0.8


def test_draws_the_true_time_varying_effect():
    display = EffectDisplay.from_estimator(CoxGAM().fit(*simulate("time-varying", 2000, 0)), "a")
    time, effect = display.ax_[1, 0].lines[0].get_data()
    assert np.abs(effect - (2 * np.exp(-1.5 * time) - 1)).mean() < 0.1


def test_levels_are_drawn_as_the_summary_has_them():
    X, y = simulate("linear", 300, 0)
    y = make_target(y["event"] * (1 + np.arange(300) % 2), y["time"])
    model = CoxGAM(time_varying=False).fit(X, y)
    _, ax = plt.subplots()
    effect = EffectDisplay.from_estimator(model, ["arm"], cause=2, ax=ax).effects["arm"]
    expected = model.summary().loc[2].loc[["arm=y", "arm=z"], ["hazard_ratio", "lower", "upper"]]
    assert_allclose(np.exp(effect[["effect", "low", "high"]][1:]), expected, rtol=1e-5)
    assert [label.get_text() for label in ax.get_xticklabels()] == ["x", "y", "z"]
    with pytest.raises(ValueError, match="Pass cause="):
        EffectDisplay.from_estimator(model)
    with pytest.raises(ValueError, match="Strata"):
        EffectDisplay.from_estimator(CoxGAM(strata="arm").fit(X, y), ["arm"], cause=1)


def test_shrunk_effects_are_marked():
    X, y = simulate("linear", 300, 0)
    display = EffectDisplay.from_estimator(CoxGAM().fit(X, y), ["a", "arm"])
    assert [ax.get_title("right") for ax in display.ax_.flat] == ["shrunk", "", "shrunk", "shrunk"]
    classical = CoxGAM(**CLASSICAL).fit(X, y)
    assert EffectDisplay.from_estimator(classical, "a").ax_[0, 0].get_title("right") == ""


def test_residuals_show_the_change_that_a_classical_model_misses():
    X, y = simulate("time-varying", 3000, 0)
    model = make_pipeline(CoxGAM(**CLASSICAL)).fit(X, y)
    display = EffectDisplay.from_estimator(model, ["a", "arm"], X=X, y=y, time_unit="years")
    fitted, (time, trend) = (line.get_data() for line in display.ax_[1, 0].lines[:2])
    assert_allclose(fitted[1], model[-1].coef_[0])
    assert np.abs(trend - (2 * np.exp(-1.5 * time) - 1)).mean() < 0.1
    points = np.asarray(display.ax_[1, 0].collections[1].get_offsets())
    scaled = model[-1].residuals(X, y, "scaled_schoenfeld")["a"]
    assert_allclose(points[:, 1], scaled[points[:, 0]])
    p_value = model[-1].test_proportional_hazards().loc["arm", "p_value"]
    assert display.residuals["arm"].attrs["p_value"] == p_value
    assert display.ax_[1, 0].get_title("right") == "Proportional hazards: p < 0.001"
    assert display.ax_[1, 0].get_xlabel() == "Time (years)"
    with pytest.raises(ValueError, match="both X and y"):
        EffectDisplay.from_estimator(model, X=X)


def test_the_trend_of_weighted_events_is_that_of_repeated_ones():
    X, y = simulate("time-varying", 300, 0)
    counts, model = 1 + 3 * (X["a"] > 0), CoxGAM(**CLASSICAL, ties="breslow", robust=False)
    rows, trends = np.repeat(np.arange(300), counts), []
    for x, outcome, weight in (X, y, counts), (X.iloc[rows], y[rows], None):
        training = {"X": x, "y": outcome, "sample_weight": weight}
        table = EffectDisplay.from_estimator(model.fit(**training), "a", **training).residuals["a"]
        trends.append(table.groupby("time")["trend"].first())
    assert_allclose(*trends, atol=0.07)


def test_an_interaction_is_named_and_its_terms_are_those_of_the_summary():
    X, y = simulate("linear", 300, 0)
    X["a"] += 3
    model = CoxGAM(**CLASSICAL, interactions=[("a", "arm")], offset="c").fit(X, y)
    display = EffectDisplay.from_estimator(model, X=X, y=y)
    assert set(display.effects) == {"a", "b", "arm"}
    panels = display.ax_[:, list(display.effects).index("arm")]
    assert [ax.get_title("right").split("\n")[0] for ax in panels] == ["averaged over a", "at a=0"]
    coef = model.summary()["coef"]
    assert_allclose(display.courses["arm"].groupby("term")["effect"].mean(), coef[2:4], rtol=1e-5)
    at_mean = coef[2:4].to_numpy() + X["a"].mean() * coef[4:].to_numpy()
    assert_allclose(display.effects["arm"]["effect"][1:], at_mean, rtol=1e-4)


def test_of_many_levels_the_extremes_are_drawn():
    site = np.arange(2000) % 60
    time = np.random.default_rng(0).exponential(np.exp(2.0 * (site == 7) - 2.0 * (site == 8)))
    model = CoxGAM().fit(
        pd.DataFrame({"site": np.char.add("s", site.astype(str))}), make_target(site >= 0, time)
    )
    upper = EffectDisplay.from_estimator(model).ax_[0, 0]
    assert [upper.get_xticklabels()[i].get_text() for i in (0, -1)] == ["s7", "s8"]
    assert upper.get_title("right").startswith("20 lowest and highest of 60 levels")


def test_the_far_residuals_of_a_rare_level_do_not_flatten_the_curve():
    X, y = simulate("linear", 1500, 0)
    X = X.assign(rare=np.arange(1500) % 50 == 0)
    display = EffectDisplay.from_estimator(CoxGAM(**CLASSICAL).fit(X, y), "rare", X=X, y=y)
    assert np.ptp(display.ax_[1, 0].get_ylim()) < 5 < display.residuals["rare"]["residual"].max()
    assert "of the residuals are off the axis" in display.ax_[1, 0].get_title("right")

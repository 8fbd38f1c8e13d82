"""Residuals and measures of fit, beyond the classical cases that tests/conformance has."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from coxnn import CoxGAM, make_target
from tests.gam.simulations import simulate

CLASSICAL = {"penalty": 0, "smooth": False, "time_varying": False}
KINDS = "martingale", "deviance", "schoenfeld", "scaled_schoenfeld", "dfbeta"


def test_dfbeta_is_about_the_change_without_the_row():
    X, y = simulate("linear", 200, 0)
    model = CoxGAM(**CLASSICAL).fit(X, y)
    dfbeta = model.residuals(X, y, "dfbeta")
    for row in dfbeta["a"].abs().nlargest(3).index:
        without = CoxGAM(**CLASSICAL).fit(X.drop(row), np.delete(y, row))
        assert_allclose(dfbeta.loc[row], model.coef_ - without.coef_, rtol=0.3, atol=0.003)


def test_residuals_show_what_a_model_misses_and_not_what_it_has():
    X, y = simulate("nonlinear", 1500, 0)
    bend = np.cos(1.5 * X["b"])
    missed, had = (CoxGAM(**mode).fit(X, y).residuals(X, y).corr(bend) for mode in (CLASSICAL, {}))
    assert missed > 0.3
    assert abs(had) < 0.05


@pytest.mark.parametrize("mode", [CLASSICAL, {}], ids=str)
def test_scaled_schoenfeld_residuals_follow_the_true_coefficient(mode):
    X, y = simulate("time-varying", 3000, 0)
    scaled = CoxGAM(**mode).fit(X, y).residuals(X, y, "scaled_schoenfeld")["a"]
    errors = scaled - (2 * np.exp(-1.5 * scaled.index.to_numpy()) - 1)
    assert errors.groupby(pd.qcut(scaled.index, 4), observed=True).mean().abs().max() < 0.2


@pytest.mark.parametrize("kind", KINDS)
def test_a_cause_has_the_residuals_of_its_own_regression(kind):
    X, y = simulate("linear", 200, 0)
    X.index, cause = X.index + 1000, y["event"] * (1 + np.arange(200) % 2)
    both, second = make_target(cause, y["time"]), make_target(cause == 2, y["time"])
    ours, alone = (CoxGAM(**CLASSICAL).fit(X, y).residuals(X, y, kind) for y in (both, second))
    assert_allclose(ours.loc[2], alone, atol=1e-7)
    assert ours.loc[2].index.equals(alone.index)
    assert "schoenfeld" in kind or alone.index.equals(X.index)


def test_other_rows_and_kinds_are_named():
    X, y = simulate("linear", 200, 0)
    weight = np.r_[0, np.full(199, 0.5)]
    model = CoxGAM(**CLASSICAL).fit(X, y, weight)
    assert model.residuals(X, y, sample_weight=weight).isna().tolist() == [True] + [False] * 199
    with pytest.warns(UserWarning, match="not the rows and weights of the fit"):
        model.residuals(X, y)
    with pytest.raises(ValueError, match=r"kind must be one of.*'pearson'"):
        model.residuals(X, y, "pearson")


def test_aic_prefers_the_true_form():
    for effect, gain in ("nonlinear", 100), ("time-varying", 50), ("linear", -5):
        X, y = simulate(effect, 1000, 0)
        assert CoxGAM(**CLASSICAL).fit(X, y).aic_ - CoxGAM().fit(X, y).aic_ > gain
    assert CoxGAM(**CLASSICAL).fit(X, y).aic_ - CoxGAM().fit(X, y).aic_ < 10


def test_the_covariance_and_the_joint_test_agree_with_the_summary():
    model = CoxGAM().fit(*simulate("linear", 500, 0))
    summary, tests = model.summary()[:5], model.wald_test()
    assert_allclose(np.sqrt(model.covariance_.diagonal()), summary["se"])
    assert_allclose(tests["p_value"][:3], summary["p_value"][:3])
    assert tests["df"].to_dict() == {"a": 1, "b": 1, "c": 1, "arm": 2, "GLOBAL": 5}


def test_the_joint_test_warns_of_an_effect_that_it_cannot_see():
    model = CoxGAM().fit(*simulate("nonlinear", 1000, 0))
    with pytest.warns(UserWarning, match=r"misses \['s\(b\)'\]"):
        model.wald_test()

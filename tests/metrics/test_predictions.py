"""Predictions that are swapped, extreme or held flat, and what a model is given."""

import inspect

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.linear_model import CoxPHSurvivalAnalysis

from coxnn import CoxGAM, evaluate, make_target, metrics, plotting, target_from_dates
from coxnn.metrics import get_scorer
from coxnn.metrics._scorers import _SCORERS
from coxnn.metrics._scoring import auc_by_time
from coxnn.metrics._scoring_data import ScoringData
from coxnn.validation import Recalibrated
from tests.helpers import data_file
from tests.metrics.every_score import SCORES, TIMES, Rates, cohort

OF_CURVES = [
    name
    for name in metrics.__all__
    if name in SCORES
    and {"survival", "incidence"} & set(inspect.signature(getattr(metrics, name)).parameters)
]


def cox(**options):
    return CoxGAM(penalty=0, smooth=False, time_varying=False, **options)


def linear(n, seed, scale=1.0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(scale * rng.normal(size=(n, 2)), columns=["a", "b"])
    time = rng.exponential(5 * np.exp(-X["a"] / scale))
    return X, make_target(time < 10, time.clip(max=10))


@pytest.mark.parametrize("name", OF_CURVES)
def test_curves_that_run_the_wrong_way_draw_a_warning(name):
    metric, (X, y) = getattr(metrics, name), cohort(0, 600)
    parameters = inspect.signature(metric).parameters
    options = {k: v for k, v in {"horizon": 3, "thresholds": 0.3}.items() if k in parameters}
    options |= {"cause": 1} if "incidence" in parameters else {}
    risk = Rates(1, 1).predict_cumulative_incidence(X, TIMES)[:, 0]
    right, message = (risk, "falls") if "cause" in options else (1 - risk, "rises")
    with pytest.warns(UserWarning) as caught:  # noqa: PT030
        metric(y, 1 - right, TIMES, **options)
    assert f"{message} with time, so it looks like" in str(caught[0].message)
    with pytest.warns(UserWarning) as caught:  # noqa: PT030
        metric(y, 1 - right[:, 2:3], [3], **options)
    assert "fits y far better" in str(caught[0].message)


def test_one_time_of_a_poor_model_is_not_taken_for_a_swap():
    for seed in range(20):
        X, y = cohort(seed, 30 * (1 + seed))
        for power in (0.2, 1, 5):
            metrics.brier_score(y, np.exp(-3 * power * X) if len(y) > 100 else np.exp(-3 * X), [3])


def test_survival_given_as_a_risk_score_draws_a_warning():
    X, y = cohort(0, 1500)
    for metric in (
        metrics.concordance_harrell,
        metrics.concordance_uno,
        metrics.partial_log_likelihood,
    ):
        with pytest.warns(UserWarning, match="higher for those who last longer, so it looks like"):
            metric(y, np.exp(-5 * X[:, 0]))
        metric(y, -X[:, 0])


@pytest.mark.parametrize("model", [cox(), CoxPHSurvivalAnalysis()], ids=["ours", "peer"])
def test_curves_that_round_to_zero_or_one_do_not_tie(model):
    model.fit(*linear(500, 0))
    X, y = linear(300, 1, scale=30)
    g = model.predict(X)
    survival = model.predict_survival_function(X, return_array=True)
    assert min((survival[:, 20] == 0).sum(), (survival[:, -1] == 1).sum()) > 15
    # Before the first training event all curves are 1.
    y = make_target(y["event"], y["time"].clip(min=model.unique_times_[0] + 1e-4 * np.arange(300)))
    harrell = metrics.concordance_harrell(y, g)
    assert get_scorer("concordance_td", ties="antolini")(model, X, y) == pytest.approx(harrell)
    assert get_scorer("concordance_incidence", ties="antolini")(model, X, y) == pytest.approx(
        harrell
    )
    modest = np.exp(-np.exp(g / 30))[:, None]
    auc = metrics.cumulative_dynamic_auc(y, modest, [4])[0]
    assert get_scorer("cumulative_dynamic_auc", times=[4])(model, X, y) == pytest.approx(auc)
    assert auc_by_time(ScoringData.read(model, X, y), np.array([4.0]), 1)[0] == pytest.approx(auc)
    table = evaluate({"m": model}, X, y, [4]).table.query("model == 'm' and versus == ''")
    found = table.set_index("metric").estimate
    assert found["auc"] == pytest.approx(auc)
    assert found["calibration_slope"] == pytest.approx(
        metrics.calibration_slope(y, modest, [4], horizon=4) / 30
    )
    late = y["time"] > 2
    after = make_target(y["event"][late], y["time"][late] - 2)
    expected = metrics.concordance_harrell(after, g[late])
    for name in ("concordance_td", "concordance_mortality"):
        assert get_scorer(name, conditional_after=2)(model, X, y) == pytest.approx(
            expected, abs=0.003
        )


def two_sites(seed, ends):
    X, y = linear(800, seed)
    X["b"] = np.arange(800) % 2
    last = np.take(ends, X["b"])
    return X, make_target(y["event"] & (y["time"] < last), np.minimum(y["time"], last))


@pytest.mark.parametrize("name", [n for n in _SCORERS if "partial" not in n])
@pytest.mark.filterwarnings("ignore:.*curve does not fall")
def test_a_stratum_whose_curves_are_held_flat_draws_a_warning(name):
    X, y = two_sites(1, [10, 10])
    ranks = name in ("concordance_mortality", "concordance_uno")
    scorer = get_scorer(name, conditional_after=0.5 if ranks else None)
    short = two_sites(0, [10, 1])
    with pytest.warns(UserWarning, match="in one stratum.* held flat"):
        scorer(cox(strata="b").fit(*short), X, y)
    scorer(cox(strata="b", tail="exponential").fit(*short), X, y)
    scorer(cox(strata="b").fit(*two_sites(0, [10, 9.9])), X, y)


def test_strata_whose_curves_have_all_but_run_out_draw_no_warning():
    table = pd.read_csv(data_file("r-survival/veteran.csv"))
    X, y = table[["karno", "celltype"]], make_target(table.status, table.time)
    model = cox(strata="celltype").fit(X, y)
    for name in ("survival", "cumulative_dynamic_auc"):
        get_scorer(name)(model, X, y)


def test_other_readers_of_flat_curves_draw_a_warning():
    (X, y), short = two_sites(1, [10, 10]), two_sites(0, [10, 1])
    model = cox(strata="b").fit(*short)
    with pytest.warns(UserWarning, match="Recalibrated was fitted on .* in one stratum"):
        Recalibrated(cox(strata="b").fit(X, y)).fit(*short).score(X, y)
    survival = model.predict_survival_function(X, return_array=True)[:, ::20]
    with pytest.warns(UserWarning, match="where their row's curve does not fall"):
        metrics.mean_log_likelihood(y, survival, model.unique_times_[::20])


def test_a_model_and_rows_that_begin_at_different_times_draw_a_warning():
    X, y = linear(1500, 0)
    late = y["time"] > 3
    from_three = (
        X[late],
        make_target(y["event"][late], y["time"][late], entry=np.full(late.sum(), 3)),
    )
    early_model, late_model = cox().fit(X, y), cox().fit(*from_three)
    brier = get_scorer("neg_integrated_brier_score", times=[6])
    for call in (brier, lambda *given: evaluate(*given, [6])):
        with pytest.warns(UserWarning, match="none was at risk for a time before 3"):
            call(late_model, X, y)
        with pytest.warns(UserWarning, match="by time 3, when the first of these rows enters"):
            call(early_model, *from_three)
        call(late_model, *from_three)
    with pytest.warns(UserWarning, match="none was at risk"):
        late_model.score(X, y)
    late_model.score(*from_three)
    evaluate({"early": early_model, "late": late_model}, X, y, [3], conditional_after=3)


def test_every_scorer_and_display_gives_a_model_its_own_columns():
    X, y = linear(300, 0)
    own, wide = X[["b", "a"]], X.assign(note="text")
    pipeline = make_pipeline("passthrough", StandardScaler(), CoxPHSurvivalAnalysis()).fit(own, y)
    for model in (pipeline, Recalibrated(cox().fit(own, y)).fit(own, y)):
        for name in _SCORERS:
            assert get_scorer(name)(model, wide, y) == get_scorer(name)(model, own, y)
        pd.testing.assert_frame_equal(*(evaluate(model, X, y, 4).table for X in (wide, own)))
        plotting.AUCDisplay.from_estimator(model, wide, y, times=[4])
        plotting.CalibrationDisplay.from_estimator(model, wide, y, horizon=4)
        plotting.SurvivalCurveDisplay.from_estimator(model, wide[:3])
        plt.close("all")
    with pytest.raises(ValueError, match="- a"):
        get_scorer("survival")(pipeline, wide.drop(columns="a"), y)


def test_a_timedelta_is_read_in_the_unit_of_y():
    X, plain = linear(400, 0)
    start = pd.Series(pd.Timestamp("2020-01-06"), X.index)
    end = (start + pd.to_timedelta(np.ceil(7 * plain["time"]), "D")).where(plain["event"])
    y = target_from_dates(start, end, cutoff="2020-03-17", unit="weeks")
    model, two = cox().fit(X, y), pd.Timedelta(days=14)
    survival = model.predict_survival_function(X, times=[2])
    for call in (
        lambda t: metrics.calibration_slope(y, survival, [t], horizon=t),
        lambda t: metrics.concordance_uno(y, X["a"], horizon=t),
        lambda t: get_scorer("concordance_uno", horizon=t, conditional_after=t)(model, X, y),
        lambda t: get_scorer("cumulative_dynamic_auc", times=[t])(model, X, y),
        lambda t: evaluate(model, X, y, [t], conditional_after=[t] * 400).table.estimate.sum(),
    ):
        assert call(two) == call(2)


def test_unos_c_counts_an_event_at_the_horizon_whatever_ties_come_later():
    # R: concordance(Surv(time, event) ~ risk, timewt = "n/G2", ymax = 3, reverse = TRUE).
    event, risk = [1, 0, 1, 1, 1, 0], [5, 3, 1, 4, 2, 0]
    for time in ([1, 2, 3, 4, 5, 6], [1, 2, 3, 5, 5, 6]):
        assert metrics.concordance_uno(make_target(event, time), risk, horizon=3) == pytest.approx(
            0.6774193548
        )

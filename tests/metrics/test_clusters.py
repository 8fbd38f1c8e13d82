"""A cluster is split and resampled whole, but its rows are scored as separate individuals."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr
from scipy.stats import ttest_1samp

from coxnn import evaluate, make_target, metrics
from coxnn._inputs.outcome import read_outcome
from coxnn._inputs.training import read_training
from coxnn._neural.training.split import validation_masks
from coxnn.model_selection import SurvivalKFold
from tests.metrics.cohorts import Exponential
from tests.metrics.every_score import SCORES, cohort, rebuilt, split_by_unit


@pytest.mark.parametrize("shape", ["plain", "late", "split"])
@pytest.mark.parametrize("name", sorted(set(SCORES) - {"evaluate", "d_calibration"}))
def test_clusters_change_no_score(name, shape):
    X, y = cohort(1, late=shape != "plain")
    expected, cluster = SCORES[name](X, y), np.arange(len(y)) % 60
    if shape == "split":
        y, rows = split_by_unit(y)
        X, cluster = X[rows], cluster[rows]
    np.testing.assert_allclose(SCORES[name](X, rebuilt(y, subject=cluster)), expected, rtol=1e-6)


@pytest.mark.parametrize("landmark", [None, 2])
@pytest.mark.parametrize("late", [False, True])
def test_copies_within_a_cluster_add_no_precision(late, landmark):
    X, y = cohort(1, late=late)
    twice = np.repeat(np.arange(len(y)), 2)
    alone, pairs = (X, y), (X[twice], rebuilt(y[twice], subject=twice))
    scorer = metrics.get_scorer(
        "neg_integrated_brier_score", times=[2, 4], conditional_after=landmark
    )
    expected, result = (
        metrics.bootstrap_interval(scorer, Exponential(1), *data, n_resamples=5, random_state=0)
        for data in (alone, pairs)
    )
    np.testing.assert_allclose(result.distribution, expected.distribution)
    expected, result = (
        evaluate(Exponential(1), *data, [4], conditional_after=landmark).table
        for data in (alone, pairs)
    )
    columns = ["estimate", "low", "high"]
    np.testing.assert_allclose(result[columns], expected[columns], atol=0.01)


def test_folds_and_the_validation_split_take_clusters_whole():
    X, y = cohort(1, late=True)
    cluster = np.arange(len(y)) % 40
    y = rebuilt(y, subject=cluster)
    (held,) = validation_masks(read_outcome(y), 0.2, 1, np.random.default_rng(0))
    for train, test in [(~held, held), *SurvivalKFold(3).split(X, y)]:
        assert len(y[test])
        assert not np.isin(cluster[test], cluster[train]).any()


def test_a_cluster_with_most_of_the_rows_is_not_held_out():
    _, y = cohort(1)
    outcome = read_outcome(rebuilt(y, subject=np.arange(len(y)).clip(max=90) // 5))
    for seed in range(30):
        for held in validation_masks(outcome, 0.15, 4, np.random.default_rng(seed)):
            assert 0 < held.mean() < 0.2


def test_with_few_clusters_the_interval_is_students_for_their_means():
    rng, cluster = np.random.default_rng(0), np.repeat(np.arange(6), 50)
    died = rng.random(300) < rng.uniform(0.2, 0.6, 6)[cluster]
    y = make_target(died, np.where(died, 1, 2), subject=cluster)
    table = evaluate(np.full((300, 1), 0.4), None, y, 1.5, thresholds=0.25).table
    row = table[table["metric"] == "net_benefit@0.25"].iloc[0]
    gains = np.where(died, 1, -1 / 3).reshape(6, 50).mean(axis=1)
    np.testing.assert_allclose([row.low, row.high], ttest_1samp(gains, 0).confidence_interval())


def test_too_few_clusters_draw_a_warning():
    X, y = cohort(1)
    unequal = rebuilt(y, subject=np.arange(len(y)).clip(max=120) // 3)
    with pytest.warns(UserWarning, match="effective number is only 4. With fewer than 20"):
        metrics.bootstrap_interval("concordance_td", Exponential(1), X, unequal, n_resamples=2)
    with pytest.warns(UserWarning, match="effective number is only 1. With fewer than 5"):
        report = evaluate(Exponential(1), X, rebuilt(y, subject=np.zeros(len(y))), 4)
    centres = rebuilt(y, subject=np.arange(len(y)) % 3)
    with pytest.warns(UserWarning, match="effective number is only 3. With fewer than 10"):
        metrics.d_calibration(centres, np.full((len(y), 2), 0.5), [0.1, y["time"].max()])
    assert report.table["low"].isna().all()
    assert repr(report).startswith("By time 4, no verdict is possible. The subjects of y are")


def test_d_calibration_keeps_its_level_in_clusters():
    rng, cluster, times = np.random.default_rng(0), np.repeat(np.arange(30), 10), np.arange(80) / 40
    rejected = []
    for _ in range(100):
        survival_at_event = ndtr((rng.normal(size=30)[cluster] + rng.normal(size=300)) / 2**0.5)
        time = -np.log(survival_at_event) / 2
        curves, outcome = np.tile(np.exp(-2 * times), (300, 1)), (time < 1, np.minimum(time, 1))
        ys = (make_target(*outcome, subject=cluster), make_target(*outcome))
        rejected.append([metrics.d_calibration(y, curves, times).pvalue < 0.05 for y in ys])
    with_clusters, without = np.mean(rejected, axis=0)
    assert with_clusters < 0.1 < 0.2 < without
    assert metrics.d_calibration(ys[0], curves**4, times).pvalue < 0.001


def test_a_leak_is_found_in_the_rows_of_a_few_clusters():
    X, y = cohort(1)
    noted = np.where(y["event"] & (np.arange(len(y)) % 3 == 0), X[:, 0], np.nan)
    with pytest.warns(UserWarning, match="noted"):
        read_training(
            pd.DataFrame({"noted": noted}), rebuilt(y, subject=np.arange(len(y)) % 4), None
        )


def test_rows_that_all_enter_at_zero_may_be_gaps_between_events():
    y = make_target([1, 0, 1, 0], [3, 4, 5, 6], entry=[0] * 4, subject=list("aabb"))
    with pytest.warns(UserWarning, match="y may have recurrent events"):
        metrics.concordance_uno(y, [4, 3, 2, 1], horizon=5)

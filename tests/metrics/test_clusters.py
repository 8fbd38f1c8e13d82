"""A cluster is split and resampled whole, but its rows are scored as separate individuals."""

import numpy as np
import pytest

from coxnn import evaluate, make_target, metrics
from coxnn._inputs.outcome import read_outcome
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


def test_rows_that_all_enter_at_zero_may_be_gaps_between_events():
    y = make_target([1, 0, 1, 0], [3, 4, 5, 6], entry=[0] * 4, subject=list("aabb"))
    with pytest.warns(UserWarning, match="y may have recurrent events"):
        metrics.concordance_uno(y, [4, 3, 2, 1], horizon=5)

"""Subjects whose rows overlap are clusters, and overlaps that look like mistakes draw a warning."""

import pickle

import numpy as np
import pandas as pd
import pytest

from coxnn import KaplanMeier, make_target, target_from_dates
from coxnn._inputs.outcome import read_outcome


def visits(n=40, seed=0, members=1):
    """Start-stop rows at yearly visits, of `members` individuals for each subject."""
    rng = np.random.default_rng(seed)
    last = np.minimum(rng.geometric(0.15, n * members), 5)
    who = np.repeat(np.arange(n * members), last)
    stop = np.concatenate([np.arange(1.0, k + 1) for k in last])
    event = (stop == last[who]) & (stop < 5)
    return pd.DataFrame({"event": event, "time": stop, "entry": stop - 1, "subject": who % n})


def test_overlapping_rows_make_clusters_and_so_does_any_part_of_them():
    y = make_target([1, 0, 1, 1], [2, 9, 3, 12], entry=[0, 0, 1, 10], subject=list("abab"))
    assert y.dtype.names == ("event", "time", "entry", "subject")
    for same in (y, y[[1, 3]], pickle.loads(pickle.dumps(y))[1::2], pd.DataFrame(y)):
        outcome = read_outcome(same)
        assert (outcome.clustered, outcome.individual) == (True, None)
        assert len(outcome.subject) == len(same)
    assert read_outcome(y).take(np.array([1, 3])).clustered


def test_successive_rows_are_an_individual_also_where_they_overlap_by_rounding():
    y = make_target([0, 1], [0.1 + 0.2, 1], entry=[0, 0.3], subject=[7, 7])
    assert y.dtype.metadata is None
    assert read_outcome(y).individual.tolist() == [0, 0]


def test_without_entry_rows_are_gaps_between_events_unless_two_are_censored():
    for event, clustered in (([1, 0, 1, 0], False), ([1, 1, 0, 0], True)):
        y = make_target(event, [3, 4, 5, 6], subject=list("aabb"))
        assert y.dtype.metadata is None
        assert read_outcome(y).clustered is clustered


def test_clusters_keep_their_unit():
    days = pd.to_timedelta([5, 6, 7, 9, 0, 1, 0, 8], unit="D")
    start = pd.Timestamp("2020-01-01")
    for unit, y in {
        "days": make_target([1] * 4, days[:4], entry=days[4:], subject=[1, 1, 2, 2]),
        "weeks": target_from_dates(
            start,
            start + days[:4],
            entry=start + days[4:],
            cutoff="2020-01-11",
            subject=[1, 1, 2, 2],
            unit="weeks",
        ),
    }.items():
        outcome = read_outcome(y[2:])
        assert (outcome.clustered, outcome.unit) == (True, unit)


@pytest.mark.parametrize("seed", range(5))
def test_real_clusters_draw_no_warning(seed):
    eyes, hospitals = visits(seed=seed, members=2), visits(5, seed, members=30)
    some_pairs = eyes[(eyes.subject < 20) | ~eyes.duplicated(["subject", "time"])]
    few_pairs = eyes[eyes.entry == 0].iloc[:42]
    for table in (eyes, hospitals, some_pairs, few_pairs):
        assert read_outcome(make_target(**table)).clustered


def test_mistakes_in_start_stop_rows_draw_a_warning():
    table = visits()
    row = int(np.flatnonzero(table.entry == 1)[3])
    typo = table.assign(entry=table.entry.mask(table.index == row, 0.5))
    with pytest.warns(UserWarning, match=f"overlap in rows {row - 1}, {row} .* though most"):
        make_target(**typo)
    for repeated in (table.iloc[[row]], table):
        with pytest.warns(UserWarning, match="are duplicates in rows"):
            make_target(**pd.concat([table, repeated]))


def test_slight_overlaps_draw_a_warning_however_many_they_are():
    table = visits()
    with pytest.warns(UserWarning, match="overlap in rows"):
        make_target(**table.assign(entry=(table.entry - 0.01).clip(0)))


def test_fits_and_scores_warn_until_the_mistake_is_corrected():
    table = visits()
    row, X = np.flatnonzero(table.entry == 1)[3], np.zeros((len(table), 1))
    model = KaplanMeier().fit(X, table)
    table.loc[row, "entry"] = 0.5
    with pytest.warns(UserWarning, match="overlap"):
        y = make_target(**table)
    for call in (KaplanMeier().fit, model.score):
        for outcomes in (y, table):
            with pytest.warns(UserWarning, match="overlap"):
                call(X, outcomes)
    y["entry"][row] = 1
    assert not read_outcome(y).clustered

"""What must change no score, and the manual's table of what each score takes."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from coxnn import CoxGAM, KaplanMeier, evaluate, make_target, metrics
from tests.helpers import ROOT, whole_months
from tests.metrics.cohorts import Exponential
from tests.metrics.every_score import SCORES, cohort, rebuilt, split_by_unit


def manual():
    text = (ROOT / "docs" / "metrics.md").read_text().split("## What each score does with y")[1]
    header, _, *rows = (line.split("|")[1:-1] for line in text.strip().split("\n\n")[0].split("\n"))
    return {
        name: {k.strip(): v.strip() for k, v in zip(header[1:], cells, strict=True)}
        for names, *cells in rows
        for name in re.findall("`(.+?)`", names)
    }


TABLE = manual()


def same(one, other):
    assert np.isfinite(other).all()
    np.testing.assert_allclose(one, other, rtol=1e-6, atol=1e-8)


def test_the_table_names_every_score():
    assert set(TABLE) == set(SCORES)


@pytest.mark.parametrize("case", ["plain", "few kinds of row", "late and weighted"])
@pytest.mark.parametrize("name", SCORES)
def test_splitting_zero_weights_order_and_unit_change_nothing(name, case):
    score, takes, rng = SCORES[name], TABLE[name], np.random.default_rng(0)
    late = case == "late and weighted" and takes["Entry times"] == "yes"
    n_causes = 2 if takes["Causes"] == "yes" and case != "plain" else 1
    X, y = cohort(1, n_causes=n_causes, late=late, levels=4 * (case == "few kinds of row"))
    weight = rng.uniform(0.5, 2, len(y)) if late else None
    expected = score(X, y, weight)

    def of_rows(rows, y):
        return score(X[rows], y, None if weight is None else weight[rows])

    assert takes["Split rows"] == "yes"
    for subject in (True, False):
        cut, rows = split_by_unit(y, subject)
        order = rng.permutation(len(rows))
        same(of_rows(rows[order], cut[order]), expected)
    order = rng.permutation(len(y))
    same(of_rows(order, y[order]), expected)

    for unit in (1e-7, 86_400 / 7):
        scaled = rebuilt(y, **{k: y[k] * unit for k in ("time", "entry") if k in y.dtype.names})
        of_density = np.average(y["event"], weights=weight) * ("mean_log_likelihood" in name)
        same(score(X, scaled, weight, unit) + of_density * np.log(unit), expected)

    if takes["Weights"] == "yes":
        more_X, more_y = cohort(2, 60, n_causes, late)
        padded = np.concatenate([rebuilt(more_y, time=more_y["time"] * 1.7), y])
        weights = np.append(np.zeros(len(more_y)), np.ones(len(y)) if weight is None else weight)
        same(score(np.vstack([5 * more_X, X]), padded, weights), expected)


def with_second_spells(X, y):
    again = np.flatnonzero(y["event"] & (y["time"] < 6))
    rows = np.append(np.arange(len(y)), again)
    event = np.append(y["event"], again % 2 == 0)
    time = np.append(y["time"], y["time"][again] + 2)
    entry = np.append(np.zeros(len(y)), y["time"][again])
    return X[rows], make_target(event, time, entry=entry, subject=rows)


@pytest.mark.parametrize("name", SCORES)
def test_each_score_does_what_the_table_says(name):
    score, (X, y) = SCORES[name], cohort(1)
    plain = score(X, y)
    for column, given, refusal in (
        ("Entry times", cohort(1, late=True), "entry times"),
        ("Causes", cohort(1, n_causes=2), "competing risks"),
        ("Weights", (X, y, 1 + np.arange(len(y)) % 3), "sample_weight"),
        ("Recurrent events", with_second_spells(X, y), None),
    ):
        if TABLE[name][column] == "refuses":
            with pytest.raises((ValueError, TypeError), match=refusal):
                score(*given)
        elif TABLE[name][column] == "warns":
            with pytest.warns(UserWarning, match="recurrent events: .* that of the first event"):
                first = score(*given)
            if name == '"survival"':
                same(first[0], SCORES['"concordance_td"'](*given))
            same(np.ravel(first)[name == '"survival"' :], np.ravel(plain)[name == '"survival"' :])
        else:
            assert TABLE[name][column] == "yes"
            assert np.isfinite(value := score(*given)).all()
            assert not np.array_equal(value, plain)


def test_from_a_landmark_too_only_the_first_event_is_scored():
    X, y = cohort(1)
    model, again = Exponential(1), with_second_spells(X, y)
    for name in ("scaled_brier_score", "neg_integrated_brier_score"):
        scorer = metrics.get_scorer(name, times=[2, 3], conditional_after=2)
        with pytest.warns(UserWarning, match="y has recurrent events"):
            same(scorer(model, *again), scorer(model, X, y))
    for landmark in (np.array(2.0), 1 + np.arange(len(y)) % 2):
        each = landmark[again[1]["subject"]] if landmark.ndim else landmark
        with pytest.warns(UserWarning, match="y has recurrent events"):
            report = evaluate(model, *again, 3, conditional_after=each)
        same(
            report.table.estimate,
            evaluate(model, X, y, 3, conditional_after=landmark).table.estimate,
        )
    X, y = (part[again[1]["event"] | (again[1]["entry"] > 0)] for part in again)
    kept = np.isin(y["subject"], y["subject"][y["entry"] > 0])
    with pytest.warns(UserWarning, match="Their next event is scored"):
        evaluate(model, X[kept], y[kept], 1, conditional_after=6)


def test_gaps_between_events_draw_a_warning_but_clusters_do_not():
    X, y = cohort(1)
    rows, again = with_second_spells(X, y)
    gaps = make_target(again["event"], again["time"] - again["entry"], subject=again["subject"])
    with pytest.warns(UserWarning, match="y may have recurrent events"):
        evaluate(Exponential(1), rows, gaps, 3)
    with pytest.warns(UserWarning, match="y may have recurrent events"):
        metrics.brier_score(gaps, np.exp(-3 * rows.sum(axis=1, keepdims=True)), [3])
    pairs = make_target(y["event"], y["time"], subject=np.arange(len(y)) // 2)
    evaluate(Exponential(1), X, pairs, 3)


@pytest.mark.parametrize("late", [False, True])
def test_nor_do_they_change_the_figures_with_a_model_of_censoring(late):
    X, y = cohort(3, 400, late=late)
    frame = pd.DataFrame({"x": np.log(X[:, 0]), "side": np.where(np.arange(len(y)) % 2, "a", "b")})
    cox = CoxGAM(penalty=0, smooth=False, time_varying=False)
    model = CoxGAM(penalty=0, smooth=False, time_varying=False).fit(frame, y)

    def figures(rows, y, **options):
        report = evaluate(model, frame.iloc[rows], y, [5], censoring=cox, **options)
        return report.table[["estimate", "low", "high"]].to_numpy()

    every, (cut, rows) = np.arange(len(y)), split_by_unit(y)
    expected = figures(every, y)
    same(figures(rows[::-1], cut[::-1]), expected)
    twice = np.tile(every, 2)
    same(figures(twice, y[twice], sample_weight=np.repeat([0, 3], len(y))), expected)


@pytest.mark.parametrize("kind", ["polars", "sparse", "objects", "lists in cells"])
def test_split_rows_are_recognised_in_any_x(kind):
    X, y = cohort(1)
    cut, rows = split_by_unit(y)
    convert = {
        "polars": lambda X: pytest.importorskip("polars").DataFrame(X),
        "sparse": sparse.csr_array,
        "objects": lambda X: X.astype(object),
        "lists in cells": lambda X: pd.DataFrame({"cell": X.tolist()}),
    }[kind]
    model = KaplanMeier().fit(None, y)
    whole, split = (evaluate(model, convert(X), y, [5]) for X, y in ((X, y), (X[rows], cut)))
    pd.testing.assert_frame_equal(whole.table, split.table)


def test_the_end_of_an_interval_is_no_censoring_even_if_an_unread_column_changes():
    X, y = whole_months(400)
    (cut, rows), frame = split_by_unit(y), pd.DataFrame(X, columns=["a", "b"])
    model = CoxGAM(penalty=0, smooth=False, time_varying=False).fit(frame, y)
    wide = frame.iloc[rows].assign(month=cut["entry"])
    assert metrics.get_scorer("concordance_td")(model, wide, cut) == pytest.approx(
        model.score(frame, y)
    )
    pd.testing.assert_frame_equal(
        evaluate(model, wide, cut, 4).table, evaluate(model, frame, y, 4).table
    )
    # Curves that differ, but only where they are not read, keep the rows apart.
    times = np.append(model.unique_times_, 99)
    survival = np.c_[model.predict_survival_function(frame, return_array=True)[rows], 0 * rows]
    survival[:, -1] = survival[:, -2] / cut["time"]
    assert metrics.concordance_td(cut, survival, times) == pytest.approx(model.score(frame, y))


def test_a_cause_that_only_rows_of_weight_zero_have_is_not_scored():
    X, y = cohort(1, n_causes=2)
    kept, score = y["event"] != 1, SCORES["evaluate"]
    same(score(X, y, kept * 1.0), score(X[kept], y[kept]))

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.exceptions import DataConversionWarning
from sksurv.util import Surv, check_y_survival

from coxnn import make_target
from coxnn._inputs.outcome import read_outcome

EXPECTED = [(True, 1.0), (False, 2.5), (True, 0.0)]
TIME = [1, 2.5, 0]


@pytest.mark.parametrize(
    ("event", "censored"),
    [
        ([True, False, True], None),
        ([1.0, 0.0, 1.0], None),
        (["1", " 0", "1.0"], None),
        ([" YES", "no ", "Yes"], None),
        (["TRUE", "false", "\ufeffTrue"], None),
        (pd.array([True, False, True], dtype="boolean"), None),
        (pd.Series(["Yes", "No", "Yes"], dtype="category"), None),
        (pl.Series(["Yes", "No", "Yes"]), None),
        (np.array([b"yes", b"no", b"yes"]), None),
        ([2, 1, 2], 1),
        ([0, 1, 0], 1),
        ([False, True, False], True),
        (["Dead", "alive ", "dead"], "Alive"),
        (["death", "none", "death"], "none"),
        (["dead", "lost", "dead"], ["alive", "lost"]),
    ],
)
def test_accepted_events(event, censored):
    y = make_target(event, TIME, censored=censored)
    assert y.tolist() == EXPECTED
    assert check_y_survival(y)[0].tolist() == [True, False, True]


@pytest.mark.parametrize(
    "time",
    [
        [" 1", "2.5 ", "0"],
        pd.to_timedelta([24, 60, 0], unit="h"),
        list(pd.to_timedelta([24, 60, 0], unit="h").to_pytimedelta()),
        np.array([24, 60, 0], dtype="timedelta64[h]"),
        pl.Series(list(pd.to_timedelta([24, 60, 0], unit="h").to_pytimedelta())),
        pd.Series(pd.to_timedelta([24, 60, 0], unit="h")).astype("duration[s][pyarrow]"),
        pd.array(TIME, dtype="Float64"),
    ],
)
def test_accepted_times(time):
    assert make_target([1, 0, 1], time).tolist() == EXPECTED


@pytest.mark.parametrize(
    ("event", "time", "options", "message"),
    [
        ([1, 2, 2], TIME, {}, "censored=1"),
        (["1", "2", "2"], TIME, {}, "censored=1"),
        ([2, 2, 2], TIME, {}, "censored=1"),
        ([-1, 1, 1], TIME, {}, "censored="),
        (["dead", "alive", "dead"], TIME, {}, "censored="),
        (["dead", "alive", "dead"], TIME, {"censored": "living"}, "not among"),
        ([1, None, 0], TIME, {}, "event is missing in row 1"),
        (["yes", " ", "no"], TIME, {}, "event is missing in row 1"),
        ([1, 0, 1], [1, -2, 3], {}, "negative in row 1"),
        ([1, 0, 1], [1, np.nan, 3], {}, "missing"),
        ([1, 0, 1], [1, np.inf, 3], {}, "infinite"),
        ([1, 0, 1], ["1", "1,234", "3"], {}, "1,234"),
        ([1, 0, 1], pd.to_datetime(["2020-01-01"] * 3), {}, "dates"),
        ([1, 0, 1], [1, 2], {}, "differ in length"),
        (TIME, [1, 0, 1], {}, "swapped"),
        ([3, 0, 7], [True, False, True], {}, "swapped"),
        (pd.Series([1, 0, 1]), pd.Series(TIME, index=[2, 1, 0]), {}, "different indexes"),
        ([1, 0, 1], [1, 2, 3], {"entry": [0, 2, 4]}, "empty in rows 1, 2"),
        ([1, 0, 1], [2, 9, 3], {"entry": pd.to_timedelta([0, 0, 1], unit="h")}, "one unit"),
    ],
)
def test_invalid_targets_are_refused(event, time, options, message):
    with pytest.raises(ValueError, match=message):
        make_target(event, time, **options)


def test_competing_risks_keep_their_codes_or_names():
    assert read_outcome(make_target([0, 3, 1], TIME)).causes == (1, 3)
    assert read_outcome(make_target([1, 2, 2], TIME, censored=0)).causes == (1, 2)
    named = read_outcome(make_target(["sold", "open", "broke"], TIME, censored="open"))
    assert (named.causes, named.cause.tolist()) == (("broke", "sold"), [2, 0, 1])


@pytest.mark.parametrize(
    "y",
    [
        Surv.from_arrays([1, 0, 1], TIME, "died", "days"),
        pd.DataFrame({"days": TIME, "died": [1, 0, 1]}),
        pl.DataFrame({"died": ["yes", "no", "yes"], "days": [1.0, 2.5, 0.0]}),
        np.column_stack([TIME, [1, 0, 1]]),
        EXPECTED,
    ],
)
def test_two_columns_are_told_apart(y):
    outcome = read_outcome(y)
    assert list(zip(outcome.event, outcome.time, strict=True)) == EXPECTED


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (np.array([[1, 0], [0, 1], [1, 1]]), "not plain"),
        (np.array([[5, 1], [3, 2], [4, 2]]), "not plain"),
        (np.array([(1, 5), (2, 3)], dtype=[("event", int), ("time", float)]), "censored=1"),
        (pd.DataFrame({"event": [1], "time": [2], "start": [1]}), "start"),
        (np.array([True, False]), "no times"),
        (([1, 0], [2, 3]), "make_target"),
    ],
)
def test_other_forms_of_y_are_refused(y, message):
    with pytest.raises(ValueError, match=message):
        read_outcome(y)


def test_one_column_means_no_censoring():
    with pytest.warns(DataConversionWarning, match="no censoring"):
        assert read_outcome(TIME).event.all()

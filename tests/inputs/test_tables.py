import contextlib
import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse

from coxnn import CoxGAM, CoxSGD, LowRankCoxTime, make_target
from coxnn._fitting import sample
from tests.helpers import (
    assert_valid_curves,
    curves,
    data_file,
    may_misfit,
    needs_own_columns,
    needs_x,
    quick,
)

stops_cox_sgd_early = pytest.mark.filterwarnings("ignore:CoxSGD has not converged")


def cox_sgd_warns(estimator, message):
    """CoxSGD has no penalty, so it warns of tables that the other estimators can fit."""
    return pytest.warns(match=message) if estimator is CoxSGD else contextlib.nullcontext()


@pytest.fixture(scope="module")
def table(data):
    X, y = data
    frame = pd.DataFrame(
        {
            "size": np.where(np.arange(300) % 11, (X[:, 0] * 1000).round(1) + 2000, np.nan),
            "count": (X[:, 1] * 5).round().astype(int),
            "plan": np.select([X[:, 2] > 0.4, X[:, 2] > -0.4], ["gold", "silver"], "basic"),
            "member": X[:, 2] > 0,
        }
    )
    return frame, y


def as_polars(frame):
    return pl.DataFrame({name: frame[name].tolist() for name in frame}).fill_nan(None)


@pytest.mark.parametrize(
    "convert",
    [
        lambda frame: frame.convert_dtypes(),
        lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
        lambda frame: frame.astype({"plan": "category"}),
        lambda frame: frame.astype(object),
        as_polars,
        lambda frame: as_polars(frame).cast({"plan": pl.Categorical}),
    ],
    ids=["nullable", "arrow", "category", "object", "polars", "polars-category"],
)
def test_the_container_does_not_matter(estimator, table, convert):
    frame, y = table
    expected = quick(estimator).fit(frame, y)
    model = quick(estimator).fit(convert(frame), y)
    np.testing.assert_array_equal(model.predict(convert(frame)), expected.predict(frame))
    np.testing.assert_array_equal(model.predict(frame), expected.predict(frame))
    assert model.score(convert(frame), y) == expected.score(frame, y)


@stops_cox_sgd_early
def test_sparse_and_mapped_arrays_train_like_dense_ones(estimator, data, tmp_path, monkeypatch):
    X, y = data
    X = np.column_stack([X * (X > 0), np.arange(300) % 5])
    # In longer fits CoxSGD ends with Newton steps, which it skips for rows that are not in memory.
    options = {"categorical_features": [3], "max_epochs": 3}
    expected = quick(estimator, **options).fit(X, y).predict(X)
    np.save(tmp_path / "X.npy", X)
    monkeypatch.setattr(sample, "_KEPT_CELLS_IF_MAPPED", 0)
    for other in (sparse.coo_array(X), np.load(tmp_path / "X.npy", mmap_mode="r")):
        model = quick(estimator, **options).fit(other, y)
        np.testing.assert_array_equal(model.predict(other), expected)


@needs_x
@stops_cox_sgd_early
def test_awkward_columns_leave_a_good_model(estimator, data):
    X, y = data
    frame = pd.DataFrame(X).add_prefix("x").assign(constant=7, empty=np.nan, no_text=None, word="a")
    frame.loc[3, "x2"], frame.loc[4, "x1"], frame["x0"] = 1e300, -1e30, frame["x0"] + 1e9
    with cox_sgd_warns(estimator, "outliers are pulled in"):
        model = quick(estimator, max_epochs=15).fit(frame, y)
    assert_valid_curves(model, frame.assign(constant=-1e9, empty="text", word="b"))
    assert model.score(frame, y) > 0.68


def test_far_more_columns_than_rows(estimator, data):
    X = np.random.default_rng(0).normal(size=(40, 3000))
    with cox_sgd_warns(estimator, "more columns than events"):
        model = quick(estimator).fit(X, data[1][:40])
    assert_valid_curves(model, X)


@needs_own_columns
@stops_cox_sgd_early
def test_unseen_levels_and_new_missing_values_count_as_average(estimator, table):
    frame, y = table
    model = quick(estimator, max_epochs=15).fit(frame.drop(columns="member"), y)
    rows = pd.DataFrame({"size": 2000, "count": 0, "plan": ["basic", "new", None, "gold", " GOLD"]})
    with pytest.warns(UserWarning, match=r"'plan'.*not seen.*\['new'\], in row 1 "):
        basic, new, missing, gold, shouted = model.predict(rows)
    assert basic < new == missing < gold == shouted
    rows = pd.DataFrame({"size": 2000, "count": [None, frame["count"].mean()], "plan": "silver"})
    gap, average = model.predict(rows)
    # With bins, a missing value also takes the mean of each bin, which no one value has.
    assert gap == pytest.approx(average, rel=0.2 if estimator in (CoxGAM, LowRankCoxTime) else 1e-6)


@needs_own_columns
def test_other_columns_at_prediction_get_the_usual_error(estimator, table):
    frame, y = table
    model = quick(estimator).fit(frame, y)
    with pytest.raises(ValueError, match="same order"):
        model.predict(frame[frame.columns[::-1]])
    with pytest.raises(ValueError, match="now missing"):
        model.predict(frame.drop(columns="plan"))
    with pytest.raises(ValueError, match=r"'count'.*'many'"):
        model.predict(frame.assign(count="many"))


@needs_own_columns
def test_numbers_in_text_and_identifiers(estimator, table):
    frame, y = table
    text = frame.assign(size=[f" {v} " if v == v else " " for v in frame["size"]])
    text.insert(0, "key", [f"K-{i}" for i in range(300)])
    with pytest.warns(UserWarning, match="'key'.*identifier|'size'.*read as numbers") as caught:
        model = quick(estimator).fit(text, y)
    assert sum(w.category is UserWarning for w in caught) == 2
    np.testing.assert_array_equal(
        curves(model, text), curves(quick(estimator).fit(frame, y), frame)
    )


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["1,234", "5", "17"], "'1,234'"),
        ([f"{i},5" for i in range(300)], "decimal=','"),
        ([f"${i}" for i in range(300)], r"\$0"),
        ([f"{i} kg" for i in range(300)], "0 kg"),
        ([*map(str, range(99)), "unknown"], "'unknown'"),
        ([*map(str, range(40)), *["unknown"] * 60], "'unknown'"),
        ([1.0, np.inf], "infinite"),
        (["1", "-inf"], "infinite"),
        (pd.date_range("2020", periods=3), "dates"),
        (pd.date_range("2020", periods=3).date, "dates"),
        (["2020-01-05", "2021-11-30"], "dates"),
        (["5/1/2020", "30/11/2021"], "dates"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*read as numbers")
def test_ambiguous_columns_are_refused_by_name(table, values, message):
    frame, y = table
    with pytest.raises(ValueError, match=f"'odd'.*{message}"):
        quick(CoxSGD).fit(frame.assign(odd=np.resize(values, 300)), y)


@pytest.mark.parametrize("labels", [["0", "1", "2", "3+"], ["None", "Mild"], ["18-25", "26-40"]])
def test_labels_that_look_like_numbers_or_missing_values_stay_labels(table, labels):
    X = pd.DataFrame({"odd": np.resize(labels, 300)})
    assert len(set(quick(CoxSGD).fit(X, table[1]).predict(X))) == len(labels)


@pytest.mark.filterwarnings("ignore:.*differ only in case")
@pytest.mark.parametrize("spelling", ["cafe\u0301", "CAFÉ", "café.", "\uff43\uff41\uff46é"])
def test_spellings_of_one_label_are_one_level(table, spelling):
    clean, mixed = (
        pd.DataFrame({"shop": np.resize(["café", "bar", other], 300)})
        for other in ("café", spelling)
    )
    expected = quick(CoxSGD).fit(clean, table[1])
    np.testing.assert_array_equal(expected.predict(mixed), expected.predict(clean))
    np.testing.assert_array_equal(quick(CoxSGD).fit(mixed, table[1]).coef_, expected.coef_)


def test_rows_with_other_indexes_are_not_paired(table):
    frame, y = table
    with pytest.raises(ValueError, match="different indexes"):
        quick(CoxSGD).fit(frame, pd.DataFrame(y).sample(frac=1, random_state=0))


def fit_csv(text, **options):
    frame = pd.read_csv(io.BytesIO(text.encode()), **options)
    y = make_target(frame.iloc[:, -2], frame.iloc[:, -1])
    return quick(LowRankCoxTime).fit(frame.iloc[:, :-2], y).predict(frame.iloc[:, :-2])


@pytest.mark.filterwarnings("ignore:.*read as numbers")
def test_saved_tables_give_the_clean_result_or_name_the_cause(table):
    frame, y = table
    frame = frame.assign(
        event=np.where(y["event"], "Yes", "No"), time=np.ceil(y["time"]).astype(int)
    )
    clean, european = frame.to_csv(index=False), frame.to_csv(index=False, sep=";", decimal=",")
    expected = fit_csv(clean)
    for text in ("\ufeff" + clean, clean.upper(), clean.replace(",", " , "), clean + "\n\n"):
        np.testing.assert_array_equal(fit_csv(text), expected)
    np.testing.assert_array_equal(fit_csv(european, sep=";", decimal=","), expected)
    with pytest.raises(ValueError, match=r"'size'.*decimal=','"):
        fit_csv(european, sep=";")
    with pytest.raises(ValueError, match=r"missing in row 300.*empty rows"):
        fit_csv(clean + ",,,,,\n")


@needs_x
@stops_cox_sgd_early
@may_misfit
def test_the_telco_table_just_works(estimator):
    frame = pd.read_csv(data_file("Telco-Customer-Churn.csv"))
    X, y = frame.drop(columns=["Churn", "tenure"]), make_target(frame.Churn, frame.tenure)
    with (
        pytest.warns(UserWarning, match="'customerID'.*identifier"),
        pytest.warns(UserWarning, match="'TotalCharges'.*numbers"),
        cox_sgd_warns(estimator, "No unique estimate"),
    ):
        model = quick(estimator, max_epochs=1).fit(X, y)
    assert model.score(X, y) > 0.8

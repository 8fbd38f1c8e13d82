"""`explain` against Shapley's formula, on every kind of table and model, and in shap's plots."""

import itertools
import math
import sys
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import shap
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.impute import SimpleImputer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder
from sksurv.ensemble import RandomSurvivalForest
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.svm import FastSurvivalSVM

from coxnn import CoxGAM, make_target
from coxnn._system import progress
from coxnn.inspection import explain
from tests.helpers import quick, simulate_competing

# The tests stay in one process, which compiles shap's loops once.
pytestmark = pytest.mark.xdist_group("explain")

HORIZON = 5
classical = partial(CoxGAM, penalty=0, smooth=False, time_varying=False)
explain_at = partial(explain, horizon=HORIZON)


def risk_of(model, X):
    curves = model.predict_survival_function(X)
    return 1 - np.array([curve(HORIZON) for curve in curves])


def by_formula(risk, row, background):
    """Shapley's weighted sum over all subsets, of the mean risk with those columns set."""
    n, worth = background.shape[1], {}
    for subset in itertools.product([False, True], repeat=n):
        worth[subset] = risk(np.where(subset, row, background)).mean()
    values = np.zeros(n)
    for subset, j in itertools.product(worth, range(n)):
        if not subset[j]:
            gain = worth[(*subset[:j], True, *subset[j + 1 :])] - worth[subset]
            values[j] += gain / (n * math.comb(n - 1, sum(subset)))
    return values


def totals(why):
    return why.base_values + why.values.sum(axis=1)


class Formula(BaseEstimator):
    """A model whose risk is any function of X."""

    unique_times_ = np.array([1.0, 10.0])

    def __init__(self, risk):
        self.risk = risk

    def predict_survival_function(self, X, return_array=True):
        return np.repeat(1 - np.asarray(self.risk(X))[:, None], 2, axis=1)


def interacting(X):
    g = X @ np.linspace(0.6, 0, X.shape[1]) + X[:, 0] * X[:, 1] * X[:, 2] / 2
    return 1 - np.exp(-np.exp(g) / 2)


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {
            "age": rng.normal(60, 10, 400).round(),
            "stage": rng.choice(["I", "II", "III"], 400),
            "smoker": rng.random(400) < 0.4,
            "site": rng.choice(["north", "south"], 400),
        },
        index=rng.permutation(400) + 1000,
    )
    g = (X.age - 60) / 20 + (X.stage == "III") + X.smoker / 2 + (X.site == "south") / 2
    time = np.ceil(rng.exponential(15 * np.exp(-g.to_numpy())))
    X.iloc[::7, 0], X.iloc[1::9, 1] = np.nan, None
    return X, make_target(time <= 12, np.minimum(time, 12))


@pytest.fixture(scope="module")
def model(table):
    return classical(strata="site").fit(*table)


@pytest.fixture(scope="module")
def expected(model, table):
    """The values of the first three rows against the next twenty, from the formula."""
    X = table[0]

    def risk(cells):
        rows = pd.DataFrame(cells, columns=X.columns).infer_objects()
        return 1 - model.predict_survival_function(rows, times=[HORIZON])

    cells = X.to_numpy()
    with pytest.warns(UserWarning, match="missing in every row"):
        return np.array([by_formula(risk, row, cells[3:23]) for row in cells[:3]])


def test_text_missing_values_and_strata_get_their_shapley_values(model, table, expected):
    X = table[0]
    why = explain_at(model, X[:3], background=X[3:23])
    assert isinstance(why, shap.Explanation)
    np.testing.assert_allclose(why.values, expected, atol=1e-9)
    assert (np.abs(expected).max(axis=0) > 0.02).all()
    np.testing.assert_allclose(why.base_values, risk_of(model, X[3:23]).mean())
    np.testing.assert_allclose(totals(why), risk_of(model, X[:3]))
    assert why.feature_names == list(X)
    pd.testing.assert_frame_equal(
        pd.DataFrame(why.data, X.index[:3], X.columns).infer_objects(), X[:3]
    )


CONTAINERS = {
    "polars": pl.from_pandas,
    "lazy": lambda X: pl.from_pandas(X).lazy(),
    "arrow": lambda X: pa.Table.from_pandas(X, preserve_index=False),
    "records": lambda X: X.to_dict("records"),
    "categories": lambda X: X.astype({"stage": "category", "site": "category"}),
    "nullable": lambda X: X.convert_dtypes(),
    "arrow dtypes": lambda X: X.convert_dtypes(dtype_backend="pyarrow"),
    "reordered": lambda X: X.iloc[:, ::-1],
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_the_container_makes_no_difference(model, table, expected, name):
    X, convert = table[0], CONTAINERS[name]
    order = slice(None, None, -1 if name == "reordered" else 1)
    for background in (convert(X[3:23]), X[3:23]):
        why = explain_at(model, convert(X[:2]), background=background)
        np.testing.assert_allclose(why.values[:, order], expected[:2], atol=1e-9)
    why = explain_at(model, X[:2], background=convert(X[3:23]))
    np.testing.assert_allclose(why.values, expected[:2], atol=1e-9)


def test_one_row_as_a_series_or_a_dict_gets_the_dtypes_of_the_background(table):
    X = table[0].astype({"stage": "category"})
    risk = Formula(lambda X: (X.stage.cat.codes + 1) / 10 + np.isnan(X.age) / 5)
    whole = explain_at(risk, X[:2], background=X[3:23]).values
    for i in range(2):
        record = {key: None if pd.isna(value) else value for key, value in X.iloc[i].items()}
        for row in (X.iloc[i], record):
            np.testing.assert_allclose(
                explain_at(risk, row, background=X[3:23]).values[0], whole[i]
            )


def test_a_row_of_a_frame_with_integer_labels():
    X = pd.DataFrame([[0.1, 0.5], [0.3, 0.0]])
    why = explain_at(Formula(lambda X: X[0] + X[1]), X.iloc[0], background=X[1:])
    np.testing.assert_allclose(why.values, [[-0.2, 0.5]])


def test_a_column_that_is_not_read_gets_zero(model, table, expected):
    X = table[0]
    why = explain_at(model, X[:3].assign(tags=[[1], [2, 3], []]).iloc[:, ::-1], background=X[3:23])
    np.testing.assert_allclose(why.values[:, ::-1], np.pad(expected, ((0, 0), (0, 1))), atol=1e-9)


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array, np.ndarray.tolist])
@pytest.mark.parametrize(("n_columns", "n_background"), [(1, 5), (7, 100), (10, 1)])
def test_few_columns_or_background_rows_give_exact_values(convert, n_columns, n_background):
    X = np.random.default_rng(0).integers(-1, 2, (n_background + 1, n_columns)) * 1.0
    X[0] = 1.5

    def risk(X):
        return interacting(np.tile(X.toarray() if sparse.issparse(X) else X, 3))

    why = explain_at(Formula(risk), convert(X[:1]), background=convert(X[1:]))
    np.testing.assert_allclose(why.values[0], by_formula(risk, X[0], X[1:]), atol=1e-12)


@pytest.mark.parametrize("n_background", [30, 100, 1500])
def test_sampled_values_are_near_the_exact_ones_of_the_whole_background(n_background):
    X = np.random.default_rng(1).normal(size=(n_background + 3, 9))
    why = explain_at(Formula(interacting), X[:3], background=X[3:])
    exact = np.array([by_formula(interacting, row, X[3:]) for row in X[:3]])
    assert np.abs(why.values - exact).max() < 0.015
    assert np.abs(why.values - exact).mean() < 0.003
    assert not why.values[:, -1].any()
    np.testing.assert_allclose(totals(why), interacting(X[:3]))
    assert why.base_values[0] == pytest.approx(interacting(X[3:]).mean(), abs=0.002)


@pytest.mark.parametrize("n_background", [1, 100])
def test_an_effect_that_needs_four_columns_is_shared_equally(n_background):
    """One permutation, forwards and backwards, would give it all to two of them."""
    model = Formula(lambda X: X[:, :4].prod(axis=1))
    why = explain_at(model, np.ones((1, 20)), background=np.zeros((n_background, 20)))
    np.testing.assert_allclose(why.values[0], [0.25] * 4 + [0] * 16, atol=0.06)


def test_a_large_background_is_balanced_on_labels_and_missing_values():
    """In an additive model, a value is the column's term less its mean in the background."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.choice(list("abc"), (6000, 3)), columns=["u", "v", "w"])
    X["x"] = np.where(rng.random(6000) < 0.3, np.nan, 1.0)

    def terms(X):
        return np.column_stack([X.u == "a", X.v == "b", X.w == "c", X.x.isna()]) / 5

    why = explain_at(Formula(lambda X: terms(X).sum(axis=1)), X[:1], background=X)
    np.testing.assert_allclose(why.values, terms(X[:1]) - terms(X).mean(axis=0), atol=0.003)


def test_a_rare_group_at_high_risk_counts_in_a_large_background():
    rng = np.random.default_rng(1)
    X = np.column_stack([rng.normal(size=20_000), rng.random(20_000) < 0.004])
    time = rng.exponential(2000 * np.exp(-X @ [0.3, 6]))
    model = classical().fit(X, make_target(time < 20, np.minimum(time, 20)))

    def risk(rows):
        return 1 - model.predict_survival_function(rows, times=[HORIZON])[:, 0]

    why = explain_at(model, X[:1], background=X)
    assert why.base_values[0] == pytest.approx(risk(X).mean(), rel=0.005)
    np.testing.assert_allclose(why.values[0], by_formula(risk, X[0], X), atol=1e-4)


def test_a_row_always_gets_the_same_values_and_global_random_state_is_kept():
    X = np.random.default_rng(0).normal(size=(300, 12))
    results = []
    for seed, rows in enumerate((X[:3], X[2:3])):
        np.random.seed(seed)  # noqa: NPY002
        results.append(explain_at(Formula(interacting), rows, background=X).values[-1])
        assert np.random.random() == np.random.RandomState(seed).random()  # noqa: NPY002
    np.testing.assert_array_equal(*results)


def test_a_row_against_itself_has_nothing_to_explain(model, table):
    why = explain_at(model, table[0][:1], background=table[0][:1])
    assert not why.values.any()


def test_every_estimator_is_explained(fitted, data):
    X = data[0]

    def risk(X):
        return 1 - fitted.predict_survival_function(X, times=[HORIZON])

    why = explain_at(fitted, X[:1], background=X[1:6])
    np.testing.assert_allclose(why.values[0], by_formula(risk, X[0], X[1:6]), atol=1e-6)


@pytest.mark.parametrize(
    "final",
    [CoxPHSurvivalAnalysis(alpha=0.1), RandomSurvivalForest(3, random_state=0), quick(CoxGAM)],
    ids=lambda final: type(final).__name__,
)
def test_a_pipeline_in_a_search_is_explained_by_its_raw_columns(table, final):
    X, y = table
    encoder = make_column_transformer(
        (SimpleImputer(), ["age"]), (OneHotEncoder(sparse_output=False), ["stage"])
    )
    search = GridSearchCV(make_pipeline(encoder, final), {}, cv=2).fit(X, y)

    def risk(cells):
        return risk_of(
            search.best_estimator_, pd.DataFrame(cells, columns=X.columns).infer_objects()
        )

    why = explain_at(search, X[2:3], background=X[3:9])
    exact = by_formula(risk, X.to_numpy()[2], X.to_numpy()[3:9])
    np.testing.assert_allclose(why.values[0], exact, atol=1e-6)


def test_an_array_of_objects_one_column_of_text_and_rows_of_two_dimensions(table, expected):
    X, y = table
    cells = X.to_numpy()
    why = explain_at(classical(strata=3).fit(cells, y), cells[:3], background=cells[3:23])
    np.testing.assert_allclose(why.values, expected, atol=1e-9)

    text = X.stage.fillna("none") + " " + X.site
    words = make_pipeline(CountVectorizer(), CoxGAM()).fit(text, y)
    why = explain_at(words, text[:2], background=text)
    assert why.shape == (2, 1)
    np.testing.assert_allclose(totals(why), risk_of(words, text[:2]))

    series = np.random.default_rng(0).random((6, 2, 3))
    why = explain_at(Formula(lambda X: X[:, 0].max(axis=1)), series[:1], background=series[1:])
    highest = series[:, 0].max(axis=1)
    np.testing.assert_allclose(why.values, [[highest[0] - highest[1:].mean(), 0]], atol=1e-12)


def test_a_cause_is_chosen_by_its_label():
    X, y, _ = simulate_competing(500, 0)
    y = make_target(np.array([0, 3, 7])[y["event"]], y["time"], censored=0)
    model = classical().fit(X, y)
    for k, cause in enumerate(model.causes_):

        def risk(X, k=k):
            return model.predict_cumulative_incidence(X, times=[HORIZON])[:, k]

        why = explain_at(model, X[:1], background=X[1:9], cause=cause)
        np.testing.assert_allclose(why.values[0], by_formula(risk, X[0], X[1:9]), atol=1e-9)
    with pytest.raises(ValueError, match=r"competing causes \(3, 7\). Pass cause="):
        explain_at(model, X[:1], background=X)
    with pytest.raises(ValueError, match=r"cause must be one of \(3, 7\), got 1"):
        explain_at(model, X[:1], background=X, cause=1)


def test_a_timedelta_is_read_in_the_unit_of_y(table):
    X, y = table
    model = classical().fit(X, make_target(y["event"], pd.to_timedelta(y["time"], unit="D")))
    why = explain(model, X[:1], horizon=pd.Timedelta(hours=24 * HORIZON), background=X[:9])
    np.testing.assert_allclose(totals(why), risk_of(model, X[:1]))


def test_warnings_are_given_once_and_name_their_table(model, table):
    X, y = table
    with pytest.warns(UserWarning, match="'stage' has labels that were not seen") as caught:
        explain_at(model, X[:2].assign(stage=["I", "IV"]), background=X[:3].assign(stage="V"))
    of_x, of_background = (str(warning.message) for warning in caught)
    assert "['IV'], in row 1 " in of_x
    assert of_background.startswith("In background: ")
    assert {warning.filename for warning in caught} == {__file__}

    numbers = X[["smoker"]].astype(float)
    for fitted, rows in ((model, X), (CoxPHSurvivalAnalysis().fit(numbers, y), numbers)):
        with pytest.warns(UserWarning, match="follow-up"):
            explain(fitted, rows[:1], horizon=30, background=rows[:5])
    late = classical().fit(X, make_target(y["event"], y["time"] + 3, entry=np.full(len(y), 3)))
    with pytest.warns(UserWarning, match="nobody had entered"):
        explain_at(late, X[:1], background=X[:5])


def test_a_model_that_looks_at_other_rows_draws_a_warning(data):
    X, y = data
    model = make_pipeline(FunctionTransformer(lambda X: X - X.mean(axis=0)), classical()).fit(X, y)
    with pytest.warns(UserWarning, match="do not add up.*depends on the other rows"):
        explain_at(model, X[:2], background=X[:9])


def test_bad_requests_are_refused_by_name(model, table, data, monkeypatch):
    X = table[0]
    for message, changes in {
        "horizon must be one finite time": {"horizon": [1, 2]},
        "horizon must not be negative": {"horizon": -1},
        "background must be a table of at least one row": {"background": X[:0]},
        r"background must be a table.*shape \(\)": {"background": None},
        "X must be a table of at least one row": {"X": X[:0]},
        "both as data frames or both as arrays": {"background": X.to_numpy()},
        "Give both the columns": {"background": X.add_prefix("old_")},
        "(?s)^In background.*missing.*stage": {"background": X.drop(columns="stage")},
        "(?s)^The feature names.*missing.*stage": {"X": X[:1].drop(columns="stage")},
        "^In background: The strata column 'site'": {"background": X.assign(site="east")},
        "cause must be one of": {"cause": 2},
        r"pass X\[\[i\]\]": {"X": data[0][0], "background": data[0]},
        "FastSurvivalSVM has no predict_survival_function": {"model": FastSurvivalSVM()},
        r"predicts no risk \(NaN\) for row 0": {"model": Formula(lambda X: X.age / 100)},
    }.items():
        with pytest.raises(ValueError, match=message):
            explain_at(**{"model": model, "X": X[:1], "background": X} | changes)
    with pytest.raises(NotFittedError):
        explain_at(CoxGAM(), X[:1], background=X)

    pairs = np.array([[0.0, 0.0], [1.0, 1.0]])
    with pytest.raises(ValueError, match="mix cells of X with cells of background"):
        explain_at(Formula(lambda X: np.where(X.std(1), np.nan, 0)), pairs[:1], background=pairs)
    monkeypatch.setitem(sys.modules, "shap", None)
    with pytest.raises(ImportError, match=r'pip install ".\[explain\]"'):
        explain_at(model, X[:1], background=X)


@pytest.mark.parametrize("is_interactive", [True, False])
def test_progress_shows_only_to_a_person(model, table, capsys, monkeypatch, is_interactive):
    monkeypatch.setattr(progress, "is_interactive", lambda: is_interactive)
    monkeypatch.setattr(progress, "SECONDS_BEFORE_SHOWING", 0)
    explain_at(model, table[0][:2], background=table[0][:5])
    out, err = capsys.readouterr()
    assert not out
    assert ("explain" in err and "/2" in err) if is_interactive else not err


def test_shaps_plots_show_raw_cells(table):
    X = table[0][:5].convert_dtypes().drop(columns="site")
    X = X.assign(
        seen=pd.Timestamp("2024-01-31"), dose=2.5e-5, note="paid $5_a_b or $6\n" + "so " * 30
    )
    why = explain_at(Formula(lambda X: X.age.fillna(0) / 100), X, background=X)
    shap.plots.waterfall(why[0], show=False)
    plt.gcf().canvas.draw()
    labels = {label.get_text() for label in plt.gcf().axes[0].get_yticklabels()}
    assert labels >= {
        "missing = age",
        f"{X.stage.iloc[0]} = stage",
        f"{X.smoker.iloc[0]} = smoker",
        "2024-01-31 = seen",
        "2.5e-05 = dose",
        r"paid \$5_a_b or \$6 so so so so so so so… = note",
    }
    plt.figure()
    ax = shap.plots.beeswarm(why, show=False)
    assert ax.get_yticklabels()[-1].get_text() == "age"
    colours = [dots.get_array() for dots in ax.collections if dots.get_array() is not None]
    assert sorted(colours[-1]) == pytest.approx(sorted(X.age.dropna()), abs=2)

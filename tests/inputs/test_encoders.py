"""Dates and free text in X: the messages that point to the recipe, and the recipe itself."""

import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.base import clone

from coxnn import CoxGAM, make_target
from coxnn._inputs.schema import Schema
from coxnn.inspection import explain
from tests.helpers import ROOT

HEADING = "Dates and free text"
N_TEXTS = 200
TEXTS = {
    "sentences": ("x", "Customer called about the bill of week {}."),
    "capitals": ("x", "PT SEEN ON DAY {} WITH PAIN IN THE LEFT KNEE"),
    "German": ("x", "Kunde {} hat sich wieder über die Rechnung beschwert"),
    "short, by name": ("callNotes", "late {}"),
    "a reason": ("reason", "LATE DELIVERY {}"),
}
LABELS = {
    "hospitals": ("hospital", "Guy's and St Thomas' NHS Foundation Trust {}"),
    "in capitals": ("hospital", "UNIVERSITY OF TEXAS MEDICAL BRANCH AT GALVESTON {}"),
    "in lower case": ("hospital", "royal free hospital london {}"),
    "French": ("hospital", "Centre hospitalier universitaire de Lille {}"),
    "postcodes": ("postcode", "SW{} 1AA"),
    "codes of notes": ("note", "N{}"),
    "a name that only ends alike": ("context", "ward {}"),
}


def column(name, pattern, n_texts=N_TEXTS, repeats=5):
    return pd.DataFrame({name: [pattern.format(k) for k in range(n_texts)] * repeats})


def kind(X, categorical_features=None):
    return Schema.learn(X, categorical_features, None).columns[0].kind


@pytest.mark.parametrize("case", TEXTS)
def test_repeated_free_text_draws_a_warning_unless_it_is_declared(case):
    X, name = column(*TEXTS[case]), TEXTS[case][0]
    for rows in (X, pl.from_pandas(X), X.mask(X.index.to_series() >= 500, axis=0)):
        with pytest.warns(UserWarning, match=f"'{name}' looks like free text.* 200 .*{HEADING}"):
            assert kind(rows) == "category"
    assert kind(X, [name]) == kind(X.astype("category")) == "category"
    assert kind(column(*TEXTS[case], n_texts=39)) == "category"


@pytest.mark.parametrize("case", LABELS)
def test_a_category_with_many_levels_draws_no_warning(case):
    assert kind(column(*LABELS[case])) == "category"


def test_other_warnings_give_way_to_the_recipe():
    with pytest.warns(UserWarning, match=f"identifier and ignored.*free text.*{HEADING}"):
        assert kind(column(*TEXTS["sentences"], repeats=1)) == "identifier"
    with pytest.warns(UserWarning, match=HEADING) as caught:
        kind(column(*TEXTS["sentences"], n_texts=1200))
    assert len(caught) == 1


@pytest.mark.parametrize("convert", [lambda d: d, lambda d: d.date, lambda d: d.astype(str)])
def test_the_error_for_dates_points_to_the_recipe_only_in_x(convert):
    dates = convert(pd.date_range("2024-01-01", periods=50))
    with pytest.raises(ValueError, match=f"'seen' holds dates.*DatetimeEncoder.*{HEADING}"):
        kind(pd.DataFrame({"seen": dates}))
    with pytest.raises(ValueError, match="dates") as caught:
        make_target(np.ones(50, bool), dates)
    assert HEADING not in str(caught.value)


@pytest.fixture(scope="module")
def recipe():
    section = (ROOT / "docs/inputs.md").read_text().split(f"### {HEADING}\n")[1]
    exec(re.search(r"(?s)```python\n(.*?)```", section)[1], names := {})
    return names


def test_the_recipe_learns_from_new_texts_where_categories_cannot(recipe):
    X, y, new = (recipe[name] for name in ("X", "y", "new"))
    survival = recipe["model"].predict_survival_function(new, times=[12])[:, 0]
    assert survival[0] < 0.3 < 0.45 < survival[1]  # The truth is 0.09 and 0.55.
    with pytest.warns(UserWarning, match="'note' looks like free text"):
        CoxGAM().fit(X.drop(columns="signed_up"), y)


@pytest.mark.xdist_group("explain")
def test_the_recipe_takes_gaps_and_strata_and_is_explained_by_raw_column(recipe):
    X = recipe["X"].copy()
    X.loc[::10, ["signed_up", "note"]] = None
    model = clone(recipe["model"]).set_params(coxgam__strata="plan").fit(X, recipe["y"])
    leaving = X[X.note.str.contains("cancel", na=False)].iloc[0]
    why = explain(model, leaving, horizon=12, background=X)
    assert why.feature_names == ["signed_up", "note", "plan"]
    assert why.values[0] == pytest.approx([0, 0.3, 0], abs=0.08)
    assert explain(model, X.iloc[0], horizon=12, background=X).display_data[0, 1] == "missing"

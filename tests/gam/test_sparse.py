"""A category with many levels stays sparse, with the results of the dense matrix."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from coxnn import CoxGAM, make_target
from coxnn._cox.design import PartlySparse
from coxnn._gam import constants, fit_gam

CLASSICAL = {"penalty": 0, "smooth": False, "time_varying": False}


@pytest.mark.parametrize(
    ("parameters", "messy"),
    [({}, False), ({"strata": "site"}, True), (CLASSICAL, True), ({"penalty": 2.0}, False)],
)
@pytest.mark.filterwarnings("ignore:The robust errors of 'shop")
def test_sparse_and_dense_levels_give_the_same_model(parameters, messy, monkeypatch):
    rng, n = np.random.default_rng(0), 600
    # The shops are too many to vary with time, and the brands are not.
    labels = {"shop": 60, "site": 2, "brand": 5}
    X = pd.DataFrame({name: rng.permutation(n) % size for name, size in labels.items()})
    X = X.astype("category").assign(x=rng.normal(size=n))
    g = X["x"] + 0.3 * X["x"] ** 2 + 0.5 * rng.normal(size=60)[X["shop"].cat.codes]
    time = rng.exponential(np.exp(-g)) ** np.where(X["brand"] == 1, 2, 1)
    entry, weight = None, None
    if messy:
        time, weight = np.ceil(20 * time) / 20, rng.uniform(0.5, 2, n)
        entry = time * rng.random(n) * (rng.random(n) < 0.3)
    y = make_target(rng.random(n) < 0.8, time, entry=entry)
    original, kinds = fit_gam.AdditiveModel, []
    monkeypatch.setattr(
        fit_gam, "AdditiveModel", lambda x, *a: kinds.append(type(x)) or original(x, *a)
    )

    def results(least):
        monkeypatch.setattr(constants, "SPARSE_LEVELS", least)
        model = CoxGAM(**parameters).fit(X, y, weight)
        return (
            model.summary(),
            model.test_proportional_hazards(),
            model.feature_importances_,
            model.predict_survival_function(X, times=[0.3, 1]),
            model.predict_survival_interval(X, times=[0.3, 1]),
        )

    for result, expected in zip(results(4), results(100), strict=True):
        assert_allclose(result, expected, rtol=1e-6, atol=1e-8)
    assert kinds == [PartlySparse, np.ndarray]

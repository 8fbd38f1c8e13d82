"""What must not matter to a fit: a weight of 0, the unit of time, clusters, split rows, order."""

import numpy as np
import pandas as pd
import pytest

from coxnn import make_target
from tests.combinations.cells import cell, combinations
from tests.combinations.simulator import Cohort, Population, in_clusters, split_rows
from tests.combinations.test_estimators import MAKERS, NETWORKS, TIMES, make

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*past the end of follow-up", "ignore:So many events", "ignore:.*fits badly"
)

# To a network, whose rows fall into random batches, another order of them is another seed.
SEED_NOISE = 0.06
CELLS = [
    cell(name, options)
    for seed, name in enumerate(MAKERS, 100)
    for options in combinations(seed, 1 if name in NETWORKS else 3)
]


class Case:
    def __init__(self, name, options):
        if name == "DeepHit":
            options = tuple(o for o in options if o not in ("entry", "split", "recurrent"))
        self.name, self.population = name, Population(options)
        self.cohort = self.population.cohort(1500, 0)
        self.rows = self.population.rows(200, np.random.default_rng(1))
        self.expected = self.predictions(self.cohort)

    def predictions(self, cohort, unit=1):
        model = make(self.name, self.population, "exponential", unit)
        model.fit(cohort.X, cohort.y, cohort.weight)
        return model.predict_cumulative_incidence(self.rows, times=np.append(TIMES, 30) * unit)

    def gap(self, cohort, unit=1):
        return np.abs(self.predictions(cohort, unit) - self.expected).mean()


@pytest.fixture(scope="module", params=CELLS)
def case(request):
    return Case(*request.param)


def with_columns(y, **changed):
    columns = {name: y[name] for name in y.dtype.names} | changed
    return make_target(**columns, censored=0)


def test_a_weight_of_zero(case):
    X, y, weight = case.cohort.X, case.cohort.y, case.cohort.weight
    odd = {"time": y["time"][:300] + 50} | (
        {"subject": -1 - np.arange(300)} if "subject" in y.dtype.names else {}
    )
    extra = X[:300].assign(x=X["x"] * 100, noise=np.nan, site="closed")
    weight = np.append(np.zeros(300), np.ones(len(y)) if weight is None else weight)
    y = np.concatenate([with_columns(y[:300], **odd), y])
    assert case.gap(Cohort(pd.concat([extra, X], ignore_index=True), y, weight)) < 1e-9


def test_the_unit_of_time(case):
    X, y, weight = case.cohort.X, case.cohort.y, case.cohort.weight
    scaled = {name: y[name] * 2**21 for name in ("time", "entry") if name in y.dtype.names}
    assert case.gap(Cohort(X, with_columns(y, **scaled), weight), 2**21) < 1e-5


def test_the_order_of_rows(case):
    X, y, weight = case.cohort.X, case.cohort.y, case.cohort.weight
    order = np.argsort(-y["time"])
    gap = case.gap(Cohort(X.iloc[order], y[order], None if weight is None else weight[order]))
    assert gap < (SEED_NOISE if case.name in NETWORKS else 1e-4)


def test_naming_clusters(case):
    gap = case.gap(in_clusters(case.cohort))
    assert gap < (SEED_NOISE if case.name in NETWORKS else 0.01)


def test_splitting_rows(case):
    if case.name == "DeepHit":
        pytest.skip("DeepHit refuses entry times by name")
    split = split_rows(case.cohort, np.random.default_rng(0))
    gaps = np.abs(case.predictions(split) - case.expected)
    # The cuts add times to the grid, on which the tail's late stretch begins.
    assert gaps.mean() < (SEED_NOISE if case.name in NETWORKS else 0.003)
    gap = gaps[..., :-1].mean()
    # The default CoxGAM scales its priors by the spread of the rows.
    assert gap < (SEED_NOISE if case.name in NETWORKS else 0.003 if case.name == "CoxGAM" else 1e-4)

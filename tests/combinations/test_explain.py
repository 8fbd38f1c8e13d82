"""`explain` on every pair of options: its values are the Shapley values of the true risk."""

import itertools
import zlib

import numpy as np
import pytest

from coxnn.inspection import explain
from tests.combinations.cells import ask, combinations, title
from tests.combinations.simulator import Population, TrueModel
from tests.combinations.test_estimators import LATE, PAST, make

pytestmark = pytest.mark.xdist_group("explain")

HORIZON = 6.0
CELLS = [
    pytest.param(name, options, id=f"{name}-{title(options)}")
    for seed, name in enumerate(["TrueModel", "classical", "CoxGAM"])
    for options in combinations(seed, 2 if name == "CoxGAM" else None)
]


def true_values(population, row, background):
    """Average each column's gain over all orders of the columns: (columns, causes)."""
    gains = dict.fromkeys(background, 0.0)
    orders = list(itertools.permutations(gains))
    for order in orders:
        steps = [background.assign(**row[list(order[:k])]) for k in range(len(order) + 1)]
        risks = [population.incidence(X, [HORIZON])[..., 0].mean(axis=0) for X in steps]
        for column, gain in zip(order, np.diff(risks, axis=0), strict=True):
            gains[column] += gain / len(orders)
    return np.array(list(gains.values()))


@pytest.mark.parametrize(("name", "options"), CELLS)
def test_values_are_those_of_the_true_risk(name, options):
    population = Population(options)
    model = TrueModel(population)
    if name != "TrueModel":
        model = make(name, population, "flat")
        cohort = population.cohort(8000, zlib.crc32(title(options).encode()))
        answer = ask(model.fit, cohort.X, cohort.y, cohort.weight)
        if answer.told:
            assert answer.tells_only("So many events are tied")
            pytest.skip("The fit says that the ties are too heavy for it")
    background = population.rows(40, np.random.default_rng(0))
    X = background[:2].assign(x=[-1.0, 1.0], site=["old", "new"])
    truth = np.array([true_values(population, row, background) for _, row in X.iterrows()])
    incidence = model.predict_cumulative_incidence(X, times=[HORIZON])[..., 0]
    for k, cause in enumerate(model.causes_):
        why = explain(model, X, horizon=HORIZON, background=background, cause=cause)
        tolerance = 1e-9 if name == "TrueModel" else 0.035
        np.testing.assert_allclose(why.values, truth[..., k], atol=tolerance)
        np.testing.assert_allclose(why.base_values + why.values.sum(axis=1), incidence[:, k])
    if "causes" in population:
        assert ask(explain, model, X, horizon=HORIZON, background=background).names("cause=")
    if "strata" in population and name != "TrueModel":
        # The row's own stratum is followed for long enough, but not all of the background's.
        late = ask(explain, model, X[:1], horizon=LATE, background=background, cause=cause)
        assert late.names(f"In background.*({PAST}).* stratum")

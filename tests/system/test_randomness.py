import numpy as np
import pytest

from coxnn import CoxGAM, DeepSurv, LowRankCoxTime
from coxnn.cluster import SurvivalCurveKMeans
from coxnn.datasets import make_churn, make_linear_ph
from coxnn.model_selection import SurvivalKFold

DRAWS = {
    "network": lambda X, y: DeepSurv(max_epochs=1).fit(X, y).predict(X),
    "ensemble": lambda X, y: LowRankCoxTime(max_epochs=1, n_nets=2).fit(X, y).predict(X),
    "folds": lambda X, y: next(SurvivalKFold(shuffle=True).split(X, y))[1],
    "clusters": lambda X, y: SurvivalCurveKMeans(CoxGAM(), n_init=1).fit_predict(X, y),
    "simulation": lambda X, y: make_linear_ph(20, return_X_y=True)[0],
    "churn": lambda X, y: make_churn(20, return_X_y=True)[1]["time"],
}


@pytest.mark.parametrize("draw", DRAWS.values(), ids=DRAWS)
def test_no_random_state_follows_numpys_seed(draw, data):
    results = []
    for _ in range(2):
        np.random.seed(0)  # noqa: NPY002
        results.append(draw(*data))
    np.testing.assert_array_equal(*results)
    assert not np.array_equal(draw(*data), results[0])

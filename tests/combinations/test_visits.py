"""Events that are seen only at visits, with each option that such a y can have."""

import io
import itertools

import numpy as np
import onnxruntime
import pytest
from numpy.testing import assert_allclose

import coxnn
from coxnn import KaplanMeier
from coxnn.export import to_onnx
from tests.combinations.cells import RUNS_ALL, cell
from tests.combinations.simulator import Population, at_visits
from tests.helpers import FULL_LIKELIHOOD

TIMES = np.array([3.0, 6, 9, 15])
MODELS = {cls.__name__: cls for cls in (*FULL_LIKELIHOOD, KaplanMeier)}
PAIRS = list(itertools.combinations(["weights", "entry", "censoring", "extreme"], 2))
CELLS = [
    cell(name, options)
    for k, name in enumerate(MODELS)
    for options in (PAIRS if RUNS_ALL else [PAIRS[(k + 2) % len(PAIRS)]])
]


@pytest.mark.parametrize("case", CELLS)
def test_the_curves_are_true_and_survive_storage(case):
    name, options = case
    truth = Population(options, effects=name != "KaplanMeier")
    cohort, model = at_visits(truth.cohort(4000, 0)), MODELS[name]()
    model.set_params(**{} if name == "KaplanMeier" else {"random_state": 0})
    model.fit(cohort.X, cohort.y, cohort.weight)
    X = truth.rows(400, np.random.default_rng(0))
    ours = model.predict_survival_function(X, times=TIMES)
    assert np.abs(ours - truth.survival(X, TIMES)).mean() < 0.04
    score = model.score(cohort.X, cohort.y)
    assert score == 0.5 if name == "KaplanMeier" else score > 0.65

    model.save(file := io.BytesIO())
    copy = coxnn.load(io.BytesIO(file.getvalue()))
    np.testing.assert_array_equal(copy.predict_survival_function(X, times=TIMES), ours)
    to_onnx(model, graph := io.BytesIO(), times=TIMES)
    inputs = {name: np.asarray(values) for name, values in X.items()}
    assert_allclose(
        onnxruntime.InferenceSession(graph.getvalue()).run(None, inputs)[0], ours, atol=1e-4
    )

import json
import operator
from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd
import pytest
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.metrics import as_concordance_index_ipcw_scorer

import coxnn
from coxnn import CoxSGD, make_target
from coxnn.export import to_onnx
from coxnn.export._graph import Graph
from coxnn.validation import Recalibrated
from tests.helpers import ESTIMATORS, may_misfit, needs_save, run_python, simulate_competing

# `awkward` has new labels on purpose, and TIMES goes past the end of follow-up on purpose.
unseen_labels = pytest.mark.filterwarnings("ignore:Column .* has labels that were not seen in fit")
past_follow_up = pytest.mark.filterwarnings("ignore:.* reaches past the end of follow-up")

STORED = Path(__file__).parents[1] / "stored" / "v1"
TIMES = [7, 0, 0.5, 0.1 * 30, 12, 19.5, 45]
EVERY_ESTIMATOR = [
    value
    for value in (getattr(coxnn, name) for name in coxnn.__all__)
    if hasattr(value, "predict_survival_function")
]


def small(cls, **parameters):
    epochs = {} if cls is CoxSGD else {"max_epochs": 3}  # CoxSGD warns if it is stopped early.
    wanted = epochs | {"n_nets": 2, "random_state": 0} | parameters
    return cls(**{name: value for name, value in wanted.items() if name in cls().get_params()})


def customers(n, n_causes):
    numbers, y, _ = simulate_competing(n, 0)
    rows, rng = np.arange(n), np.random.default_rng(0)
    X = pd.DataFrame(
        {
            "size": np.where(rows % 9, numbers[:, 0] * 1e3 + 1e9, np.nan),
            "visits": (numbers[:, 1] * 5).round().astype(int),
            "member": rng.random(n) < 0.3,
            "city": [f"Town {i % 35}" for i in rows],
            "plan": np.resize(np.array(["Gold", "café", None, "1"], dtype=object), n),
            "grade": pd.Categorical(rng.choice([0.1, 2, 1 / 3, np.nan], n)),
            "site": np.where(numbers[:, 2] > 0, "north", "south"),
            "constant": 1.0,
        }
    )
    end = np.where(X["site"] == "north", 20, 14)
    event = (y["event"] if n_causes > 1 else y["event"] > 0) * (y["time"] <= end)
    return X, make_target(event, np.minimum(np.ceil(y["time"]), end))


def awkward(X):
    rows = X[:12].astype({"visits": float, "grade": float})
    rows["plan"] = [" GOLD\t", "gOLd.", "CAFE\u0301", "", " ", "1.0", "new", None, *X["plan"][:4]]
    rows.loc[0, ["visits", "city", "grade"]] = np.nan, "Nowhere", 7
    rows.loc[1, ["visits", "city", "grade"]] = 40, None, float(np.float32(1 / 3))
    rows.loc[2, ["site", "city"]] = "NORTH ", "town 11"
    return pd.concat([rows, X[12:40]]).copy()  # pandas warns of a fragmented frame otherwise.


def session_of(path):
    """The optimizer keeps its default settings, under which it rewrites the graph."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    return onnxruntime.InferenceSession(path, options)


def feed(session, X):
    return {
        i.name: X[i.name].to_numpy(object, na_value="")
        if i.type == "tensor(string)"
        else X[i.name].to_numpy(float)
        for i in session.get_inputs()
    }


def assert_same(model, X, path, times=TIMES, tenure=None):
    to_onnx(model, path, times=times, conditional_after=None if tenure is None else "tenure")
    session = session_of(path)
    outputs = session.run(None, feed(session, X.assign(tenure=tenure)))
    expected = [model.predict_survival_function(X, times=times, conditional_after=tenure)]
    if len(model.causes_) > 1:
        expected += [model.predict_cumulative_incidence(X, times=times, conditional_after=tenure)]
    for wanted, output in zip(expected, outputs, strict=True):
        np.testing.assert_allclose(output, wanted, atol=2e-5, rtol=0, strict=True)
    alone = session.run(None, feed(session, X.assign(tenure=tenure)[-1:]))[0]
    np.testing.assert_allclose(alone, outputs[0][-1:], atol=1e-6)


@unseen_labels
@past_follow_up
@pytest.mark.filterwarnings("ignore:No finite estimate exists")  # A town without one cause.
@pytest.mark.parametrize("cls", EVERY_ESTIMATOR, ids=lambda cls: cls.__name__)
@pytest.mark.parametrize(
    ("n_causes", "strata", "tail"),
    [(1, None, "flat"), (2, "site", "weibull"), (1, "site", "exponential")],
)
@may_misfit
def test_the_graph_predicts_as_the_model_does(cls, n_causes, strata, tail, tmp_path):
    X, y = customers(300, n_causes)
    model, rows = small(cls, strata=strata, tail=tail).fit(X, y), awkward(X)
    assert_same(model, rows, tmp_path / "model.onnx")
    assert_same(model, rows, tmp_path / "model.onnx", times=[0.5, 3, 2])
    tenure = np.resize([0, 0.3 - 0.1 - 0.2 + 2, 2.5, 6 if tail == "flat" else 30], len(rows))
    assert_same(model, rows, tmp_path / "model.onnx", [0, 1, 12], tenure)


@unseen_labels
@pytest.mark.parametrize("n_causes", [1, 2])
def test_a_recalibrated_model(n_causes, tmp_path):
    X, y = customers(600, n_causes)
    inner = small(coxnn.LowRankCoxTime, strata="site", rank=3).fit(X[:300], y[:300])
    model = Recalibrated(inner, tail="weibull").fit(X[300:], y[300:])
    assert_same(model, awkward(X), tmp_path / "model.onnx")
    assert_same(model, awkward(X), tmp_path / "model.onnx", tenure=np.arange(40.0))


@unseen_labels
@past_follow_up
def test_a_network_that_reads_only_some_columns(tmp_path):
    X, y = customers(600, 1)
    noise = pd.DataFrame(np.random.default_rng(1).normal(size=(600, 150))).add_prefix("noise")
    X = noise.join(X)
    model = small(coxnn.LowRankCoxTime).fit(X, y)
    assert len(model._fitted.hazard.log_risk.network.inputs) < model._fitted.encoder.row_shape[0]
    assert_same(model, awkward(X), tmp_path / "model.onnx")


def test_every_estimator_is_among_those_exported():
    assert set(ESTIMATORS) <= set(EVERY_ESTIMATOR)


@unseen_labels
@past_follow_up
@pytest.mark.parametrize(
    "name", sorted(p.stem for p in STORED.glob("*.coxnn") if "module" not in p.stem)
)
def test_models_of_format_1(name, tmp_path):
    model = coxnn.load(STORED / f"{name}.coxnn")
    rows = {"size": [-0.5, np.nan, 4], "age": 0.1, "city": ["c3", "new", None], "plan": list("abc")}
    X = pd.DataFrame(rows).assign(site="north")[model.feature_names_in_]
    assert_same(model, X, tmp_path / "model.onnx")


@needs_save
@past_follow_up
def test_an_array_with_coded_columns(estimator, data, tmp_path):
    X, y = data
    X = np.column_stack([X, np.arange(300) % 4, np.arange(300) % 3])
    model = small(estimator, categorical_features=[3], strata=4).fit(X, y)
    to_onnx(model, tmp_path / "model.onnx", times=TIMES)
    (outputs,) = session_of(tmp_path / "model.onnx").run(None, {f"x{j}": X[:, j] for j in range(5)})
    np.testing.assert_allclose(outputs, model.predict_survival_function(X, times=TIMES), atol=2e-5)


def test_what_has_no_answer_is_nan(tmp_path):
    X, y = customers(300, 1)
    model = small(CoxSGD, strata="site").fit(X, y)
    to_onnx(model, tmp_path / "model.onnx", times=[1, 10], conditional_after="tenure")
    rows = X[:6].assign(
        site=["north", "east", "north", "south", "north", "north"],
        visits=[1, 1, np.inf, 1, 1, 1],
        tenure=[6, 1, 1, 6, np.nan, -1],
    )
    session = session_of(tmp_path / "model.onnx")
    answered = np.isfinite(session.run(None, feed(session, rows))[0])
    assert answered.tolist() == [[1, 1], [0, 0], [0, 0], [1, 0], [0, 0], [0, 0]]
    with pytest.warns(UserWarning, match="past the end of follow-up, at 14"):
        to_onnx(model, tmp_path / "model.onnx", times=[15])


def test_the_file_runs_without_torch_or_coxnn(tmp_path):
    X, y = customers(300, 2)
    model = small(coxnn.LowRankCoxTime, strata="site").fit(X, y)
    to_onnx(model, tmp_path / "model.onnx", times=[3, 12])
    script = """
import json, sys
sys.modules.update(torch=None, coxnn=None, pandas=None, sklearn=None, onnx=None)
import numpy as np, onnxruntime
session, row = onnxruntime.InferenceSession("model.onnx"), json.loads(sys.argv[1])
feed = {k: np.array([v], object if isinstance(v, str) else float) for k, v in row.items()}
(incidence,) = session.run(["cumulative_incidence"], feed)
print(json.dumps([incidence.tolist(), session.get_modelmeta().custom_metadata_map["times"]]))
"""
    printed = run_python("-c", script, json.dumps(X.iloc[0].to_dict()), cwd=tmp_path).stdout
    incidence, times = json.loads(printed)
    expected = model.predict_cumulative_incidence(X[:1], times=json.loads(times))
    np.testing.assert_allclose(incidence, expected, atol=2e-5)


def test_what_cannot_be_exported_is_refused_by_name(data, tmp_path):
    from torch import nn

    (X, y), path = data, tmp_path / "model.onnx"
    named = pd.DataFrame(X, columns=["a", "survival", "b"])
    for model, message in (
        (CoxPHSurvivalAnalysis().fit(X, y), "CoxPHSurvivalAnalysis cannot"),
        (make_pipeline(StandardScaler(), small(CoxSGD)).fit(X, y), "StandardScaler, cannot"),
        (small(coxnn.CoxCC, module=nn.Linear(3, 2)).fit(X, y), "module=Linear cannot"),
        (small(CoxSGD).fit(named, y), "'survival' cannot"),
    ):
        with pytest.raises(ValueError, match=message):
            to_onnx(model, path, times=[1])
    with pytest.raises(NotFittedError):
        to_onnx(CoxSGD(), path, times=[1])
    assert not path.exists()
    to_onnx(GridSearchCV(make_pipeline(small(CoxSGD)), {}, cv=2).fit(X, y), path, times=[1])
    assert [output.name for output in session_of(path).get_outputs()] == ["survival"]
    wrapped = as_concordance_index_ipcw_scorer(coxnn.CoxGAM()).fit(X, y)
    for model, name in ((wrapped, "wrapped.onnx"), (wrapped.estimator_, "bare.onnx")):
        to_onnx(model, tmp_path / name, times=[1])
    assert (tmp_path / "wrapped.onnx").read_bytes() == (tmp_path / "bare.onnx").read_bytes()


def test_deephit_with_causes_at_times_without_events(tmp_path):
    X, y, _ = simulate_competing(300, 0)
    X = pd.DataFrame(X).add_prefix("v")
    assert_same(small(coxnn.DeepHit).fit(X, y), X, tmp_path / "model.onnx", times=[1, 5, 10])


@pytest.mark.parametrize(
    ("operation", "constant"),
    [
        (operator.add, 1e-300),
        (operator.sub, np.array([1e-50])),
        (operator.mul, 1 + 1e-9),
        (operator.truediv, np.array([1 - 1e-9])),
    ],
)
def test_the_optimizer_drops_no_constant(operation, constant):
    graph, x = Graph(), np.array([0, 1e-300, 3.0])
    graph.output("y", operation(graph.input("x", np.float64).apply("Abs"), constant) * 3, [])
    (outputs,) = session_of(graph.serialised("test", "0", {})).run(None, {"x": x})
    np.testing.assert_array_equal(outputs, operation(x, constant) * 3)


@pytest.mark.parametrize("cls", [coxnn.CoxGAM, coxnn.KaplanMeier])
def test_inputs_of_different_lengths_are_refused(cls, tmp_path):
    X, y = customers(300, 1)
    to_onnx(cls().fit(X, y), tmp_path / "model.onnx", times=[1], conditional_after="tenure")
    session = session_of(tmp_path / "model.onnx")
    whole = feed(session, X[:5].assign(tenure=1.0))
    for name, values in whole.items():
        for length in (0, 1, 3, 10):
            with pytest.raises(Exception, match="All inputs must have the same length"):
                session.run(None, whole | {name: np.resize(values, length)})


@past_follow_up
def test_an_ignored_column_may_be_sent_or_not(tmp_path):
    X, y = customers(300, 1)
    X = X.assign(customer=[f"C{i}" for i in range(300)], blank=np.nan)
    with pytest.warns(UserWarning, match="'customer'|'blank'"):
        model = small(CoxSGD).fit(X, y)
    assert_same(model, X[:9], tmp_path / "model.onnx")
    session = session_of(tmp_path / "model.onnx")
    needed = feed(session, X[:9])
    assert set(X) - set(needed) == {"customer", "blank"}
    everything = needed | {"customer": X["customer"][:9].to_numpy(object), "blank": np.zeros(9)}
    np.testing.assert_array_equal(session.run(None, everything), session.run(None, needed))

"""Small inputs and accidents that are known to break survival libraries."""

import random
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from joblib import Parallel, delayed
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.model_selection import GridSearchCV
from skorch.callbacks import Callback

from coxnn import CoxCC, CoxSGD, CoxTime, DeepHit, make_target
from tests.helpers import (
    NEURAL_ESTIMATORS,
    assert_valid_curves,
    curves,
    may_misfit,
    quick,
    run_python,
    undertrained,
)

pytestmark = pytest.mark.filterwarnings("ignore:There are too few events")


@pytest.mark.parametrize(
    ("n", "batch_size"), [(2, 64), (5, 64), (33, 32), (65, 32), (9, 1), (9, 2)]
)
@pytest.mark.parametrize("early_stopping", [False, True])
@pytest.mark.filterwarnings("ignore:No finite estimate")
def test_any_number_of_rows_trains(neural, data, n, batch_size, early_stopping):
    X, y = data[0][:n], make_target(np.ones(n), data[1]["time"][:n] + np.arange(n) / 100)
    model = quick(neural, batch_size=batch_size, early_stopping=early_stopping)
    assert_valid_curves(model.fit(X, y), X)


@pytest.mark.parametrize("n_events", [1, 8])
def test_few_events_train_with_a_finite_loss(neural, data, n_events):
    X, y = data[0][:257], make_target(np.arange(257) < n_events, data[1]["time"][:257])
    model = quick(neural, batch_size=16, early_stopping=True).fit(X, y)
    assert np.isfinite(model.history_[:, "train_loss"]).all()
    assert_valid_curves(model, X)


@pytest.mark.filterwarnings("ignore:The network has collapsed")
@pytest.mark.parametrize(
    "time", [np.arange(60) // 4, np.zeros(60), np.full(60, 3.0), np.arange(60)]
)
@may_misfit
def test_zero_equal_and_lonely_times_train(estimator, data, time):
    X, y = data[0][:60], make_target(np.arange(60) % 3 > 0, time)
    assert_valid_curves(quick(estimator).fit(X, y), X)


@pytest.mark.parametrize("cox_estimator", [cls for cls in NEURAL_ESTIMATORS if cls._is_cox])
def test_a_lone_last_event_teaches_a_cox_network_nothing(cox_estimator, data):
    with pytest.raises(ValueError, match="Nothing can be learned"):
        quick(cox_estimator).fit(data[0][:3], make_target([0, 0, 1], [1, 2, 3]))


def test_bad_targets_and_weights_are_named(estimator, data):
    X, y = data
    negative = y.copy()
    negative["time"][5] = -1
    for arguments, message in (
        ((X, negative), "negative in row 5"),
        ((X, make_target(np.zeros(300), y["time"])), "no events"),
        ((X[:-1], y), "299 rows but y has 300"),
        ((X, y, -np.ones(300)), "sample_weight is negative"),
    ):
        with pytest.raises(ValueError, match=message):
            quick(estimator).fit(*arguments)


@pytest.mark.parametrize(
    ("cls", "name", "value"),
    [
        (CoxCC, "dropout", 1),
        (CoxCC, "n_layers", 1.5),
        (CoxCC, "learning_rate", "fast"),
        (CoxCC, "learning_rate", np.nan),
        (CoxCC, "batch_size", 0),
        (CoxCC, "optimizer", "sgd"),
        (CoxCC, "device", "abacus"),
        (CoxCC, "categorical_features", ["nowhere"]),
        (CoxTime, "n_controls", True),
        (CoxTime, "strata", 7),
        (DeepHit, "alpha", 1.1),
    ],
)
def test_bad_parameters_are_named(data, cls, name, value):
    with pytest.raises(ValueError, match=name):
        quick(cls, **{name: value}).fit(*data)


@pytest.mark.parametrize("rate", [1e4, 1e12, 1e30])
@undertrained
def test_divergence_is_reported_and_never_gives_nan(neural, data, rate):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            assert_valid_curves(quick(neural, max_epochs=3, learning_rate=rate).fit(*data), data[0])
            reports = [str(warning.message) for warning in caught]
        except ValueError as error:
            reports = [str(error)]
    assert any("learning_rate" in report for report in reports)


class Poison(Callback):
    def on_epoch_begin(self, net, **_):
        if len(net.history) == 4:
            for weight in net.module_.parameters():
                weight.data.fill_(np.nan)


@undertrained
def test_late_divergence_keeps_the_best_weights(neural, data):
    with pytest.warns(ConvergenceWarning, match="diverged"):
        model = quick(neural, max_epochs=9, callbacks=[Poison()]).fit(*data)
    assert len(model.history_) == 4
    assert_valid_curves(model, data[0])


def test_one_curve_for_all_is_warned_about(neural, data):
    with pytest.warns(ConvergenceWarning, match="same curve for all"):
        quick(neural).fit(np.ones((300, 2)), data[1])


def test_a_network_decayed_to_nothing_is_warned_about(data):
    model = quick(CoxCC, optimizer="adamw", learning_rate=1e-6, weight_decay=1e6)
    with pytest.warns(ConvergenceWarning, match="collapsed"):
        model.fit(*data)


@undertrained
def test_fits_repeat_and_touch_nothing_global(neural, data, tmp_path, monkeypatch):
    def global_state():
        numpy_state = np.random.get_state()[1:3]  # noqa: NPY002
        torch_state = torch.get_rng_state().tolist(), torch.get_num_threads()
        return numpy_state[0].tolist(), numpy_state[1], torch_state, random.getstate()

    monkeypatch.chdir(tmp_path)
    X, y = data
    before, model = global_state(), quick(neural, max_epochs=3, learning_rate="auto")
    expected = curves(model.fit(X, y), X)
    model.fit(X[:100, :2], y[:100])
    np.testing.assert_array_equal(curves(model.fit(X, y), X), expected)
    assert global_state() == before
    assert (curves(model.set_params(random_state=None).fit(X, y), X) != expected).any()

    fits = (delayed(quick(neural, max_epochs=3, learning_rate="auto").fit)(X, y) for _ in range(3))
    for other in Parallel(3, backend="threading")(fits):
        np.testing.assert_array_equal(curves(other, X), expected)
    assert not list(tmp_path.iterdir())


def test_torchs_default_dtype_changes_nothing(neural, data):
    expected = curves(quick(neural).fit(*data), data[0])
    torch.set_default_dtype(torch.float64)
    try:
        np.testing.assert_array_equal(curves(quick(neural).fit(*data), data[0]), expected)
    finally:
        torch.set_default_dtype(torch.float32)


class Interrupt(Callback):
    def on_batch_end(self, net, **_):
        raise KeyboardInterrupt


def test_ctrl_c_stops_a_search_and_leaves_no_half_fit(neural, data):
    X, y = data
    model = quick(neural, callbacks=[Interrupt()])
    with pytest.raises(KeyboardInterrupt):
        GridSearchCV(model, {"patience": [1, 2]}, cv=2).fit(X, y)
    with pytest.raises(KeyboardInterrupt):
        model.fit(X, y)
    with pytest.raises(NotFittedError):
        model.predict(X)

    expected = curves(model.set_params(callbacks=None).fit(X, y), X)
    with pytest.raises(KeyboardInterrupt):
        model.set_params(callbacks=[Interrupt()]).fit(X[:100, :2], y[:100])
    np.testing.assert_array_equal(curves(model, X), expected)


def test_importing_writes_nothing(tmp_path):
    # An audit hook sees the attempt, which file permissions would hide from the root user.
    script = """if True:
        import os, sys
        import h5py, sksurv.linear_model, skorch, torch
        writes = []
        def watch(event, args):
            if event == "os.mkdir" or event == "open" and args[2] & (os.O_WRONLY | os.O_RDWR):
                writes.append(args[0])
        sys.addaudithook(watch)
        import coxnn, coxnn.cluster, coxnn.datasets, coxnn.metrics, coxnn.plotting
        print(writes)
    """
    assert run_python("-B", "-c", script, cwd=tmp_path).stdout.strip() == "[]"


@pytest.mark.skipif(sys.platform != "linux", reason="The cap is set with Linux's RLIMIT_AS")
def test_under_a_memory_cap_scoring_works_and_a_huge_result_is_refused(tmp_path):
    script = """if True:
        import resource, psutil
        from coxnn import LowRankCoxTime
        from coxnn.datasets import make_nonproportional
        from coxnn.metrics import survival_scorer
        X, y = make_nonproportional(100_000, random_state=0, return_X_y=True)
        model = LowRankCoxTime(n_nets=1, max_epochs=3, random_state=0).fit(X[:3000], y[:3000])
        cap = psutil.Process().memory_info().vms + 300 * 2**20
        resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
        print(survival_scorer(model, X, y)["concordance_td"] > 0.7)
        try:
            model.predict_survival_function(X)
        except MemoryError as error:
            print(error)
    """
    output = run_python("-c", script, cwd=tmp_path).stdout
    assert output.startswith("True")
    assert "0.8 GB" in output
    assert "times=" in output


def test_a_fit_that_runs_out_of_memory_names_the_column(data, monkeypatch):
    def exhaust(*_):
        raise MemoryError("Unable to allocate")

    X, y = data
    frame = pd.DataFrame({"x": X[:, 0], "shop": pd.Categorical(np.arange(len(X)) % 40)})
    monkeypatch.setattr("coxnn._neural.estimator.finish", exhaust)
    with pytest.raises(MemoryError, match=r"ran out of memory.* 'shop' \(40\)"):
        quick(CoxSGD).fit(frame, y)

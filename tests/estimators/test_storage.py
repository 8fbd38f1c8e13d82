import copy
import io
import json
import os
import pickle
import re
import warnings
from pathlib import Path

import joblib
import numpy as np
import pytest
import safetensors.numpy
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import coxnn
from coxnn import CoxCC
from coxnn._base import storage
from coxnn.export import to_onnx
from tests.helpers import curves, needs_save, quick, undertrained
from tests.stored import write

STORED = sorted(Path(write.__file__).parent.glob("v*/*.coxnn"))


@pytest.mark.parametrize("path", STORED, ids=lambda path: f"{path.parent.name}-{path.stem}")
@pytest.mark.filterwarnings("ignore:.* past the end of follow-up", "ignore:.* not seen in fit")
def test_models_of_every_release_still_open(path):
    expected = json.loads(path.with_suffix(".json").read_text())
    opened = coxnn.load(path, module=write.encoder() if "module" in path.stem else None)
    pickled = path.with_suffix(".pkl")
    for model in [opened, *([pickle.loads(pickled.read_bytes())] if pickled.exists() else [])]:
        for name, values in write.predictions(model).items():
            np.testing.assert_allclose(values, expected[name], rtol=1e-5, atol=1e-6)


@needs_save
def test_the_current_format_has_a_stored_model_of_each_estimator(estimator):
    stored = {(path.parent.name, path.stem) for path in STORED}
    assert (f"v{storage.FORMAT_VERSION}", estimator.__name__) in stored


@needs_save
def test_a_stored_model_is_the_same_model(fitted, data, tmp_path):
    fitted.save(tmp_path / "model")
    joblib.dump(fitted, tmp_path / "dump")
    assert len({joblib.hash(fitted) for _ in range(5)}) == 1
    for restored in (coxnn.load(tmp_path / "model"), joblib.load(tmp_path / "dump")):
        np.testing.assert_array_equal(curves(restored, data[0]), curves(fitted, data[0]))
        assert restored.get_params() == fitted.get_params()
        for name in ("history_", "net_"):
            assert hasattr(restored, name) == hasattr(fitted, name)
        assert getattr(restored, "history_", 0) == getattr(fitted, "history_", 0)
        assert set(vars(restored)) == set(vars(fitted)) - {"feature_importances_"}


def test_parameters_changed_after_fit_do_not_change_the_model(data):
    pipeline = make_pipeline(StandardScaler(), quick(CoxCC)).fit(*data)
    expected = pipeline.predict(data[0])
    restored = pickle.loads(
        pickle.dumps(pipeline.set_params(coxcc__n_nodes=3, coxcc__tail="weibull"))
    )
    np.testing.assert_array_equal(restored.predict(data[0]), expected)
    assert restored[-1].n_nodes == 3
    assert restored[-1].net_.module_.head.weight.shape == (64, 1)
    with pytest.raises(ValueError, match="finite"):
        restored[-1].predict_rmst(data[0], np.inf)


def test_a_model_of_format_1_can_be_stored_again_and_trained_further(tmp_path):
    examples = {name: (X, y) for name, _, X, y in write.examples()}
    for path in (path for path in STORED if path.parent.name == "v1" and "-" not in path.stem):
        coxnn.load(path).save(tmp_path / "model")
        model = coxnn.load(tmp_path / "model")
        with warnings.catch_warnings(action="ignore"):
            assert write.predictions(model) == write.predictions(coxnn.load(path))
        X, y = examples[path.stem]
        before = model.net_.predict(X)
        model.set_params(warm_start=True, max_epochs=1, learning_rate=1e-9, weight_decay=0)
        assert np.corrcoef(model.fit(X, y).net_.predict(X).ravel(), before.ravel())[0, 1] > 0.9


class Extended(CoxCC):
    def fit(self, X, y):
        self.before_ = 1
        super().fit(X, y)
        self.after_ = {"myself": self}
        return self


def test_a_subclass_keeps_its_own_attributes(data):
    model = quick(Extended).fit(*data)
    for other in (model, pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        assert (type(other), other.before_, other.after_) == (Extended, 1, {"myself": other})
        np.testing.assert_array_equal(other.predict(data[0]), model.predict(data[0]))


@needs_save
def test_skops_needs_to_trust_only_the_class(fitted, data):
    skops = pytest.importorskip("skops.io")
    stored = skops.dumps(fitted)
    trusted = skops.get_untrusted_types(data=stored)
    assert trusted == [f"{type(fitted).__module__}.{type(fitted).__name__}"]
    restored = skops.loads(stored, trusted=trusted)
    np.testing.assert_array_equal(curves(restored, data[0]), curves(fitted, data[0]))
    assert restored.get_params() == fitted.get_params()


def test_a_pipeline_goes_through_mlflow(data, tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    monkeypatch.chdir(tmp_path)
    flavour, pyfunc = (pytest.importorskip(f"mlflow.{name}") for name in ("sklearn", "pyfunc"))
    pipeline = make_pipeline(StandardScaler(), quick(coxnn.LowRankCoxTime)).fit(*data)
    flavour.save_model(
        pipeline,
        "model",
        serialization_format="skops",
        skops_trusted_types=["coxnn.estimators.low_rank.LowRankCoxTime"],
        pip_requirements=["coxnn"],
    )
    X = data[0]
    np.testing.assert_array_equal(pyfunc.load_model("model").predict(X), pipeline.predict(X))
    np.testing.assert_array_equal(curves(flavour.load_model("model"), X), curves(pipeline, X))


def test_a_model_from_a_gpu_opens_without_one(data, tmp_path):
    model = quick(CoxCC).fit(*data)
    model.set_params(device="cuda:99").save(tmp_path / "model")
    np.testing.assert_array_equal(
        coxnn.load(tmp_path / "model").predict(data[0]), model.predict(data[0])
    )


@needs_save
@undertrained
@pytest.mark.filterwarnings("ignore:.*fits badly")  # The rows are copies.
def test_no_training_rows_or_private_names_are_stored(estimator, data):
    X, y = data
    model = quick(estimator, max_epochs=3, max_times=20, batch_size=512)
    # These would otherwise grow with the number of events.
    sizes = {"rank": 3, "n_durations": 10, "smooth": False, "time_varying": False}
    model.set_params(**{name: size for name, size in sizes.items() if name in model.get_params()})
    small, large = (
        len(pickle.dumps(model.fit(np.tile(X, (k, 1)), np.tile(y, k)))) for k in (5, 15)
    )
    assert large < small + 2000
    assert b"coxnn." not in pickle.dumps(model)


def test_damaged_foreign_and_newer_files_are_told_apart(data, tmp_path):
    path = tmp_path / "model"
    quick(CoxCC).fit(*data).save(path)
    good = path.read_bytes()
    for content, message in (
        (good[:-10], "truncated"),
        (good[:2500], "truncated"),
        (good[:-1] + bytes([good[-1] ^ 1]), "damaged"),
        (re.sub(rb'(?<="format_version":")\d', b"9", good), "newer coxnn"),
        (b"", "is empty: it is truncated"),
        *((good[:length], "truncated") for length in range(1, 60)),
        (bytes(len(good)), "damaged"),
        (good.replace(b'"F64"', b'"I64"', 1), "damaged"),
        (good.replace(b'"shape":[1,64,3]', b'"shape":[1,3,64]', 1), "damaged"),
        (b"time,event\n1,0\n", "not a coxnn model"),
        (pickle.dumps(print), "not a coxnn model"),
        (safetensors.numpy.save({"weight": np.ones(2)}), "not a coxnn model"),
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            coxnn.load(path)


def test_a_failed_save_leaves_the_old_file(data, tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError("No space left on device")

    path = tmp_path / "model"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        quick(CoxCC).fit(*data).save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_no_changed_bit_goes_unnoticed(data):
    coxnn.CoxGAM().fit(*data).save(file := io.BytesIO())
    good, rng = file.getvalue(), np.random.default_rng(0)
    for place in [*range(60), *rng.integers(len(good), size=400)]:
        changed = bytearray(good)
        changed[place] ^= 1 << rng.integers(8)
        with pytest.raises(ValueError, match=r"damaged|newer coxnn"):
            coxnn.load(io.BytesIO(changed))


def test_file_objects_and_the_home_folder(data, tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.chdir(tmp_path)
    model, file = coxnn.CoxGAM().fit(*data), io.BytesIO()
    for target in ("~/model", "~no such user", file):
        model.save(target)
    to_onnx(model, Path("~/model.onnx"), times=[1])
    assert {path.name for path in tmp_path.iterdir()} == {"model", "~no such user", "model.onnx"}
    with pytest.raises(ValueError, match=r"needs seek\(0\)"):
        coxnn.load(file)
    file.seek(0)
    for source in ("~/model", "~no such user", file):
        np.testing.assert_array_equal(coxnn.load(source).predict(data[0]), model.predict(data[0]))
    with pytest.raises(TypeError, match=r"binary mode \('wb'\)"):
        model.save(io.StringIO())

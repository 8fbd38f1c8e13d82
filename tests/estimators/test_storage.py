import json
import os
import pickle
from pathlib import Path

import joblib
import numpy as np
import pytest
import safetensors.numpy
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import coxnn
from coxnn import CoxCC
from coxnn.estimators import storage
from tests.helpers import curves, quick
from tests.stored import write

STORED = sorted(Path(write.__file__).parent.glob("v*/*.coxnn"))


@pytest.mark.parametrize("path", STORED, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_models_of_every_release_still_open(path):
    expected = json.loads(path.with_suffix(".json").read_text())
    opened = coxnn.load(path, module=write.encoder() if "module" in path.stem else None)
    pickled = path.with_suffix(".pkl")
    for model in [opened, *([pickle.loads(pickled.read_bytes())] if pickled.exists() else [])]:
        for name, values in write.predictions(model).items():
            np.testing.assert_allclose(values, expected[name], rtol=1e-5, atol=1e-6)


def test_the_current_format_has_a_stored_model_of_each_estimator(estimator):
    stored = {(path.parent.name, path.stem) for path in STORED}
    assert (f"v{storage.FORMAT_VERSION}", estimator.__name__) in stored


def test_a_stored_model_is_the_same_model(fitted, data, tmp_path):
    fitted.save(tmp_path / "model")
    joblib.dump(fitted, tmp_path / "dump")
    assert len({joblib.hash(fitted) for _ in range(5)}) == 1
    for restored in (coxnn.load(tmp_path / "model"), joblib.load(tmp_path / "dump")):
        np.testing.assert_array_equal(curves(restored, data[0]), curves(fitted, data[0]))
        assert restored.get_params() == fitted.get_params()
        assert restored.history_ == fitted.history_
        assert set(vars(restored)) == set(vars(fitted))


def test_parameters_changed_after_fit_do_not_change_the_model(data):
    pipeline = make_pipeline(StandardScaler(), quick(CoxCC)).fit(*data)
    expected = pipeline.predict(data[0])
    restored = pickle.loads(pickle.dumps(pipeline.set_params(coxcc__n_nodes=3)))
    np.testing.assert_array_equal(restored.predict(data[0]), expected)
    assert restored[-1].n_nodes == 3


def test_a_model_from_a_gpu_opens_without_one(data, tmp_path):
    model = quick(CoxCC).fit(*data)
    model.set_params(device="cuda:99").save(tmp_path / "model")
    np.testing.assert_array_equal(
        coxnn.load(tmp_path / "model").predict(data[0]), model.predict(data[0])
    )


def test_no_training_rows_or_private_names_are_stored(estimator, data):
    X, y = data
    model = quick(estimator, max_times=20, batch_size=256)
    small, large = (
        len(pickle.dumps(model.fit(np.tile(X, (k, 1)), np.tile(y, k)))) for k in (1, 10)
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
        (good.replace(b'"format_version":"1"', b'"format_version":"9"'), "newer coxnn"),
        (b"", "not a coxnn model"),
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

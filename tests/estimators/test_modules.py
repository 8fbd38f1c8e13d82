import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import coxnn
from coxnn import CoxCC, CoxSGD, LowRankCoxTime
from tests.helpers import NEURAL_ESTIMATORS, curves, quick


class Recurrent(nn.Module):
    def __init__(self, width=8):
        super().__init__()
        self.gru, self.dropout = nn.GRU(1, width, batch_first=True), nn.Dropout(0.1)

    def forward(self, x):
        return self.dropout(self.gru(x)[1][-1])


@pytest.mark.parametrize("cls", [cls for cls in NEURAL_ESTIMATORS if cls is not CoxSGD])
def test_an_encoder_class_trains_repeatably_and_is_stored(cls, data, tmp_path):
    X, y = data[0][..., None], data[1]
    state = torch.get_rng_state()
    model = quick(cls, module=Recurrent, max_epochs=15, learning_rate=0.02).fit(X, y)
    expected = curves(model, X)
    assert model.score(X, y) > 0.68
    np.testing.assert_array_equal(curves(model.fit(X, y), X), expected)

    model.save(tmp_path / "model")
    for restored in (
        coxnn.load(tmp_path / "model", module=Recurrent),
        pickle.loads(pickle.dumps(model)),
    ):
        np.testing.assert_array_equal(curves(restored, X), expected)
    assert torch.equal(torch.get_rng_state(), state)
    with pytest.raises(ValueError, match="module=MyEncoder"):
        coxnn.load(tmp_path / "model")
    with pytest.raises(ValueError, match="not the encoder that was trained"):
        coxnn.load(tmp_path / "model", module=Recurrent(3))
    with pytest.raises(ValueError, match="rows of shape"):
        model.predict(X[:, :2])


def test_an_instance_is_copied_for_each_fit_and_member(data):
    encoder = nn.Linear(3, 5)
    before = encoder.weight.clone()
    model = quick(LowRankCoxTime, module=encoder, n_nets=2).fit(*data)
    first, second = model.net_.module_.front.copies
    assert torch.equal(encoder.weight, before)
    assert not torch.equal(first.weight, second.weight)


class WithExtraState(nn.Linear):
    def __init__(self, extra=None):
        super().__init__(3, 4)
        self.extra = extra or {"version": (1, "a")}

    def get_extra_state(self):
        return self.extra

    def set_extra_state(self, state):
        self.extra = state


def test_an_encoder_may_keep_more_than_tensors(data, tmp_path):
    quick(CoxCC, module=WithExtraState({"version": (2, "b")})).fit(*data).save(tmp_path / "model")
    restored = coxnn.load(tmp_path / "model", module=WithExtraState)
    assert restored.net_.module_.front.copies[0].extra == {"version": (2, "b")}

    model = quick(CoxCC, module=WithExtraState({"seen": {1, 2}})).fit(*data)
    with pytest.raises(ValueError, match=r"state of module .* pickle"):
        model.save(tmp_path / "model")
    restored = pickle.loads(pickle.dumps(model.set_params(module=Recurrent)))
    np.testing.assert_array_equal(restored.predict(data[0]), model.predict(data[0]))
    assert restored.net_.module_.front.copies[0].extra == {"seen": {1, 2}}


def test_what_an_encoder_cannot_take_is_named(data):
    X, y = data
    for module, rows, message in (
        (None, X[..., None], "module="),
        (nn.Linear(4, 2), X, "cannot take"),
        (nn.GRU(1, 2, batch_first=True), X[..., None], "one tensor"),
        (nn.Linear(3, 2), X * np.nan, "missing values"),
        (nn.Linear(1, 2), pd.DataFrame({"plan": ["a", "b"] * 150}), "'plan' holds labels"),
    ):
        with pytest.raises(ValueError, match=message):
            quick(CoxCC, module=module).fit(rows, y)

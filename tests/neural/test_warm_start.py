import copy

import numpy as np
import pandas as pd
import pytest
from skorch.callbacks import Freezer
from torch import nn

import coxnn
from coxnn import CoxCC, make_target
from tests.helpers import FULL_LIKELIHOOD, quick, simulate_competing, undertrained


@undertrained
@pytest.mark.filterwarnings("ignore:No unique estimate exists")
def test_a_warm_start_keeps_the_weights_and_the_encoding(neural, tmp_path):
    X, y, _ = simulate_competing(600, 0)
    X = pd.DataFrame(X).add_prefix("x").assign(plan=np.resize(list("abc"), 600))
    first = (
        quick(neural, max_epochs=3, batch_norm=False)
        if "batch_norm" in neural().get_params()
        else quick(neural, max_epochs=3)
    )
    first.fit(X[:300], y[:300]).save(tmp_path / "model")
    # The new rows lie elsewhere, last longer, and lack a level and a cause.
    new = (X.index >= 300) & (X.x0 > 0) & (X.plan != "a")
    later = make_target(np.where(y["event"] == 2, 2, 0)[new], 2 * y["time"][new], censored=0)
    later = later.astype([("event", np.uint16), ("time", float)])
    later["event"] *= 2

    model = coxnn.load(tmp_path / "model").set_params(warm_start=True, callbacks=[Freezer("*")])
    model.fit(X[new], later)
    np.testing.assert_allclose(model.net_.predict(X), first.net_.predict(X), atol=1e-6)
    assert model.history_[:, "epoch"] == [1, 2, 3, 4, 5, 6]
    assert model.unique_times_[-1] == later["time"].max()
    incidence = model.predict_cumulative_incidence(X, times=20).mean(axis=0)
    # A baseline drops the absent cause. Refitted intercepts have a prior, and only lower it.
    assert incidence[0] < (incidence[1] if neural in FULL_LIKELIHOOD else 1e-6)
    assert incidence[1] > 0.1


@undertrained
@pytest.mark.filterwarnings("ignore:.*fits badly")  # After one epoch.
def test_a_warm_start_learns_on(neural, data):
    settings = {"early_stopping": False, "warm_start": True, "max_epochs": 1, "optimizer": "adamw"}
    model = quick(neural, **settings)
    for _ in range(8):
        model.fit(*data)
    losses = model.history_[:, "train_loss"]
    assert np.mean(losses[-3:]) < losses[0]
    assert len(model.set_params(warm_start=False).fit(*data).history_) == 1


def test_a_warm_start_cannot_change_the_network_or_the_columns(data):
    X, y = data
    model = quick(CoxCC, warm_start=True).fit(X, y)
    expected = model.predict(X)
    with pytest.raises(ValueError, match="X has 2 features"):
        model.fit(X[:, :2], y)
    with pytest.raises(ValueError, match=r"\['n_nodes'\] cannot change"):
        model.set_params(n_nodes=5).fit(X, y)
    np.testing.assert_array_equal(model.predict(X), expected)


def normalising_encoder():
    return nn.Sequential(nn.Linear(3, 8), nn.BatchNorm1d(8), nn.ReLU())


@pytest.mark.filterwarnings("ignore:.*not seen in fit")
@pytest.mark.parametrize(
    "settings",
    [{}, {"optimizer": "adamwr", "weight_decay": 0.3}, {"module": normalising_encoder}],
    ids=["default", "decay", "module"],
)
@undertrained
def test_the_change_falls_to_zero_with_the_rate(neural, settings):
    X, y, _ = simulate_competing(400, 0)
    settings = {name: value for name, value in settings.items() if name in neural().get_params()}
    X = asked = pd.DataFrame(X).add_prefix("x")
    if "module" not in settings:
        X, asked = (X.assign(city=[f"c{i % n}" for i in range(400)]) for n in (5, 6))
    first = quick(neural, max_epochs=7, warm_start=True, **settings).fit(X, y)

    def change(rate):
        second = copy.deepcopy(first).set_params(max_epochs=2, learning_rate=rate).fit(X, y)
        curves = (m.predict_cumulative_incidence(asked, times=[2, 5, 10]) for m in (first, second))
        return np.abs(np.subtract(*curves)).max()

    assert change(1e-7) < 1e-4 < change(1e-3)

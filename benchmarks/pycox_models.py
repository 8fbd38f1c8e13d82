"""pycox, wired as its own examples wire it, behind scikit-survival's interface."""

import tempfile
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy.integrate
import torch
import torchtuples
from pycox import models
from pycox.evaluation import EvalSurv
from pycox.models.cox_time import MixedInputMLPCoxTime, MLPVanillaCoxTime
from sklearn.base import BaseEstimator
from sklearn.model_selection import train_test_split

# pycox 0.3.0 calls this name, which SciPy has removed.
scipy.integrate.simps = scipy.integrate.simpson

HIDDEN = [64, 64]
DROPOUT = 0.1
_STEPS_IN_A_BIN = 30
N_DURATIONS = 100
BINNED = "LogisticHazard", "PCHazard", "MTLR"


def columns_of(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return y["time"].astype("float32"), y["event"].astype("float32")


def build(
    method: str,
    n_inputs: int,
    y: np.ndarray,
    hidden: list[int] = HIDDEN,
    n_bins: int = N_DURATIONS,
    scheme: str = "equidistant",
) -> tuple[Any, Any]:
    """Return pycox's counterpart of one of our estimators, and its transform of the labels."""
    optimizer = torchtuples.optim.Adam(0.01)
    if method == "CoxTime":
        labels = models.CoxTime.label_transform().fit(*columns_of(y))
        net = MLPVanillaCoxTime(n_inputs, hidden, True, DROPOUT)
        return models.CoxTime(net, optimizer, labtrans=labels), labels.transform
    if method == "DeepHit":
        labels = models.DeepHitSingle.label_transform(N_DURATIONS).fit(*columns_of(y))
        net = torchtuples.practical.MLPVanilla(n_inputs, hidden, N_DURATIONS, True, DROPOUT)
        return models.DeepHitSingle(net, optimizer, duration_index=labels.cuts), labels.transform
    if method in BINNED:
        cls = getattr(models, method)
        labels = cls.label_transform(n_bins, scheme).fit(*columns_of(y))
        net = torchtuples.practical.MLPVanilla(n_inputs, hidden, labels.out_features, True, DROPOUT)
        return cls(net, optimizer, duration_index=labels.cuts), labels.transform
    net = torchtuples.practical.MLPVanilla(n_inputs, hidden, 1, True, DROPOUT, output_bias=False)
    cls = {"CoxCC": models.CoxCC, "DeepSurv": models.CoxPH}[method]
    return cls(net, optimizer), lambda *columns: columns


def build_with_embeddings(X: pd.DataFrame, y: np.ndarray) -> tuple[Any, Any, Any]:
    """Return Cox-Time for a table with categories, its inputs and its labels."""
    labelled = X.select_dtypes("category")
    numbers = X.drop(columns=labelled.columns).to_numpy("float32")
    numbers = (numbers - numbers.mean(axis=0)) / numbers.std(axis=0)
    codes = np.column_stack([labelled[name].cat.codes for name in labelled]).astype("int64")
    sizes = codes.max(axis=0) + 1
    net = MixedInputMLPCoxTime(numbers.shape[1], sizes, (sizes + 1) // 2, HIDDEN, True, DROPOUT)
    labels = models.CoxTime.label_transform()
    target = labels.fit_transform(*columns_of(y))
    return (
        models.CoxTime(net, torchtuples.optim.Adam(0.01), labtrans=labels),
        (numbers, codes),
        target,
    )


class PycoxCoxTime(BaseEstimator):
    """Stops early on a fifth of the rows, and computes the baseline on the rest."""

    def fit(self, X: np.ndarray, y: np.ndarray) -> Self:
        np.random.seed(0)  # noqa: NPY002
        torch.manual_seed(0)
        X, X_val, y, y_val = train_test_split(X.astype("float32"), y, test_size=0.2, random_state=0)
        self.model_, labels = build("CoxTime", X.shape[1], y)
        held_out = torchtuples.tuplefy(X_val, labels(*columns_of(y_val))).repeat(10).cat()
        with tempfile.TemporaryDirectory() as folder:
            stop = [torchtuples.callbacks.EarlyStopping(file_path=f"{folder}/best.pt")]
            self.model_.fit(X, labels(*columns_of(y)), 256, 512, stop, False, val_data=held_out)
        scaled = self.model_.compute_baseline_hazards().index.to_numpy()
        self.unique_times_ = self.model_.labtrans.map_scaled_to_orig(scaled).astype(float)
        return self

    def predict_survival_function(self, X: np.ndarray, return_array: bool = True) -> np.ndarray:
        return self.model_.predict_surv_df(X.astype("float32")).to_numpy().T


class PycoxBinned(BaseEstimator):
    """One of `BINNED`, trained as `PycoxCoxTime` is, with its curves interpolated."""

    def __init__(self, method: str, n_bins: int, scheme: str) -> None:
        self.method, self.n_bins, self.scheme = method, n_bins, scheme

    def fit(self, X: np.ndarray, y: np.ndarray) -> Self:
        np.random.seed(0)  # noqa: NPY002
        torch.manual_seed(0)
        X, X_val, y, y_val = train_test_split(X.astype("float32"), y, test_size=0.2, random_state=0)
        self.model_, labels = build(self.method, X.shape[1], y, HIDDEN, self.n_bins, self.scheme)
        held_out = X_val, labels(*columns_of(y_val))
        with tempfile.TemporaryDirectory() as folder:
            stop = [torchtuples.callbacks.EarlyStopping(file_path=f"{folder}/best.pt")]
            self.model_.fit(X, labels(*columns_of(y)), 256, 512, stop, False, val_data=held_out)
        self.unique_times_ = self._curves(X[:2]).index.to_numpy(float)
        return self

    def _curves(self, X: np.ndarray) -> pd.DataFrame:
        if self.method == "PCHazard":
            self.model_.sub = _STEPS_IN_A_BIN
            return self.model_.predict_surv_df(X)
        return self.model_.interpolate(_STEPS_IN_A_BIN).predict_surv_df(X)

    def predict_survival_function(self, X: np.ndarray, return_array: bool = True) -> np.ndarray:
        return self._curves(X.astype("float32")).to_numpy().T


def evaluator(
    y: np.ndarray, survival: np.ndarray, times: np.ndarray, weights: bool = True
) -> EvalSurv:
    if times[0] > 0:  # pycox would read the first column at any earlier time.
        times, survival = np.append(0, times), np.column_stack([np.ones(len(y)), survival])
    frame = pd.DataFrame(survival.T.astype(float), times)
    censoring = "km" if weights else None  # Its table takes memory in the square of the rows.
    return EvalSurv(frame, y["time"].copy(), y["event"].astype(int), censoring)

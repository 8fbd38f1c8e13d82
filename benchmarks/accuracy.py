"""Untuned accuracy beside pycox, scikit-survival and SurvivalBoost, all scored by pycox."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from hazardous import SurvivalBoost
from hazardous.data import make_synthetic_competing_weibull
from sklearn.pipeline import make_pipeline
from sksurv.datasets import load_cgvhd, load_flchain
from sksurv.ensemble import RandomSurvivalForest
from sksurv.linear_model import CoxPHSurvivalAnalysis

import coxnn
from benchmarks import peers, pycox_models, tables
from benchmarks.runs import Record, command_line, grid, study
from coxnn._wrapped import Model
from coxnn.datasets import make_nonproportional
from coxnn.metrics import integrated_brier_score_incidence

OURS = ("LowRankCoxTime", "CoxTime", "CoxCC", "DeepSurv", "DeepHit", "CoxSGD", "CoxGAM")
OURS += (*pycox_models.BINNED, "DeepAFT")
# The bins of pycox's own examples, and finer ones with as many events in each.
BINNED_PEERS = {
    f"pycox {method}, {n_bins} {scheme}": partial(pycox_models.PycoxBinned, method, n_bins, scheme)
    for method in pycox_models.BINNED
    for n_bins, scheme in ((10, "equidistant"), (25, "quantiles"))
}
PEERS = {
    **BINNED_PEERS,
    "pycox Cox-Time": pycox_models.PycoxCoxTime,
    "Cox": lambda: CoxPHSurvivalAnalysis(alpha=1e-4),
    "Ridge Cox": lambda: CoxPHSurvivalAnalysis(alpha=10),
    "RSF": lambda: RandomSurvivalForest(100, min_samples_leaf=15, random_state=0),
    "Tuned ridge": lambda: peers.TunedCox(lasso=False),
    "Tuned lasso": lambda: peers.TunedCox(lasso=True),
}


def _boosted(X: pd.DataFrame, y: np.ndarray, X_test: pd.DataFrame, times: np.ndarray) -> np.ndarray:
    """Return SurvivalBoost's survival, then its incidence of each cause."""
    prepare = tables.preprocessor().fit(X)
    target = pd.DataFrame({"event": y["event"].astype(int), "duration": y["time"]})
    model = SurvivalBoost(show_progressbar=False, random_state=0).fit(prepare.transform(X), target)
    return model.predict_cumulative_incidence(prepare.transform(X_test), times=times)


def _curves(model: str, train: Any, X: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    if model == "SurvivalBoost":
        times = np.unique(np.quantile(train[1]["time"], np.linspace(0, 1, 200)))
        return _boosted(*train, X, times)[:, 0], times
    if model in OURS:
        fitted = Model(tables.seeded(model).fit(*train))
    else:
        fitted = Model(make_pipeline(tables.preprocessor(), PEERS[model]()).fit(*train))
    return fitted.survival(fitted.transform(X)), fitted.grid(X)


def score_fold(table: str, model: str, fold: int) -> Record:
    return score(model, *tables.fold_of(*tables.load(table), fold))


def score(model: str, train: tables.Data, test: tables.Data) -> Record:
    X, y = test
    evaluator = pycox_models.evaluator(y, *_curves(model, train, X))
    times = np.linspace(y["time"].min(), y["time"].max(), 100)
    scores = {"C": evaluator.concordance_td(), "IBS": evaluator.integrated_brier_score(times)}
    about = {"rows": len(y) + len(train[1])}
    return about | {name: float(value) for name, value in scores.items()}


def curve_error(model: str, seed: int) -> Record:
    train, test = (make_nonproportional(n, random_state=n + seed) for n in (10_000, 2000))
    survival, steps = _curves(
        model, (pd.DataFrame(train.data), train.target), pd.DataFrame(test.data)
    )
    times = np.linspace(0, 30, 100)
    survival = np.column_stack([np.ones(2000), survival])[:, np.searchsorted(steps, times, "right")]
    return {"error": float(np.abs(survival - test.true_survival(test.data, times)).mean())}


def _competing_table(table: str) -> tables.Data:
    if table == "Weibull, simulated":
        X, y = make_synthetic_competing_weibull(n_samples=5000, return_X_y=True, random_state=0)
        return X, coxnn.make_target(y["event"], y["duration"])
    if table == "CGVHD":
        X, y = load_cgvhd()
        return X, coxnn.make_target(*(y[field] for field in y.dtype.names))
    X, y = coxnn.datasets.load_flchain(return_X_y=True)
    whole = load_flchain()[0].dropna(subset="creatinine")
    chapter = whole["chapter"].astype(str).to_numpy()
    cause = np.select([~y["event"], chapter == "Circulatory", chapter == "Neoplasms"], [0, 1, 2], 3)
    return X, coxnn.make_target(cause, y["time"])


def score_competing(table: str, model: str, fold: int) -> Record:
    train, (X, y) = tables.fold_of(*_competing_table(table), fold)
    times = np.linspace(y["time"].min(), y["time"].max(), 100)
    if model == "SurvivalBoost":
        incidence = np.clip(_boosted(*train, X, times)[:, 1:], 0, 1)
    else:
        fitted = getattr(coxnn, model)(random_state=0).fit(*train)
        incidence = fitted.predict_cumulative_incidence(X, times=times)
    scores = [
        integrated_brier_score_incidence(y, incidence[:, cause - 1], times, cause=cause)
        for cause in np.unique(y["event"][y["event"] > 0]).tolist()
    ]
    return {"IBS": float(np.mean(scores))}


def run(n_jobs: int, with_peers: bool) -> None:
    folds, rivals = range(tables.N_FOLDS), ("LowRankCoxTime", "CoxGAM", "Ridge Cox", "RSF")
    everyone = (*OURS, "pycox Cox-Time", *BINNED_PEERS, "Cox", "RSF", "SurvivalBoost")
    competing = grid(
        table=("FLCHAIN by cause of death", "Weibull, simulated", "CGVHD"),
        model=("LowRankCoxTime", "CoxTime", "DeepHit", "SurvivalBoost"),
        fold=folds,
    )
    for name, function, jobs in (
        ("accuracy", score_fold, grid(table=tables.PAPER, model=everyone, fold=folds)),
        (
            "other_tables",
            score_fold,
            grid(table=tables.SEEN | tables.UNSEEN, model=rivals, fold=folds),
        ),
        ("true_curves", curve_error, grid(model=(*OURS[:2], "pycox Cox-Time"), seed=range(3))),
        ("competing", score_competing, competing),
    ):
        study(name, function, jobs, n_jobs, kept=() if with_peers else (*PEERS, "SurvivalBoost"))


if __name__ == "__main__":
    arguments = command_line(__doc__).parse_args()
    run(arguments.jobs, arguments.peers)

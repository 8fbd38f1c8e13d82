"""Speed beside pycox, in one process with the same threads. Run it on an idle machine."""

import os
import statistics
import subprocess
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from sklearn.preprocessing import StandardScaler
from threadpoolctl import threadpool_limits

import coxnn
from benchmarks import pycox_models, tables
from benchmarks.pycox_models import columns_of
from benchmarks.runs import Journal, Record, publish
from benchmarks.timing import race, seconds
from coxnn._fitting.sample import Sample
from coxnn.datasets import make_churn, make_nonproportional
from coxnn.metrics import concordance_td

EPOCHS = 20
BATCH_SIZE = 256
IN_BFLOAT16 = "The same, ours in bfloat16"
_SPIN = "import time\nwhile time.process_time() < 600: pass"


def _support() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    (X, y), (X_test, _) = tables.fold_of(*tables.load("SUPPORT"), 0)
    scale = StandardScaler().fit(X).transform
    return scale(X).astype("float32"), y, scale(X_test).astype("float32")


def like_pycox(method: str, **settings: Any) -> Any:
    """Return our estimator with the network and the work per epoch of its pycox counterpart."""
    model = getattr(coxnn, method)(random_state=0, verbose=0, early_stopping=False)
    same = {"n_controls": 1, "n_durations": pycox_models.N_DURATIONS, "batch_size": BATCH_SIZE}
    same |= {"dropout": pycox_models.DROPOUT, "max_epochs": EPOCHS, "grid": "equidistant"}
    return model.set_params(**{k: v for k, v in same.items() if k in model.get_params()} | settings)


def _matmul_peak(precision: str, size: int = 2048) -> float:
    square = torch.randn(size, size).to(getattr(torch, precision))
    return 2 * size**3 / min(seconds(lambda: square @ square) for _ in range(5)) / 1e9


def epochs(method: str, n_layers: int = 2, n_nodes: int = 64, precision: str = "float32") -> Record:
    X, y, _ = _support()
    model, own = like_pycox(method, n_layers=n_layers, n_nodes=n_nodes, precision=precision), []

    def theirs() -> float:
        peer, labels = pycox_models.build(method, X.shape[1], y, [n_nodes] * n_layers)
        target = labels(*columns_of(y))
        return seconds(lambda: peer.fit(X, target, BATCH_SIZE, EPOCHS, verbose=False))

    other = []
    for _ in range(5):
        own.append(sum(model.fit(X, y).history_[:, "dur"]))
        other.append(theirs())
    result = {"ours": statistics.median(own), "pycox": statistics.median(other)}
    if n_nodes > 64:
        weights = sum(w.numel() for w in model.net_.module_.parameters())
        rate = 6 * weights * 2 * y["event"].sum() * EPOCHS / result["ours"] / 1e9
        peak = _matmul_peak(precision)
        result["note"] = f"{rate / peak:.0%} of the {precision} matmul peak of {peak:.0f} GFLOP/s"
    return result


def cox_time_curves() -> Record:
    X, y, X_test = _support()
    model = like_pycox("CoxTime").fit(X, y)
    peer, labels = pycox_models.build("CoxTime", X.shape[1], y)
    peer.fit(X, labels(*columns_of(y)), BATCH_SIZE, EPOCHS, verbose=False)

    fitted = model._fitted

    def ours() -> None:
        # fit has no separate step for the baseline, so its last part is run again.
        sample = Sample(model._read_training(X, y, None), fitted.encoder)
        model._hazard(model._record.architecture, model.net_.module_, sample)
        model.predict_survival_function(X_test, return_array=True)

    result = race(ours, lambda: (peer.compute_baseline_hazards(), peer.predict_surv_df(X_test)), 3)
    churn = make_churn(10_000, random_state=0, return_X_y=True)
    gaps = []
    for train, rows in (((X, y), X_test), (churn, churn[0][:2000])):
        exact = like_pycox("CoxTime", exact_curves=True, max_times=None).fit(*train)
        fast = like_pycox("CoxTime").fit(*train)
        both = [m.predict_survival_function(rows, times=exact.unique_times_) for m in (fast, exact)]
        gaps.append(np.abs(both[0] - both[1]).max())
    note = f"at most {gaps[0]:.4f} from the exact curves; {gaps[1]:.4f} on `make_churn`'s spikes"
    return result | {"note": note}


def low_rank_fit() -> Record:
    X, y, X_test = _support()
    model = coxnn.LowRankCoxTime(n_nets=1, random_state=0, verbose=0)
    return race(
        lambda: model.fit(X, y).predict_survival_function(X_test, return_array=True),
        lambda: pycox_models.PycoxCoxTime().fit(X, y).predict_survival_function(X_test),
        3,
    )


def concordance() -> Record:
    data, times = make_nonproportional(100_000, random_state=0), np.linspace(0, 30, 100)
    y, survival = data.target, data.true_survival(data.data, times)
    pycox_models.evaluator(y[:100], survival[:100], times).concordance_td()  # Compiles it.
    evaluator, values = pycox_models.evaluator(y, survival, times, weights=False), []
    result = race(
        lambda: values.append(concordance_td(y, survival, times)),
        lambda: values.append(evaluator.concordance_td()),
        2,
    )
    return result | {"note": f"the values differ by {np.ptp(values):.0e}"}


def on_a_busy_machine(method: str) -> Record:
    """Time a default fit with every core taken, under the usual threads and under one."""
    X, y, _ = _support()
    model, usual = getattr(coxnn, method)(), torch.get_num_threads()
    model.set_params(**{"random_state": 0} if "random_state" in model.get_params() else {})

    def fit(threads: int) -> float:
        torch.set_num_threads(threads)
        with threadpool_limits(threads):
            return seconds(lambda: model.fit(X[:2000], y[:2000]))

    rivals = [subprocess.Popen([sys.executable, "-c", _SPIN]) for _ in range(os.cpu_count() or 1)]
    try:
        fit(1)
        alone, many = np.median([(fit(1), fit(usual)) for _ in range(3)], axis=0)
    finally:
        for rival in rivals:
            rival.kill()
            rival.wait()
    return {"one thread": float(alone), "usual threads": float(many)}


WORKS: dict[str, Callable[[], Record]] = {
    **{
        f"{method}, {EPOCHS} epochs": lambda method=method: epochs(method)
        for method in ("CoxTime", "CoxCC", "DeepSurv", "DeepHit", *pycox_models.BINNED)
    },
    f"CoxTime 4 × 256, {EPOCHS} epochs": lambda: epochs("CoxTime", 4, 256),
    IN_BFLOAT16: lambda: epochs("CoxTime", 4, 256, "bfloat16"),
    "CoxTime, baseline and curves": cox_time_curves,
    "LowRankCoxTime(n_nets=1) against Cox-Time, fit and curves": low_rank_fit,
    "C^td of 100,000 rows at 100 times": concordance,
}

if __name__ == "__main__":
    torch.optim.Adam([torch.zeros(1)])  # pycox's first one would import torch's compiler.
    if _matmul_peak("bfloat16", 256) < _matmul_peak("float32", 256) / 2:
        del WORKS[IN_BFLOAT16]  # This processor only emulates it, which would take hours.
    records = Journal("speed").run(lambda work: WORKS[work](), ({"work": w} for w in WORKS))
    publish("speed", records, threads=torch.get_num_threads())
    jobs = [{"method": method} for method in ("LowRankCoxTime", "CoxTime", "CoxSGD", "CoxGAM")]
    publish("busy", Journal("busy").run(on_a_busy_machine, jobs), threads=torch.get_num_threads())

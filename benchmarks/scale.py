"""The paper's churn study at full size, on simulated rows. Run it on an idle machine."""

import multiprocessing
import resource
import statistics
import sys
import tracemalloc
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import torch
from skorch.callbacks import Callback

import coxnn
from benchmarks.runs import WORK, Journal, Record, publish
from benchmarks.timing import seconds
from coxnn.cluster import SurvivalCurveKMeans
from coxnn.datasets import make_churn
from coxnn.metrics import survival_scorer

N_TRAIN, N_TEST = 1_786_333, 661_748
EPOCHS = 3
METHODS = ("CoxSGD", "CoxCC", "DeepSurv", "CoxTime", "DeepHit", "LowRankCoxTime")
ARCHITECTURES = {
    "DeepSurv": {"n_layers": 6, "n_nodes": 256, "dropout": 0.1},
    "CoxCC": {"n_layers": 6, "n_nodes": 128, "dropout": 0.0, "n_controls": 1},
    "CoxTime": {"n_layers": 8, "n_nodes": 256, "dropout": 0.0, "n_controls": 1},
    "DeepHit": {"n_layers": 6, "n_nodes": 512, "dropout": 0.1, "alpha": 0.001, "sigma": 0.5},
}


def _rows(n: int, seed: int) -> Any:
    return make_churn(n, random_state=seed, return_X_y=True)


def _model(method: str, **settings: Any) -> Any:
    model = getattr(coxnn, method)(early_stopping=False, random_state=0, verbose=0)
    model.set_params(max_epochs=1).fit(*_rows(200, 0))  # Whatever loads on first use.
    return model.set_params(**{"max_epochs": EPOCHS} | settings)


def _peak_gigabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def fit_and_score(method: str) -> Record:
    # "auto" would give the two sizes different batches and networks, and flatter the growth.
    fixed = {"batch_size": 512, "n_nets": 1} if method == "LowRankCoxTime" else {"batch_size": 1024}
    model, result = _model(method, **fixed), {}
    for size, share in (("tenth", 10), ("whole", 1)):
        train, test = _rows(N_TRAIN // share, 0), _rows(N_TEST // share, 1)
        result[f"fit {size}"] = seconds(partial(model.fit, *train))
        result[f"score {size}"] = seconds(lambda t=test: result.update(survival_scorer(model, *t)))
    if method == "LowRankCoxTime":
        result["two jobs"] = seconds(partial(model.set_params(n_jobs=2).fit, *train))
    if method == "CoxTime":
        result["clustering"] = seconds(
            lambda: SurvivalCurveKMeans(model, random_state=0).fit(test[0])
        )
    return result | {"peak": _peak_gigabytes()}


def epoch_against_pycox() -> Record:
    from benchmarks import pycox_models

    X, y = _rows(N_TRAIN, 0)
    peer, inputs, target = pycox_models.build_with_embeddings(X, y)
    # Sorting and indexing the rows is set-up, which is left out on both sides.
    loader = peer.make_dataloader(peer._sorted_input_target(inputs, target), 1024)
    theirs = []

    class TakeTurns(Callback):
        """Runs an epoch of pycox after each of ours, so that a slow spell hits both."""

        def on_epoch_end(self, net: Any, **_: Any) -> None:
            theirs.append(seconds(lambda: peer.fit_dataloader(loader, 1, verbose=False)))

    model = _model("CoxTime", batch_size=1024, dropout=pycox_models.DROPOUT, n_controls=1)
    ours = model.set_params(callbacks=[TakeTurns()]).fit(X, y).history_[:, "dur"]
    return {"ours": statistics.median(ours), "pycox": statistics.median(theirs)}


def architecture(method: str) -> Record:
    """Time one epoch on a tenth of the rows, which is enough to see the cost of a row."""
    settings = ARCHITECTURES[method] | {"batch_size": 1024, "cycle_decay": 0.8, "weight_decay": 0}
    model, train = _model(method, max_epochs=1, **settings), _rows(N_TRAIN // 10, 0)
    total, epoch = seconds(lambda: model.fit(*train)), model.history_[0]["dur"]
    shape = f"{settings['n_layers']} × {settings['n_nodes']}"
    return {"network": shape, "epoch": epoch, "rest of fit": total - epoch}


def mapped() -> Record:
    X, y = _rows(N_TRAIN, 0)
    shape, path = (N_TRAIN, 100), WORK / "mapped.npy"
    wide = np.lib.format.open_memmap(path, "w+", np.float32, shape)
    for start in range(0, N_TRAIN, 100_000):
        block = X.select_dtypes("number").to_numpy()[start : start + 100_000]
        wide[start : start + 100_000] = np.tile(block, 15)[:, :100]
    wide.flush()
    model = _model("CoxCC", max_epochs=1, batch_size=1024)
    tracemalloc.start()
    model.fit(np.load(path, mmap_mode="r"), y)
    path.unlink()
    return {"file": wide.nbytes / 1e9, "allocated": tracemalloc.get_traced_memory()[1] / 1e9}


def _in_new_process(function: Callable[..., Record], **job: Any) -> Record:
    """Give each job its own peak of memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, **job).result()


if __name__ == "__main__":
    for name, function, jobs in (
        ("scale", fit_and_score, [{"method": method} for method in METHODS]),
        ("scale_epoch", epoch_against_pycox, [{}]),
        ("scale_architectures", architecture, [{"method": method} for method in ARCHITECTURES]),
        ("scale_mapped", mapped, [{}]),
    ):
        records = Journal(name).run(partial(_in_new_process, function), jobs)
        publish(name, records, threads=torch.get_num_threads())

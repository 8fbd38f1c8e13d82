"""The default model's time beside XGBoost's, by rows and by signal. Run it on an idle machine."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from benchmarks import large, tables
from benchmarks.peers import XGBoostAFT, XGBoostCox
from benchmarks.runs import Record, grid, study
from benchmarks.timing import seconds
from coxnn import LowRankCoxTime
from coxnn.metrics import get_scorer

OURS, ON_TWO_CORES = "LowRankCoxTime", "LowRankCoxTime(n_jobs=2)"
MODELS: dict[str, Callable[..., Any]] = {
    OURS: LowRankCoxTime,
    ON_TWO_CORES: partial(LowRankCoxTime, n_jobs=2),
    "XGBoost Cox": partial(XGBoostCox, 5),
    "XGBoost AFT": partial(XGBoostAFT, 5),
}
NHANES = {f"NHANES, {n_rows:,} rows": n_rows for n_rows in (5000, 12_000, 19_000, 30_000)}


def score(table: str, seed: int, model: str) -> Record:
    """The seed of a table with a strong signal also chooses its fold."""
    if table in NHANES:
        train, (X, y) = large.part_of(large.nhanes, NHANES[table])
    else:
        train, (X, y) = tables.fold_of(*tables.load(table), seed)
    fitted = MODELS[model](random_state=seed)
    elapsed = seconds(lambda: fitted.fit(*train).predict_survival_function(X, return_array=True))
    times = np.linspace(y["time"].min(), np.quantile(y["time"], 0.95), 100)
    scores = get_scorer("survival", times=times)(fitted, X, y)
    about = {"rows": len(train[1]), "seconds": elapsed}
    return about | {"C": scores["concordance_td"], "IBS": -scores["neg_integrated_brier_score"]}


if __name__ == "__main__":
    for name in (OURS, "XGBoost Cox"):  # The first fit pays for imports.
        score("concrete", 0, name)
    jobs = grid(table=NHANES, seed=range(3), model=list(MODELS)[:3])
    jobs += grid(table=["concrete"], seed=range(tables.N_FOLDS), model=MODELS)
    jobs += grid(table=["ames", "flights"], seed=range(3), model=MODELS)
    study("sizes", score, jobs, 1)

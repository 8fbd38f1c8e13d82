"""Untuned accuracy on wide tables and among useless columns, beside tuned ridge and lasso."""

import numpy as np
import pandas as pd

from benchmarks import tables
from benchmarks.accuracy import score, score_fold
from benchmarks.runs import Record, command_line, grid, study
from coxnn import make_target

PADDED = ("gbsg2", "whas500", "veterans_lung_cancer", "Pbc3", "follic", "retinopathy")
PADDINGS = ("none", "50 numbers", "500 numbers", "50 labels", "500 labels")
HIDDEN = ("acts only with another", "changes sign")


def pad(X: pd.DataFrame, padding: str) -> pd.DataFrame:
    if padding == "none":
        return X
    count, kind = padding.split()
    return tables.padded(X, int(count), kind)


def score_padded(table: str, padding: str, model: str, fold: int) -> Record:
    X, y = tables.load(table)
    return score(model, *tables.fold_of(pad(X, padding), y, fold))


def hidden_effect(effect: str, n_rows: int, seed: int) -> tables.Data:
    """Simulate a weak linear effect beside a strong one that no linear model can see."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n_rows, 3)), columns=["plain", "a", "b"])
    exposure = rng.exponential(size=n_rows) * np.exp(-0.3 * X["plain"])
    if effect == "acts only with another":
        time = exposure * np.exp(-X["a"] * X["b"])
    else:
        turn, early, late = 0.45, np.exp(X["a"]), np.exp(-X["a"])
        time = np.where(
            exposure < turn * early, exposure / early, turn + (exposure - turn * early) / late
        )
    end = rng.uniform(0, 5, n_rows)
    return X, make_target(time <= end, np.minimum(time, end))


def score_hidden(effect: str, padding: str, model: str, seed: int) -> Record:
    X, y = hidden_effect(effect, 2000, seed)
    X = pad(X, padding)
    return score(model, (X[:1000], y[:1000]), (X[1000:], y[1000:]))


def run(n_jobs: int, with_peers: bool) -> None:
    folds, ours = range(tables.N_FOLDS), ("LowRankCoxTime", "CoxGAM")
    lasso, ridge = (*ours, "Tuned lasso"), (*ours, "Tuned ridge")
    wide = grid(table=tables.WIDE_SEEN | tables.WIDE_UNSEEN, model=ridge, fold=folds)
    hidden = grid(effect=HIDDEN, padding=PADDINGS[:3], model=lasso, seed=range(3))
    for name, function, jobs in (
        ("wide", score_fold, wide),
        ("padded", score_padded, grid(table=PADDED, padding=PADDINGS, model=lasso, fold=folds)),
        ("hidden", score_hidden, hidden),
    ):
        study(name, function, jobs, n_jobs, kept=() if with_peers else (lasso[-1], ridge[-1]))


if __name__ == "__main__":
    arguments = command_line(__doc__).parse_args()
    run(arguments.jobs, arguments.peers)

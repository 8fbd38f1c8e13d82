"""Untuned ranks among the tuned learners of Burk et al. (arXiv 2406.04098), on their folds."""

from functools import cache
from importlib import import_module

import numpy as np
import pandas as pd
import pyreadr

import coxnn
from benchmarks import tables
from benchmarks.runs import Journal, Record, command_line, publish
from coxnn.datasets._download import data_folder

FOLDER = data_folder(None) / "burk"
MEASURES = ("harrell_c", "isbs")
FOLDS_IN_A_REPEAT = 3


@cache
def _table(name: str) -> tuple[pd.DataFrame, np.ndarray, pd.DataFrame]:
    table = pd.read_csv(FOLDER / "datasets" / f"{name}.csv")
    folds = pd.read_csv(FOLDER / "resamplings" / "repeated_cv" / f"{name}.csv")
    y = coxnn.make_target(table["status"] == 1, table["time"])
    return table.drop(columns=["time", "status"]), y, folds


def split(name: str, iteration: int) -> tuple[tables.Data, tables.Data]:
    X, y, folds = _table(name)
    own = folds[folds["iteration"] == iteration]
    train, test = (own["row_id"][own["set"] == part].to_numpy() - 1 for part in ("train", "test"))
    return (X.iloc[train], y[train]), (X.iloc[test], y[test])


@cache
def their_scores(measure: str) -> pd.Series:
    """Return the score of each learner tuned for the measure, by table, iteration and learner."""
    scores = pyreadr.read_r(FOLDER / "results" / "production" / "scores.rds")[None]
    scores = scores[scores["tune_measure"].astype(str).str.contains(measure)]
    keys = [scores["task_id"].astype(str), scores["iteration"], scores["learner_id"].astype(str)]
    return scores[measure].groupby(keys).first()


def harrell_c(y: np.ndarray, risk: np.ndarray) -> float:
    """Count only the pairs in which an event comes strictly first, as they do."""
    agreeing = pairs = 0.0
    for time, own in zip(y["time"][y["event"]], risk[y["event"]], strict=True):
        later = risk[y["time"] > time]
        agreeing += (later < own).sum() + (later == own).sum() / 2
        pairs += len(later)
    return float(agreeing / pairs)


def isbs_times(y: np.ndarray) -> np.ndarray:
    """Return the distinct times, up to the first with under a fifth of the rows at risk."""
    times = np.unique(y["time"])
    at_risk = 1 - np.searchsorted(np.sort(y["time"]), times) / len(y)
    return times[: (1 - at_risk <= 0.8).sum() + 1]


def _steps(y: np.ndarray, counted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    times, counts = np.unique(y["time"][counted], return_counts=True)
    return times, counts / (len(y) - np.searchsorted(np.sort(y["time"]), times))


def isbs(y_train: np.ndarray, y: np.ndarray, survival: np.ndarray) -> float:
    """Return their integrated Brier score of curves read at `isbs_times`."""
    steps, shares = _steps(y_train, ~y_train["event"])
    uncensored = np.append(1, np.cumprod(1 - shares))
    uncensored[uncensored == 0] = 0.001
    times = isbs_times(y)
    at_times, at_own = (uncensored[np.searchsorted(steps, t, "right")] for t in (times, y["time"]))
    alive = y["time"][:, None] > times
    failed = (y["event"] / at_own) @ (survival**2 * ~alive)
    spared = ((1 - survival) ** 2 * alive).sum(axis=0) / at_times
    return float(np.trapezoid(failed + spared, times) / len(y) / np.ptp(times))


def nelson_aalen_gap(table: str, iteration: int) -> float:
    """Return how far our ISBS of a Nelson-Aalen curve is from theirs, as a share."""
    (_, y_train), (_, y) = split(table, iteration)
    steps, shares = _steps(y_train, y_train["event"])
    curve = np.exp(-np.append(0, np.cumsum(shares)))[np.searchsorted(steps, isbs_times(y), "right")]
    return abs(isbs(y_train, y, curve) / their_scores("isbs")[table, iteration, "NEL"] - 1)


def score(table: str, iteration: int, model: str) -> Record:
    train, (X, y) = split(table, iteration)
    fitted = tables.seeded(model).fit(*train)
    survival = fitted.predict_survival_function(X, times=isbs_times(y))
    return {"harrell_c": harrell_c(y, fitted.predict(X)), "isbs": isbs(train[1], y, survival)}


def ranks(ours: pd.DataFrame, measure: str) -> pd.DataFrame:
    """Rank one model of ours among their learners on each table, over the same iterations."""
    own = ours.set_index(["table", "iteration"])[measure]
    scores = their_scores(measure).unstack().loc[own.index].assign(ours=own.to_numpy())
    return scores.groupby(level=0).mean().rank(axis=1, ascending=measure == "isbs")


def _summary(results: pd.DataFrame) -> list[Record]:
    records = []
    for model, own in results.groupby("model", sort=False):
        for measure in MEASURES:
            mean_ranks = ranks(own, measure).mean()
            theirs = mean_ranks.drop("ours")
            about = {"model": model, "measure": measure, "learners": len(theirs)}
            best = {"best": theirs.idxmin(), "best rank": theirs.min()}
            records.append(about | {"rank": mean_ranks["ours"]} | best)
    return records


def run(repeats: int, n_jobs: int) -> None:
    iterations = their_scores("isbs").unstack().index
    folds = [(table, int(i)) for table, i in iterations if i <= repeats * FOLDS_IN_A_REPEAT]
    jobs = [
        {"table": table, "iteration": iteration, "model": model}
        for table, iteration in folds
        for model in ("LowRankCoxTime", "CoxGAM")
    ]
    results = pd.DataFrame(Journal("burk").run(score, jobs, n_jobs))
    gap = max(nelson_aalen_gap(table, iteration) for table, iteration in folds if iteration == 1)
    publish("burk", _summary(results), repeats=repeats, folds=len(folds), nelson_aalen_gap=gap)
    means = results.groupby(["table", "model"], as_index=False)[list(MEASURES)].mean()
    publish("burk_tables", means.to_dict("records"))


if __name__ == "__main__":
    parser = command_line(__doc__, peers=False)
    parser.add_argument("--repeats", type=int, default=10, help="of their 1 to 10 on each table")
    arguments = parser.parse_args()
    # Workers can find the cached functions only under the module's own name.
    import_module("benchmarks.burk").run(arguments.repeats, arguments.jobs)

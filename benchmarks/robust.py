"""How often robust 95% intervals cover, and robust tests at 5% reject a true null."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from benchmarks.runs import Journal, Record, command_line, grid, publish
from coxnn import CoxGAM, KaplanMeier, make_target

RATE, END, HORIZON, CORRELATION = 0.15, 12.0, 6.0, 0.5
EFFECTS = np.array([-0.5, 0.5])  # Of the arm, which a cluster shares, and of z.
NEW_ROWS = pd.DataFrame({"arm": [0, 1, 0, 1], "z": [-1.0, -0.5, 0.5, 1]})
TIMES = np.array([1.0, 3, 6])
N_TABLES = {"KaplanMeier": 1000, "Classical": 1000, "CoxGAM()": 400}


@dataclass(frozen=True)
class Study:
    """Each cause has the constant hazard RATE / causes times exp(g), on average over clusters."""

    clusters: int = 100
    size: int = 8
    causes: int = 1
    feature: str = ""

    def draw(self, effects: np.ndarray, seed: Any) -> tuple[pd.DataFrame, np.ndarray, Any]:
        rng = np.random.default_rng(seed)
        who = np.repeat(np.arange(self.clusters), self.size)
        X = pd.DataFrame({"arm": who % 2, "z": rng.normal(size=len(who))})
        rate = RATE * np.exp(X.to_numpy() @ effects)
        end = np.minimum(rng.exponential(20, len(who)), END)
        if self.feature == "recurrent":
            return _recurrent(X, rate * rng.exponential(size=len(who)), end, rng)
        # A Gaussian copula correlates a cluster's times, and leaves each one's distribution.
        shared, own = (rng.normal(size=(n, self.causes)) for n in (self.clusters, len(who)))
        uniform = ndtr(CORRELATION**0.5 * shared[who] + (1 - CORRELATION) ** 0.5 * own)
        times = -np.log(uniform) * self.causes / rate[:, None]
        cause = (1 + times.argmin(axis=1)) * (times.min(axis=1) <= end)
        time, weight = np.minimum(times.min(axis=1), end), np.ones(len(who))
        if self.feature == "ties":
            cause = cause * (np.ceil(4 * time) <= 4 * end)
            time = np.maximum(np.minimum(np.ceil(4 * time), np.floor(4 * end)), 0.5) / 4
        if self.feature == "case-cohort":
            weight = np.where((cause > 0) & (time < 0.5), 1.0, 20.0)
        entry = np.maximum(rng.uniform(-3, 3, len(who)), 0) * (self.feature == "entry")
        seen = (time > entry) & (rng.random(len(who)) * weight < 1)
        y = make_target(cause[seen], time[seen], entry=entry[seen], subject=who[seen])
        return X[seen], y, weight[seen]


def _recurrent(
    X: pd.DataFrame, rate: np.ndarray, end: np.ndarray, rng: np.random.Generator
) -> tuple[pd.DataFrame, np.ndarray, None]:
    since, who, rows = np.zeros(len(X)), np.arange(len(X)), []
    while len(who):
        time = since + rng.exponential(1 / rate[who]) + 1e-4
        event = time < end[who] - 1e-4
        rows.append([who, since, np.where(event, time, end[who]), event])
        who, since = who[event], time[event]
    who, entry, time, event = np.concatenate(rows, axis=1)
    return X.iloc[who.astype(int)], make_target(event > 0, time, entry=entry, subject=who), None


STUDIES = {
    "300 independent rows": Study(300, 1),
    "Recurrent events of 300 subjects": Study(300, 1, feature="recurrent"),
    "Case-cohort weights of 1 and 20": Study(5000, 1, feature="case-cohort"),
    "100 clusters of 8": Study(),
    "100 clusters, late entry": Study(feature="entry"),
    "100 clusters, tied times": Study(feature="ties"),
    "100 clusters, two causes": Study(causes=2),
    "50 clusters": Study(50),
    "30 clusters": Study(30),
    "16 clusters": Study(16),
}


def _covers(low: Any, high: Any, truth: Any) -> float:
    """An interval that is withheld counts neither way."""
    return float(np.mean(np.where(np.isnan(low), np.nan, (low <= truth) & (truth <= high))))


def of_groups(study: Study, robust: bool, seed: Any) -> Record:
    model = KaplanMeier(strata="arm", robust=robust).fit(*study.draw(0 * EFFECTS, seed))
    survival, arms = np.exp(-RATE * TIMES), model.summary(horizon=HORIZON)
    incidence = np.array(model.predict_cumulative_incidence_interval(NEW_ROWS, times=TIMES))
    median = np.log(2) / RATE
    rmst = -np.expm1(-RATE * HORIZON) / RATE
    if study.feature == "ties":  # The records are rounded up to quarters.
        median, rmst = (
            np.ceil(4 * median) / 4,
            np.exp(-RATE * np.arange(0, HORIZON, 0.25)).sum() / 4,
        )
    return {
        "survival": _covers(*model.predict_survival_interval(NEW_ROWS, times=TIMES), survival),
        "incidence": _covers(*incidence[:, :, 0], (1 - survival) / study.causes),
        "median": _covers(arms["median_lower"], arms["median_upper"], median),
        "rmst": _covers(arms["rmst_lower"], arms["rmst_upper"], rmst),
        "test": float(np.mean(model.logrank_test()["p_value"] < 0.05)),
    }


def of_regression(study: Study, robust: bool, seed: Any, **options: Any) -> Record:
    model = CoxGAM(robust=robust, **options).fit(*study.draw(EFFECTS, seed))
    summary, tests = model.summary(), model.test_proportional_hazards()
    if study.causes > 1:
        summary, tests = summary.loc[1], tests.loc[1]
    survival = np.exp(-RATE * np.outer(np.exp(NEW_ROWS.to_numpy() @ EFFECTS), TIMES))
    ratios = zip(NEW_ROWS, np.exp(EFFECTS), strict=True)
    return {term: _covers(*summary.loc[term, ["lower", "upper"]], r) for term, r in ratios} | {
        "survival": _covers(*model.predict_survival_interval(NEW_ROWS, times=TIMES), survival),
        "test": float(tests.loc["GLOBAL", "p_value"] < 0.05),
    }


def measure(name: str, model: str, robust: bool, n_tables: int | None = None) -> Record:
    function: Any = of_groups if model == "KaplanMeier" else of_regression
    options = {"penalty": 0, "smooth": False, "time_varying": False} if model == "Classical" else {}
    seeds = ([seed, *name.encode()] for seed in range(n_tables or N_TABLES[model]))
    rows = [function(STUDIES[name], robust, seed, **options) for seed in seeds]
    return dict(pd.DataFrame(rows).mean())


def main() -> None:
    n_jobs = command_line(__doc__, peers=False).parse_args().jobs
    jobs = grid(model=N_TABLES, name=STUDIES, robust=[True])
    jobs += grid(model=["KaplanMeier", "Classical"], name=STUDIES, robust=[False])
    publish("robust", Journal("robust").run(measure, jobs, n_jobs), tables=N_TABLES)


if __name__ == "__main__":
    main()

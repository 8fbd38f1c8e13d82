"""How often the intervals of CoxGAM's summary cover, and how often its tests reject a true null."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri

from benchmarks.runs import Journal, Record, command_line, grid, publish
from coxnn import CoxGAM, make_target
from coxnn._cox.coefficients import Contrasts
from coxnn._fitting.robust import is_robust
from coxnn._fitting.sample import Data, Sample
from coxnn._gam.encoding import learn_encoder
from coxnn._gam.inference.reported_estimates import LinearTerms, ReportedEstimates
from coxnn._inputs.training import read_training

EFFECT, N_TABLES = -0.5, 500
# Each has mean 0 and a variance near 1 on a standard normal column.
SHAPES = {
    "line": lambda z: z,
    "square": lambda z: (z**2 - 1) / 2**0.5,
    "vee": lambda z: (np.abs(z) - 0.8) / 0.6,
    "sine": lambda z: np.sin(2 * z) / 0.7,
}


@dataclass(frozen=True)
class Study:
    """The first `active` columns act through `shape`, on the hazard and on the treatment."""

    rows: int = 200
    columns: int = 30
    active: int = 1
    strength: float = 0.5  # Each active column's log hazard ratio.
    confounding: float = 0.0  # The log odds ratio of treatment for their standardised sum.
    shape: str = "line"
    correlation: float = 0.0
    dose: bool = False  # Whether the treatment is a number.
    follow_up: float = 2.0
    feature: str = ""

    def draw(self, effect: float, seed: Any) -> tuple[pd.DataFrame, np.ndarray, np.ndarray | None]:
        rng, n = np.random.default_rng(seed), self.rows
        z = rng.normal(size=(n, self.columns)) * (1 - self.correlation) ** 0.5
        z += rng.normal(size=(n, 1)) * self.correlation**0.5
        signal = SHAPES[self.shape](z[:, : self.active]).sum(axis=1)
        odds = self.confounding * signal / signal.std()
        treated = (odds / 2 + rng.normal(size=n)) / 2 if self.dose else rng.random(n) < expit(odds)
        X = pd.DataFrame(np.exp(z) if self.feature == "skewed" else z).add_prefix("z")
        X["treated"] = treated * 1.0
        g = self.strength * signal + effect * (treated - 0.5 * (not self.dose))
        if self.feature in ("strata", "pairs"):
            X["site"] = np.arange(n) % (10 if self.feature == "strata" else n // 2)
            g += rng.normal(0, 0.5, n)[X["site"]]
        time, end = rng.exponential(np.exp(-g)), rng.uniform(0, self.follow_up, n)
        cause, entry, weight = np.ones(n, dtype=int), None, None
        if self.feature == "causes":
            other = rng.exponential(np.exp(-0.5 * z[:, 0] - 0.5 * treated))
            cause, time = 1 + (other < time), np.minimum(time, other)
        elif self.feature == "entry":
            entry = rng.uniform(0, 1, n) * expit(2 * z[:, 0])
            time, end = time + entry, end + entry
        elif self.feature == "ties":
            time, end = np.ceil(6 * time), np.ceil(6 * end)
        elif self.feature == "weights":
            weight = np.exp(rng.normal(0.3 * z[:, 0], 0.5))
        return X, make_target(cause * (time <= end), np.minimum(time, end), entry=entry), weight

    @property
    def strata(self) -> str | None:
        return "site" if self.feature in ("strata", "pairs") else None


LINEAR = {"active": 10, "strength": 0.3, "confounding": 1.5}
BENT = {"active": 3, "shape": "square", "confounding": 1.4}
STUDIES = {
    "Trial": Study(columns=5),
    "Trial, one column matters": Study(),
    "Trial, all columns matter": Study(active=30, strength=0.3),
    "Trial, little censoring": Study(rows=110, active=10, strength=0.3, follow_up=30),
    "Trial, rare events": Study(rows=600, active=5, follow_up=0.2),
    "Trial, as few events as are allowed": Study(rows=56, columns=10, active=3),
    "Linear confounding, weak": Study(400, active=30, strength=0.1, confounding=0.5),
    "Linear confounding, strong": Study(**LINEAR),
    "Linear, correlated columns, a dose": Study(
        active=10, strength=0.1, confounding=1.5, correlation=0.6, dose=True
    ),
    "U-shaped confounder": Study(columns=5, strength=0.6, confounding=1.4, shape="square"),
    "U-shaped, 3 columns": Study(**BENT),
    "U-shaped, 10 weak columns": Study(**BENT | {"active": 10, "strength": 0.25}),
    "U-shaped, 30 weak columns": Study(400, **BENT | {"active": 30, "strength": 0.15}),
    "U-shaped, a large table": Study(2000, 10, **BENT),
    "V-shaped, a dose": Study(400, 5, **BENT | {"shape": "vee", "dose": True}),
    "Sine-shaped": Study(400, 15, **BENT | {"shape": "sine"}),
    "Logarithmic, skewed columns": Study(400, 10, 3, confounding=1.5, feature="skewed"),
    "U-shaped, ten strata": Study(240, 15, **BENT, feature="strata"),
    "U-shaped, matched pairs": Study(400, 10, **BENT, feature="pairs"),
    "U-shaped, weights": Study(260, 15, **BENT, feature="weights"),
    "U-shaped, late entry": Study(200, 15, **BENT, feature="entry"),
    "U-shaped, ties": Study(200, 15, **BENT, feature="ties"),
    "U-shaped, competing risks": Study(300, 15, **BENT, feature="causes"),
}


def infer(
    study: Study, X: pd.DataFrame, y: np.ndarray, weight: np.ndarray | None
) -> ReportedEstimates:
    """Do the part of CoxGAM's fit that its intervals come from, which takes far less time."""
    data = Data.of(*read_training(X, y, weight, strata=study.strata), None)
    encoder = learn_encoder(data.table, data.rows, data.outcome, True, True)
    x, columns = Sample(data, encoder).x(np.arange(len(X))), data.schema.columns
    terms = LinearTerms.of(
        x, encoder, data, Contrasts.of(encoder, columns, x, data.outcome.weight), True
    )
    robust = is_robust("auto", data, whole_weights_count=False)
    return ReportedEstimates.of(terms, data.outcome, 1, "efron", robust)


def measure(name: str, effect: float, n_tables: int = N_TABLES) -> Record:
    study, rows = STUDIES[name], []
    for seed in range(n_tables):
        X, y, weight = study.draw(effect, [seed, effect == 0, *name.encode()])
        found, p = infer(study, X, y, weight), study.columns
        if seed == 0:
            summary = CoxGAM(strata=study.strata).fit(X, y, weight).summary()
            np.testing.assert_allclose(summary["se"].iloc[p], found.se[p])
        tests = found.p_values
        # The last column is straight in all studies but one, and no effect changes with time.
        nulls = [tests.get(k, np.nan) for k in (f"s(z{p - 1})", "z0:time", "treated:time")]
        rows.append([found.coef[p] - effect, found.se[p], (y["event"] == 1).sum(), *nulls])
    error, se, events, bent, varying, whole = np.array(rows)[~np.isnan(rows)[:, 0]].T
    return {
        "given": len(error) / n_tables,
        "events": events.mean(),
        "covered": np.mean(np.abs(error) < ndtri(0.975) * se),
        "bias": error.mean(),
        "spread": error.std(),
        "se": np.median(se),
        "bent": np.mean(bent < 0.05),
        "varying": np.mean(varying < 0.05),
        "whole": np.mean(whole < 0.05),
    }


def main() -> None:
    n_jobs = command_line(__doc__, peers=False).parse_args().jobs
    jobs = grid(name=STUDIES, effect=[EFFECT, 0.0])
    publish("inference", Journal("inference").run(measure, jobs, n_jobs), tables=N_TABLES)


if __name__ == "__main__":
    main()

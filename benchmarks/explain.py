"""How long `explain` takes for 100 rows of 20 raw columns, against the training rows."""

import argparse
import time
from functools import partial

import numpy as np
import pandas as pd
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sksurv.linear_model import CoxPHSurvivalAnalysis

import coxnn
from benchmarks.runs import Record, publish
from benchmarks.timing import seconds
from coxnn.inspection import explain

N_TRAINING, N_EXPLAINED, HORIZON = 2000, 100, 10


def table(n_rows: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Return 15 numbers, of which 3 have missing values, and 5 categories as text."""
    rng = np.random.default_rng(0)
    numbers, codes = rng.normal(size=(n_rows, 15)), rng.integers(5, size=(n_rows, 5))
    log_risk = numbers @ np.linspace(0.5, 0, 15) + 0.5 * numbers[:, 0] * (codes[:, 0] < 2)
    event_time = rng.exponential(20 * np.exp(-log_risk - 0.2 * codes[:, 1]))
    end = rng.uniform(0, 40, n_rows)
    numbers[:, 3:6][rng.random((n_rows, 3)) < 0.1] = np.nan
    X = pd.DataFrame(numbers).add_prefix("number ")
    X = X.join(pd.DataFrame(np.array(list("abcde"))[codes]).add_prefix("label "))
    return X, coxnn.make_target(event_time <= end, np.minimum(event_time, end))


def models() -> dict:
    encoder = make_column_transformer(
        (SimpleImputer(), make_column_selector("number")),
        (OneHotEncoder(drop="first"), make_column_selector("label")),
    )
    names = ("LowRankCoxTime", "CoxSGD", "CoxCC", "DeepSurv", "DeepHit", "CoxTime")
    return {
        "CoxGAM": coxnn.CoxGAM(),
        **{name: getattr(coxnn, name)(random_state=0) for name in names},
        "scikit-survival's Cox in a Pipeline": make_pipeline(encoder, CoxPHSurvivalAnalysis()),
    }


def measure(name: str, model: object, n_rows: int) -> Record:
    X, y = table(N_TRAINING + n_rows)
    X, new, y = X[:N_TRAINING], X[N_TRAINING:], y[:N_TRAINING]
    work = partial(explain, model.fit(X, y), new, horizon=HORIZON, background=X)
    begun = time.process_time()
    return {"model": name, "seconds": seconds(work), "cpu": time.process_time() - begun}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=N_EXPLAINED, help="others are not published")
    n_rows = parser.parse_args().rows
    # The first call imports shap and compiles its loops.
    records = [measure("First call, for one row", coxnn.CoxGAM(), 1)]
    for name, model in models().items():
        records.append(measure(name, model, n_rows))
        print(records[-1], flush=True)
    if n_rows == N_EXPLAINED:
        publish("explain", records, rows=n_rows, training_rows=N_TRAINING)


if __name__ == "__main__":
    main()

"""Write the stored models of the current format: python -m tests.stored.write

Run it once for each new format version or estimator. It never rewrites a model, since every
later release must open each one as it is.
"""

import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from torch import nn

import coxnn
from coxnn._base.storage import FORMAT_VERSION
from tests.helpers import ESTIMATORS, simulate_competing

NEW_ROWS = pd.DataFrame(
    {
        "size": [-0.5, np.nan, 40.0],
        "age": [0.1, 0.7, -0.9],
        "city": ["c3", "unseen", None],
        "plan": ["a", "b", "c"],
        "site": ["north", "south", "north"],
    }
)


def encoder():
    return nn.Sequential(nn.Linear(2, 3), nn.Tanh())


def predictions(model):
    X, times = NEW_ROWS[getattr(model, "feature_names_in_", NEW_ROWS.columns)], [0, 1, 4, 12, 99]
    X = X if "city" in X else X.fillna(0)  # A custom encoder takes no missing values.
    return {
        "risk": model.predict(X).tolist(),
        "survival": model.predict_survival_function(X, times=times).tolist(),
        "incidence": model.predict_cumulative_incidence(X, times=times).tolist(),
    }


def examples():
    numbers, competing, _ = simulate_competing(200, 0)
    rows = np.arange(200)
    X = pd.DataFrame({"size": np.where(rows % 9, numbers[:, 0], np.nan), "age": numbers[:, 1]})
    X = X.assign(city=[f"c{i % 34}" for i in rows], plan=np.resize(list("abc"), 200))
    X["site"] = np.where(numbers[:, 2] > 0, "north", "south")
    single = coxnn.make_target(competing["event"] > 0, competing["time"])
    tiny = {"max_epochs": 7, "max_times": 12, "random_state": 0, "early_stopping": False}
    tiny |= {"n_nodes": 4, "n_nets": 2, "n_durations": 6, "rank": 3, "learning_rate": 0.03}

    def small(cls, **more):
        return cls(**{k: v for k, v in (tiny | more).items() if k in cls().get_params()})

    for cls in (*ESTIMATORS, coxnn.KaplanMeier):
        yield cls.__name__, small(cls), X, single
    for cls in (coxnn.LowRankCoxTime, coxnn.DeepHit):
        yield f"{cls.__name__}-competing", small(cls, strata="site", tail="weibull"), X, competing
    yield "MTLR-competing", small(coxnn.MTLR, tail="weibull"), X, competing
    yield "DeepAFT-cure", small(coxnn.DeepAFT, distribution="lognormal", cure=True), X, competing
    left, right = np.floor(single["time"]), np.where(single["event"], np.ceil(single["time"]), None)
    visits = coxnn.target_from_intervals(left, right)
    yield "KaplanMeier-intervals", small(coxnn.KaplanMeier, strata="site"), X, visits
    yield "CoxGAM-strata", small(coxnn.CoxGAM, strata="site", tail="exponential"), X, competing
    plain = X[["size", "age"]].fillna(0)
    yield "CoxTime-module", small(coxnn.CoxTime, module=encoder()), plain, single


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # NEW_ROWS has unseen labels, and is asked past follow-up.
    folder = Path(__file__).parent / f"v{FORMAT_VERSION}"
    folder.mkdir(exist_ok=True)
    for name, model, X, y in examples():
        if not (path := folder / f"{name}.coxnn").exists():
            model.fit(X, y).save(path)
            path.with_suffix(".json").write_text(json.dumps(predictions(model)) + "\n")
            if name in ("CoxSGD", "LowRankCoxTime"):
                path.with_suffix(".pkl").write_bytes(pickle.dumps(model))

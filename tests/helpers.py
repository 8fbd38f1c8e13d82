import contextlib
import os
import re
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import strategies

from coxnn import (
    MTLR,
    CoxCC,
    CoxGAM,
    CoxSGD,
    CoxTime,
    DeepAFT,
    DeepHit,
    DeepSurv,
    KaplanMeier,
    LogisticHazard,
    LowRankCoxTime,
    PCHazard,
    make_target,
)
from coxnn.validation import Recalibrated

ROOT = Path(__file__).parents[1]
PUBLIC_NAMES = re.findall(
    r"^   (coxnn\.\S+)$", (ROOT / "docs" / "api.md").read_text(), re.MULTILINE
)
COX_ESTIMATORS = [CoxSGD, CoxCC, DeepSurv, CoxTime, LowRankCoxTime, CoxGAM]
FULL_LIKELIHOOD = [LogisticHazard, PCHazard, MTLR, DeepAFT]
ESTIMATORS = [*COX_ESTIMATORS, DeepHit, *FULL_LIKELIHOOD]
# One ignores X, and the other wraps a model. Most properties hold for them too.
ALL_ESTIMATORS = [*ESTIMATORS, KaplanMeier, Recalibrated]
NEURAL_ESTIMATORS = [cls for cls in ESTIMATORS if "max_epochs" in cls().get_params()]
seeds = strategies.integers(0, 2**32 - 1)


def all_but(*classes):
    """Mark a shared property that these estimators do not claim."""
    others = [cls for cls in ALL_ESTIMATORS if cls not in classes]
    return pytest.mark.parametrize("estimator", others, ids=lambda cls: cls.__name__, indirect=True)


needs_x = all_but(KaplanMeier)
# DeepAFT's curves follow a formula at all times, so they neither step nor end.
needs_steps = all_but(DeepAFT)
# Recalibrated leaves X to the model that it wraps, and is stored by pickle.
needs_own_columns, needs_save = all_but(KaplanMeier, Recalibrated), all_but(Recalibrated)


# DeepAFT says so where its distribution does not suit, as on whole months.
may_misfit = pytest.mark.filterwarnings("ignore:.*fits badly", "ignore:All rows were seen at one")
undertrained = pytest.mark.filterwarnings("ignore:CoxSGD has not converged")


def quick(cls, **parameters):
    """A method without a network ignores the settings of training."""
    if cls is Recalibrated:
        return Recalibrated(quick(CoxGAM, **parameters), cv=2, tail=parameters.get("tail", "flat"))
    # CoxSGD stops by itself, and warns if it is cut short.
    parameters = {"max_epochs": 63 if cls is CoxSGD else 3, "random_state": 0} | parameters
    if cls is LowRankCoxTime:
        parameters = {"n_nets": 2} | parameters
    if cls is DeepAFT:
        parameters.pop("tail", None)
    if cls not in NEURAL_ESTIMATORS and not issubclass(cls, tuple(NEURAL_ESTIMATORS)):
        parameters = {k: v for k, v in parameters.items() if k in cls().get_params()}
    return cls(**parameters)


@contextlib.contextmanager
def no_warning():
    with warnings.catch_warnings(action="error"):
        yield


def curves(model, X):
    return model.predict_survival_function(X, return_array=True)


def assert_valid_curves(model, X):
    survival = curves(model, X)
    assert ((survival >= 0) & (survival <= 1)).all()
    assert (np.diff(survival, axis=1) <= 0).all()
    assert np.isfinite(model.predict(X)).all()


def data_file(name):
    path = Path(os.environ.get("COXNN_DATA", "~/coxnn_data")).expanduser() / name
    if not path.exists():
        pytest.skip(f"{name} is not in the folder that COXNN_DATA names")
    return path


def run_python(*arguments, cwd, **environment):
    threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MPLBACKEND": "Agg"}
    result = subprocess.run(
        [sys.executable, *arguments],
        cwd=cwd,
        env=os.environ | threads | environment,
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr
    return result


def messy_outcomes(seed, n=40, *, entry=False, n_causes=1, n_times=8):
    """Return y with heavy ties, integer weights, and a generator for whatever else is needed."""
    rng = np.random.default_rng(seed)
    time = rng.integers(1, n_times + 1, n).astype(float)
    cause = rng.integers(1, n_causes + 1, n) * (rng.random(n) < 0.7)
    cause[: n_causes + 1] = np.arange(n_causes + 1)
    begins = np.floor(rng.random(n) * time) if entry else None
    return make_target(cause, time, entry=begins), rng.integers(1, 4, n).astype(float), rng


def whole_months(n=1500, causes=1, seed=0):
    """Hazards of 0.25 and 0.25 e a month in two groups, with times rounded up to months."""
    rng = np.random.default_rng(seed)
    X = np.column_stack([rng.integers(2, size=n), rng.normal(size=n)])
    time, seen = np.ceil(rng.exponential(4 * np.exp(-X[:, 0]))), rng.integers(1, 13, n)
    cause = np.where(rng.random(n) < 0.3 + 0.3 * X[:, 0], causes, 1)
    return X, make_target(cause * (time <= seen), np.minimum(time, seen))


def simulate_competing(n, seed):
    """Two causes with constant hazards, which x0 and x1 raise. Also returns those hazards."""
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, (n, 3))
    hazards = np.column_stack([0.1 * np.exp(X[:, 0]), 0.05 * np.exp(1.5 * X[:, 1])])
    times = np.column_stack([np.minimum(rng.exponential(25, n), 20), rng.exponential(1 / hazards)])
    return X, make_target(times.argmin(axis=1), times.min(axis=1)), hazards

"""The full-likelihood networks on simulated visits and cures, and their growth with the rows."""

import tracemalloc
from typing import Any

import numpy as np
from scipy.special import expit

import coxnn
from benchmarks.runs import Journal, Record, command_line, grid, publish
from benchmarks.timing import seconds

MODELS = "LogisticHazard", "PCHazard", "MTLR", "DeepAFT"
N_ROWS, N_SEEDS, SHAPE = 4000, 5, 1.5
TIMES = np.arange(1.0, 21)
SIZES = 20_000, 200_000


def log_risk(X: np.ndarray) -> np.ndarray:
    return 0.7 * X[:, 0] + 0.5 * np.abs(X[:, 1]) - 0.4


def cohort(n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    X = rng.normal(size=(n, 4))
    return X, 10 * rng.weibull(SHAPE, n) * np.exp(-log_risk(X) / SHAPE)


def at_visits(time: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Each row has three visits, 3 to 12 apart."""
    visits = np.cumsum(rng.uniform(3, 12, (len(time), 3)), axis=1)
    ends = np.pad(visits, ((0, 0), (1, 1)), constant_values=(0, np.inf))
    rows, passed = np.arange(len(time)), (visits < time[:, None]).sum(axis=1)
    return ends[rows, passed], ends[rows, passed + 1]


def visits(model: str, seed: int) -> Record:
    rng = np.random.default_rng([seed, 1])
    (X, time), new = cohort(N_ROWS, rng), cohort(1000, rng)[0]
    left, right = at_visits(time, rng)
    truth = np.exp(-np.outer(np.exp(log_risk(new)), (TIMES / 10) ** SHAPE))
    seen, errors = np.isfinite(right), {}
    for name, y in {
        "intervals": coxnn.target_from_intervals(left, right),
        "midpoints": coxnn.make_target(seen, np.where(seen, (left + right) / 2, left)),
    }.items():
        fitted = getattr(coxnn, model)(random_state=seed).fit(X, y)
        errors[name] = np.abs(fitted.predict_survival_function(new, times=TIMES) - truth).mean()
    return errors


def cure(n_layers: int, seed: int) -> Record:
    rng = np.random.default_rng([seed, 2])
    X, time = cohort(N_ROWS, rng)
    chance, end = expit(X[:, 2] - 0.7), rng.uniform(20, 80, N_ROWS)
    time[rng.random(N_ROWS) < chance] = np.inf
    model = coxnn.DeepAFT(cure=True, n_layers=n_layers, random_state=seed)
    model.fit(X, coxnn.make_target(time < end, np.minimum(time, end)))
    error = model.predict_cure_probability(X) - chance
    return {"share": abs(error.mean()), "each": np.abs(error).mean()}


def growth(model: str, rows: int) -> Record:
    """Fit three epochs on visits, and score. The peak is of NumPy's arrays."""
    rng = np.random.default_rng(0)
    X, time = cohort(rows, rng)
    y, settings = coxnn.target_from_intervals(*at_visits(time, rng)), dict[str, Any]()
    if model != "KaplanMeier":
        settings = {"max_epochs": 3, "batch_size": 1024, "random_state": 0}
    estimator = getattr(coxnn, model)(**settings)
    result = {"fit": seconds(lambda: estimator.fit(X, y))}
    result["score"] = seconds(lambda: estimator.score(X, y))
    tracemalloc.start()
    estimator.fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return result | {"peak": peak / 1e6}


def main() -> None:
    n_jobs, seeds = command_line(__doc__, peers=False).parse_args().jobs, range(N_SEEDS)
    publish("visits", Journal("visits").run(visits, grid(model=MODELS, seed=seeds), n_jobs))
    publish("cure", Journal("cure").run(cure, grid(n_layers=[0, 2], seed=seeds), n_jobs))
    growth(MODELS[0], 2000)  # The first fit also loads torch.
    jobs = grid(model=(*MODELS, "KaplanMeier"), rows=SIZES)
    publish("growth", Journal("growth").run(growth, jobs))


if __name__ == "__main__":
    main()

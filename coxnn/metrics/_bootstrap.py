"""Bootstrap intervals for the score of a fitted model."""

from functools import partial
from typing import Any

import numpy as np
from sklearn.utils import Bunch, check_random_state
from sklearn.utils.parallel import Parallel, delayed

from coxnn._inputs.arrays import Array, as_indexable, take_rows, warn
from coxnn._inputs.categories import switched_on
from coxnn._inputs.clusters import mark_clustered
from coxnn._inputs.outcome import read_outcome
from coxnn.metrics._checks import check_confidence, check_count, few_clusters
from coxnn.metrics._dependence import DEPENDENCE_IS_CHECKED
from coxnn.metrics._docstrings import metric_docstring
from coxnn.metrics._scorers import get_scorer

_MIN_CLUSTERS = 20


def _resample(y: Array, subject: Array | None, seed: int) -> tuple[Array, Array]:
    rng = np.random.default_rng(seed)
    if subject is None:
        rows = rng.integers(len(y), size=len(y))
        return rows, take_rows(y, rows)
    sizes = np.bincount(subject)
    drawn = rng.integers(len(sizes), size=len(sizes))
    copy = np.repeat(np.arange(len(drawn)), sizes[drawn])
    within = np.arange(len(copy)) - (np.cumsum(sizes[drawn]) - sizes[drawn])[copy]
    rows = np.argsort(subject, kind="stable")[(np.cumsum(sizes) - sizes)[drawn][copy] + within]
    # A subject drawn twice must become two, or its intervals would overlap.
    types = [(k, np.int64 if k == "subject" else y.dtype[k]) for k in y.dtype.names or ()]
    resampled = np.empty(len(rows), dtype=np.dtype(types, metadata=dict(y.dtype.metadata or {})))
    for name, _ in types:
        resampled[name] = copy if name == "subject" else y[name][rows]
    return rows, resampled


def _score_resample(scorer: Any, model: Any, X: Any, y: Any, subject: Any, seed: int) -> Any:
    rows, y = _resample(y, subject, seed)
    # Repeated rows would inflate the test of dependent censoring, which the full sample has had.
    with switched_on(DEPENDENCE_IS_CHECKED):
        return scorer(model, take_rows(X, rows), y)


def _difference(scorer: Any, models: tuple[Any, Any], X: Any, y: Any) -> Any:
    scorer = get_scorer(scorer) if isinstance(scorer, str) else scorer
    first, second = (scorer(model, X, y) for model in models)
    if isinstance(first, dict):
        return {name: float(first[name]) - float(second[name]) for name in first}
    return float(first) - float(second)


def _summarise(estimate: float, values: list[float], confidence: float) -> Bunch:
    distribution = np.array(values, dtype=float)
    if n_undefined := np.isnan(distribution).sum():
        warn(f"The score is NaN on {n_undefined} of {len(values)} resamples, which are left out.")
    low, high = np.nanquantile(distribution, [(1 - confidence) / 2, (1 + confidence) / 2]).tolist()
    return Bunch(estimate=float(estimate), low=low, high=high, distribution=distribution)


@metric_docstring
def bootstrap_interval(
    scorer: Any,
    estimator: Any,
    X: Any,
    y: Any,
    *,
    n_resamples: int = 200,
    confidence: float = 0.95,
    random_state: Any = None,
    n_jobs: int | None = None,
) -> Any:
    """Compute a percentile interval for a fitted model's score on test rows.

    The model is not refitted, so the interval reflects the sampling of the test set, and not of
    the training set. Where ``y`` has subjects, whole subjects are resampled.

    Parameters
    ----------
    $scorer
    $X
    $y
    $resampling

    See Also
    --------
    bootstrap_difference : An interval for the difference between two models.

    $bootstrap_examples
    >>> result = metrics.bootstrap_interval("concordance_mortality", model, *test, n_resamples=9)
    >>> result.low, result.high
    (0.5, 0.5)
    """
    check_count("n_resamples", n_resamples, 2)
    check_confidence(confidence)
    scorer = get_scorer(scorer) if isinstance(scorer, str) else scorer
    X, y = as_indexable(X), as_indexable(y)
    outcome = read_outcome(y, X=X, intervals=True)
    subject = outcome.subject
    if subject is not None and not isinstance(y, np.ndarray):
        raise ValueError("To resample subjects, build y with coxnn.make_target.")
    y = mark_clustered(y) if outcome.clustered else y
    if message := few_clusters(outcome, _MIN_CLUSTERS):
        warn(message)
    rng = check_random_state(random_state)
    estimate = scorer(estimator, X, y)
    values = Parallel(n_jobs=n_jobs)(
        delayed(_score_resample)(scorer, estimator, X, y, subject, seed)
        for seed in rng.randint(2**31 - 1, size=n_resamples)
    )
    if isinstance(estimate, dict):
        return {k: _summarise(estimate[k], [v[k] for v in values], confidence) for k in estimate}
    return _summarise(estimate, values, confidence)


@metric_docstring
def bootstrap_difference(
    scorer: Any,
    estimator: Any,
    other: Any,
    X: Any,
    y: Any,
    *,
    n_resamples: int = 200,
    confidence: float = 0.95,
    random_state: Any = None,
    n_jobs: int | None = None,
) -> Any:
    """Compute a percentile interval for the score of ``estimator`` minus that of ``other``.

    Both are scored on the same resamples, which is far sharper than comparing two intervals.

    Parameters
    ----------
    $scorer
    other : fitted estimator, Pipeline or search
        The model to compare it with.
    $X
    $y
    $resampling

    See Also
    --------
    bootstrap_interval : An interval for one model's score.

    $bootstrap_examples
    >>> from sksurv.linear_model import CoxPHSurvivalAnalysis
    >>> cox, name = CoxPHSurvivalAnalysis().fit(X[:300], y[:300]), "concordance_mortality"
    >>> metrics.bootstrap_difference(name, cox, model, *test, n_resamples=9).low > 0
    True
    """
    options = {"n_resamples": n_resamples, "confidence": confidence, "random_state": random_state}
    difference = partial(_difference, scorer)
    return bootstrap_interval(difference, (estimator, other), X, y, n_jobs=n_jobs, **options)

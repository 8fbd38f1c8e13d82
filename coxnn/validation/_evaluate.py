"""The one call that validates fitted models."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import NotFittedError
from tqdm import tqdm

from coxnn.inputs.arrays import Array, warn
from coxnn.inputs.categories import held_out_rows
from coxnn.inputs.times import read_query_times
from coxnn.metrics._benefit import read_thresholds
from coxnn.metrics._checks import check_confidence
from coxnn.metrics._task import Task
from coxnn.system.memory import check_fits
from coxnn.system.progress import someone_is_watching
from coxnn.validation._report import Report
from coxnn.validation._study import Study
from coxnn.wrapped import Model

_N_PLOTTED_TIMES = 20


def _read_models(models: Any) -> dict[str, Any]:
    if isinstance(models, list | tuple | set) or (isinstance(models, Mapping) and not models):
        raise ValueError('models must be a dict of fitted models by name, such as {"Cox": model}.')
    if not isinstance(models, Mapping):
        models = {Model(models).name: models}
    named = {str(name): model for name, model in models.items()}
    if len(named) < len(models) or "" in named:
        raise ValueError(f"Each model needs a name of its own, got {list(models)}.")
    for name, estimator in named.items():
        if not hasattr((model := Model(estimator)).final, "predict_survival_function"):
            raise ValueError(
                f"The model {name!r} has no survival curves: {model.name} lacks "
                "predict_survival_function, or is a search that has not been fitted. A model that "
                "only ranks can be judged by metrics.concordance_uno."
            )
    return named


def _read_horizons(horizons: Any) -> Array:
    values = np.unique(read_query_times(horizons, "horizons"))
    if not len(values) or np.isinf(values[-1]):
        raise ValueError(f"horizons must be one or more finite times, got {horizons!r}.")
    return values


def _predict(task: Task, times: Array, advance: Callable[[float], Any]) -> Array:
    """Return the risk of each cause that y has, of shape (rows, causes, times)."""
    model, outcome = task.model, task.outcome
    outcome.with_causes(model.causes)
    places = [model.causes.index(c) for c in outcome.causes] if len(model.causes) > 1 else [0]
    check_fits((len(outcome), len(places), len(times)), "Evaluate on fewer rows.")
    risk = np.empty((len(outcome), len(places), len(times)))
    for rows, block in model.incidence_blocks(task.X, times):
        risk[rows] = block[:, places]
        advance(len(block) / len(outcome))
    if not np.isfinite(risk).all():
        raise ValueError("its curves have NaN")
    return risk


def _predict_all(
    task: Task, models: dict[str, Any], times: Array, advance: Callable[[float], Any]
) -> dict[str, Array]:
    risks = {}
    for name, model in models.items():
        try:
            risks[name] = _predict(task.on_columns_of(model), times, advance)
        except (ValueError, AttributeError, NotImplementedError) as error:
            kind = NotFittedError if isinstance(error, NotFittedError) else ValueError
            raise kind(f"The model {name!r} gave no curves for these rows: {error}") from error
    return risks


def _plotted_times(task: Task, horizons: Array) -> Array:
    """Spread times over the events up to the last horizon."""
    events = task.outcome.time[task.outcome.event & (task.outcome.time <= horizons[-1])]
    if not len(events):
        return horizons
    shares = np.arange(1, _N_PLOTTED_TIMES) / _N_PLOTTED_TIMES
    return np.union1d(np.quantile(events, shares, method="inverted_cdf"), horizons)


def evaluate(
    models: Any,
    X: Any,
    y: Any,
    horizons: Any,
    *,
    thresholds: Any = None,
    confidence: float = 0.95,
    censoring: Any = None,
    conditional_after: Any = None,
    sample_weight: Any = None,
    verbose: bool | str = "auto",
) -> Report:
    """Validate fitted models on rows that they have not seen.

    At each horizon, and for each cause, it measures discrimination (the AUC and Uno's C), overall
    error (the Brier score, also scaled), calibration (the slope and observed/expected) and
    usefulness (net benefit). Each measure has an interval, and is compared between all pairs of
    models and with one that ignores X.

    Parameters
    ----------
    models : dict of fitted estimators, Pipelines or searches
        By name. They may be this package's or scikit-survival's. One model needs no dict.
    X : array-like or data frame of shape (n_samples, n_features)
        Each model is given the columns that it was fitted on, if they have names.
    y : structured array of shape (n_samples,)
        The outcomes. Entry times, subjects and competing risks are honoured.
    horizons : float or array-like of floats
        The times by which risk is judged. One that the data cannot support draws a warning, and
        is marked in the report.
    thresholds : float or array-like of floats, optional
        The risks at which one would act, for the table's net benefit. By default each horizon
        takes its observed risk, rounded.
    confidence : float, default=0.95
    censoring, conditional_after
        As in :func:`~coxnn.metrics.get_scorer`.
    sample_weight : array-like of shape (n_samples,), optional
        Sampling weights. The intervals count each row, or subject, as one observation.
    verbose : bool or "auto", default="auto"
        Show a progress bar. "auto" does so in a terminal or a notebook.

    Returns
    -------
    report : coxnn.validation.Report

    Examples
    --------
    >>> from sksurv.linear_model import CoxPHSurvivalAnalysis
    >>> from coxnn import evaluate
    >>> from coxnn.datasets import make_linear_ph
    >>> model = CoxPHSurvivalAnalysis().fit(*make_linear_ph(500, random_state=0, return_X_y=True))
    >>> X, y = make_linear_ph(1000, random_state=1, return_X_y=True)
    >>> table = evaluate({"Cox": model}, X, y, horizons=[5, 10]).table
    >>> list(table.columns)
    ['horizon', 'metric', 'model', 'versus', 'estimate', 'low', 'high', 'note']
    """
    models, horizons = _read_models(models), _read_horizons(horizons)
    thresholds = None if thresholds is None else np.unique(read_thresholds(thresholds))
    check_confidence(confidence)
    if verbose not in (True, False, "auto"):
        raise ValueError(f'verbose must be True, False or "auto", got {verbose!r}.')
    options = {"censoring": censoring, "conditional_after": conditional_after}
    task = Task.read(next(iter(models.values())), X, y, sample_weight, **options)
    if not (task.outcome.event & (task.outcome.weight > 0)).any():
        raise ValueError("y has no events, so there is nothing to validate the models against.")

    times, causes = _plotted_times(task, horizons), task.outcome.causes
    bar = tqdm(
        desc="evaluate",
        total=len(models) + len(causes) * (len(horizons) + 1) + 1e-9,
        bar_format="{l_bar}{bar}| {elapsed}<{remaining}",
        disable=not (someone_is_watching() if verbose == "auto" else verbose),
        delay=1 if verbose == "auto" else 0,
        leave=False,
    )
    with bar, held_out_rows():
        risks = _predict_all(task, models, times, bar.update)
        study = Study(task, models, risks, times, confidence)
        for cause in range(1, len(causes) + 1):
            for horizon in horizons:
                study.add_horizon(cause, horizon, thresholds)
                bar.update()
            study.add_course(cause)
            bar.update()
    if study.warnings:
        warn(" ".join(dict.fromkeys(study.warnings)))
    table, at_risk = (pd.DataFrame(rows) for rows in (study.rows, study.counts))
    if not study.competing:
        table, at_risk = (frame.drop(columns="cause") for frame in (table, at_risk))
    return Report(table, at_risk, study.panels, study.facts)

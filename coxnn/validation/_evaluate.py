"""`evaluate`: reading its arguments, and predicting with each model."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import NotFittedError
from tqdm import tqdm

from coxnn._inputs.arrays import Array, warn
from coxnn._inputs.categories import held_out_rows
from coxnn._inputs.outcome import Outcome, read_outcome
from coxnn._inputs.times import read_query_times
from coxnn._nonparametric.curves import hazard_of_risk
from coxnn._system.memory import check_fits
from coxnn._system.progress import is_interactive
from coxnn._wrapped import Model
from coxnn.metrics._benefit import read_thresholds
from coxnn.metrics._checks import check_confidence
from coxnn.metrics._scoring_data import ScoringData
from coxnn.validation._builder import Predicted, ReportBuilder
from coxnn.validation._report import Report
from coxnn.validation._risks import are_risks, check_indexes, checked_risks, read_risks

_N_PLOTTED_TIMES = 20


def _read_models(models: Any) -> dict[str, Any]:
    if not isinstance(models, Mapping) and are_risks(models):
        return {"Model": models}
    if isinstance(models, list | tuple | set) or (isinstance(models, Mapping) and not models):
        raise ValueError('models must be a dict of fitted models by name, such as {"Cox": model}.')
    if not isinstance(models, Mapping):
        models = {Model(models).name: models}
    named = {str(name): model for name, model in models.items()}
    if len(named) < len(models) or "" in named:
        raise ValueError(f"Each model needs a name of its own, got {list(models)}.")
    for name, estimator in named.items():
        if are_risks(estimator):
            continue
        if not hasattr((model := Model(estimator)).final, "predict_survival_function"):
            raise ValueError(
                f"The model {name!r} has no survival curves: {model.name} lacks "
                "predict_survival_function, or is a search that has not been fitted. A model that "
                "only ranks can be evaluated with metrics.concordance_uno."
            )
    return named


def _read_horizons(horizons: Any, unit: str | None) -> Array:
    values = read_query_times(horizons, "horizons", unit=unit)
    if not len(values) or np.isinf(values).any():
        raise ValueError(f"horizons must be one or more finite times, got {horizons!r}.")
    return values


def _placeholder_x(models: dict[str, Any], censoring: Any, outcome: Outcome) -> Array:
    if needs := [name for name, model in models.items() if not are_risks(model)]:
        raise ValueError(f"X is None, but the model {needs[0]!r} needs it to predict.")
    if censoring is not None:
        raise ValueError(
            "X is None, but censoring= needs it. Pass the covariates, or failing those, the "
            "predicted risks as X."
        )
    return np.zeros((len(outcome), 1))


def _predict(data: ScoringData, times: Array, bar: tqdm) -> Predicted:
    """Predict for each cause that y has."""
    model, outcome = data.model, data.outcome
    outcome.with_causes(model.causes)  # Raises if y has a cause that the model lacks.
    positions = [model.causes.index(c) for c in outcome.causes] if len(model.causes) > 1 else [0]
    check_fits((len(outcome), len(positions), len(times)), "Evaluate on fewer rows.")
    hazard = np.empty((len(outcome), len(positions), len(times)))
    for rows, block in model.blocks_for(data.X, times):
        hazard[rows] = values = model.cause_hazard_on(block, times)[:, positions]
        bar.update(len(values) / len(outcome))
    if np.isnan(hazard).any():
        raise ValueError("its curves have NaN")
    return Predicted(hazard, data)


def _predict_all(
    data: ScoringData, models: dict[str, Any], risks: dict[str, Array], times: Array, bar: tqdm
) -> dict[str, Predicted]:
    predicted = {}
    for name, model in models.items():
        if name in risks:
            risk = checked_risks(name, risks[name], data.rows)
            predicted[name] = Predicted(hazard_of_risk(risk), None, risk)
            bar.update(1)
            continue
        try:
            predicted[name] = _predict(data.with_estimator(model), times, bar)
        except (ValueError, AttributeError, NotImplementedError) as error:
            kind = NotFittedError if isinstance(error, NotFittedError) else ValueError
            raise kind(f"The model {name!r} gave no curves for these rows: {error}") from error
    return predicted


def _plotted_times(data: ScoringData, horizons: Array) -> Array:
    """Spread times over the events up to the last horizon."""
    events = data.outcome.time[data.outcome.event & (data.outcome.time <= horizons[-1])]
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
    models : dict of fitted estimators, Pipelines, searches or predicted risks
        By name. They may be this package's or scikit-survival's. One model needs no dict.
        Risks from any other tool are an array or frame of shape (n_samples, n_horizons): the
        chance of the event by each horizon. With competing risks they have shape (n_samples,
        n_causes, n_horizons), or are a dict by cause.
    X : array-like or data frame of shape (n_samples, n_features), or None
        Each model is given the columns that it was fitted on, if they have names. It may be None
        if there are only predicted risks, and no ``censoring``.
    y : structured array of shape (n_samples,)
        The outcomes. They may have entry times, subjects and competing risks. Of recurrent events
        the first is evaluated, with a warning.
    horizons : float or array-like of floats
        The times by which risk is evaluated. One that the data cannot support draws a warning, and
        is marked in the report.
    thresholds : float or array-like of floats, optional
        The risks at which one would act, for the table's net benefit. By default each horizon
        takes its observed risk, rounded.
    confidence : float, default=0.95
        The level of the intervals.
    censoring : survival estimator, optional
        For censoring or entry that depends on X, as in :func:`~coxnn.metrics.get_scorer`. Without
        it there is a warning where such dependence biases an estimate.
    conditional_after : float or array-like of shape (n_samples,), optional
        A landmark on the clock of ``y``, or one for each row. Only rows that are at risk just
        after theirs are evaluated, on predictions conditional on it. The horizons count from
        there. Predicted risks must be conditional already.
    sample_weight : array-like of shape (n_samples,), optional
        Sampling weights. The intervals count each row, or subject, as one observation.
    verbose : bool or "auto", default="auto"
        Show a progress bar. With "auto", only in a terminal or a notebook.

    Returns
    -------
    coxnn.validation.Report
        The tables, the plots and a page of HTML.

    See Also
    --------
    coxnn.validation.Recalibrated : Correct a model that is miscalibrated on these rows.

    References
    ----------
    Gerds, T. A. and others. riskRegression, R package manual: ``Score``. It describes the IPCW
    estimates of the AUC and the Brier score, and their intervals from influence functions.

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
    models = _read_models(models)
    with warnings.catch_warnings(action="ignore"):  # y is read again below, with any warnings.
        outcome = read_outcome(y, who="evaluate")
    asked = _read_horizons(horizons, outcome.unit)
    horizons, columns = np.unique(asked, return_index=True)
    thresholds = None if thresholds is None else np.unique(read_thresholds(thresholds))
    check_confidence(confidence)
    if verbose not in (True, False, "auto"):
        raise ValueError(f'verbose must be True, False or "auto", got {verbose!r}.')
    X = _placeholder_x(models, censoring, outcome) if X is None else X
    given = {name: model for name, model in models.items() if are_risks(model)}
    check_indexes(given, X=X, y=y, sample_weight=sample_weight, conditional_after=conditional_after)
    risks = {
        name: read_risks(name, each, asked, len(outcome), outcome.causes)[..., columns]
        for name, each in given.items()
    }
    estimators, notes = [model for name, model in models.items() if name not in given], list[str]()
    data = ScoringData.read(
        next(iter(estimators), None),
        X,
        y,
        sample_weight,
        censoring=censoring,
        conditional_after=conditional_after,
        row_landmarks=True,
        scored_models=estimators,
        predicted=list(risks.values()),
        report=notes.append,
    )
    if not data.outcome.event.any():
        raise ValueError("y has no events, so there is nothing to validate the models against.")

    times, causes = horizons if risks else _plotted_times(data, horizons), data.outcome.causes
    risks = {k: v[:, [outcome.causes.index(c) for c in causes]] for k, v in risks.items()}
    bar = tqdm(
        desc="evaluate",
        total=len(models) + len(causes) * (len(horizons) + 1) + 1e-9,
        bar_format="{l_bar}{bar}| {elapsed}<{remaining}",
        disable=not (is_interactive() if verbose == "auto" else verbose),
        delay=1 if verbose == "auto" else 0,
        leave=False,
    )
    with bar, held_out_rows():
        predicted = _predict_all(data, models, risks, times, bar)
        builder = ReportBuilder(data, predicted, times, confidence, notes)
        for cause in range(1, len(causes) + 1):
            for horizon in horizons:
                builder.add_horizon(cause, horizon, thresholds)
                bar.update()
            builder.add_time_plots(cause)
            bar.update()
    if builder.warnings:
        warn(" ".join(dict.fromkeys(builder.warnings)))
    table, at_risk = (pd.DataFrame(rows) for rows in (builder.rows, builder.counts))
    if not builder.competing:
        table, at_risk = (frame.drop(columns="cause") for frame in (table, at_risk))
    return Report(table, at_risk, builder.panels, builder.facts)

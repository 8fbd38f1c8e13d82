"""Finding, in whatever the user passes, the fitted value to export and the rows that it reads."""

from typing import Any

import numpy as np
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from coxnn.estimators.base import SurvivalEstimator
from coxnn.estimators.kaplan_meier import KaplanMeier
from coxnn.export._columns import Rows, read_rows
from coxnn.export._curves import curves
from coxnn.export._graph import Graph, Value
from coxnn.fitted.encoding import Encoder
from coxnn.fitted.model import Fitted
from coxnn.inputs.table import Column
from coxnn.validation._recalibrated import _LEAST_SHARE, _MOST_HAZARD, Recalibrated


def unwrap(model: Any) -> Any:
    """Return the fitted estimator inside searches and Pipelines, or say why it cannot go."""
    if isinstance(model, FrozenEstimator):
        return unwrap(model.estimator)
    if isinstance(model, Pipeline):
        for name, step in model.steps[:-1]:
            if step is not None and step != "passthrough":
                raise ValueError(
                    f"The Pipeline's step {name!r}, a {type(step).__name__}, cannot be exported to "
                    "ONNX. Fit the estimator on the raw columns, which it scales, encodes and "
                    "fills itself; or export pipeline[-1], and feed it transformed columns."
                )
        return unwrap(model[-1])
    if hasattr(model, "refit"):
        check_is_fitted(model, "best_estimator_")
        return unwrap(model.best_estimator_)
    title = type(model).__name__
    if not isinstance(model, SurvivalEstimator | Recalibrated):
        raise ValueError(f"{title} cannot be exported to ONNX: only coxnn's estimators can.")
    check_is_fitted(model)
    if isinstance(model, KaplanMeier | Recalibrated) or isinstance(model._fitted.encoder, Encoder):
        return model
    raise ValueError(
        f"{title} with module={type(getattr(model, 'module', None)).__name__} cannot be exported "
        "to ONNX, because the module is your own torch code. Fit without module=, or serve the "
        "model with coxnn."
    )


def fitted_value(estimator: Any) -> Fitted:
    fitted: Fitted = (
        estimator._refit if isinstance(estimator, Recalibrated) else estimator
    )._fitted
    return fitted


def input_columns(estimator: Any) -> list[Column]:
    if isinstance(estimator, Recalibrated):
        return input_columns(unwrap(estimator.estimator_))
    if isinstance(estimator, KaplanMeier):
        return estimator._fitted.notes or [Column("x0", "empty")]
    return fitted_value(estimator).schema.columns


def _hazards_between(incidence: Value) -> Value:
    def rises(values: Value) -> Value:
        return values - values.apply("Pad", [0, 0, 1, 0, 0, 0]).between(0, -1, 2)

    drops, survival = rises(incidence), (1 - incidence.sum(1, keepdims=True)).maximum(1e-300)
    return rises(0 - survival.log()) * drops / drops.sum(1, keepdims=True).maximum(1e-300)


def rows_of(estimator: Any, graph: Graph) -> Rows:
    if not isinstance(estimator, Recalibrated):
        encoder = fitted_value(estimator).encoder
        return read_rows(
            graph, input_columns(estimator), encoder if isinstance(encoder, Encoder) else None
        )
    # A recalibration reads the log of its model's hazard in each step of time.
    inner = unwrap(estimator.estimator_)
    rows = rows_of(inner, graph)
    survival, incidence = curves(fitted_value(inner), rows, estimator._ends, None)
    hazards = _hazards_between(incidence or (1 - survival).with_axis(1)).clip(0, _MOST_HAZARD)
    least = hazards.sum(2, keepdims=True).maximum(1e-12) * (_LEAST_SHARE * estimator._usual)
    steps = (hazards.maximum(least) / estimator._usual).log()
    return Rows(
        steps.reshape(0, estimator._usual.size).astype(np.float32), None, None, rows.refusal
    )

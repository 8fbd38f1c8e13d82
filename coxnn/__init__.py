"""Neural networks for time-to-event prediction, as scikit-learn estimators."""

import importlib
import importlib.util
import sys
from typing import TYPE_CHECKING, Any

from coxnn._migrations.moved_modules import MovedModules as _MovedModules

if TYPE_CHECKING:
    from coxnn._base.storage import load as load
    from coxnn._inputs.dates import target_from_dates as target_from_dates
    from coxnn._inputs.intervals import target_from_intervals as target_from_intervals
    from coxnn._inputs.target import make_target as make_target
    from coxnn._wrapped import predict_cumulative_incidence as predict_cumulative_incidence
    from coxnn.estimators.cox_cc import CoxCC as CoxCC
    from coxnn.estimators.cox_gam import CoxGAM as CoxGAM
    from coxnn.estimators.cox_sgd import CoxSGD as CoxSGD
    from coxnn.estimators.cox_time import CoxTime as CoxTime
    from coxnn.estimators.deep_aft import DeepAFT as DeepAFT
    from coxnn.estimators.deephit import DeepHit as DeepHit
    from coxnn.estimators.deepsurv import DeepSurv as DeepSurv
    from coxnn.estimators.kaplan_meier import KaplanMeier as KaplanMeier
    from coxnn.estimators.logistic_hazard import LogisticHazard as LogisticHazard
    from coxnn.estimators.low_rank import LowRankCoxTime as LowRankCoxTime
    from coxnn.estimators.mtlr import MTLR as MTLR
    from coxnn.estimators.pc_hazard import PCHazard as PCHazard
    from coxnn.validation import evaluate as evaluate

__version__ = "0.2.0"

sys.meta_path.append(_MovedModules())

# Each is imported on first use, because torch takes seconds to load and much here needs none.
_HOMES = {
    "CoxCC": "estimators.cox_cc",
    "CoxGAM": "estimators.cox_gam",
    "CoxSGD": "estimators.cox_sgd",
    "CoxTime": "estimators.cox_time",
    "DeepAFT": "estimators.deep_aft",
    "DeepHit": "estimators.deephit",
    "DeepSurv": "estimators.deepsurv",
    "KaplanMeier": "estimators.kaplan_meier",
    "LogisticHazard": "estimators.logistic_hazard",
    "LowRankCoxTime": "estimators.low_rank",
    "MTLR": "estimators.mtlr",
    "PCHazard": "estimators.pc_hazard",
    "evaluate": "validation",
    "load": "_base.storage",
    "make_target": "_inputs.target",
    "predict_cumulative_incidence": "_wrapped",
    "target_from_dates": "_inputs.dates",
    "target_from_intervals": "_inputs.intervals",
    "_unpickle": "_base.storage",  # Every stored pickle names this.
}
__all__ = [name for name in _HOMES if not name.startswith("_")]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        globals()[name] = getattr(importlib.import_module(f"coxnn.{_HOMES[name]}"), name)
        return globals()[name]
    if name.isidentifier() and importlib.util.find_spec(f"coxnn.{name}"):
        return importlib.import_module(f"coxnn.{name}")
    raise AttributeError(f"module 'coxnn' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

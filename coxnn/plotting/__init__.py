"""Plots, as scikit-learn Display classes. They need the ``plot`` extra."""

from coxnn.plotting._curves import (
    ClusterCentersDisplay,
    CumulativeIncidenceDisplay,
    SurvivalCurveDisplay,
)
from coxnn.plotting._effects import EffectDisplay
from coxnn.plotting._forest import ForestDisplay
from coxnn.plotting._horizon import CalibrationDisplay, DecisionCurveDisplay
from coxnn.plotting._kaplan_meier import KaplanMeierDisplay
from coxnn.plotting._scores import AUCDisplay, BrierScoreDisplay
from coxnn.plotting._training import RangeTestDisplay, TrainingHistoryDisplay

__all__ = [
    "AUCDisplay",
    "BrierScoreDisplay",
    "CalibrationDisplay",
    "ClusterCentersDisplay",
    "CumulativeIncidenceDisplay",
    "DecisionCurveDisplay",
    "EffectDisplay",
    "ForestDisplay",
    "KaplanMeierDisplay",
    "RangeTestDisplay",
    "SurvivalCurveDisplay",
    "TrainingHistoryDisplay",
]

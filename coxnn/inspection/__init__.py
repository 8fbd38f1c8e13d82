"""What a fitted model makes of its covariates: over all rows, and in one prediction."""

from coxnn.inspection._effects import hazard_ratio, partial_dependence_survival
from coxnn.inspection._explain import explain

__all__ = ["explain", "hazard_ratio", "partial_dependence_survival"]

"""Validating fitted models on a new cohort, and recalibrating them to it."""

from coxnn.validation._evaluate import evaluate as evaluate
from coxnn.validation._recalibrated import Recalibrated
from coxnn.validation._report import Report

__all__ = ["Recalibrated", "Report"]

"""Metrics and scorers for survival curves, from this package's models or scikit-survival's."""

from coxnn.metrics._auc import cumulative_dynamic_auc, cumulative_dynamic_auc_incidence
from coxnn.metrics._benefit import net_benefit, net_benefit_incidence
from coxnn.metrics._bootstrap import bootstrap_difference, bootstrap_interval
from coxnn.metrics._brier import (
    binomial_log_likelihood,
    brier_score,
    brier_score_incidence,
    integrated_binomial_log_likelihood,
    integrated_brier_score,
    integrated_brier_score_incidence,
    scaled_brier_score,
    scaled_brier_score_incidence,
)
from coxnn.metrics._calibration import (
    calibration_slope,
    calibration_slope_incidence,
    d_calibration,
    integrated_calibration_index,
    integrated_calibration_index_incidence,
    observed_expected_ratio,
    observed_expected_ratio_incidence,
)
from coxnn.metrics._concordance import concordance_incidence, concordance_td
from coxnn.metrics._likelihood import mean_log_likelihood, partial_log_likelihood
from coxnn.metrics._ranking import concordance_harrell, concordance_uno
from coxnn.metrics._scorers import get_scorer, survival_scorer

__all__ = [
    "binomial_log_likelihood",
    "bootstrap_difference",
    "bootstrap_interval",
    "brier_score",
    "brier_score_incidence",
    "calibration_slope",
    "calibration_slope_incidence",
    "concordance_harrell",
    "concordance_incidence",
    "concordance_td",
    "concordance_uno",
    "cumulative_dynamic_auc",
    "cumulative_dynamic_auc_incidence",
    "d_calibration",
    "get_scorer",
    "integrated_binomial_log_likelihood",
    "integrated_brier_score",
    "integrated_brier_score_incidence",
    "integrated_calibration_index",
    "integrated_calibration_index_incidence",
    "mean_log_likelihood",
    "net_benefit",
    "net_benefit_incidence",
    "observed_expected_ratio",
    "observed_expected_ratio_incidence",
    "partial_log_likelihood",
    "scaled_brier_score",
    "scaled_brier_score_incidence",
    "survival_scorer",
]

"""The stored results of CoxGAM's two fits, and the tables that are made from them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import chdtrc, ndtr, ndtri

from coxnn._cox.coefficients import Contrasts
from coxnn._cox.estimable import listed
from coxnn._gam.encoding import InputLayout
from coxnn._gam.inference.few_clusters import FEW_CLUSTERS
from coxnn._gam.inference.posterior import OVERALL_NAME, Posterior
from coxnn._gam.inference.reported_estimates import ReportedEstimates
from coxnn._gam.inference.robust_bands import RobustBands
from coxnn._gam.interactions import origin_shift
from coxnn._inputs.arrays import Array, warn
from coxnn._prediction.encoding import Encoder
from coxnn._prediction.model import FitDetails
from coxnn._prediction.parts import part

_SUMMARY = ["coef", "se", "hazard_ratio", "lower", "upper", "p_value", "edf", "shrunk_coef"]


@part
class RegressionResults(FitDetails):
    """The lists have an entry for each cause. A cause without events has no posterior."""

    contrasts: Contrasts
    coef: Array  # Of the fit for prediction: (causes, terms).
    posteriors: list[Posterior | None]
    importances: Array
    # Of the fit for inference. An entry is None where the posterior is unpenalised, and is
    # reported instead. The list is None in a model of format 2.
    estimates: list[ReportedEstimates | None] | None = None
    # The rest came with format 4.
    robust_bands: RobustBands | None = None
    cautions: list[str] | None = None  # The reasons to doubt every error.
    ties: str = "efron"
    exact: bool = False  # Whether the fit read numbers in float64 and unclipped.
    clusters: Array | None = None  # The effective number behind each term's robust error.

    def estimates_of(self, cause: int) -> ReportedEstimates | None:
        return self.estimates[cause] if self.estimates else None

    def warn_of_cautions(self) -> None:
        for caution in self.cautions or []:
            warn(caution)

    def warn_of_estimates(self) -> None:
        self.warn_of_cautions()
        for estimates in self.estimates or []:
            for reason in estimates.reasons if estimates else []:
                warn(reason)

    def reported_contrasts(self, encoder: Encoder) -> sparse.csr_array:
        """Return the matrix from the inputs' coefficients to `coef`: (terms, inputs)."""
        contrasts = self.contrasts.matrix(len(InputLayout.of(encoder).column))
        return contrasts + origin_shift(encoder, self.contrasts) @ contrasts

    def _shrunk(self, encoder: Encoder, cause: int, posterior: Posterior) -> Array:
        """Return the posterior's coefficients and their errors, NaN if unknown: (2, terms)."""
        se = posterior.estimate(self.reported_contrasts(encoder))[1]
        aliased = self.contrasts.matrix(len(posterior.transform))[:, posterior.aliased]
        return np.where((abs(aliased).sum(axis=1) > 0) | (se == 0), np.nan, [self.coef[cause], se])

    def joint_estimates(self, encoder: Encoder, cause: int) -> tuple[Array, Array, Array]:
        """Return the terms that the summary has an estimate of, those, and their covariance."""
        posterior, estimates = self.posteriors[cause], self.estimates_of(cause)
        if posterior is None:
            return np.zeros(0, np.int64), np.zeros(0), np.zeros((0, 0))
        coef = estimates.coef if estimates else self._shrunk(encoder, cause, posterior)[0]
        known = np.flatnonzero(~np.isnan(coef))
        if estimates is None:
            contrasts = self.reported_contrasts(encoder)[known]
            return known, coef[known], posterior.joint_covariance(contrasts)
        assert estimates.covariance is not None
        return known, coef[known], estimates.covariance

    def summary(self, encoder: Encoder, causes: Array, level: float) -> pd.DataFrame:
        self.warn_of_estimates()
        table = self.by_cause(causes, lambda k, of: self.summary_of(encoder, k, of, level))
        if self.clusters is not None and not self.cautions:
            names, given = self.contrasts.names, table["se"].dropna().index.get_level_values("term")
            if (few := (self.clusters < FEW_CLUSTERS) & np.isin(names, given)).any():
                warn(
                    f"The robust errors of {listed(names.tolist(), few)} rest in effect on fewer "
                    f"than {FEW_CLUSTERS} subjects or clusters, so they are too small. Merge rare "
                    "levels, or take the log of a skewed column."
                )
        return table

    def summary_of(
        self, encoder: Encoder, cause: int, posterior: Posterior, level: float
    ) -> pd.DataFrame:
        shrunk, se = self._shrunk(encoder, cause, posterior)
        coef, tests = shrunk, {name: test[1] for name, test in posterior.term_tests.items()}
        edf = {name: test[0] for name, test in posterior.term_tests.items()}
        if estimates := self.estimates_of(cause):
            # The overall time-varying term exists only in the fit for prediction.
            overall = {k: p for k, p in tests.items() if k == OVERALL_NAME and estimates.p_values}
            coef, se, tests = estimates.coef, estimates.se, overall | estimates.p_values
            edf = dict.fromkeys(estimates.p_values, 0.0) | edf
        margin = ndtri((1 + level) / 2) * se
        with np.errstate(over="ignore"):
            ratios = np.exp([coef, coef - margin, coef + margin])
        p_value = 2 * ndtr(-np.abs(coef / se))
        linear = np.column_stack([coef, se, *ratios, p_value, coef * np.nan, shrunk])
        others = [[*[np.nan] * 5, tests.get(name, np.nan), edf[name], np.nan] for name in edf]
        index = pd.Index([*self.contrasts.names, *edf], name="term")
        return pd.DataFrame(np.vstack([linear, *others]), index, _SUMMARY)

    def proportional_hazards_tests(self, causes: Array) -> pd.DataFrame:
        def table(_: int, posterior: Posterior) -> pd.DataFrame:
            tests = pd.DataFrame.from_dict(posterior.ph_tests, "index", columns=["chi2", "df"])
            p_value = chdtrc(tests["df"].where(tests["df"] > 0), tests["chi2"])
            return tests.astype({"df": int}).assign(p_value=p_value).rename_axis("term")

        self.warn_of_cautions()
        return self.by_cause(causes, table)

    def by_cause(self, causes: Array, table: Callable[[int, Posterior], Any]) -> Any:
        tables = {
            label: table(k, posterior)
            for k, label in enumerate(causes.tolist())
            if (posterior := self.posteriors[k]) is not None
        }
        return pd.concat(tables, names=["cause"]) if len(causes) > 1 else tables.popitem()[1]

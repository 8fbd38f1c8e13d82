"""A model and the rows to judge it on, as scorers and plots are given them."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from coxnn.inputs.arrays import Array, as_indexable, warn
from coxnn.inputs.outcome import Outcome, read_outcome
from coxnn.metrics._censoring import censoring_weights, check_censoring
from coxnn.metrics._checks import FOR_COMPETING, cause_number, is_material, read_grid
from coxnn.metrics._landmark import AfterLandmark, at_landmark, read_landmark
from coxnn.metrics._weights import KaplanMeierWeights, Weights
from coxnn.wrapped import Model

_N_INTEGRATION_POINTS = 100
_EVENT_QUANTILES = np.linspace(0.1, 0.9, 17)


@dataclass(frozen=True)
class Task:
    """With a landmark, the model, X and the outcome are as they stand there."""

    model: Model
    X: Any
    outcome: Outcome
    censoring: Any
    landmark: float | None

    @classmethod
    def read(
        cls,
        estimator: Any,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        censoring: Any = None,
        conditional_after: Any = None,
        strata: str = "across",
    ) -> Self:
        check_censoring(censoring)
        X, landmark = as_indexable(X), read_landmark(conditional_after)
        outcome = read_outcome(y, sample_weight, X)
        if landmark is not None:
            X, outcome = at_landmark(X, outcome, landmark)
        task = cls(Model(estimator), X, outcome, censoring, landmark).of(estimator)
        if strata == "within":
            stratum = task.model.strata(task.model.transform(X))
            task = replace(task, outcome=replace(outcome, stratum=stratum))
        return task

    def of(self, estimator: Any) -> Self:
        """Judge another model on the same rows."""
        if self.landmark is None:
            return replace(self, model=Model(estimator))
        return replace(self, model=AfterLandmark(estimator, self.landmark))

    def on_columns_of(self, estimator: Any) -> Self:
        """Judge a model that may have been fitted on only some of the columns of X."""
        task, names = self.of(estimator), list(getattr(estimator, "feature_names_in_", []))
        if names and set(names) < set(getattr(self.X, "columns", [])):
            return replace(task, X=self.X[names])
        return task

    def refuse_competing(self, who: str, instead: str = FOR_COMPETING) -> None:
        self.outcome.refuse_competing(who, instead)
        if len(self.model.causes) > 1:
            raise ValueError(f"{who} is not for a model of competing risks. {instead}")

    def by_cause(self) -> Self:
        """Number the causes of the outcome as the model does."""
        return replace(self, outcome=self.outcome.with_causes(self.model.causes))

    def cause_numbers(self, cause: Any) -> list[int]:
        if cause is not None:
            return [cause_number(self.model.causes, cause)]
        return np.unique(self.outcome.cause[self.outcome.event]).tolist() or [1]

    def weights(self, times: Array, quiet: bool = False) -> Weights:
        weights = censoring_weights(self.outcome, times, self.X, self.censoring, self.landmark)
        if not quiet:
            weights.warn_of_doubts()
        return weights

    def warn_if_outlived(self) -> None:
        """Warn if the rows go on past the model's follow-up, more than those of any fold do."""
        time = self.outcome.time[self.outcome.weight > 0]
        if is_material(late := int((~self.model.reaches(self.X, time)).sum()), len(time), 0.02):
            warn(
                f"{self.model.name} was fitted on follow-up that ends at "
                f"{self.model.grid(self.X)[-1]:g}, and {late} of the {len(time)} scored rows go on "
                "for longer. It is judged there by its last values. Censor y at that time, or "
                "pass times= that end by then."
            )

    def asked_times(self, times: Any) -> Array:
        grid = read_grid(times)
        self.model.warn_past_follow_up(self.X, grid)
        return grid

    def _supported(self, times: Array) -> Array:
        """Leave out the gaps that entry times can make, unless nothing else is left."""
        if self.outcome.entry is None:
            return times
        weights = KaplanMeierWeights(self.outcome, times)
        last = np.flatnonzero(weights.known).max(initial=-1)
        # What is unknown up to the end is no gap, and must be told.
        return np.asarray(times[weights.known | (np.arange(len(times)) > last)])

    def integration_times(self, times: Any, endpoint: bool = True) -> Array:
        if times is not None:
            return self.asked_times(times)
        counted = self.outcome.time[self.outcome.weight > 0]
        span = (counted.min(), counted.max())
        return self._supported(np.linspace(*span, _N_INTEGRATION_POINTS, endpoint=endpoint))

    def event_times(self, times: Any, cause: int, quantiles: Array = _EVENT_QUANTILES) -> Array:
        """By default, choose times at which there are both cases and survivors."""
        if times is not None:
            return self.asked_times(times)
        rows = self.outcome.take(self.outcome.weight > 0)
        usable = rows.cause == cause
        if not (~rows.event & (rows.time == rows.time.max())).any():
            usable &= rows.time < rows.time.max()
        if not usable.any():
            return np.array([rows.time.max()])
        weights = rows.weight[usable] / rows.weight[usable].max()
        chosen = np.quantile(rows.time[usable], quantiles, method="inverted_cdf", weights=weights)
        return self._supported(np.unique(chosen))

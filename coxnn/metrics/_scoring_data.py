"""A fitted model and the rows to score it on, as scorers, displays and `evaluate` get them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from coxnn._inputs.arrays import Array, as_indexable, pick_columns, take_rows, warn
from coxnn._inputs.outcome import Outcome, read_outcome
from coxnn._inputs.wording import format_count
from coxnn._nonparametric.curves import is_past
from coxnn._nonparametric.grid import time_grid
from coxnn._wrapped import Model, is_fitted
from coxnn.metrics import _follow_up
from coxnn.metrics._censoring import censoring_weights, check_censoring, warn_of_leaks_into
from coxnn.metrics._checks import FOR_COMPETING, cause_number, read_grid
from coxnn.metrics._event_model import log_hazards
from coxnn.metrics._intervals import join_rows, last_rows, next_rows, until_first_event
from coxnn.metrics._landmark import after, at_landmark, read_landmark, read_row_landmarks
from coxnn.metrics._weights import KaplanMeierWeights, Weights

_N_INTEGRATION_POINTS = 100
_EVENT_QUANTILES = np.linspace(0.1, 0.9, 17)
_MOST_TAIL_TIMES = 200
_SEVERAL_LANDMARKS = (
    "{subjects} scored at several landmarks, one for each of their rows, so their events "
    "count several times. To score each once, give all of a subject's rows the same landmark."
)
_NEXT_EVENT = (
    "y has recurrent events, and all who are at risk after conditional_after have had one. Their "
    "next event is scored, which a model of the first may not predict. Start earlier to score that."
)


def check_unit(estimator: Any, outcome: Outcome, report: Callable[[str], Any]) -> None:
    model = Model(estimator)
    if (unit := model.unit) and outcome.unit and unit != outcome.unit:
        report(
            f"{model.name} was fitted on times in {unit}, but y is in {outcome.unit}, so its "
            f"curves are read at the wrong times. Build y with unit={unit!r}, or refit the model."
        )


def _read_weighted_outcome(y: Any, sample_weight: Any, X: Any, who: str) -> Outcome:
    """Read y, and drop any cause that only rows of weight 0 have."""
    outcome = read_outcome(y, sample_weight, X, who=who)
    if outcome.weight.all():
        return outcome
    outcome = replace(outcome, cause=outcome.cause * (outcome.weight > 0))
    present = np.unique(outcome.cause[outcome.event])
    if len(present) in (0, len(outcome.causes)):
        return outcome
    cause = np.searchsorted(present, outcome.cause, side="right")
    return replace(outcome, cause=cause, causes=tuple(outcome.causes[k - 1] for k in present))


def _must_agree(outcome: Outcome, landmark: Any, X: Any, estimators: Sequence[Any]) -> list[Any]:
    """Return what split rows must agree in to be joined: the columns read, or else all of X."""
    by_row = isinstance(landmark, np.ndarray)
    if by_row and outcome.entry is not None:
        # Split rows need not agree in a landmark that is a fixed time after their entry.
        by_row = np.ptp((landmark - outcome.entry)[outcome.weight > 0]) > 1e-7 * outcome.time.max()
    values = [landmark] if by_row else []
    if outcome.entry is not None:
        names = [Model(estimator).columns for estimator in estimators]
        values.append(pick_columns(X, sorted(set().union(*names))) if all(names) else X)
    return values


@dataclass(frozen=True)
class ScoringData:
    """X and the outcome hold the rows that are scored, as they stand at any landmark."""

    estimator: Any
    model: Model
    X: Any
    outcome: Outcome
    censoring: Any
    landmark: float | Array | None
    rows: Array  # Their positions among the rows that were given.
    first: Array  # Whether each comes no later than its subject's first event.
    recurrence: str  # The warning for a score that leaves the later events out, or "".
    report: Callable[[str], Any]  # Receives the warnings that apply to every score.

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
        all_events: bool = False,
        row_landmarks: bool = False,
        scored_models: Sequence[Any] = (),
        predicted: Sequence[Array] = (),
        report: Callable[[str], Any] = warn,
        who: str = "This display",
    ) -> Self:
        """Check the arguments, join split rows, and move to any landmark.

        Rows are joined if they agree in the columns of `scored_models`, and in all `predicted`.
        """
        check_censoring(censoring)
        X = as_indexable(X)
        outcome = _read_weighted_outcome(y, sample_weight, X, who)
        for each in (estimator, censoring):
            check_unit(each, outcome, report)
        if row_landmarks:
            landmark = read_row_landmarks(conditional_after, outcome, X=X, y=y)
        else:
            landmark = read_landmark(conditional_after, outcome.unit)
        keys = _must_agree(outcome, landmark, X, scored_models if censoring is None else ())
        joined, rows = join_rows(outcome, keys, predicted)
        early, recurrence = until_first_event(joined)
        everything = np.arange(len(outcome))
        first = np.isin(everything, rows[early])
        model = Model(estimator)
        data = cls(
            estimator, model, X, outcome, censoring, landmark, everything, first, recurrence, report
        )
        data = data._take(rows, joined)
        data._warn_of_leaks()
        data = data._at_landmark()
        if strata == "within":
            stratum = data.model.strata(data.model.transform(data.X))
            data = replace(data, outcome=replace(data.outcome, stratum=stratum))
        return data if all_events else data.until_first_event()

    def _take(self, rows: Array, outcome: Outcome) -> Self:
        """Keep these rows, which are in increasing order, and give them this outcome."""
        landmark = self.landmark[rows] if isinstance(self.landmark, np.ndarray) else self.landmark
        return replace(
            self,
            model=after(self.estimator, landmark),
            X=self.X if len(rows) == len(self.rows) else take_rows(self.X, rows),
            outcome=outcome,
            landmark=landmark,
            rows=self.rows[rows],
            first=self.first[rows],
        )

    def _warn_of_leaks(self) -> None:
        # A fitted model of censoring is refitted only for entry times, which a landmark removes.
        late = self.outcome.entry is not None and self.landmark is None
        if self.censoring is not None and (late or not is_fitted(self.censoring)):
            warn_of_leaks_into(self.censoring, self.X, self.outcome)

    def _at_landmark(self) -> Self:
        """Keep the rows that are at risk at their landmark, and count time from there."""
        if self.landmark is None:
            return self
        outcome, kept = at_landmark(self.outcome, self.landmark)
        data, spell = self._take(kept, outcome), last_rows(next_rows(self.outcome))[kept]
        if count := int((np.bincount(spell[data.first]) > 1).sum()):
            subjects = f"{format_count(count, 'subject')} {'is' if count == 1 else 'are'}"
            self.report(_SEVERAL_LANDMARKS.format(subjects=subjects))
        if data.first.any():
            return data
        return replace(data, first=~data.first, recurrence=_NEXT_EVENT)

    def until_first_event(self) -> Self:
        """Leave out what follows a subject's first event."""
        if not self.recurrence:
            return self
        self.report(self.recurrence)
        rows = np.flatnonzero(self.first)
        return replace(self._take(rows, self.outcome.take(rows)), recurrence="")

    def with_estimator(self, estimator: Any) -> Self:
        """Score another model on the same rows."""
        if estimator is not self.estimator:
            check_unit(estimator, self.outcome, self.report)
        return replace(self, estimator=estimator, model=after(estimator, self.landmark))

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

    def risk_scores(self) -> Array:
        """Return the model's log hazards early and late in follow-up, as columns."""
        events = self.outcome.time[self.outcome.event]
        times = np.quantile(events, [0.3, 0.8], method="inverted_cdf")
        hazard = self.model.cause_hazard_at(self.X, times).reshape(len(self.outcome), -1)
        return np.column_stack([log_hazards(column) for column in hazard.T])

    def weights(self, times: Array) -> Weights:
        given = (self.X, self.censoring, self.landmark, self.risk_scores)
        weights = censoring_weights(self.outcome, times, *given)
        weights.warn_if_unreliable()
        if reason := self.why_early(weights.times[-1]):
            warn(f"{self.model.name} {reason}")
        return weights

    def why_early(self, last: float) -> str:
        """Return a warning if the model or y has nobody at risk for a time before `last`, or ""."""
        given = (self.model, self.X, self.outcome, last)
        return _follow_up.risk_before_entry(*given) or _follow_up.events_in_gaps(*given)

    def grid(self) -> Array:
        """Return the model's times, and where it has a tail, those of the later events."""
        grid = self.model.grid(self.X)
        later = self.outcome.time[self.outcome.event & is_past(self.outcome.time, grid[-1])]
        if not (self.model.has_tail and len(later)):
            return grid
        return np.append(grid, time_grid(later, np.ones(len(later), bool), _MOST_TAIL_TIMES))

    def warn_of_extrapolation(self, times: Array | None = None, in_pairs: bool = False) -> None:
        """Warn if a score reads many curves past the model's follow-up, where they are held flat.

        A score `in_pairs` reads a row only while it is at risk. Any other reads the cases at all
        `times`, by default across the follow-up of y.
        """
        given = (self.model, self.X, self.outcome)

        def scored_times() -> Array:
            return self.integration_times(None) if times is None else times

        late = _follow_up.rows_past_the_end(*given) or _follow_up.rows_past_their_stratum(
            *given, None if in_pairs else scored_times
        )
        for reason in (in_pairs and _follow_up.events_in_gaps(*given, np.inf), late):
            if reason:
                warn(f"{self.model.name} {reason}")

    def asked_times(self, times: Any) -> Array:
        grid = read_grid(times, self.outcome.unit)
        self.model.warn_past_follow_up(self.X, grid)
        return grid

    def _supported(self, times: Array) -> Array:
        """Leave out the gaps that entry times can make, unless nothing else is left."""
        if self.outcome.entry is None:
            return times
        weights = KaplanMeierWeights(self.outcome, times)
        last = np.flatnonzero(weights.known).max(initial=-1)
        # Times past the last known one are kept, so that the score warns of them.
        return np.asarray(times[weights.known | (np.arange(len(times)) > last)])

    def integration_times(self, times: Any, endpoint: bool = True) -> Array:
        if times is not None:
            return self.asked_times(times)
        counted = self.outcome.time[next_rows(self.outcome) < 0]
        span = (counted.min(), counted.max())
        return self._supported(np.linspace(*span, _N_INTEGRATION_POINTS, endpoint=endpoint))

    def event_times(self, times: Any, cause: int, quantiles: Array = _EVENT_QUANTILES) -> Array:
        """By default, choose times at which there are both cases and survivors."""
        if times is not None:
            return self.asked_times(times)
        rows = self.outcome
        usable = rows.cause == cause
        if not (~rows.event & (rows.time == rows.time.max())).any():
            usable &= rows.time < rows.time.max()
        if not usable.any():
            return np.array([rows.time.max()])
        weights = rows.weight[usable] / rows.weight[usable].max()
        chosen = np.quantile(rows.time[usable], quantiles, method="inverted_cdf", weights=weights)
        return self._supported(np.unique(chosen))

"""Computing a report's tables, notes and plots from the models' predicted risks."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from coxnn._inputs.arrays import Array
from coxnn._inputs.categories import switched_on
from coxnn._inputs.wording import format_value
from coxnn._nonparametric.curves import risk_of_hazard
from coxnn._wrapped import Model
from coxnn.metrics._censoring import censoring_weights
from coxnn.metrics._checks import UndefinedError, few_clusters
from coxnn.metrics._dependence import DEPENDENCE_IS_CHECKED, DependenceCheck
from coxnn.metrics._event_model import log_hazards
from coxnn.metrics._horizon import LOOK_AHEAD_BIAS, AtHorizon, auc, brier, predictions_change
from coxnn.metrics._intervals import has_late_entry, next_rows
from coxnn.metrics._reading import complement_fits
from coxnn.metrics._scoring_data import ScoringData
from coxnn.plotting import AUCDisplay, BrierScoreDisplay, CalibrationDisplay, DecisionCurveDisplay
from coxnn.validation import _measures
from coxnn.validation._measures import AUC, BENEFIT, BRIER, RATIO, SCALED, SLOPE, UNO
from coxnn.validation._panels import TOO_FEW, Facts, Panel

# With fewer events or survivors than this, a normal interval is unreliable.
_MIN_COUNT = 10
_MIN_CLUSTERS = 5
_EVENTS_PER_BIN = 15  # In the calibration plot.


def _join_distinct(sentences: Iterable[str | None]) -> str:
    return " ".join(dict.fromkeys(filter(None, sentences)))


class Predicted(NamedTuple):
    """One model's predictions, of shape (rows, causes, times)."""

    hazard: Array  # -log(1 - risk)
    data: ScoringData | None  # None for risks that were given in place of a model.
    given: Array | None = None  # Those risks.

    def risk(self, cause: int, column: int) -> Array:
        if self.given is not None:
            return self.given[:, cause - 1, column]
        return risk_of_hazard(self.hazard[:, cause - 1, column])


class ReportBuilder:
    """Collects the `rows`, `counts`, `panels` and `warnings` of a report, a horizon at a time."""

    def __init__(
        self,
        data: ScoringData,
        predicted: dict[str, Predicted],
        times: Array,
        confidence: float,
        notes: list[str],
    ) -> None:
        """`notes` apply to every estimate."""
        self._predicted, self._times, self._confidence = predicted, times, confidence
        self._outcome = outcome = data.outcome
        self._notes = list(filter(None, [*notes, few_clusters(outcome, _MIN_CLUSTERS)]))
        self.warnings = list(self._notes)
        given = (data.X, data.censoring, data.landmark, self._risk_scores)
        self._weights = censoring_weights(outcome, times, *given)
        models = {name: each.data and each.data.model for name, each in predicted.items()}
        self.competing = len(outcome.causes) > 1 or any(
            model and len(model.causes) > 1 for model in models.values()
        )
        null = "No covariates"
        while null in models:
            null += " (these rows)"
        self.facts = Facts(
            models={k: model.name if model else "predicted risks" for k, model in models.items()},
            null=null,
            n_rows=len(outcome),
            n_subjects=None if outcome.subject is None else len(np.unique(outcome.subject)),
            n_events=int(outcome.event.sum()),
            last_time=float(outcome.time.max()),
            confidence=confidence,
            censoring=None if data.censoring is None else Model(data.censoring).name,
            landmark=None if isinstance(data.landmark, np.ndarray) else data.landmark,
            late_entry=has_late_entry(outcome),
            weighted=bool(np.ptp(outcome.weight)),
            row_landmarks=isinstance(data.landmark, np.ndarray),
            imputed=self._weights.source is not None,
            clustered=outcome.clustered,
            unit=outcome.unit or next((m.unit for m in models.values() if m and m.unit), None),
        )
        self.rows: list[dict[str, Any]] = []
        self.counts: list[dict[str, Any]] = []
        self.panels: list[Panel] = []

    def _risk_scores(self) -> Array:
        """Return the log hazards of all models as columns, from which outcomes may be imputed."""
        scores: list[Array] = []
        for hazard, data, _ in self._predicted.values():
            if data is None:
                scores += map(log_hazards, hazard.reshape(len(hazard), -1).T)
            else:
                scores.append(data.risk_scores())
        return np.column_stack(scores)

    def _label(self, cause: int) -> Any:
        return self._outcome.causes[cause - 1] if self.competing else None

    def _count(self, cause: int, time: float) -> dict[str, int]:
        rows = self._outcome
        entered = True if rows.entry is None else rows.entry < time
        ended = rows.time <= time
        # The end of an interval is not a censoring if the subject's next begins there.
        censored = ~rows.event & (rows.time < time) & (next_rows(rows) < 0)
        counts = {
            "at_risk": entered & (rows.time >= time),
            "events": ended & (rows.cause == cause),
            "other_events": ended & rows.event & (rows.cause != cause),
            "censored": censored,
        }
        return {k: int(v.sum()) for k, v in counts.items() if self.competing or k != "other_events"}

    def _support(self, column: int, cause: int, counts: dict[str, int]) -> tuple[bool, str]:
        """Return whether the data supports a horizon at all, and a note on any problem."""
        weights = self._weights
        if not weights.known[column]:
            return False, weights.why_unknown(column)
        controls = (weights.at(column) > 0) & ~weights.cases(column, cause)
        if not counts["events"]:
            return False, "There is no event by that time."
        if not controls.any():
            return False, "Nobody is known to be free of the event at that time."
        rows, time = self._outcome, weights.times[column]
        entered = True if rows.entry is None else rows.entry <= time
        survivors = int((controls[: len(rows)] & entered & (rows.time >= time)).sum())
        at_risk = f"{'is' if survivors == 1 else 'are'} still at risk"
        for count, what in ((counts["events"], "had the event"), (survivors, at_risk)):
            if count < _MIN_COUNT:
                return True, f"Only {count} {what}, which is {TOO_FEW}."
        return True, weights.warning_at(column)

    def _prediction_notes(self, cause: int, column: int) -> dict[str, str]:
        """Return a note on any problem with each model's predictions."""
        weights, notes = self._weights, {}
        for name, each in self._predicted.items():
            if each.data is not None:
                data, time = each.data, self._times[column]
                reasons = filter(None, (data.model.why_past(data.X, time), data.why_early(time)))
                note = _join_distinct(f"The model {name!r} {reason}" for reason in reasons)
            else:
                states = (weights.cases(column, cause), weights.at(column))
                note = complement_fits(weights.expand(each.risk(cause, column)), *states) * (
                    f"1 minus the risks {name!r} fits y far better than they do, so they look "
                    "like survival. If they are, pass 1 - survival."
                )
            looks_ahead = predictions_change(self._outcome, each.risk(1, -1))
            notes[name] = _join_distinct([note, LOOK_AHEAD_BIAS * looks_ahead])
        return notes

    def _dependence_notes(self, cause: int, column: int, metrics: list[str]) -> dict[Any, str]:
        """Return notes, by model and metric, on bias from censoring that depends on X."""
        notes: dict[Any, str] = {}
        for name, each in self._predicted.items():
            risk, hazard = each.risk(cause, column), each.hazard[:, cause - 1, column]
            check = DependenceCheck(self._weights, column, hazard)
            shifts = {m: check.shift(_measures.as_measure(m, cause, risk, hazard)) for m in metrics}
            if shifts := {metric: shift for metric, shift in shifts.items() if shift}:
                effects = (
                    f"{metric} is about {abs(shift):.2g} too {'low' if shift > 0 else 'high'}"
                    for metric, shift in shifts.items()
                )
                message = check.message(f"for {name!r}, {', '.join(effects)}")
                notes |= {(name, metric): message for metric in shifts}
            elif warning := check.truncation_warning():
                notes |= {(name, metric): warning for metric in metrics}
        return notes

    def add_horizon(self, cause: int, horizon: float, thresholds: Array | None) -> None:
        column = int(np.searchsorted(self._times, horizon))
        counts = self._count(cause, self._weights.times[column])
        supported, note = self._support(column, cause, counts)
        where = {"cause": self._label(cause), "horizon": float(horizon)}
        metrics = [AUC, *([] if self.competing else [UNO]), BRIER, SCALED, SLOPE, RATIO]
        observed = dict.fromkeys(("observed_risk", "low", "high"), np.nan)
        if supported:
            at = _measures.HorizonMeasures(self._weights, column, cause, self._confidence)
            risk = at.observed_risk()
            observed = dict(zip(observed, (risk.value, *at.interval(risk, BRIER)), strict=True))
            chosen = [min(float(f"{risk.value:.2g}"), 0.99)] if thresholds is None else thresholds
            metrics += [f"{BENEFIT}@{threshold:.12g}" for threshold in chosen]
            risks = {name: each.risk(cause, column) for name, each in self._predicted.items()}
            hazards = {k: each.hazard[:, cause - 1, column] for k, each in self._predicted.items()}
            rows = [row for m in metrics for row in at.rows(m, risks, hazards, self.facts.null)]
            self._add_horizon_plots(cause, horizon, column, risks, counts["events"])
        else:
            blank = {"versus": "", "estimate": np.nan, "low": np.nan, "high": np.nan, "note": ""}
            rows = [{"metric": m, "model": k} | blank for m in metrics for k in self._predicted]
        model_notes = self._prediction_notes(cause, column) if supported else {}
        bias_notes = self._dependence_notes(cause, column, metrics) if supported else {}
        # Where observed/expected is biased, so is the observed risk.
        count_note = note or next((text for (_, m), text in bias_notes.items() if m == RATIO), "")
        self.counts.append(where | counts | observed | {"supported": supported, "note": count_note})

        problems = [note, *model_notes.values(), *bias_notes.values()]
        for row in rows:
            if row["note"] and not row["versus"]:
                problems.append(f"{row['model']!r} has no {row['metric']}. {row['note']}")
            names = (row["model"], row["versus"])
            notes = [note, *self._notes, *map(model_notes.get, names), row["note"]]
            notes += [bias_notes.get((name, row["metric"])) for name in names]
            self.rows.append(where | row | {"note": _join_distinct(notes)})
        if any(problems):
            which = f" for cause {self._label(cause)!r}" if self.competing else ""
            status = "" if supported else " cannot be evaluated"
            time = format_value(horizon, self._outcome.unit)
            self.warnings.append(f"Horizon {time}{which}{status}: {_join_distinct(problems)}")

    def _add_horizon_plots(
        self, cause: int, horizon: float, column: int, risks: dict[str, Array], n_events: int
    ) -> None:
        named = {k: AtHorizon(self._weights, cause, column, risk) for k, risk in risks.items()}
        n_bins = int(np.clip(n_events // _EVENTS_PER_BIN, 3, 10))
        with switched_on(DEPENDENCE_IS_CHECKED):  # By `_dependence_notes`.
            calibration = [CalibrationDisplay._of(at, name, n_bins) for name, at in named.items()]
            benefit = [DecisionCurveDisplay._of(named)]
        self.panels.append(Panel("calibration", self._label(cause), horizon, calibration))
        self.panels.append(Panel("benefit", self._label(cause), horizon, benefit))

    def add_time_plots(self, cause: int) -> None:
        """Add the plots of the AUC and the Brier score over time."""
        weights, times, null = self._weights, self._times, self.facts.null
        aucs = {name: np.full(len(times), np.nan) for name in self._predicted}
        briers = {name: np.full(len(times), np.nan) for name in (*self._predicted, null)}
        for k in np.flatnonzero(weights.known).tolist():
            case, ipcw = weights.cases(k, cause), weights.at(k)
            briers[null][k] = (ipcw @ case) * (ipcw @ ~case)
            for name, each in self._predicted.items():
                risk = weights.expand(each.risk(cause, k))
                briers[name][k] = brier(risk, case, ipcw).value
                with suppress(UndefinedError):
                    hazard = weights.expand(each.hazard[:, cause - 1, k])
                    aucs[name][k] = auc(risk, case, ipcw, hazard).value
        if np.isfinite(next(iter(aucs.values()))).any():
            label = self._label(cause)
            self.panels.append(Panel("auc", label, None, [AUCDisplay(times, aucs)]))
            self.panels.append(Panel("brier", label, None, [BrierScoreDisplay(times, briers)]))

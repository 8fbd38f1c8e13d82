"""Gathers a report's rows, counts and pictures from the models' predicted risks."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from coxnn.inputs.arrays import Array
from coxnn.metrics._checks import UndefinedError
from coxnn.metrics._horizon import LOOKS_AHEAD, AtHorizon, auc, brier, predictions_change
from coxnn.metrics._task import Task
from coxnn.plotting import AUCDisplay, BrierScoreDisplay, CalibrationDisplay, DecisionCurveDisplay
from coxnn.plotting._horizon import calibration_line, calibration_points
from coxnn.validation._measures import AUC, BENEFIT, BRIER, RATIO, SCALED, SLOPE, UNO, Horizon
from coxnn.validation._panels import Facts, Panel
from coxnn.wrapped import Model

# With fewer events or survivors than this, a normal interval is not to be trusted.
_LEAST_COUNT = 10
_EVENTS_A_POINT = 15


def _joined(sentences: Iterable[str | None]) -> str:
    return " ".join(dict.fromkeys(filter(None, sentences)))


class Study:
    def __init__(
        self,
        task: Task,
        models: dict[str, Any],
        risks: dict[str, Array],
        times: Array,
        confidence: float,
    ) -> None:
        self._task, self._models, self._risks, self._times = task, models, risks, times
        self._weights, self._confidence = task.weights(times, quiet=True), confidence
        self._counted = counted = task.outcome.take(task.outcome.weight > 0)
        self.competing = any(len(Model(model).causes) > 1 for model in models.values())
        null = "No covariates"
        while null in models:
            null += " (these rows)"
        self.facts = Facts(
            models={name: Model(model).name for name, model in models.items()},
            null=null,
            n_rows=len(counted),
            n_subjects=None if counted.subject is None else len(np.unique(counted.subject)),
            n_events=int(counted.event.sum()),
            last_time=float(counted.time.max()),
            confidence=confidence,
            censoring=None if task.censoring is None else Model(task.censoring).name,
            landmark=task.landmark,
            late_entry=counted.entry is not None and bool(counted.entry.any()),
            weighted=bool(np.ptp(counted.weight)),
        )
        self.rows: list[dict[str, Any]] = []
        self.counts: list[dict[str, Any]] = []
        self.panels: list[Panel] = []
        self.warnings: list[str] = []

    def _label(self, cause: int) -> Any:
        return self._counted.causes[cause - 1] if self.competing else None

    def _count(self, cause: int, time: float) -> dict[str, int]:
        rows = self._counted
        entered = True if rows.entry is None else rows.entry < time
        ended = rows.time <= time
        # One interval's end is no censoring if the subject's next begins there.
        censored = ~rows.event & (rows.time < time)
        if rows.subject is not None and rows.entry is not None:
            begins = set(zip(rows.subject.tolist(), rows.entry.tolist(), strict=True))
            ends = zip(rows.subject.tolist(), rows.time.tolist(), strict=True)
            censored &= [end not in begins for end in ends]
        counts = {
            "at_risk": entered & (rows.time >= time),
            "events": ended & (rows.cause == cause),
            "other_events": ended & rows.event & (rows.cause != cause),
            "censored": censored,
        }
        return {k: int(v.sum()) for k, v in counts.items() if self.competing or k != "other_events"}

    def _support(self, column: int, cause: int, counts: dict[str, int]) -> tuple[bool, str]:
        """Tell whether the data supports a horizon at all, and what is wrong with it."""
        weights = self._weights
        if not weights.known[column]:
            return False, weights.why_unknown(column)
        spared = (weights.at(column) > 0) & ~weights.cases(column, cause)
        if not counts["events"]:
            return False, "There is no event by that time."
        if not spared.any():
            return False, "Nobody is known to be free of the event at that time."
        survivors = int((spared & (weights.outcome.time >= weights.times[column])).sum())
        for count, what in ((counts["events"], "had the event"), (survivors, "are still at risk")):
            if count < _LEAST_COUNT:
                return True, f"Only {count} {what}, which is too few to trust the figures."
        return True, weights.doubt(column)

    def _doubts(self, horizon: float) -> dict[str, str]:
        """Say what is wrong with each model's predictions."""
        task, notes = self._task, {}
        for name, estimator in self._models.items():
            own = task.on_columns_of(estimator)
            past = own.model.why_past(own.X, horizon)
            ahead = predictions_change(task.outcome, self._risks[name][:, 0, -1])
            notes[name] = _joined([past and f"The model {name!r} {past}", LOOKS_AHEAD * ahead])
        return notes

    def add_horizon(self, cause: int, horizon: float, thresholds: Array | None) -> None:
        column = int(np.searchsorted(self._times, horizon))
        counts = self._count(cause, self._weights.times[column])
        supported, note = self._support(column, cause, counts)
        where = {"cause": self._label(cause), "horizon": float(horizon)}
        metrics = [AUC, *([] if self.competing else [UNO]), BRIER, SCALED, SLOPE, RATIO]
        observed = dict.fromkeys(("observed_risk", "low", "high"), np.nan)
        if supported:
            at = Horizon(self._weights, column, cause, self._confidence)
            risk = at.observed_risk()
            observed = dict(zip(observed, (risk.value, *at.interval(risk, BRIER)), strict=True))
            chosen = [min(float(f"{risk.value:.2g}"), 0.99)] if thresholds is None else thresholds
            metrics += [f"{BENEFIT}@{threshold:.12g}" for threshold in chosen]
            risks = {name: risk[:, cause - 1, column] for name, risk in self._risks.items()}
            rows = [{"metric": m} | r for m in metrics for r in at.rows(m, risks, self.facts.null)]
            self._add_pictures(cause, horizon, column, risks, counts["events"])
        else:
            blank = {"versus": "", "estimate": np.nan, "low": np.nan, "high": np.nan, "note": ""}
            rows = [{"metric": m, "model": name} | blank for m in metrics for name in self._risks]
        self.counts.append(where | counts | observed | {"supported": supported, "note": note})

        doubts = self._doubts(horizon) if supported else {}
        problems = [note, *doubts.values()]
        for row in rows:
            if row["note"] and not row["versus"]:
                problems.append(f"{row['model']!r} has no {row['metric']}. {row['note']}")
            notes = (note, doubts.get(row["model"]), doubts.get(row["versus"]), row["note"])
            self.rows.append(where | row | {"note": _joined(notes)})
        if any(problems):
            which = f" for cause {self._label(cause)!r}" if self.competing else ""
            verdict = "" if supported else " cannot be judged"
            self.warnings.append(f"Horizon {horizon:g}{which}{verdict}: {_joined(problems)}")

    def _add_pictures(
        self, cause: int, horizon: float, column: int, risks: dict[str, Array], n_events: int
    ) -> None:
        named = {
            name: AtHorizon(self._weights, risk, cause, column) for name, risk in risks.items()
        }
        n_bins = int(np.clip(n_events // _EVENTS_A_POINT, 3, 10))
        calibration = [
            CalibrationDisplay(
                *calibration_points(at, n_bins),
                smooth=calibration_line(at),
                horizon=horizon,
                name=name,
            )
            for name, at in named.items()
        ]
        label = self._label(cause)
        self.panels.append(Panel("calibration", label, horizon, calibration))
        self.panels.append(Panel("benefit", label, horizon, [DecisionCurveDisplay._of(named)]))

    def add_course(self, cause: int) -> None:
        """Follow the AUC and the Brier score over time."""
        weights, null = self._weights, self.facts.null
        areas = {name: np.full(len(self._times), np.nan) for name in self._risks}
        errors = {name: np.full(len(self._times), np.nan) for name in (*self._risks, null)}
        for k in np.flatnonzero(weights.known).tolist():
            case, mass = weights.cases(k, cause), weights.at(k)
            errors[null][k] = (mass @ case) * (mass @ ~case)
            for name, risk in self._risks.items():
                errors[name][k] = brier(risk[:, cause - 1, k], case, mass).value
                with suppress(UndefinedError):
                    areas[name][k] = auc(risk[:, cause - 1, k], case, mass).value
        if np.isfinite(next(iter(areas.values()))).any():
            label = self._label(cause)
            self.panels.append(Panel("auc", label, None, [AUCDisplay(self._times, areas)]))
            self.panels.append(
                Panel("brier", label, None, [BrierScoreDisplay(self._times, errors)])
            )

"""The sentences that open a report. A finding needs an interval that leaves out the alternative."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from coxnn._inputs.wording import format_time
from coxnn.validation._measures import AUC, BRIER, RATIO, SCALED, SLOPE
from coxnn.validation._panels import TOO_FEW, Facts
from coxnn.validation._wording import in_unit

# Calibration is good, or its error slight, if the interval lies within this factor of 1.
_GOOD, _SLIGHT = 1.25, 1.1
_FEW_EVENTS, _MOST_DIGITS = 50, 6
_NO_COVARIATES = "giving everyone the average risk"
_UNCLEAR = "shows no clear miscalibration, though the data cannot rule it out"
_NAMES = {AUC: "AUC", SCALED: "scaled Brier score", RATIO: "observed/expected", SLOPE: "slope"}
_NEUTRAL = {AUC: 0.5, SCALED: 0, RATIO: 1, SLOPE: 1}
# What follows if the interval lies above the neutral value, holds it, or lies below it.
_FINDINGS = {
    SCALED: {
        1: f"predicts better than {_NO_COVARIATES}",
        0: f"is not shown to predict better than {_NO_COVARIATES}",
        -1: f"predicts worse than {_NO_COVARIATES}",
    },
    AUC: {
        1: "ranks risks better than chance",
        0: "is not shown to rank risks better than chance",
        -1: "ranks risks worse than chance",
    },
    RATIO: {1: "underestimates the mean risk", -1: "overestimates the mean risk"},
    SLOPE: {1: "understates how much risks differ", -1: "overstates how much risks differ"},
}


class Verdict(NamedTuple):
    """What is said of one cause. `detail` goes on from the headline, in the same sentence."""

    headline: str
    detail: str
    points: list[str]


class Finding(NamedTuple):
    """What can be said of a model, as a predicate, and the metrics that show it."""

    text: str
    metrics: tuple[str, ...]
    is_fault: bool


def verdicts(
    table: pd.DataFrame, at_risk: pd.DataFrame, facts: Facts, unit: str | None
) -> Iterator[Verdict]:
    """Judge each cause at its last horizon with enough data, and say where the others differ."""
    for cause in at_risk["cause"].unique() if "cause" in at_risk else [None]:
        rows, counts = (of_cause(frame, cause) for frame in (table, at_risk))
        horizons = [_Horizon(rows, each, facts, unit) for each in counts.itertuples()]
        judged = [each for each in horizons if each.can_be_judged]
        opening = "By" if cause is None else f"For cause {cause}, by"
        if not judged:
            times = _join([each.time for each in horizons], "or")
            reasons = " ".join(dict.fromkeys(in_unit(each.note, unit) for each in horizons))
            yield Verdict(f"{opening} {times}, no verdict is possible", f". {reasons}", [])
            continue
        main = judged[-1]
        name = main.best_model()
        first, *rest = main.findings(name)
        detail = f"{main.figures(name, first)}."
        if noted := [each.time for each in judged if each.has_warning]:
            detail += f" This verdict may be wrong: see the warning on risk by {_join(noted)}."
        if main.n_events < _FEW_EVENTS:
            detail += f" It rests on only {main.n_events} events."
        elsewhere = list(_other_horizons(name, judged))
        if left := [each.time for each in horizons if not each.can_be_judged]:
            elsewhere.append(f"The data is not enough for a verdict by {_join(left, 'or')}.")
        points = [f"It {finding.text}{main.figures(name, finding)}." for finding in rest]
        points += filter(None, map(" ".join, (main.other_models(name), elsewhere)))
        yield Verdict(f"{opening} {main.time}, {name} {first.text}", detail, points)


def of_cause(frame: pd.DataFrame, cause: Any) -> pd.DataFrame:
    return frame if cause is None else frame[frame["cause"] == cause]


def _join(parts: list[str], word: str = "and") -> str:
    return f" {word} ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def _side(row: Any, value: float) -> int:
    """Return 1 if the row's interval lies above the value, -1 if below, and 0 if it holds it."""
    return int(row.low > value + 1e-9) - int(row.high < value - 1e-9)


def _is_near_one(row: Any, factor: float) -> bool:
    return bool(row.low > 1 / factor and row.high < factor)


def _other_horizons(name: str, judged: list["_Horizon"]) -> Iterator[str]:
    *others, main = judged
    said, times = main.claims(name), dict[str, list[str]]()
    if same := [each.time for each in others if each.claims(name) == said]:
        yield f"The findings for {name} are the same by {_join(same)}."
    for each in others:
        if new := [claim for claim in each.claims(name) if claim not in (*said, _UNCLEAR)]:
            times.setdefault(_join(new), []).append(each.time)
    for text, when in times.items():
        yield f"By {_join(when)}, {name} {text}."


class _Horizon:
    """The findings for one cause by one time."""

    def __init__(self, table: pd.DataFrame, counts: Any, facts: Facts, unit: str | None) -> None:
        rows = table[table["horizon"] == counts.horizon]
        usable = rows.dropna(subset=["estimate", "low", "high"])
        self._rows = {(row.metric, row.model, row.versus): row for row in usable.itertuples()}
        self._sloped = set(rows.loc[rows["metric"] == SLOPE, "model"])
        self._models, self._observed = list(facts.models), counts.observed_risk
        self.time, self.n_events = format_time(counts.horizon, unit), counts.events
        self.note = counts.note or next(filter(None, rows["note"]), "")
        self.has_warning = bool(usable["note"].any())
        self.can_be_judged = TOO_FEW not in counts.note and all(
            (metric, name, "") in self._rows for metric in (BRIER, SCALED) for name in self._models
        )

    def _row(self, metric: str, name: str) -> Any:
        return self._rows.get((metric, name, ""))

    def best_model(self) -> str:
        return min(self._models, key=lambda name: float(self._row(BRIER, name).estimate))

    def _lead(self, name: str, other: str) -> int:
        """Return 1 if the first model's Brier score is clearly lower, and -1 if clearly higher."""
        if (BRIER, name, other) in self._rows:
            return -_side(self._rows[BRIER, name, other], 0)
        return _side(self._rows[BRIER, other, name], 0)

    def findings(self, name: str) -> list[Finding]:
        rows = {metric: row for metric in _NEUTRAL if (row := self._row(metric, name)) is not None}
        sides = {metric: _side(row, _NEUTRAL[metric]) for metric, row in rows.items()}
        found = [Finding(_FINDINGS[SCALED][sides[SCALED]], (SCALED,), sides[SCALED] < 1)]
        if name not in self._sloped:
            found.append(Finding("gives everyone the same risk", (), True))
        elif AUC in sides:
            found.append(Finding(_FINDINGS[AUC][sides[AUC]], (AUC,), sides[AUC] < 1))
        # Risks in the wrong order differ in the wrong way, and not by too much.
        if SLOPE in rows and rows[SLOPE].high < 0:
            found.append(Finding("has its risks in reverse", (SLOPE,), True))
            del rows[SLOPE]
        measured = [metric for metric in (RATIO, SLOPE) if metric in rows]
        for metric in filter(sides.get, measured):
            text = (
                "slightly " * _is_near_one(rows[metric], _SLIGHT) + _FINDINGS[metric][sides[metric]]
            )
            found.append(Finding(text, (metric,), True))
        if measured and not any(f.is_fault and {RATIO, SLOPE} & {*f.metrics} for f in found):
            text = "is well calibrated" + " on average" * (measured == [RATIO])
            if not all(_is_near_one(rows[metric], _GOOD) for metric in measured):
                text = _UNCLEAR
            found.append(Finding(text, tuple(measured), False))
        return found

    def claims(self, name: str) -> list[str]:
        """Return the findings without figures, and any models that do clearly better."""
        better = [other for other in self._models if other != name and self._lead(other, name) > 0]
        claims = [finding.text for finding in self.findings(name)]
        return [*claims, f"predicts worse than {_join(better)}"] if better else claims

    def figures(self, name: str, finding: Finding) -> str:
        parts = [_figure(metric, self._row(metric, name)) for metric in finding.metrics]
        text = f" ({'; '.join(parts)})" if parts else ""
        if finding.metrics == (RATIO,) and finding.is_fault:
            risks = 100 * self._observed / np.array([self._row(RATIO, name).estimate, 1])
            digits = max(0, 1 - int(np.floor(np.log10(risks.min()))))
            expected, observed = _distinct(risks, risks[::-1], digits)
            text = f": it predicts {expected}% where {observed}% is observed{text}"
        return text

    def other_models(self, best: str) -> Iterator[str]:
        others = [name for name in self._models if name != best]
        for lead, verb, word in ((1, "predicts", "and"), (0, "is not shown to predict", "or")):
            if names := [name for name in others if self._lead(best, name) == lead]:
                yield f"{best} {verb} better than {_join(names, word)}."
        for name in others:
            # For brevity, poor ranking is left to show in the Brier score and the slope.
            found = (finding for finding in self.findings(name) if AUC not in finding.metrics)
            if faults := [finding.text for finding in found if finding.is_fault]:
                yield f"{name} {_join(faults)}."


def _distinct(values: Any, references: Any, digits: int) -> list[str]:
    """Round the values, with more digits if one would look equal to its reference."""
    differs = np.abs(np.subtract(values, references)) > 1e-9
    while digits < _MOST_DIGITS:
        if not (differs & (np.round(values, digits) == np.round(references, digits))).any():
            break
        digits += 1
    return [f"{value:z.{digits}f}".replace("-", "\N{MINUS SIGN}") for value in values]


def _figure(metric: str, row: Any) -> str:
    references = [row.estimate, _NEUTRAL[metric], _NEUTRAL[metric]]
    estimate, low, high = _distinct([row.estimate, row.low, row.high], references, 2)
    return f"{_NAMES[metric]} {estimate}, from {low} to {high}"

"""A report as HTML. Text reaches the page only through `_tag`, which escapes it."""

import base64
import html
import io
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from coxnn._inputs.arrays import warn
from coxnn._inputs.wording import format_count, format_end, format_time
from coxnn._system.extras import import_extra
from coxnn.validation import _wording
from coxnn.validation._measures import RATIO, SLOPE
from coxnn.validation._panels import TOO_FEW, Panel
from coxnn.validation._verdict import of_cause, verdicts

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class _Markup(str):
    """Text that is HTML already."""


def _tag(name: str, /, *content: Any, **attributes: str) -> _Markup:
    inside = "".join(c if isinstance(c, _Markup) else html.escape(str(c)) for c in content)
    written = "".join(f' {k.strip("_")}="{html.escape(v)}"' for k, v in attributes.items())
    end = "" if name in ("img", "meta") else f"</{name}>"
    return _Markup(f"<{name}{written}>{inside}{end}")


def _table(header: list[Any], rows: list[_Markup]) -> _Markup:
    head = _tag("thead", _tag("tr", *(_tag("th", cell, scope="col") for cell in header)))
    return _tag("div", _tag("table", head, _tag("tbody", *rows)), class_="scroll")


def _row(name: Any, cells: dict[str, Any], **attributes: str) -> _Markup:
    """Each cell carries its column's name, which a narrow screen shows in place of the header."""
    labelled = (_tag("td", cell, **{"data-label": label}) for label, cell in cells.items())
    return _tag("tr", _tag("th", name, scope="row"), *labelled, **attributes)


def _with_interval(value: float, low: float, high: float, expected: float | None = None) -> _Markup:
    """Show a value and its interval, in bold if the interval leaves out what is expected."""
    if np.isnan(value):
        return _tag("small", "not estimated")
    digits = int(np.clip(1 - np.floor(np.log10(high - low)), 3, 6)) if high - low > 1e-9 else 3
    shown, *ends = (f"{v:z.{digits}f}".replace("-", "\N{MINUS SIGN}") for v in (value, low, high))
    differs = expected is not None and (expected < low - 1e-12 or expected > high + 1e-12)
    interval = _tag("small", f"({ends[0]} to {ends[1]})" if high - low > 1e-9 else "")
    return _tag("span", _tag("b" if differs else "span", shown), " ", interval)


def _measure_name(metric: str) -> str:
    name, _, threshold = metric.partition("@")
    return _wording.MEASURES[name][0] + (f" at {100 * float(threshold):g}%" if threshold else "")


class Page:
    def __init__(self, report: Any, unit: str = "") -> None:
        self._table, self._at_risk, self._panels = report.table, report.at_risk, report._panels
        self._facts, self._unit = report._facts, unit or report._facts.unit
        self._causes = list(self._at_risk["cause"].unique()) if "cause" in self._at_risk else [None]

    def document(self, title: str) -> str:
        head = _tag(
            "head",
            _tag("meta", charset="utf-8"),
            _tag("meta", content=_POLICY, **{"http-equiv": "Content-Security-Policy"}),
            _tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
            _tag("title", title),
        )
        return f"<!DOCTYPE html>\n{_tag('html', head, _tag('body', self.body(title)), lang='en')}\n"

    def body(self, title: str) -> _Markup:
        parts = [_tag("style", _Markup(_wording.STYLE)), _tag("h1", title), self._verdict()]
        parts += self._cohort()
        for cause in self._causes:
            of = "" if cause is None else f", cause {cause}"
            for counts in of_cause(self._at_risk, cause).itertuples():
                parts.append(_tag("h2", f"Risk by {self._time(counts.horizon)}{of}"))
                parts += self._horizon(cause, counts)
            if plots := self._plots(cause, None):
                parts += [_tag("h2", f"Over time{of}"), *plots]
        return _tag("div", *parts, *self._methods(), class_="coxnn")

    def _time(self, time: float) -> str:
        return format_time(time, self._unit)

    def _verdict(self) -> _Markup:
        text = []
        for each in verdicts(self._table, self._at_risk, self._facts, self._unit):
            text.append(_tag("p", _tag("b", each.headline), each.detail))
            text += [_tag("ul", *(_tag("li", p) for p in each.points))] if each.points else []
        basis = _tag("p", _tag("small", _wording.basis_of_verdict(self._facts)))
        return _tag("div", *text, basis, class_="verdict")

    def _legend(self, name: str) -> _Markup:
        return _tag("span", _tag("i", style=f"background:{self._facts.colours[name]}"), name)

    def _cohort(self) -> Iterator[_Markup]:
        facts = self._facts
        who = format_count(facts.n_rows, "row")
        if facts.clustered:
            who += f" in {format_count(facts.n_subjects, 'cluster')}"
        elif facts.n_subjects not in (None, facts.n_rows):
            who = f"{format_count(facts.n_subjects, 'subject')} in {who}"
        if facts.landmark is not None:
            who += f" still at risk after {self._time(facts.landmark)}, from which all times count,"
        elif facts.row_landmarks:
            who += ", each still at risk after a time of its own, from which its times count,"
        events, end = format_count(facts.n_events, "event"), format_end(facts.last_time, self._unit)
        yield _tag(
            "p",
            f"Predicted risks are compared with what happened to {who} with {events}. "
            f"The longest follow-up ends at {end}. Brackets hold "
            f"{100 * facts.confidence:g}% confidence intervals. "
            "The measures are explained at the end.",
        )
        kinds = facts.models | {facts.null: "gives everyone the risk observed in these rows"}
        items = (_tag("li", self._legend(k), " ", _tag("small", v)) for k, v in kinds.items())
        yield _tag("ul", *items)
        yield _tag("h2", "Numbers at risk")
        names = {"at_risk": "Still at risk", "events": "Events so far"}
        names |= {"other_events": "Other events"} if "cause" in self._at_risk else {}
        names |= {"censored": "Censored earlier"}
        rows = []
        for row in self._at_risk.to_dict("records"):
            of = f", cause {row['cause']}" if "cause" in row else ""
            caveat = "Too few" if TOO_FEW in row["note"] else "Uncertain"
            support = (caveat if row["note"] else "Yes") if row["supported"] else "No"
            cells = {name: f"{row[key]:,}" for key, name in names.items()}
            cells["Observed risk"] = _with_interval(row["observed_risk"], row["low"], row["high"])
            cells["Data supports it"] = support
            marked = {"class_": "unsupported"} if row["note"] else {}
            rows.append(_row(self._time(row["horizon"]) + of, cells, **marked))
        yield _table(["Horizon", *cells], rows)

    def _horizon(self, cause: Any, counts: Any) -> Iterator[_Markup]:
        if not counts.supported:
            warning = _tag("b", "The data cannot support this horizon. ")
            yield _tag("p", warning, _wording.in_unit(counts.note, self._unit), class_="mark")
            return
        rows = of_cause(self._table, cause)
        rows = rows[rows["horizon"] == counts.horizon]
        single, paired = rows[rows["versus"] == ""], rows[rows["versus"] != ""]
        notes = single["note"].str.replace(counts.note, "", regex=False).str.strip()
        # One note may contain another. Show each sentence once.
        shown: list[str] = []
        for note in (counts.note, *sorted(notes.unique(), key=len)):
            for earlier in shown:
                note = note.replace(earlier, "").strip()
            if note:
                shown.append(note)
                yield _tag("p", _wording.in_unit(note, self._unit), class_="mark")

        names = list(self._facts.colours)
        cells = {
            (r.metric, r.model): _with_interval(
                r.estimate, r.low, r.high, 1 if r.metric in (SLOPE, RATIO) else None
            )
            for r in single.itertuples()
        }
        lines = [
            _row(_measure_name(m), {name: cells.get((m, name), "\N{EN DASH}") for name in names})
            for m in single["metric"].unique()
        ]
        yield _table(["Measure", *map(self._legend, names)], lines)
        note = "Calibration in bold is off by more than chance explains. A dash: does not apply."
        yield _tag("p", _tag("small", note))
        yield from self._plots(cause, counts.horizon)
        yield _tag("h3", "Differences between the models")
        yield self._differences(paired[~paired["metric"].isin([SLOPE, RATIO])])
        note = (
            "The first model minus the second. Above 0 favours the first, except for the Brier "
            "score. Bold intervals leave out 0."
        )
        yield _tag("p", _tag("small", note))

    @staticmethod
    def _differences(paired: pd.DataFrame) -> _Markup:
        lines = [
            _row(
                _tag("span", model, _tag("small", " minus "), versus),
                {
                    _measure_name(r.metric): _with_interval(r.estimate, r.low, r.high, 0)
                    for r in rows.itertuples()
                },
            )
            for (model, versus), rows in paired.groupby(["model", "versus"], sort=False)
        ]
        return _table(["Models", *map(_measure_name, paired["metric"].unique())], lines)

    def _image(self, panel: Panel) -> _Markup:
        figure = import_extra("matplotlib.figure", "plot").Figure((4.8, 3.5), layout="constrained")
        panel.draw(figure.subplots(), self._facts, self._unit)
        with import_extra("matplotlib", "plot").rc_context({"svg.hashsalt": "coxnn"}):
            figure.savefig(file := io.BytesIO(), format="svg", metadata={"Date": None})
        source = "data:image/svg+xml;base64," + base64.b64encode(file.getvalue()).decode()
        caption = _tag("figcaption", _tag("b", f"{panel.title}. "), _wording.CAPTIONS[panel.kind])
        return _tag("figure", _tag("img", src=source, alt=panel.title), caption)

    def _plots(self, cause: Any, horizon: float | None) -> list[_Markup]:
        panels = [p for p in self._panels if p.cause == cause and p.horizon == horizon]
        try:
            images = [self._image(panel) for panel in panels]
        except ImportError as error:
            warn(f"The report's pictures are left out. {error}")
            return [_tag("p", "The pictures are left out, because Matplotlib is not installed.")]
        keys = (_tag("span", self._legend(name), class_="key") for name in self._facts.models)
        return [_tag("p", *keys), _tag("div", *images, class_="pictures")] if images else []

    def _methods(self) -> Iterator[_Markup]:
        facts, used = self._facts, set(self._table["metric"].str.partition("@")[0])
        yield _tag("h2", "What the measures mean")
        terms = [words for metric, words in _wording.MEASURES.items() if metric in used]
        yield _tag("dl", *(part for t in terms for part in (_tag("dt", t[0]), _tag("dd", t[1]))))
        yield _tag("h2", "Methods")
        yield _tag("p", _wording.censoring_method(facts, competing=self._causes != [None]))
        yield _tag("p", _wording.INTERVALS + _wording.CLUSTERS * facts.clustered)

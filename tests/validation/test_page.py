import os
import re
import shutil
import subprocess
import sys
from html import escape
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pytest
from sksurv.linear_model import CoxPHSurvivalAnalysis

from coxnn import KaplanMeier, evaluate, make_target
from coxnn._inputs.units import with_unit
from coxnn.datasets import make_linear_ph
from tests.helpers import simulate_competing
from tests.metrics.cohorts import Exponential

NAME = "<script>document.title='ran'</script> & \"Größe\" <b>模型"


class Parsed(HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(page)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def report():
    X, y = make_linear_ph(400, random_state=0, return_X_y=True)
    with pytest.warns(UserWarning, match="Horizon 99"):
        return evaluate({NAME: CoxPHSurvivalAnalysis().fit(X, y)}, X, y, [8, 99])


@pytest.fixture(scope="module")
def path(report, tmp_path_factory):
    path = tmp_path_factory.mktemp("page") / "report.html"
    report.to_html(path, title=f"Title {NAME}", time_unit="<days>")
    return path


def check_page(page, report):
    parsed = Parsed(page)
    assert "script" not in parsed.tags
    assert [source[:18] for source in parsed.sources] == ["data:image/svg+xml"] * 4
    auc, counts = report.table.iloc[0], report.at_risk.iloc[0]
    for words in (
        f"AUC{auc.estimate:.3f} ({auc.low:.3f} to {auc.high:.3f})0.500",
        f"{counts.at_risk}{counts.events}{counts.censored}{counts.observed_risk:.3f}",
        f"{NAME} minus No covariates",
        "The data cannot support this horizon. Follow-up ends at 30",
    ):
        assert words in parsed.text
    return parsed.text


def test_the_page_holds_the_figures_and_users_text_stays_text(report, path):
    text = check_page(path.read_text("utf-8"), report)
    assert f"Title {NAME}" in text
    assert "Risk by 8 <days>" in text
    check_page(page := report._repr_html_(), report)
    gap = report.table.query("metric == 'auc' and versus != ''").iloc[0]
    ratio = report.table.query("metric == 'observed_expected_ratio'").iloc[0]
    assert f"<b>{gap.estimate:.3f}</b>" in page
    assert f"<span>{ratio.estimate:.3f}</span>" in page


def test_without_matplotlib_the_tables_remain_and_a_causes_name_stays_text(monkeypatch):
    _, y, hazards = simulate_competing(300, 0)
    model, labels = Exponential(), np.array(["none", "<script>", "other"])
    model.causes_ = labels[1:]
    report = evaluate(
        model, hazards, make_target(labels[y["event"]], y["time"], censored="none"), 6
    )
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.warns(UserWarning, match="pictures are left out"):
        parsed = Parsed(report.to_html())
    assert "cause <script>" in parsed.text
    assert not {"script", "img"} & parsed.tags


def in_browser(path, tmp_path):
    if not (browser := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("chromium is not on PATH")
    flags = ["headless", "disable-gpu", "disable-quic", "no-first-run", "disable-sync"]
    flags += ["disable-background-networking", "disable-component-update"]
    flags += ["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    flags += [f"user-data-dir={tmp_path / 'profile'}", "window-size=1100,1800"]
    flags += ["dump-dom", f"screenshot={tmp_path / 'page.png'}"]
    command = [browser, *(f"--{flag}" for flag in flags), path.as_uri()]
    return subprocess.run(command, capture_output=True, check=True, timeout=120).stdout.decode()


def test_a_browser_shows_it(report, path, tmp_path):
    shown = in_browser(path, tmp_path)
    check_page(shown, report)
    assert re.search("<title>Title &lt;script&gt;", shown)

    pixels = (plt.imread(tmp_path / "page.png")[..., :3] * 255).round()
    # The model's colour spans many rows only if the pictures were drawn.
    assert (np.abs(pixels - [0x00, 0x72, 0xB2]).max(axis=2) < 30).any(axis=1).sum() > 150
    assert (pixels == [0xFF, 0xF4, 0xD6]).all(axis=2).sum() > 10_000  # The marked horizon.


def test_nothing_scrolls_sideways_on_a_phone(tmp_path):
    _, y, hazards = simulate_competing(300, 0)
    names = ["a_long_name_without_any_space_to_break_it_at_all_anywhere", "b", "c", "d"]
    report = evaluate(dict.fromkeys(names, Exponential()), hazards, y, 6)
    report._panels = []  # They are slow to draw, and scale with the page.
    measure = (
        "const all = [...this.contentDocument.querySelectorAll('html, .scroll')];"
        "document.title = Math.max(...all.map(each => each.scrollWidth - each.clientWidth))"
    )
    # A window cannot be made this narrow, but a frame can.
    frame = f'<iframe width="390" onload="{measure}" srcdoc="{escape(report.to_html())}"></iframe>'
    (path := tmp_path / "phone.html").write_text(frame, "utf-8")
    assert re.search("<title>(.*?)</title>", in_browser(path, tmp_path))[1] == "0"


def test_times_are_short_and_carry_their_unit():
    X, y = make_linear_ph(400, random_state=0, return_X_y=True)
    y, model = make_target(y["event"], y["time"] * 11.98765 / 30), KaplanMeier()
    with pytest.warns(UserWarning, match="Horizon 60 .*: Follow-up ends at 11.9, before time 60"):
        report = evaluate(model.fit(X, y), X, y, [1, 60])
    text = Parsed(report.to_html(time_unit="months")).text
    for words in ("Risk by 1 month", "follow-up ends at 11.9 months.", "before 60 months."):
        assert words in text
    assert "1 months" not in text

    report = evaluate(model, X, with_unit(y, "years"), 1)
    assert repr(report).startswith("By 1 year, KaplanMeier is not shown")
    for options, unit in (({}, "year"), ({"time_unit": "weeks"}, "week")):
        labels = [ax.get_xlabel() for ax in report.plot(**options).axes]
        assert labels[::2] == [f"Predicted risk by 1 {unit}", f"Time ({unit}s)"]
    plt.close("all")

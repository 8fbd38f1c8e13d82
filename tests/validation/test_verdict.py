"""The verdict says what is true of models whose faults are known."""

import re

import numpy as np
import pytest

from coxnn import evaluate, make_target
from tests.helpers import simulate_competing
from tests.metrics.cohorts import Exponential

BETTER, RANKS = "Model predicts better than giving", "It ranks risks better than chance"


def cohort(n):
    rng = np.random.default_rng(1)
    hazard = 0.02 * np.exp(rng.normal(size=n))
    time, leaves = rng.exponential(1 / hazard), rng.uniform(1, 48, n)
    return hazard, make_target(time < leaves, np.minimum(time, leaves))


def risks(hazard, horizons=(24,)):
    return -np.expm1(-np.outer(hazard, horizons))


def said(report):
    text = repr(report).split("\n\nmodel")[0]
    assert report._repr_html_().count(text.split(" (")[0].split(".")[0]) == 1
    return text


@pytest.fixture(autouse=True)
def without_pictures(monkeypatch):
    monkeypatch.setattr("coxnn.validation._page.Page._plots", lambda *_: [])


@pytest.mark.parametrize(
    ("change", "findings"),
    [
        (lambda h: h, [BETTER, RANKS, "It is well calibrated ("]),
        (lambda h: h[::-1], ["predicts worse", "is not shown to rank", "It overstates how much"]),
        (lambda h: 2 * h, [BETTER, RANKS, "It overestimates the mean risk"]),
        (lambda h: 0.6 * h, [BETTER, RANKS, "It underestimates the mean risk"]),
        (lambda h: 1.08 * h, [BETTER, RANKS, "It slightly overestimates the mean risk"]),
        (lambda h: h**2 / 0.025, [BETTER, RANKS, "It overstates how much"]),
        (lambda h: 0.16 * h**0.5, [BETTER, RANKS, "It understates how much"]),
        (
            lambda h: 0 * h + 0.023,
            ["not shown to predict", "the same risk", "calibrated on average"],
        ),
    ],
)
def test_each_fault_is_named_and_no_other(change, findings):
    hazard, y = cohort(5000)
    lines = said(evaluate(risks(change(hazard)), None, y, 24)).splitlines()
    assert lines[0].startswith("By time 24, Model")
    for line, finding in zip(lines, findings, strict=True):
        assert finding in line


def test_its_figures_are_the_true_ones():
    hazard, y = cohort(5000)
    report = evaluate(risks(2 * hazard), None, y, 24)
    expected, observed = re.search(r"predicts (\d+)% where (\d+)% is", said(report)).groups()
    assert int(expected) == round(100 * risks(2 * hazard).mean())
    assert int(observed) == pytest.approx(100 * risks(hazard).mean(), abs=2)
    auc = report.table.iloc[0]
    assert f"(AUC {auc.estimate:.2f}, from {auc.low:.2f} to {auc.high:.2f})" in said(report)


def test_a_small_cohort_shows_less():
    hazard, y = cohort(300)
    text = said(evaluate(risks(hazard), None, y, 24))
    assert "cannot rule it out" in text
    early = said(evaluate(risks(hazard, [3]), None, y, 3))
    assert f"It rests on only {(y['event'] & (y['time'] <= 3)).sum()} events." in early
    with pytest.warns(UserWarning, match="too few"):
        text = said(evaluate(risks(hazard, [0.3, 60]), None, y, [0.3, 60]))
    assert re.fullmatch(
        r"By time 0.3 or time 60, no verdict is possible. Only \d had .* Follow-up ends .*", text
    )


def test_a_figure_with_a_warning_makes_it_doubtful():
    hazard, y = cohort(2000)
    with pytest.warns(UserWarning, match="look like survival"):
        text = said(evaluate(1 - risks(hazard), None, y, 24))
    for words in (
        "may be wrong: see the warning on risk by time 24",
        "worse than chance",
        "reverse",
    ):
        assert words in text


def test_other_models_and_horizons():
    (hazard, y), horizons = cohort(5000), [6, 12, 24, 60]
    right = risks(hazard, horizons)
    models = {"High": risks(2 * hazard, horizons), "Late": right * [0.5, 1, 1, 1], "Twin": right}
    with pytest.warns(UserWarning, match="Horizon 60"):
        first, _, _, others, elsewhere = said(evaluate(models, None, y, horizons)).splitlines()
    assert first.startswith("By time 24, Late predicts better")
    assert others == (
        "- Late predicts better than High. Late is not shown to predict better than Twin. "
        "High overestimates the mean risk."
    )
    assert re.fullmatch(
        "- The findings for Late are the same by time 12. By time 6, Late underestimates the mean "
        "risk.* and predicts worse than .*Twin. The data is not enough for a verdict by time 60.",
        elsewhere,
    )


def test_each_cause_has_its_own():
    _, y, hazards = simulate_competing(3000, 0)
    incidence = Exponential().predict_cumulative_incidence(hazards, np.array([6.0]))
    first, second = said(evaluate(incidence * [[1], [0.5]], None, y, 6)).split("\n\n")
    assert first.startswith("For cause 1, by time 6,")
    assert "estimates the mean risk" not in first
    assert second.startswith("For cause 2, by time 6,")
    assert "It underestimates the mean risk" in second

"""Every display takes a name, and shows the user's text letter for letter."""

import io
from html import unescape

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from coxnn import CoxCC, CoxGAM, KaplanMeier, plotting
from coxnn._inputs.units import with_unit
from coxnn.cluster import SurvivalCurveKMeans
from coxnn.export import to_onnx
from coxnn.inspection import partial_dependence_survival
from coxnn.validation import evaluate
from tests.helpers import no_warning, quick

AWKWARD = ["$10_$20", "$10 to $20", "_other", r"a\$b$c"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def drawn(figure):
    """Return the figure as SVG, in which only plain text stays in one piece."""
    with plt.rc_context({"svg.fonttype": "none"}):
        figure.savefig(file := io.StringIO(), format="svg")
    return unescape(file.getvalue())


@pytest.fixture(scope="module")
def model(data):
    return CoxGAM().fit(*data)


@pytest.fixture(scope="module")
def arguments(model, data):
    X, y = data
    network = quick(CoxCC, learning_rate="auto").fit(X, y)
    clusters = SurvivalCurveKMeans(model, 2, random_state=0).fit(X)
    return dict.fromkeys(plotting.__all__, (model, X, y)) | {
        "ClusterCentersDisplay": (clusters,),
        "EffectDisplay": (model, [0]),
        "ForestDisplay": (model,),
        "KaplanMeierDisplay": (KaplanMeier().fit(X, y),),
        "RangeTestDisplay": (network,),
        "TrainingHistoryDisplay": (network,),
    }


def at_horizon(title, horizon=5):
    return {"horizon": horizon} if title.startswith(("Calibration", "Decision")) else {}


@pytest.mark.parametrize("title", plotting.__all__)
def test_a_name_reaches_the_legend(title, arguments, model, data):
    cls, (X, y), times = getattr(plotting, title), data, [2, 5]
    display = cls.from_estimator(*arguments[title], name="$10_$20", **at_horizon(title))
    assert ">$10_$20" in drawn(display.figure_)
    assert ">_other" in drawn(display.plot(name="_other").figure_)
    if hasattr(cls, "from_predictions"):
        method = "cumulative_incidence" if "Incidence" in title else "survival_function"
        curves = getattr(model, f"predict_{method}")(X, times=times)
        display = cls.from_predictions(y, curves, times, name="mine", **at_horizon(title))
        assert display.ax_.get_legend_handles_labels()[1].count("mine") == 1


@pytest.mark.parametrize(
    "title",
    ["AUC", "BrierScore", "Calibration", "CumulativeIncidence", "DecisionCurve", "SurvivalCurve"],
)
def test_axes_name_the_unit_of_time(title, model, data):
    cls, (X, y), options = getattr(plotting, f"{title}Display"), data, at_horizon(title, 1)
    plain, in_weeks, in_days = ("Time", "Time (weeks)", "Time (days)")
    if options:
        plain, in_weeks, in_days = ("by time 1", "by 1 week", "by 1 day")
    weekly = with_unit(y, "weeks")
    method = "cumulative_incidence" if "Incidence" in title else "survival_function"
    curves = getattr(model, f"predict_{method}")(X, times=[1, 5])
    for display, label in (
        (cls.from_estimator(model, X, y, **options), plain),
        (cls.from_estimator(model, X, weekly, **options), in_weeks),
        (cls.from_estimator(model, X, weekly, time_unit="days", **options), in_days),
        (cls.from_predictions(weekly, curves, [1, 5], **options).plot(), in_weeks),
    ):
        assert display.ax_.get_xlabel().endswith(label)


def test_axes_take_the_unit_from_the_model(data):
    X, y = data
    model = KaplanMeier().fit(X, with_unit(y, "weeks"))
    for display in (
        plotting.SurvivalCurveDisplay.from_estimator(model, X[:1]),
        plotting.BrierScoreDisplay.from_estimator(model, X, y),
        plotting.ClusterCentersDisplay.from_estimator(SurvivalCurveKMeans(model, 1).fit(X)),
    ):
        assert display.ax_.get_xlabel() == "Time (weeks)"


def test_labels_models_and_causes_stay_text(model, data):
    (X, y), named = data, dict.fromkeys(AWKWARD, model)
    incidence = np.full((1, 4, 2), 0.1)
    for display in (
        plotting.SurvivalCurveDisplay.from_estimator(model, X[:4], labels=AWKWARD),
        plotting.AUCDisplay.from_estimator(named, X, y, times=[5]),
        plotting.DecisionCurveDisplay.from_estimator(named, X, y, horizon=5),
        plotting.CumulativeIncidenceDisplay.from_predictions(
            None, incidence, [1, 2], causes=AWKWARD
        ),
    ):
        for _ in range(2):
            svg = drawn(display.figure_)
            assert all(f"{text}<" in svg for text in AWKWARD)
            display.ax_.legend()  # As a user might, to move it.


def test_columns_and_levels_stay_text(data):
    X, y = data
    table = pd.DataFrame({"_$a_$": np.resize(AWKWARD, len(y)), "$b_$": X[:, 0]})
    svg = drawn(plotting.EffectDisplay.from_estimator(CoxGAM().fit(table, y)).figure_)
    assert all(f">{text}<" in svg for text in [*AWKWARD, *table])
    assert svg.count(">_$a_$") > 1


def test_so_do_the_names_in_a_report(model, data):
    report = evaluate(dict.fromkeys(AWKWARD, model), *data, horizons=[5])
    svg = drawn(report.plot())
    assert all(f">{text}<" in svg for text in AWKWARD)


def test_a_formula_in_matplotlibs_own_label_is_one(model, data):
    display = plotting.AUCDisplay.from_estimator(model, *data, times=[5], label="$x^2$")
    assert ">$x^2$<" not in drawn(display.figure_)


def test_a_timedelta_is_read_in_the_unit_of_y(data):
    X, y = data
    y = with_unit(y, "hours")
    model, later = CoxGAM().fit(X, y), pd.Timedelta(hours=5)
    with no_warning():
        for cls in (plotting.SurvivalCurveDisplay, plotting.CumulativeIncidenceDisplay):
            assert cls.from_estimator(model, X[:2], times=[later]).times == [5]
        assert plotting.AUCDisplay.from_estimator(model, X, y, times=[later]).times == [5]
        assert plotting.CalibrationDisplay.from_estimator(model, X, y, horizon=later).horizon == 5
        assert partial_dependence_survival(model, X, 0, times=[later]).times == [5]
        for times in ([later], [5]):
            to_onnx(model, file := io.BytesIO(), times=times)
            assert b"[5.0]" in file.getvalue()


@pytest.mark.parametrize("title", plotting.__all__)
def test_matplotlibs_short_keywords_style_the_lines(title, arguments):
    style = {"name": "a", "c": "red", "lw": 3, "ls": ":", "ds": "default"} | at_horizon(title)
    lines = getattr(plotting, title).from_estimator(*arguments[title], **style).lines_
    assert ("red", 3, ":") in [(x.get_color(), x.get_lw(), x.get_ls()) for x in lines]

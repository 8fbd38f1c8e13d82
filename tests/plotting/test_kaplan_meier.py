import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from coxnn import CoxGAM, KaplanMeier, make_target
from coxnn._inputs.units import with_unit
from coxnn.plotting import KaplanMeierDisplay

# Subject 0 has two rows, which meet at time 2. Subject 4 enters late.
ROWS = pd.DataFrame(
    [
        ["$a$", 0, 0, 2, 0],
        ["$a$", 0, 2, 9, 1],
        ["$a$", 1, 0, 4, 0],
        ["$a$", 2, 0, 3, 2],
        ["$a$", 3, 0, 20, 0],
        ["$a$", 4, 7, 12, 0],
        ["_b", 5, 0, 6, 1],
        ["_b", 6, 0, 8, 0],
    ],
    columns=["arm", "subject", "entry", "time", "event"],
)
Y = with_unit(make_target(**ROWS.drop(columns="arm")), "months")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def model():
    return KaplanMeier(strata="arm").fit(ROWS, Y)


def texts(ax):
    return [text.get_text() for text in ax.texts if text.get_visible()]


def test_curves_bands_marks_and_numbers_by_hand(model):
    display = KaplanMeierDisplay.from_estimator(model, times=[0, 2, 6, 10])
    ax, (band, marks, _, other_marks) = display.ax_, display.ax_.collections
    assert_allclose(display.lines_[1].get_xydata(), [[0, 1], [6, 0.5], [8, 0.5]])
    assert_allclose(marks.get_offsets(), [[4, 0.75], [12, 0.5], [20, 0.5]])
    assert_allclose(other_marks.get_offsets(), [[8, 0.5]])
    low, high = np.ravel(model.predict_survival_interval(ROWS[:1], times=[5]))
    heights = (low - 0.01, low + 0.01, high - 0.01, high + 0.01)
    assert [band.get_paths()[0].contains_point((5, h)) for h in heights] == [0, 1, 1, 0]
    assert texts(ax) == ["Number at risk", "$a$", *"4422", "_b", *"2220"]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["$a$", "_b"]
    assert ax.get_xticks().tolist() == [0, 2, 6, 10]
    ax.set_xlim(0, 7)
    assert texts(ax) == ["Number at risk", "$a$", *"442", "_b", *"222"]


def test_a_cause_is_drawn_as_its_incidence_and_parts_can_be_left_out(model):
    options = {"level": None, "censoring_marks": False, "at_risk": False}
    display = KaplanMeierDisplay.from_estimator(model, cause=2, **options)
    ax = display.ax_
    assert_allclose(display.lines_[0].get_ydata()[[0, -1]], [0, 0.25])
    assert not ax.collections
    assert not ax.texts
    assert (ax.get_xlabel(), ax.get_ylabel()) == (
        "Time (months)",
        "Cumulative incidence of cause 2",
    )
    assert ax.get_xticks().tolist() == [0, 3, 6, 9, 12, 15, 18]
    assert 0.25 < ax.get_ylim()[1] < 0.3


@pytest.mark.parametrize("layout", [None, "constrained"])
def test_the_tables_of_two_displays_lie_apart_and_within_the_figure(model, layout):
    figure, ax = plt.subplots(layout=layout)
    KaplanMeierDisplay.from_estimator(model, ax=ax)
    KaplanMeierDisplay.from_estimator(KaplanMeier().fit(None, Y), ax=ax, name="Both of the arms")
    figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in [ax.xaxis.label, *ax.texts]]
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())


def test_weights_are_named():
    y, weight = make_target(np.arange(40) % 2, np.arange(40) % 7 + 1), np.full(40, 3)
    display = KaplanMeierDisplay.from_estimator(KaplanMeier(robust=True).fit(None, y, weight))
    assert texts(display.ax_)[:3] == ["Number at risk (weighted)", "", "120"]
    doubtful = KaplanMeier().fit(None, y, weight)
    KaplanMeierDisplay.from_estimator(doubtful, level=None)
    with pytest.warns(UserWarning, match="sampling weights"):
        KaplanMeierDisplay.from_estimator(doubtful)


def test_what_cannot_be_drawn_is_named(model, data):
    X, y = data
    for estimator, options, message in (
        (model, {"cause": 3}, "cause must be one of"),
        (model, {"level": 95}, "level must lie"),
        (CoxGAM(), {}, "needs a KaplanMeier"),
        (KaplanMeier(max_times=5).fit(X, y), {}, "max_times=None"),
        (KaplanMeier(strata=0).fit(np.arange(len(y)) % 21, y), {}, "21 levels"),
    ):
        with pytest.raises(ValueError, match=message):
            KaplanMeierDisplay.from_estimator(estimator, **options)


def test_small_sums_of_weights_get_decimals():
    model = KaplanMeier().fit(ROWS, make_target(ROWS["event"] > 0, ROWS["time"]), np.full(8, 1 / 8))
    display = KaplanMeierDisplay.from_estimator(model, times=[0, 7])
    assert [text.get_text() for text in display.ax_.texts[-2:]] == ["1", "0.5"]

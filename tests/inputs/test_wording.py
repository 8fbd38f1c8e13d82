import math

import numpy as np
import pytest

from coxnn._inputs.wording import format_count, format_time, time_label


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        ((1, "months"), "1 month"),
        ((1.0004, "days since surgery"), "1 day since surgery"),
        ((1, "cycles"), "1 cycle"),
        ((1, "billing cycles"), "1 billing cycle"),
        ((1, "ms"), "1 ms"),
        ((1, "mois"), "1 mois"),
        ((2, "year"), "2 years"),
        ((0, "years"), "0 years"),
        ((47.93429, "months"), "47.9 months"),
        ((47.93429, None, math.ceil), "time 48"),
        ((59.98765, None, math.floor), "time 59.9"),
        ((0.1 + 0.2, None, math.ceil), "time 0.3"),
        ((np.float64(1826.25), "days"), "1826.25 days"),
        ((31_557_600, "seconds"), "31,557,600 seconds"),
        ((0.000123456,), "time 0.000123"),
        ((np.inf,), "time inf"),
    ],
)
def test_times(arguments, text):
    assert format_time(*arguments) == text


def test_counts_and_labels():
    assert [format_count(n, "row") for n in (np.int64(1), 1200)] == ["1 row", "1,200 rows"]
    assert [time_label(unit) for unit in (None, "", "day")] == ["Time", "Time", "Time (days)"]

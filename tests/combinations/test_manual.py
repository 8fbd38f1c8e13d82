"""The manual's table of what each estimator takes, and that the simulator's options matter."""

import numpy as np
import pytest

from coxnn import make_target
from tests.combinations.cells import ask
from tests.combinations.simulator import Population, at_visits, in_clusters
from tests.combinations.test_estimators import MAKERS, TIMES, TOLERANCE, classical, make
from tests.helpers import COX_ESTIMATORS, FULL_LIKELIHOOD, ROOT

ROWS = {
    "Entry times": "entry",
    "Several rows a subject": "split",
    "Recurrent events": "recurrent",
    "Clusters": "clusters",
    "Strata": "strata",
    "Sample weights": "weights",
    "Competing risks": "causes",
    "Tied times": "ties",
    "Interval censoring": "visits",
}
FAMILIES = {"Cox estimators": COX_ESTIMATORS, "Full likelihood": FULL_LIKELIHOOD}


def table_cells():
    page = (ROOT / "docs/extensions.md").read_text().partition("\n## ")[0]
    lines = [line.strip("|").split("|") for line in page.splitlines() if line.startswith("|")]
    (_, *titles), _, *rows = [[cell.strip(" `") for cell in line] for line in lines]
    assert [row[0] for row in rows] == list(ROWS)
    for title, *verdicts in rows:
        for column, verdict in zip(titles, verdicts, strict=True):
            for name in [cls.__name__ for cls in FAMILIES.get(column, [])] or [column]:
                yield name, ROWS[title], verdict


def test_the_table_has_every_estimator():
    assert {name for name, _, _ in table_cells()} == set(MAKERS) - {"classical"}


@pytest.mark.parametrize(("name", "option", "verdict"), list(table_cells()))
def test_the_table_says_what_is_taken(name, option, verdict):
    """That a "yes" also gives the truth is for the cross of all options to show."""
    population = Population((option,))
    model, cohort = make(name, population, "flat"), population.cohort(300, 0)
    cohort = {"clusters": in_clusters, "visits": at_visits}.get(option, lambda same: same)(cohort)
    if "max_epochs" in model.get_params(deep=False):
        model.set_params(max_epochs=1, **({"n_nets": 1} if name == "LowRankCoxTime" else {}))
    fitted = ask(model.fit, cohort.X, cohort.y, cohort.weight)
    taken = fitted.value is not None and (
        option != "strata" or model._strata_of(cohort.X) is not None
    )
    assert verdict == ("yes" if taken else "no")


@pytest.mark.parametrize("option", ["weights", "entry", "strata", "causes", "split", "recurrent"])
def test_ignoring_an_option_would_be_noticed(option):
    population = Population((option,))
    cohort = population.cohort(4000, 0)
    y = make_target(cohort.y["event"] == 1, cohort.y["time"])
    model = classical().fit(cohort.X[["x"]], y)
    X = population.rows(400, np.random.default_rng(0))
    ours = model.predict_survival_function(X[["x"]], times=TIMES)
    assert np.abs(ours - population.survival(X, TIMES)).mean() > max(TOLERANCE.values())

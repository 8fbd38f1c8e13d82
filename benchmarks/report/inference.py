"""The tables of the coverage of intervals."""

import pandas as pd

from benchmarks.inference import STUDIES
from benchmarks.report.formats import digits, markdown, means
from benchmarks.runs import published


def coverage() -> str:
    results = published("inference").set_index("name")
    real, null = results[results["effect"] != 0], results[results["effect"] == 0]
    rates = {
        "covers": real["covered"],
        "rejects no effect": 1 - null["covered"],
        "rejects a straight line": (real["bent"] + null["bent"]) / 2,
        "rejects a constant effect": (real["whole"] + null["whole"]) / 2,
    }
    sizes = {"columns": [STUDIES[name].columns for name in real.index]}
    table = pd.DataFrame(sizes | {"events": digits(real["events"], 0)})
    table = table.join(digits(100 * pd.DataFrame(rates), 1) + "%")
    all_curved = [n for n, s in STUDIES.items() if s.shape != "line" and s.active == s.columns]
    table.loc[all_curved, "rejects a straight line"] = "none is straight"
    return markdown(table)


def evaluate_coverage() -> str:
    results = published("validation").dropna(subset="metric")
    results["of"] = results["paired"].map({False: "one model", True: "a paired difference"})
    table = digits(100 * means(results, "covered", "metric", "of"), 1) + "%"
    return markdown(table.rename("`{}`".format))


def _robust_rates(model: str, titles: dict[str, str]) -> pd.DataFrame:
    """Write each rate with robust errors, and in brackets any that was measured without them."""
    results = published("robust").set_index(["model", "robust", "name"]).loc[model]
    rates = digits(100 * results[list(titles)], 1).replace("nan", "withheld")
    plain = " (" + rates.loc[False] + ")" if False in rates.index else ""
    return (rates.loc[True] + plain).rename(columns=titles)


def robust_groups() -> str:
    titles = {"survival": "survival", "incidence": "incidence", "median": "median"}
    titles |= {"rmst": "restricted mean", "test": "log-rank rejects"}
    return markdown(_robust_rates("KaplanMeier", titles))


def robust_regression() -> str:
    titles = {"arm": "arm", "z": "z", "survival": "curves", "test": "test rejects"}
    default = _robust_rates("CoxGAM()", titles).add_prefix("`CoxGAM()`: ")
    return markdown(_robust_rates("Classical", titles).join(default))

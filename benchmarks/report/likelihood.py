"""The tables of the full-likelihood networks."""

import pandas as pd

from benchmarks.report.formats import digits, markdown
from benchmarks.runs import published


def _mean_and_worst(name: str, rows: str, titles: dict[str, str]) -> pd.DataFrame:
    errors = published(name).groupby(rows, sort=False)[list(titles)]
    return (digits(errors.mean(), 3) + " (" + digits(errors.max(), 3) + ")").rename(columns=titles)


def visits() -> str:
    titles = {"intervals": "fitted to the intervals", "midpoints": "fitted to their midpoints"}
    return markdown(_mean_and_worst("visits", "model", titles))


def cure() -> str:
    titles = {"share": "error of the cured share", "each": "error of a row's chance"}
    return markdown(_mean_and_worst("cure", "n_layers", titles).rename("`n_layers={}`".format))


def growth() -> str:
    results = published("growth").set_index(["rows", "model"])
    small, large = (results.loc[rows] for rows in results.index.unique("rows"))
    table = digits(large, 1) + " (" + digits(large / small, 1) + "×)"
    return markdown(
        table.rename(columns={"fit": "fit, s", "score": "score, s", "peak": "peak, MB"})
    )

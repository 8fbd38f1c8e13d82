"""What the tables have in common."""

import pandas as pd

SCORES = {
    "concordance_td": ("C^td", 1),
    "neg_integrated_brier_score": ("IBS", -1),
    "integrated_binomial_log_likelihood": ("IBLL", 1),
}


def markdown(table: pd.DataFrame) -> str:
    rows = [["", *table.columns], ["---"] * (table.shape[1] + 1), *table.itertuples()]
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in rows)


def digits(values: pd.Series | pd.DataFrame, places: int) -> pd.Series | pd.DataFrame:
    return values.map(lambda value: f"{value:.{places}f}")


def means(results: pd.DataFrame, value: str, rows: str, columns: str) -> pd.DataFrame:
    table = results.pivot_table(value, rows, columns)
    return table.loc[results[rows].unique(), results[columns].unique()]


def both_scores(results: pd.DataFrame, rows: str, columns: str) -> pd.DataFrame:
    concordance, brier = (means(results, score, rows, columns) for score in ("C", "IBS"))
    return digits(concordance, 3) + " / " + digits(brier, 4)


def three_scores(results: pd.DataFrame) -> dict[str, pd.Series]:
    return {name: digits(sign * results[key], 4) for key, (name, sign) in SCORES.items()}

"""The terms of a linear model, named as a table of coefficients has them."""

import numpy as np

from coxnn.fitted.encoding import Encoder
from coxnn.inputs.arrays import Array
from coxnn.inputs.categories import MISSING
from coxnn.inputs.table import Column


def term_name(column: Column, level: str = MISSING) -> str:
    """Name a level of a column, or else its gaps."""
    return f"{column.name} is missing" if level == MISSING else f"{column.name}={level}"


def input_names(encoder: Encoder, columns: list[Column]) -> list[str]:
    levels = zip(encoder.level_columns, encoder.level_codes, strict=True)
    return [
        *(columns[j].name for j in encoder.number_columns),
        *(term_name(columns[j], columns[j].levels[code]) for j, code in levels),
        *(term_name(columns[j]) for j in encoder.flag_columns),
    ]


def terms(encoder: Encoder, columns: list[Column], weight: Array) -> tuple[list[str], Array]:
    """Return the names, and the coefficients in the units of X: (terms, causes).

    They follow X's columns, with 0 for a number that never varied, and end with the flags.
    """
    names, scale = input_names(encoder, columns), encoder.input_scale
    used = set(encoder.number_columns.tolist())
    idle = [j for j, c in enumerate(columns) if c.kind in ("number", "empty") and j not in used]
    coef = np.vstack(
        [weight[: len(scale)] * scale[:, None], np.zeros((len(idle), weight.shape[1]))]
    )
    places = [encoder.number_columns, encoder.level_columns, len(columns) + encoder.flag_columns]
    order = np.argsort(np.concatenate([*places, idle]), kind="stable")
    names += [columns[j].name for j in idle]
    return [names[i] for i in order], coef[order]

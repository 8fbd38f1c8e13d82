"""What the displays of a CoxGAM share: the cause and the columns to draw, and their extremes."""

from typing import Any

import numpy as np

from coxnn._base.settings import read_level
from coxnn._gam.interactions import factor_columns
from coxnn._inputs.arrays import Array
from coxnn._inputs.columns import column_position
from coxnn._wrapped import Model
from coxnn.estimators.cox_gam import CoxGAM

# An interval this wide on the log scale, as that of a level without events is, says nothing.
_UNINFORMATIVE_WIDTH = np.log(1e6)


class Regression:
    """One cause of the CoxGAM in which an estimator ends."""

    def __init__(self, estimator: Any, cause: Any, level: float, display: str) -> None:
        self.model, self.level = Model(estimator), read_level(level)
        if not isinstance(final := self.model.final, CoxGAM):
            raise ValueError(
                f"{display} draws the terms of a CoxGAM, but got a {self.model.name}. For other "
                "models, use coxnn.inspection."
            )
        self.final, self.results, causes = final, final._results, self.model.causes
        if cause not in causes and (cause is not None or len(causes) > 1):
            raise ValueError(f"Pass cause=, one of {causes}. Got {cause!r}.")
        self.cause = 0 if cause is None else causes.index(cause)
        if (posterior := self.results.posteriors[self.cause]) is None:
            raise ValueError(f"The cause {cause!r} had no event with any weight.")
        self.posterior, self.encoder = posterior, final._encoder
        self.columns = final._fitted.schema.columns

    def chosen(self, features: Any) -> list[int]:
        """Return the positions of these columns, or of all with an effect, by importance."""
        offset = self.encoder.offset.column if self.encoder.offset else None
        kinds = (column.kind for column in self.columns)
        drawable = [j for j, k in enumerate(kinds) if k in ("number", "category") and j != offset]
        if features is None:
            chosen = sorted(drawable, key=lambda j: -self.results.importances[j])
        else:
            names = [column.name for column in self.columns]
            keys = [features] if np.ndim(features) == 0 else features
            chosen = list(dict.fromkeys(column_position(key, names, "features") for key in keys))
        if not chosen or not set(chosen) <= set(drawable):
            raise ValueError(
                "features must name columns that have an effect. Strata, the offset, identifiers "
                f"and empty columns have none. Got {features!r}."
            )
        return chosen

    def partners(self, j: int) -> list[int]:
        """Return the columns that column j has an interaction with."""
        return [a + b - j for a, b in factor_columns(self.encoder).values() if j in (a, b)]

    def condition(self, j: int) -> str:
        """Say where the summary's terms of column j hold, as in "at age=0, sex=f"."""
        others = [self.columns[k] for k in self.partners(j)]
        places = [f"{c.name}={(c.levels[0] or 'missing') if c.levels else 0}" for c in others]
        return f"at {', '.join(places)}" if places else ""


def is_informative(low: Any, high: Any) -> Array:
    """Tell which intervals of log hazard ratios are narrow enough to set an axis or a rank."""
    with np.errstate(invalid="ignore"):
        return ~(np.asarray(high) - np.asarray(low) > _UNINFORMATIVE_WIDTH)


def extremes(values: Any, informative: Array, count: int) -> Array:
    """Return the positions of the lowest and the highest values, `count` in all, ascending."""
    values = np.asarray(values)
    known = np.flatnonzero(informative & ~np.isnan(values))
    order = known[np.argsort(values[known], kind="stable")]
    if len(order) <= count:
        return order if len(order) else np.arange(count)
    return np.append(order[: count // 2], order[len(order) - (count + 1) // 2 :])


def p_text(p_value: float) -> str:
    return "<0.001" if p_value < 0.001 else f"{p_value:.{3 if p_value < 0.1 else 2}f}"

"""The unit of a fitted estimator's times."""

from typing import Any


def fitted_unit(estimator: Any) -> str | None:
    """Return None if y did not say, or for another library's model."""
    fitted = getattr(getattr(estimator, "_refit", estimator), "_fitted", None)
    return getattr(getattr(fitted, "schema", None), "unit", None)

"""The parts of a model that ignores X."""

import numpy as np

from coxnn._inputs.arrays import Array
from coxnn._inputs.table import Column
from coxnn._prediction.model import FitDetails
from coxnn._prediction.parts import part


@part
class SharedHazard:
    steps: Array  # (causes, times)

    def increments(self, x: Array, stratum: Array | None, times: Array) -> Array:
        return np.tile(self.steps[:, : len(times)], (len(x), 1, 1))


@part
class IgnoredColumns(FitDetails):
    """The columns of X, which an exported graph takes, and among which the strata are found."""

    columns: list[Column]


@part
class TurnbullColumns(IgnoredColumns):
    """Marks a fit to interval-censored times, which has no errors or tests."""

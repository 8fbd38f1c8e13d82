"""The inputs that a regression asks for by name: products of two columns, and an offset."""

from typing import TYPE_CHECKING

import numpy as np

from coxnn._inputs.arrays import Array
from coxnn._prediction.parts import part

if TYPE_CHECKING:
    from coxnn._prediction.encoding import Encoder


@part
class Products:
    """Product k multiplies the two inputs ``pairs[:, k]`` of `factors`.

    The factors are centred, so that a penalty on a product does not depend on their origins.
    """

    factors: "Encoder"  # It has only numbers and levels.
    pairs: Array
    columns: Array  # Each interaction counts as a further column of the table.

    @property
    def scale(self) -> Array:
        return np.asarray(self.factors.input_scale[self.pairs].prod(axis=0))

    @property
    def centres(self) -> Array:
        """The means of each product's factors, in the units of X: (2, products)."""
        return np.append(self.factors.centre, self.factors.level_shares)[self.pairs]

    def encode(self, block: Array) -> Array:
        factors = self.factors.encode(block).astype(np.float64)
        return np.asarray(factors[:, self.pairs[0]] * factors[:, self.pairs[1]])


@part
class Offset:
    """The column that is added to g as it is."""

    column: int
    name: str

    def values(self, block: Array) -> Array:
        values = block[:, self.column]
        if np.isnan(values).any():
            raise ValueError(
                f"The offset column {self.name!r} has missing values. It has no coefficient to "
                "allow for them: fill them in, or drop those rows."
            )
        return values

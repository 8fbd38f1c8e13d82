"""A network that reads some of the inputs, on top of an additive model that reads them all."""

import numpy as np

from coxnn.fitted.networks import Committee
from coxnn.fitted.parts import part
from coxnn.inputs.arrays import Array


@part
class Floored:
    network: Committee
    inputs: Array  # The positions in an encoded row that the network reads. Codes come last.
    weight: Array  # (inputs but the codes, outputs)

    def __call__(self, x: Array) -> Array:
        floor = x[:, : len(self.weight)] @ self.weight.astype(x.dtype, copy=False)
        return np.asarray(self.network(np.take(x, self.inputs, axis=1)) + floor)

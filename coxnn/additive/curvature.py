"""The information of a large table, from a weighted sample of its rows."""

from dataclasses import replace

import numpy as np

from coxnn.additive.likelihood import Design, Likelihood, Point
from coxnn.inputs.arrays import Array

_SAMPLE_ROWS = 12_000
_LEAST_ROWS_A_STRATUM = 200


class Curvature:
    """Newton's method still ends at the exact mode, because the gradient is of all the rows."""

    def __init__(self, likelihood: Likelihood, features: Array, ties: str, edges: Array) -> None:
        outcome = likelihood.outcome
        n_strata = len(np.unique(likelihood.sets.slot_stratum))
        size = max(_SAMPLE_ROWS, _LEAST_ROWS_A_STRATUM * n_strata)
        self.rows: Array | None = None
        self._designs: tuple[Design, Design] | None = None
        if len(outcome) < 1.5 * size:
            return
        # Rows count for more if they have an event, or a value that few others have.
        scale = 1 / np.maximum(np.einsum("ij,ij->j", features, features), 1e-30)
        leverage = np.einsum("ij,ij,j->i", features, features, scale) + 1e-30
        worth = outcome.weight * leverage * (1 + outcome.event / outcome.event.mean())
        chance = np.minimum(worth * (size / worth.sum()), 1)
        self.rows = np.flatnonzero(np.random.default_rng(0).random(len(chance)) < chance)
        sample = replace(outcome, weight=outcome.weight / chance).take(self.rows)
        self._sample = Likelihood(sample, 1, ties, edges)

    def __call__(self, point: Point) -> Array:
        if self.rows is None:
            return point.information()
        if self._designs is None or self._designs[0] is not point.design:
            self._designs = point.design, replace(point.design, x=point.design.x[self.rows])
        return Point(self._sample, self._designs[1], point.coef).information()

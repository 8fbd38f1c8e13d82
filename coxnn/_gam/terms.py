"""The candidate terms of the additive model. A term's coefficients share one prior variance."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse
from sklearn.utils.extmath import randomized_svd

from coxnn._cox import design
from coxnn._cox.design import Matrix
from coxnn._gam import constants as c
from coxnn._gam.encoding import InputLayout
from coxnn._inputs.arrays import Array

# A column has terms of the first three kinds. SHARED_RIDGE is all linear inputs under one variance,
# and OVERALL_VARYING is a time-varying coefficient of the whole fitted g.
LINEAR, SMOOTH, VARYING, SHARED_RIDGE, OVERALL_VARYING = range(5)


@dataclass(frozen=True)
class Terms:
    """Term t has the features ``members[t]``. The features are the inputs times `transform`.

    The last two terms are the shared ridge and the overall one, whose features a fit supplies.
    """

    features: Matrix  # The `n_linear` linear inputs, then the basis functions of smooth terms.
    n_linear: int
    transform: sparse.csc_array
    members: list[Array]
    kind: Array
    column: Array

    @classmethod
    def of(
        cls, x: Matrix, layout: InputLayout, weight: Array, size: int, varying: Array | bool
    ) -> Self:
        """A smooth term has up to `size` cosines, less their projection on its linear input."""
        column, is_bin, is_flag = layout
        linear, bins = np.flatnonzero(~is_bin), np.flatnonzero(is_bin)
        may_vary = layout.among(varying)
        terms = [
            (members, kind, column[linear[members[0]]])
            for kind in (LINEAR, VARYING)
            for members in _groups(layout.linear_terms)
            if kind == LINEAR or may_vary[linear[members[0]]]
        ]
        curves, width = [], len(linear)
        transforms = [sparse.eye_array(x.shape[1], format="csc")[:, linear]]
        for inputs in (bins[group] for group in _groups(column[bins])):
            # A bin's input rises by 1 across it, so its weight is the cosine's change there.
            order = np.arange(1, min(size, len(inputs)) + 1)
            cosines = np.cos(np.pi * np.linspace(0, 1, len(inputs) + 1)[:, None] * order)
            weights = np.diff(cosines, axis=0) * 2**0.5 / order**c.SMOOTH_DECAY
            line = linear[(column[linear] == column[inputs[0]]) & ~is_flag[linear]][:1]
            inputs = np.append(inputs, line)
            values = design.dense_columns(x, inputs)
            if len(line):
                weights = np.vstack([weights, -design.slopes_on_last(values, weight, weights)])
            curves.append(values @ weights.astype(values.dtype))
            entries = np.repeat(inputs, len(order)), np.tile(order - 1, len(inputs))
            shape = x.shape[1], len(order)
            transforms.append(sparse.csc_array((weights.ravel(), entries), shape))
            terms.append((width + order - 1, SMOOTH, column[inputs[0]]))
            width += len(order)
        terms += [(linear[:0], kind, -1) for kind in (SHARED_RIDGE, OVERALL_VARYING)]
        members, kinds, columns = zip(*terms, strict=True)
        features = design.append_columns(design.take_columns(x, linear), curves)
        transform = sparse.hstack(transforms, format="csc")
        return cls(features, len(linear), transform, [*members], np.array(kinds), np.array(columns))

    def features_of(self, chosen: Array) -> Array:
        return design.join_indices([self.members[t] for t in np.flatnonzero(chosen)])

    def principal_axes(self, weight: Array, share: float | None = 1.0) -> Array:
        """Return the linear inputs' principal axes, scaled to a total variance of 1.

        One prior variance on them is a ridge on every input, with no more coefficients than rows.
        The leading `share` of at most MAX_COMPONENTS are kept, or with None all.
        """
        root_weight = np.sqrt(weight / weight.sum())[:, None]
        x = design.dense(self.features)[:, : self.n_linear] * root_weight
        n_axes = int(np.ceil(share * min(*x.shape, c.MAX_COMPONENTS))) if share else self.n_linear
        if min(x.shape) > c.MAX_EXACT_SVD and share:
            _, values, axes = randomized_svd(x, n_axes, n_iter=c.POWER_ITERATIONS, random_state=0)
            return axes.T / np.linalg.norm(values)
        wide = x.shape[1] > len(x)
        variances, axes = np.linalg.eigh(x @ x.T if wide else x.T @ x)
        kept = np.flatnonzero(variances > 1e-9 * variances[-1])[-n_axes:]
        axes = x.T @ (axes[:, kept] / np.sqrt(variances[kept])) if wide else axes[:, kept]
        return axes / np.sqrt(variances[kept].sum())


def _groups(keys: Array) -> list[Array]:
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(keys) else []

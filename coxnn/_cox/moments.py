"""Moments of the covariates over the risk sets: the information, and the score residuals.

At a step of Efron's rule, the mean covariates are (means - fraction * tied_means) / remaining.
The information is the sum over the rows of expected * z z', less that over the steps of
weight * mean mean'.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from coxnn._cox.design import BLOCK_COLUMNS, Design, PartlySparse, dense
from coxnn._cox.likelihood import Point
from coxnn._inputs.arrays import Array, row_blocks
from coxnn._system.threads import parallel_map

_BLOCK_CELLS = 2**17


class Moments:
    """The moments of the point's covariates, or of another `design` under the point's risks."""

    def __init__(self, point: Point, design: Design | None = None) -> None:
        self.point, self.design = point, design or point.design
        self.likelihood, self.episodes = point.likelihood, point.likelihood.episodes

    def _expand(self, values: Array, sets: Array | slice) -> Array:
        if not len(self.design.varying):
            return values
        return self.design.expand(values, self.design.psi[self.episodes.set_period[sets]])

    def _means_of(self, by_run: Array) -> Array:
        sums = self.episodes.sum_at_risk(by_run)
        sums /= self.point.risk_sum[:, None]
        return sums

    @cached_property
    def _x_means(self) -> Array:
        return self._means_of(self.episodes.matrix(self.point.risk) @ dense(self.design.x))

    @cached_property
    def means(self) -> Array:
        """The risk-weighted mean covariates of each risk set: (risk sets, coefficients)."""
        return self._expand(self._x_means, slice(None))

    def averaged_means(self, shares: sparse.csr_array) -> Array:
        """Return `shares`, (any, risk sets), times the means of the design's x."""
        if not isinstance(self.design.x, PartlySparse):
            return shares @ self._x_means
        blocks = self.design.dense_blocks()
        return np.hstack([Moments(self.point, block).averaged_means(shares) for _, block in blocks])

    @cached_property
    def _tied_shares(self) -> sparse.csr_array:
        """Each tied event's share of its risk sum: (tied risk sets, rows)."""
        point, likelihood = self.point, self.likelihood
        shares = point.risk[likelihood.event_episode] / point.risk_sum[likelihood.event_set]
        entries = shares, likelihood.event_rows, np.append(0, np.cumsum(likelihood.n_tied))
        shape = len(point.risk_sum), len(likelihood.outcome)
        return sparse.csr_array(entries, shape)[likelihood.tied_sets]

    @cached_property
    def _tied_means(self) -> Array:
        """The tied events' part of `means`: (tied risk sets, coefficients)."""
        return self._expand(self._tied_shares @ dense(self.design.x), self.likelihood.tied_sets)

    def information(self, factor: Array | None = None, dtype: type = np.float64) -> Array:
        """Return minus the Hessian, with each risk set's part times any `factor` of at least 0.

        `dtype` is that of the largest products. float32 halves their time, and suffices for a step.
        """
        expected = self.point.expected if factor is None else self.point.scaled_expected(factor)
        by_set = 1.0 if factor is None else factor
        if not isinstance(self.design.x, PartlySparse):
            return self._dense_information(expected, by_set, dtype)
        design, levels, is_sparse = self.design.split
        rest, information = Moments(self.point, design), np.empty((len(is_sparse), len(is_sparse)))
        cross, among = rest._sparse_information(levels, expected, by_set)
        among_dense = rest._dense_information(expected, by_set, dtype)
        information[np.ix_(~is_sparse, ~is_sparse)] = among_dense
        information[np.ix_(is_sparse, ~is_sparse)] = cross
        information[np.ix_(~is_sparse, is_sparse)] = cross.T
        information[np.ix_(is_sparse, is_sparse)] = (among + among.T) / 2
        return information

    def _dense_information(self, expected: Array, factor: Array | float, dtype: type) -> Array:
        """With m for `means` and t for `_tied_means`, a risk set's steps sum to a quadratic form.

        It is a mm' - b (mt' + tm') + c tt' = a (m - t b/a)(m - t b/a)' + (c - b²/a) tt'.
        """
        tied, information = self.likelihood.tied_sets, _second_moments(self.design, expected, dtype)
        a, b, c = (self.point.efron_sum(power, 2) for power in range(3))
        ratio, root = b / a, np.sqrt(a * factor)
        for sets in row_blocks(len(root), min(self.design.size, 64), _BLOCK_CELLS):
            means = self._expand(self._x_means[sets], sets) * root[sets, None]
            if len(inside := np.flatnonzero((sets.start <= tied) & (tied < sets.stop))):
                tied_part = (ratio * root)[tied[inside], None] * self._tied_means[inside]
                means[tied[inside] - sets.start] -= tied_part
            means = means.astype(dtype, copy=False)
            information -= means.T @ means
        if len(tied):
            rest = np.sqrt(np.maximum(c - b * ratio, 0) * factor)[tied, None] * self._tied_means
            information -= rest.T @ rest
        return information

    def _sparse_information(
        self, levels: sparse.csr_array, expected: Array, factor: Array | float
    ) -> tuple[Array, Array]:
        """Return the information between sparse columns and the design's, and among themselves.

        Their means are never all held: a sum over the risk sets of those means times some values
        equals a sum over the rows, of the columns times the values' sums over the time at risk.
        """
        design, episodes, tied = self.design, self.episodes, self.likelihood.tied_sets
        by_run = (episodes.matrix(self.point.risk) @ levels.tocsc()).tocsc()
        by_tie = (self._tied_shares @ levels).tocsc()
        a, b, c = ((self.point.efron_sum(power, 2) * factor)[:, None] for power in range(3))

        def mean_products(means: Array, tied_means: Array) -> Array:
            values = a * means
            values[tied] -= b[tied] * tied_means
            values /= self.point.risk_sum[:, None]
            of_ties = by_tie.T @ (c[tied] * tied_means - b[tied] * means[tied])
            return by_run.T @ episodes.sum_over_time(values) + of_ties

        def weighted(weight: Array) -> sparse.csc_array:
            return (sparse.diags_array(weight) @ levels).T

        x, n_varying = dense(design.x), len(design.varying)
        constant = weighted(expected.sum(axis=1))
        psi = design.psi.T if n_varying else design.psi.T[:0]
        cross = np.hstack([constant @ x, *(weighted(expected @ f) @ design.x_varying for f in psi)])
        for block in row_blocks(x.shape[1], 1, BLOCK_COLUMNS):
            cross[:, block] -= mean_products(self._x_means[:, block], self._tied_means[:, block])
        varying_means = self._x_means[:, design.varying]
        for k, function in enumerate(psi):
            block = slice(x.shape[1] + n_varying * k, x.shape[1] + n_varying * (k + 1))
            means = varying_means * function[episodes.set_period, None]
            cross[:, block] -= mean_products(means, self._tied_means[:, block])
        among = (constant @ levels).toarray()
        for block in row_blocks(levels.shape[1], 1, BLOCK_COLUMNS):
            means = self._means_of(by_run[:, block].toarray(order="C"))
            among[:, block] -= mean_products(means, by_tie[:, block].toarray())
        return cross, among

    def _summed_means(self, a: int, b: int) -> Array:
        """Sum the mean covariates of each risk set's steps, weighted as in `Point.efron_sum`."""
        point, tied = self.point, self.likelihood.tied_sets
        sums = point.efron_sum(a, b)[:, None] * self.means
        sums[tied] -= point.efron_sum(a + 1, b)[tied, None] * self._tied_means
        return sums

    def schoenfeld_residuals(self) -> Array:
        """Return z less its risk set's mean, for each of the likelihood's `event_rows`."""
        likelihood, sets = self.likelihood, self.likelihood.event_set
        means = self._summed_means(0, 1) / likelihood.sum_by_set(likelihood.event_weight)[:, None]
        return np.asarray(
            self._expand(dense(self.design.x[likelihood.event_rows]), sets) - means[sets]
        )

    def score_residuals(self, factor: Array | None = None) -> Array:
        """Return each row's integral of (z - mean) over its martingale: (rows, coefficients)."""
        point, likelihood, design = self.point, self.likelihood, self.design
        if isinstance(design.x, PartlySparse):
            scores = np.empty((len(design.x), design.size))
            for columns, block in design.dense_blocks():
                scores[:, columns] = Moments(point, block).score_residuals(factor)
            if n_varying := len(design.varying):
                varying = Moments(point, Design(design.x_varying, np.arange(n_varying), design.psi))
                scores[:, design.x.shape[1] :] = varying.score_residuals(factor)[:, n_varying:]
            return scores
        residuals = point.martingale_residuals(factor)
        scores = design.x * residuals.sum(axis=1, keepdims=True)
        if len(design.varying):
            products = (residuals @ design.psi)[:, :, None] * design.x_varying[:, None, :]
            scores = np.concatenate([scores, products.reshape(len(scores), -1)], axis=1)

        def summed_means(a: int, b: int) -> Array:
            sums = self._summed_means(a, b)
            return sums if factor is None else np.multiply(sums, factor[:, None], out=sums)

        # The means over the expected events, less Efron's share of a tied row, less the observed.
        by_run = self.episodes.sum_over_time(summed_means(0, 2) / point.risk_sum[:, None])
        scores += self.episodes.matrix(point.risk).T @ by_run
        rows, sets, weight = likelihood.event_rows, likelihood.event_set, likelihood.event_weight
        risk_share = point.risk[likelihood.event_episode] / point.risk_sum[sets]
        scores[rows] -= risk_share[:, None] * summed_means(1, 2)[sets]
        weight_share = weight / likelihood.sum_by_set(weight)[sets]
        scores[rows] -= weight_share[:, None] * summed_means(0, 1)[sets]
        return scores


def _second_moments(design: Design, expected: Array, dtype: type) -> Array:
    """Sum expected * z z' over rows and periods, without forming the products of x and psi."""
    width, n_varying, psi = design.x.shape[1], len(design.varying), design.psi
    moments = np.zeros((design.size, design.size))
    by_period = np.zeros((expected.shape[1], n_varying, width))

    def of_block(rows: slice) -> tuple[Array, Array, Array]:
        x: Array = dense(design.x[rows]).astype(dtype, copy=False)
        weight: Array = np.maximum(expected[rows].T, 0).astype(dtype, order="C")
        scaled = x * np.sqrt(weight.sum(axis=0))[:, None]
        periods = np.flatnonzero(weight.any(axis=1))
        weighted = (weight[periods, None, :] * x.T[design.varying]).reshape(-1, len(x))
        return scaled.T @ scaled, periods, (weighted @ x).reshape(len(periods), n_varying, width)

    blocks = row_blocks(len(expected), min(design.size, 256), _BLOCK_CELLS)
    for constant, periods, varying in parallel_map(of_block, blocks):
        moments[:width, :width] += constant
        by_period[periods] += varying
    if n_varying:
        moments[width:, :width] = np.tensordot(psi.T, by_period, 1).reshape(-1, width)
        moments[:width, width:] = moments[width:, :width].T
        pairs = np.tensordot(psi.T[:, None] * psi.T, by_period[:, :, design.varying], 1)
        moments[width:, width:] = pairs.transpose(0, 2, 1, 3).reshape(design.size - width, -1)
    return moments

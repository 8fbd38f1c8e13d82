"""Where robust errors rest on too few clusters, or subjects, and so are too small."""

import numpy as np
from scipy import sparse
from scipy.special import chdtri, fdtrc

from coxnn._cox.design import Matrix, dense_columns
from coxnn._inputs.arrays import Array, row_blocks
from coxnn._inputs.outcome import Outcome
from coxnn._prediction.encoding import BLOCK_CELLS

# In benchmarks/robust.py, 95% intervals cover 90% with 16 clusters, and 92% with 30.
FEW_CLUSTERS = 20
_LEVEL, _WORST_SIZE = 0.05, 0.1


def effective_clusters(x: Matrix, inputs: Array, contrasts: Array, outcome: Outcome) -> Array:
    """Count, by Kish's rule, the clusters that share in the variance of each contrast of `inputs`.

    The shares are those of least squares, so they do not depend on residuals, which a few clusters
    make too small. A level of 3 clusters counts for about 3, however many the others are.
    """
    weight, blocks = outcome.weight, list(row_blocks(len(x), len(inputs), 16 * BLOCK_CELLS))
    subject = np.arange(len(x)) if outcome.subject is None else outcome.subject
    gram = np.zeros((len(inputs) + 1,) * 2)

    def with_constant(rows: slice) -> Array:
        values = dense_columns(x[rows], inputs).astype(np.float64)
        return np.column_stack([values, np.ones(len(values))])

    for rows in blocks:
        values = with_constant(rows)
        gram += values.T @ (weight[rows, None] * values)
    to_contrasts = np.linalg.pinv(gram, 1e-10, hermitian=True)[:, :-1] @ contrasts.T
    shares = np.zeros((subject.max() + 1, len(contrasts)))
    for rows in blocks:
        own, which = np.unique_inverse(subject[rows])
        summed = sparse.csr_array((weight[rows] ** 2, (which, np.arange(len(which)))))
        shares[own] += summed @ (with_constant(rows) @ to_contrasts) ** 2
    shares /= np.maximum(shares.sum(axis=0), 1e-300)
    return np.asarray(1 / np.maximum((shares**2).sum(axis=0), 1e-300))


def is_test_liberal(clusters: Array) -> bool:
    """Tell whether a joint test of terms with these effective clusters rejects far too often.

    Its statistic follows Hotelling's distribution more nearly than the chi-square.
    """
    df, count = len(clusters), len(clusters) / (1 / clusters).sum()
    if count < max(FEW_CLUSTERS, df):
        return True
    critical = chdtri(df, _LEVEL) * (count - df + 1) / (df * count)
    return bool(fdtrc(df, count - df + 1, critical) > _WORST_SIZE)

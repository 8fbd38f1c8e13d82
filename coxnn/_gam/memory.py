"""An estimate of the peak memory of the fit for prediction."""

import numpy as np

from coxnn._cox.design import BLOCK_COLUMNS
from coxnn._fitting.memory import baseline_cells
from coxnn._fitting.sample import Data
from coxnn._gam import constants as c
from coxnn._gam.encoding import InputLayout, sparse_inputs, width_ratio
from coxnn._gam.specification import Specification
from coxnn._gam.time_basis import time_resolution
from coxnn._prediction.encoding import Encoder

# The numbers of copies that are alive at once were counted in the code, and checked by tracing.
_SQUARE_COPIES, _EPISODE_COPIES, _BLOCK_COPIES = 8, 4, 6
# For each row: its outcome, its place in the risk sets, and its sparse levels.
_BOOKKEEPING = 50


def fit_bytes(data: Data, encoder: Encoder, spec: Specification) -> float:
    penalty, time_varying = spec.penalty, spec.varying is not False
    outcome, n_rows, n_linear = data.outcome, len(data.outcome), len(encoder.input_columns)
    n_events, (n_cosines, n_periods) = outcome.event.sum(), time_resolution(outcome, time_varying)
    by_column = np.minimum(np.bincount(encoder.bin_columns), round(c.SMOOTH_COSINES.at(n_events)))
    may_vary = InputLayout.of(encoder).among(spec.varying)[:n_linear]
    n_smooth, n_varying = int(by_column.sum()), int(may_vary.sum()) * n_cosines
    n_sparse = int(sparse_inputs(encoder, outcome, penalty).sum())

    n_components, width = 0, n_linear
    if (ratio := width_ratio(InputLayout.of(encoder), outcome, penalty)) > 1:
        n_components = min(n_linear, n_rows, n_rows if penalty else c.MAX_COMPONENTS)
        width = n_components + (0 if penalty else round(n_linear / ratio**2))
    # Beyond the limit, terms are screened, and few pass unless their effects are real.
    if n_smooth + n_varying > (limit := int(c.SCREENED_COEFFICIENTS.at(n_events))):
        n_varying = min((n_linear - n_sparse) * n_cosines, limit // 6)
        n_smooth = min(n_smooth, limit // 3)
    width, size = width + n_smooth, width + n_smooth + n_varying
    squares = _SQUARE_COPIES * size**2 + 3 * encoder.n_dense * width
    n_linear, width = n_linear - n_sparse, width - n_sparse

    # In float64 values for each row. Only a given penalty takes float64 inputs.
    inputs = (encoder.n_dense - n_sparse) * (0.5 if penalty is None else 1)
    features = (n_linear + n_smooth) * (0.5 if penalty is None else 1)
    designs = n_components + width * (2 if time_varying else 1.5)
    # Sparse columns are made dense a few at a time.
    blocks = _BLOCK_COPIES * BLOCK_COLUMNS * (n_sparse > 0)
    means = (2 * width + blocks) * data.risk_sets.n_sets / n_rows
    if outcome.entry is not None:
        means += (2 * width + blocks) * np.mean(outcome.entry > 0)
    # The score residuals of dense columns need their risk sets' means at once.
    scores = size + (size - n_sparse) * (1 + 2 * data.risk_sets.n_sets / n_rows)
    # The rows' influences on each cause's coefficients are kept for the bands.
    scores += size * len(outcome.causes)
    solving = designs + means + scores * spec.robust + _EPISODE_COPIES * n_periods
    # The principal components take the linear features again, and so does the sorting.
    by_row = _BOOKKEEPING + inputs + features + max(solving, 2 * n_linear)
    return 8 * max(float(n_rows * by_row + squares), baseline_cells(data))

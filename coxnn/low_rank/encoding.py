"""The inputs that the additive component and the networks share."""

from dataclasses import replace

import numpy as np

from coxnn.additive.encoding import _worth_a_curve
from coxnn.estimation.sample import Data
from coxnn.fitted.encoding import Encoder, Style
from coxnn.inputs.arrays import spread_rows
from coxnn.low_rank import constants as c


def learn_encoder(data: Data) -> Encoder:
    # The additive component reads no embeddings, so labels get them only where one-hot is too dear.
    levels = np.clip(
        c.ONE_HOT_CELLS / len(data.rows), c.LEAST_ONE_HOT_LEVELS, c.MOST_ONE_HOT_LEVELS
    )
    style = Style(one_hot_levels=float(levels), soft_clip=c.SOFT_CLIP, n_bins=c.N_BINS)
    encoder = Encoder.learn(data.table, style)
    if len(encoder.number_columns) > 60:
        picked = spread_rows(len(data.rows), max(2**24 // len(data.table.columns), 200))
        chosen = _worth_a_curve(
            encoder, data.table.block(data.rows[picked]), data.outcome.take(picked)
        )
        kept = np.isin(encoder.bin_columns, chosen)
        names = ("bin_columns", "bin_low", "bin_width", "bin_centre")
        encoder = replace(encoder, **{n: getattr(encoder, n)[kept] for n in names})
    return encoder

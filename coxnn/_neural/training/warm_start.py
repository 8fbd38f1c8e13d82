"""A warm start: checking that it is possible, and fine-tuning.

Fine-tuning is a warm start at a lower rate, and its effect must fall to 0 with that rate. Batch
normalisation's statistics and AdamWR's weight decay would both ignore the rate.
"""

from typing import Any

import numpy as np
from torch import nn

from coxnn._fitting.sample import Data
from coxnn._inputs.arrays import warn
from coxnn._neural.layers import BatchNorm
from coxnn._neural.training.record import TrainingRecord
from coxnn._neural.user_module import UserEncoder

# The parameters that fix the network's shape, or the meaning of its inputs and outputs.
_STRUCTURE = (
    *("n_layers", "n_nodes", "batch_norm", "rank", "n_nets", "n_durations", "grid", "log_time"),
    *("strata", "categorical_features", "distribution", "cure"),
)
# Nearer to the rate at which the weights were learned, frozen statistics make training unstable.
_MOST_FROZEN_RATIO = 0.25
# Batch normalisation undoes most of AdamWR's decay, but not while its statistics are frozen.
_DECAY_WHILE_FROZEN = 0.1


def check_warm_start(
    data: Data, earlier: TrainingRecord, parameters: dict[str, Any], module: Any
) -> None:
    before = earlier.parameters
    changed = [name for name in _STRUCTURE if name in before and before[name] != parameters[name]]
    if (module is None) != (earlier.module is None):
        changed.append("module")
    if changed:
        raise ValueError(
            f"warm_start=True goes on with the fitted network, so {changed} cannot change. "
            "Set warm_start=False to start afresh."
        )
    if len(np.unique(data.strata)) < data.n_strata:
        warn("Some strata have no rows in this fit, so they are left without a baseline hazard.")


def prepare_fine_tuning(network: nn.Module, earlier: TrainingRecord, rate: float) -> float:
    """Freeze the statistics if the rate is low. Return the factor for AdamWR's weight decay."""
    rates = [epoch.get("learning_rate") or 0 for epoch in earlier.epochs]
    ratio = min(rate / max([earlier.learning_rate, *rates]), 1.0)
    if ratio > _MOST_FROZEN_RATIO:
        return ratio
    layers = [layer for layer in network.modules() if isinstance(layer, BatchNorm | UserEncoder)]
    for layer in layers:
        layer.frozen = True
    normalised = any(isinstance(layer, BatchNorm) for layer in layers)
    return ratio * (_DECAY_WHILE_FROZEN if normalised else 1)

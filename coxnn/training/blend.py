"""How far to trust the networks, and how far the additive floor."""

from collections.abc import Callable

import numpy as np
import torch
from scipy.interpolate import PchipInterpolator
from torch import Tensor, nn

from coxnn.nn.batches import Batches

_TRIED = np.linspace(0, 1, 5)
_PRIOR_DEVIATION = 0.15


@torch.no_grad()
def networks_share(
    network: nn.Module,
    floors: Tensor,
    loss: Callable[..., Tensor],
    held_out: Batches,
    n_events: float,
    expected: float,
) -> float:
    """Return the likeliest share of the networks in g, by each member's held-out rows.

    `floors` is (members, inputs, outputs). With few events the share stays near `expected`.
    """
    losses = np.zeros(len(_TRIED))
    for inputs, targets in held_out:
        x, networks = inputs["x"], network(**inputs)
        rows = x.reshape(len(floors), -1, x.shape[2])[..., : floors.shape[1]]
        floor = torch.bmm(rows, floors).view(networks.shape)
        losses += [float(loss(floor.lerp(networks, s), **targets)) for s in _TRIED]
    if not np.isfinite(losses).all():
        return 0.0
    shares = np.linspace(0, 1, 51)
    surprise = PchipInterpolator(_TRIED, losses * n_events / len(held_out))(shares)
    return float(shares[np.argmin(surprise + ((shares - expected) / _PRIOR_DEVIATION) ** 2 / 2)])

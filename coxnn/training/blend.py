"""How far to trust the networks, and how far the additive floor."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from scipy import stats
from scipy.interpolate import PchipInterpolator
from torch import Tensor, nn

from coxnn.nn.batches import Batches, Plan
from coxnn.survey.survey import Focus, Survey, effective_events

_TRIED, _SHARES = np.linspace(0, 1, 5), np.linspace(0, 1, 51)
# The prior of the share is Student's t, so that clear evidence can overrule it.
_PRIOR_SCALE, _PRIOR_DEGREES = 0.13, 4


@torch.no_grad()
def weighed(
    network: nn.Module, survey: Survey, loss: Callable[..., Tensor], plan: Plan, held_out: Batches
) -> Focus:
    """Return the focus with the likeliest blend, judged by each member's held-out rows.

    With few events the blend stays near that which the survey expects.
    """
    if not held_out.informative:
        return survey.focus
    floors, losses = plan.tensor(survey.member_floors), np.zeros(len(_TRIED))
    for inputs, targets in held_out:
        x, networks = inputs["x"], network(**inputs)
        rows = x.reshape(len(floors), -1, x.shape[2])[..., : floors.shape[1]]
        floor = torch.bmm(rows, floors).view(networks.shape)
        losses += [float(loss(floor.lerp(networks, share), **targets)) for share in _TRIED]
    if not np.isfinite(losses).all():
        return survey.focus
    n_events = effective_events(plan.sample, np.unique(np.concatenate(plan.rows)))
    surprise = PchipInterpolator(_TRIED, losses * n_events / len(held_out))(_SHARES)
    surprise -= stats.t.logpdf(_SHARES, _PRIOR_DEGREES, survey.focus.networks_weight, _PRIOR_SCALE)
    share = float(_SHARES[surprise.argmin()])
    return replace(survey.focus, networks_weight=share, floor_weight=1 - share)

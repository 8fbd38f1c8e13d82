"""The network and the loss of LowRankCoxTime."""

from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from coxnn.fitted.networks import Committee
from coxnn.nn.layers import Dense, Dropout, parameter, state_of, uniform
from coxnn.nn.losses import NOT_AT_RISK
from coxnn.nn.networks import Front


class Ensemble(nn.Module):
    """Several ReLU networks, each with a linear path beside it, run by batched products.

    Every weight has the members as its first axis, and so has a batch.
    """

    def __init__(
        self,
        front: Front,
        hidden: list[int],
        n_outputs: int,
        dropout: float,
        members: int,
        rng: np.random.Generator,
    ) -> None:
        super().__init__()
        self.front, self.members = front, members
        widths = [front.width, *hidden]
        self.layers = nn.ModuleList(
            Dense(
                uniform((members, n_in, n_out), n_in, rng), uniform((members, 1, n_out), n_in, rng)
            )
            for n_in, n_out in pairwise(widths)
        )
        self.linear = parameter(np.zeros((members, front.width, n_outputs)))
        self.head = parameter(np.zeros((members, widths[-1], n_outputs))) if hidden else None
        self.dropout = Dropout(dropout, rng)

    def forward(self, x: Tensor, member: Tensor | None = None) -> Tensor:
        """Plain rows get the mean of the members, or each the output of its own `member`."""
        if x.dim() == self.front.n_dimensions:
            out = self.forward(x.expand(self.members, *x.shape))
            return out.mean(dim=0) if member is None else out[member, torch.arange(len(x))]
        h = features = self.front(x)
        out = torch.bmm(features, self.linear)
        for layer in self.layers:
            assert isinstance(layer, Dense)
            h = self.dropout(torch.baddbmm(layer.bias, h, layer.weight).relu_())
        return out if self.head is None else torch.baddbmm(out, h, self.head)

    def fitted(self) -> Committee:
        return Committee(self.front.fitted(), state_of(self))


def low_rank_loss(
    phi: Tensor,
    *,
    psi: Tensor,
    cause: Tensor,
    stop: Tensor,
    weight: Tensor,
    scale: Tensor,
    start: Tensor | None = None,
) -> Tensor:
    """Return minus the partial log-likelihood of each member's batch, averaged over members.

    `phi` is (members, rows, causes × rank) and `psi`, at each row's time, (members, rows, rank).
    Rows with an event come first, so only those need a row of g(t_i, x_j). Tied events happen in
    the order of the batch. That is random, and Efron's rule stands for the mean over such orders.
    """
    n_rows, is_case = cause.shape[1], cause > 0
    n_cases = max(int(is_case.sum(dim=1).max()), 1)
    leaves = stop * n_rows + torch.where(
        is_case, torch.arange(n_rows, device=stop.device), n_rows - 1
    )
    at_risk = leaves[:, None, :] >= leaves[:, :n_cases, None]
    if start is not None:
        at_risk &= start[:, None, :] < stop[:, :n_cases, None]
    psi, cause = psi[:, :n_cases], cause[:, :n_cases]
    if (n_causes := phi.shape[2] // psi.shape[2]) > 1:
        own_cause = functional.one_hot(cause, n_causes + 1)[..., 1:]
        psi = (own_cause[..., None] * psi[:, :, None]).flatten(2)
    log_weight = weight.log()
    g = torch.where(at_risk, log_weight[:, None, :], NOT_AT_RISK)
    own = g.baddbmm_(psi, phi.transpose(1, 2)).log_softmax(dim=2).diagonal(dim1=1, dim2=2)
    case_weight = weight[:, :n_cases] * (cause > 0) * scale
    return ((log_weight[:, :n_cases] - own) * case_weight).sum()


def cosine_loss(phi: Tensor, *, heights: Tensor, share: Tensor, **targets: Tensor) -> Tensor:
    """Return the same where ψ is `Cosines`, from each row's rank among the event times."""
    angles = share[..., None] * (torch.arange(len(heights)).to(share) * torch.pi)
    return low_rank_loss(phi, psi=angles.cos_().mul_(heights.to(share)), **targets)

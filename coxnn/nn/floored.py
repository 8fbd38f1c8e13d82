"""An ensemble that discounts some inputs, and is blended with an additive model."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from coxnn.fitted.floored import Floored
from coxnn.fitted.networks import Committee
from coxnn.nn.layers import state_of
from coxnn.nn.low_rank import Ensemble
from coxnn.survey.survey import Focus


class FlooredEnsemble(Ensemble):
    """Plain rows get ``share * networks + (1 - share) * x @ floor``.

    A batch for each member gets the networks alone: they learn apart from the floor, because
    their mean gains most where their errors differ.
    """

    inputs: Tensor
    gates: Tensor
    floor: Tensor
    share: Tensor

    def __init__(self, focus: Focus, n_dense: int, n_codes: int, *ensemble: Any) -> None:
        super().__init__(*ensemble)
        inputs = np.append(focus.inputs, n_dense + np.arange(n_codes))
        gates = np.pad(focus.gates, ((0, 0), (0, n_codes)), constant_values=1)
        self._focus, self._discounts = focus, bool((gates < 1).any())
        self.register_buffer("inputs", torch.tensor(inputs), persistent=False)
        self.register_buffer("gates", torch.tensor(gates[:, None]).float(), persistent=False)
        self.register_buffer("floor", self.linear.new_zeros(n_dense, self.linear.shape[2]))
        self.register_buffer("share", self.linear.new_ones(1))

    def forward(self, x: Tensor, member: Tensor | None = None) -> Tensor:
        if x.dim() == self.front.n_dimensions:
            networks = super().forward(x, member)
            if member is not None:  # These are held-out rows, which the floor has seen.
                return networks
            return torch.lerp(x[:, : len(self.floor)] @ self.floor, networks, self.share)
        # A member's batch may come in several parts, each with its own risk sets.
        rows = x.reshape(self.members, -1, x.shape[2])
        if len(self.inputs) < x.shape[2]:
            rows = rows[..., self.inputs]
        out = super().forward(rows * self.gates if self._discounts else rows)
        return out.view(*x.shape[:2], -1)

    def blended(self) -> Floored:
        """Return the same function, with the gates and the share folded into the weights."""
        state = state_of(self)
        floor, share = state.pop("floor"), state.pop("share")
        gates = self._focus.gates.astype(np.float32)
        for name in {"linear", "layers.0.weight"} & set(state):
            state[name][:, : gates.shape[1]] *= gates[..., None]
        for name in {"linear", "head"} & set(state):
            state[name] *= share
        networks = Committee(self.front.fitted(), state)
        return Floored(networks, self.inputs.cpu().numpy(), floor * (1 - share))

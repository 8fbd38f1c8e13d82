"""An ensemble that weighs its inputs, and is blended with an additive model."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from coxnn.fitted.floored import Floored
from coxnn.fitted.networks import Committee, State
from coxnn.fitted.parts import part
from coxnn.inputs.arrays import Array
from coxnn.low_rank.ensemble import Ensemble
from coxnn.nn.layers import state_of


@part
class Focus:
    """What the networks read of an encoded row, and how they are blended with the additive part.

    Stored models fix these names: "gates" are feature weights, and "floor" is the additive part.
    """

    inputs: Array  # Positions in the row, but not of embedded codes, which are always read.
    gates: Array  # (members, inputs)
    networks_weight: float
    floor_weight: float
    joint: bool = False  # Whether the blend is trained, or the networks by themselves.


class BlendedEnsemble(Ensemble):
    """Plain rows get the blend that `focus` gives, of the networks and of ``x @ floor``.

    At first the networks learn apart from the additive part, because the blend gains most where
    their errors differ. A warm start trains the blend itself.
    """

    inputs: Tensor
    gates: Tensor
    floor: Tensor

    def __init__(self, focus: Focus, floor: Array, n_codes: int, *ensemble: Any) -> None:
        super().__init__(*ensemble)
        self.focus = focus
        gates = np.ascontiguousarray(np.pad(focus.gates, ((0, 0), (0, n_codes)), constant_values=1))
        self._weighs = bool((gates < 1).any())
        inputs = np.append(focus.inputs, len(floor) + np.arange(n_codes))
        self.register_buffer("inputs", torch.tensor(inputs))
        self.register_buffer("gates", torch.tensor(gates[:, None], dtype=torch.float32))
        self.register_buffer("floor", torch.tensor(floor, dtype=torch.float32))

    def forward(self, x: Tensor, member: Tensor | None = None) -> Tensor:
        if x.dim() == self.front.n_dimensions:
            out = self._networks(x.expand(self.members, *x.shape))
            out = out.mean(dim=0) if member is None else out[member, torch.arange(len(x))]
        else:  # A member's batch may come in several groups, each with its own risk sets.
            out = self._networks(x.reshape(self.members, -1, x.shape[2])).view(*x.shape[:2], -1)
        # Rows that come with their member are held out, but the additive part has seen them.
        if (x.dim() == 3 or member is not None) and not self.focus.joint:
            return out
        floor = x[..., : len(self.floor)] @ self.floor
        return self.focus.networks_weight * out + self.focus.floor_weight * floor

    def _networks(self, x: Tensor) -> Tensor:
        if len(self.inputs) < x.shape[2]:
            x = x[..., self.inputs]
        return super().forward(x * self.gates if self._weighs else x)

    def reweigh(self, focus: Focus, floor: Array) -> None:
        self.focus = focus
        self.floor.copy_(torch.from_numpy(floor))

    def blended(self) -> Floored:
        """Return the same function, with the feature weights and the blend folded in."""
        state = scaled(state_of(self), self.focus.networks_weight)
        inputs, gates, floor = map(state.pop, ("inputs", "gates", "floor"))
        gates = gates[:, 0, : len(self.focus.inputs), None]
        for name in {"linear", "layers.0.weight"} & set(state):
            state[name][:, : gates.shape[1]] *= gates
        networks = Committee(self.front.fitted(), state)
        return Floored(networks, inputs, floor * np.float32(self.focus.floor_weight))


def scaled(state: State, factor: float) -> State:
    """Multiply the networks' outputs."""
    last = {"linear", "head"} & set(state)
    return state | {name: state[name] * np.float32(factor) for name in last}

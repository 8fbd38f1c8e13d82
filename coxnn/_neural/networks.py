"""The paper's networks, as they are trained. `fitted` turns each into its equivalent in NumPy."""

from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn

from coxnn._inputs.arrays import Array
from coxnn._neural.layers import BatchNorm, Dense, Dropout, Embeddings, parameter, state_of, uniform
from coxnn._neural.user_module import UserEncoder
from coxnn._prediction.networks import Linear, Perceptron

# What turns rows into features.
Front = Embeddings | UserEncoder


class LinearNetwork(nn.Module):
    """g(x) = x @ weight, with no intercept."""

    def __init__(self, n_inputs: int, n_outputs: int) -> None:
        super().__init__()
        self.weight = parameter(np.zeros((n_inputs, n_outputs)))

    def forward(self, x: Tensor) -> Tensor:
        return x @ self.weight

    def fitted(self) -> Linear:
        return Linear(state_of(self)["weight"])


class MLP(nn.Module):
    """The paper's network: each hidden layer is linear, ReLU, batch normalisation, dropout."""

    def __init__(
        self,
        front: Front,
        hidden: list[int],
        n_outputs: int,
        dropout: float,
        batch_norm: bool,
        rng: np.random.Generator,
        takes_time: bool = False,
        in_bfloat16: bool = False,
    ) -> None:
        super().__init__()
        self.front, self.takes_time, self.in_bfloat16 = front, takes_time, in_bfloat16
        widths = [front.width + takes_time, *hidden]
        self.layers = nn.ModuleList(
            Dense(uniform((1, n_out, n_in), n_in, rng), uniform((1, n_out, 1), n_in, rng))
            for n_in, n_out in pairwise(widths)
        )
        # Small output weights start the model near the null model, whose loss is modest.
        head = uniform((widths[-1], n_outputs), 16 * widths[-1], rng)
        self.head = Dense(head, parameter(np.zeros(n_outputs)))
        self.norms = nn.ModuleList(BatchNorm(width) for width in hidden if batch_norm)
        self.dropout = Dropout(dropout, rng)

    def forward(self, x: Tensor, time: Tensor | None = None) -> Tensor:
        """`time` is standardised, and by default that of the average event."""
        h: Tensor = self.front(x)
        if self.takes_time:
            h = torch.cat([h, h.new_zeros(len(h), 1) if time is None else time[:, None]], dim=1)
        # As (1, nodes, rows), batch normalisation sums each node within one thread. As (rows,
        # nodes) it splits the sums, and a fit would depend on the number of threads.
        h, norms = h.t()[None], iter(self.norms)
        for layer in self.layers:
            assert isinstance(layer, Dense)
            if h.dtype == torch.bfloat16:
                h = torch.baddbmm(layer.bias.bfloat16(), layer.weight.bfloat16(), h).relu_()
            else:
                h = torch.baddbmm(layer.bias, layer.weight, h).relu_()
                # Only after the first layer, because three digits are too few for the inputs.
                h = h.bfloat16() if self.in_bfloat16 and self.training else h
            if (norm := next(norms, None)) is not None:
                h = norm(h)
            h = self.dropout(h, in_place=norm is not None)  # ReLU's gradient needs its output.
        return torch.addmm(self.head.bias, h.squeeze(0).t().float(), self.head.weight)

    def fitted(self) -> Perceptron:
        return Perceptron(self.front.fitted(), state_of(self))


class Offset(nn.Module):
    """Adds constants, which weight decay cannot shrink, to a network's outputs."""

    offset: Tensor

    def __init__(self, network: MLP, offset: Array) -> None:
        super().__init__()
        self.network = network
        self.register_buffer("offset", torch.tensor(offset, dtype=torch.float32), persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        return self.network(x) + self.offset


class Affine(nn.Module):
    """Maps a network's outputs through a fixed matrix, and adds those of the model without X."""

    matrix: Tensor
    offset: Tensor

    def __init__(
        self, network: MLP, matrix: Array, offset: Array, learns_shift: bool = False
    ) -> None:
        """With `learns_shift`, each output also gets a learned constant."""
        super().__init__()
        self.network, self.learns_shift = network, learns_shift
        for name, values in {"matrix": matrix, "offset": offset}.items():
            self.register_buffer(name, torch.tensor(values, dtype=torch.float32), persistent=False)
        if learns_shift:
            self.shift = parameter(np.zeros(len(offset)))

    def _constants(self) -> Tensor:
        return self.offset + self.shift if self.learns_shift else self.offset

    def forward(self, x: Tensor) -> Tensor:
        return torch.addmm(self._constants(), self.network(x), self.matrix)

    def fitted(self) -> Perceptron:
        state, matrix = state_of(self.network), self.matrix.cpu().double().numpy()
        state["head.weight"] = state["head.weight"] @ matrix
        state["head.bias"] = state["head.bias"] @ matrix + self._constants().detach().cpu().numpy()
        return Perceptron(self.network.front.fitted(), state)

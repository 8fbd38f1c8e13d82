"""Recording the losses, stopping, keeping and averaging weights, and showing progress."""

import copy
import math
from typing import Any

import torch
from sklearn.exceptions import ConvergenceWarning
from skorch.callbacks import Callback
from torch.nn.utils import parameters_to_vector
from tqdm import tqdm

from coxnn._inputs.arrays import warn
from coxnn._neural.layers import BatchNorm
from coxnn._system.progress import SECONDS_BEFORE_SHOWING

# A loss this many times that of the untrained network has diverged, even if it is finite.
_DIVERGED = 10


class EpochLosses(Callback):
    def on_epoch_begin(self, net: Any, **_: Any) -> None:
        self.rate_ = 0.0

    def on_grad_computed(self, net: Any, *args: Any, **_: Any) -> None:
        self.rate_ = self.rate_ or float(net.optimizer_.param_groups[0]["lr"])

    def on_epoch_end(self, net: Any, **_: Any) -> None:
        net.history.record("learning_rate", self.rate_)
        for name in ("train_loss", "valid_loss"):
            if losses := [batch[name] for batch in net.history[-1]["batches"] if name in batch]:
                loss = sum(losses) / len(losses)
                before = [epoch[name] for epoch in net.history[:-1] if name in epoch]
                # skorch's Checkpoint and PrintLog look for this flag.
                net.history.record(f"{name}_best", all(loss < earlier for earlier in before))
                net.history.record(name, loss)


class BestWeights(Callback):
    """Keeps the best epoch's weights in memory, for early stopping and against divergence.

    With `patience` None it never stops early. Without `restores`, it loads them only if the
    loss diverges. Only a fall of more than `tolerance` renews the patience.
    """

    def __init__(
        self, monitor: str, patience: int | None, restores: bool, tolerance: float = 0.0
    ) -> None:
        self.monitor = monitor
        self.patience = patience
        self.restores = restores
        self.tolerance = tolerance

    def initialize(self) -> "BestWeights":
        self.best_: dict[str, Any] | None = None
        self.state_: dict[str, Any] = {}
        self.diverged_ = False
        self.to_beat_, self.waited_ = math.inf, 0
        return self

    def on_epoch_end(self, net: Any, **_: Any) -> None:
        epoch = net.history[-1]
        finite = math.isfinite(epoch["train_loss"] + epoch[self.monitor])
        if not (finite and all(weight.isfinite().all() for weight in net.module_.parameters())):
            self.diverged_ = net.finished_ = True
            return
        if self.best_ is None or epoch[self.monitor] < self.best_[self.monitor]:
            self.best_ = epoch
            self.state_ = {
                name: value.clone() if isinstance(value, torch.Tensor) else copy.deepcopy(value)
                for name, value in net.module_.state_dict().items()
            }
        self.waited_ += 1
        if epoch[self.monitor] < self.to_beat_:
            self.to_beat_, self.waited_ = epoch[self.monitor] - self.tolerance, 0
        elif self.patience is not None and self.waited_ >= self.patience:
            net.finished_ = True

    def on_train_end(self, net: Any, **_: Any) -> None:
        if self.best_ is None and not self.diverged_:
            return
        advice = f"Lower learning_rate (it was {net.lr:g}), or set it to 'auto'."
        if self.best_ is None:
            raise ValueError(f"The loss diverged in the first epoch. {advice}")
        ceiling = _DIVERGED * max(net.history[0]["batches"][0]["train_loss"], 1)
        diverged = self.diverged_ or net.history[-1].get("train_loss", 0) > ceiling
        if diverged or self.restores:
            net.module_.load_state_dict(self.state_)
        if diverged or self.best_["train_loss"] > ceiling:
            kept = f"The weights of epoch {self.best_['epoch']}, the best so far, are kept."
            warn(f"The loss diverged. {kept} {advice}", ConvergenceWarning)
        self.state_ = {}


class StopWhenSettled(Callback):
    """Stops after a cycle of AdamWR that moved no weight by as much as `tolerance`.

    It must also have moved them less than the cycle before, which was half as long: a low rate
    makes small moves too, but growing ones.
    """

    def __init__(self, tolerance: float) -> None:
        self.tolerance = tolerance

    def on_train_begin(self, net: Any, *args: Any, **_: Any) -> None:
        self.weights_, self.move_ = parameters_to_vector(net.module_.parameters()).detach(), 0.0

    def on_epoch_end(self, net: Any, **_: Any) -> None:
        if (len(net.history) + 1).bit_count() > 1:  # Cycles end at epochs 1, 3, 7, ...
            return
        weights = parameters_to_vector(net.module_.parameters()).detach()
        move = float((weights - self.weights_).abs().max())
        net.finished_ |= move < min(self.move_, self.tolerance)
        self.weights_, self.move_ = weights, move


class WeightAveraging(Callback):
    """Keeps an exponential moving average of the weights over about `steps` steps.

    The network holds that average between epochs, so it is what is validated and kept.
    """

    def __init__(self, steps: int, steps_per_epoch: int, every: int = 1) -> None:
        self.steps = steps
        self.every = every  # Steps from one update of the average to the next.
        self.steps_per_epoch = steps_per_epoch

    def initialize(self) -> "WeightAveraging":
        self.weights_: list[torch.Tensor] = []
        self.spare_: list[torch.Tensor] = []
        self.step_ = 0
        return self

    def _swap(self) -> None:
        for weight, spare in zip(self.weights_, self.spare_, strict=True):
            held = weight.clone()
            weight.copy_(spare)
            spare.copy_(held)

    def on_epoch_begin(self, net: Any, **_: Any) -> None:
        if not self.weights_:  # Only now, since a callback may have loaded them as training began.
            self.weights_ = [weight.detach() for weight in net.module_.parameters()]
            norms = (layer for layer in net.module_.modules() if isinstance(layer, BatchNorm))
            self.weights_ += [statistic for layer in norms for statistic in layer.buffers()]
            self.spare_ = [weight.clone() for weight in self.weights_]
        self._swap()

    def on_batch_end(self, net: Any, batch: Any = None, training: Any = None, **_: Any) -> None:
        if not training:
            return
        self.step_ += 1
        if self.step_ % self.every == 0 or self.step_ == 1:
            rate = min(self.every / min(self.step_, self.steps), 1)
            for mean, weight in zip(self.spare_, self.weights_, strict=True):
                mean.lerp_(weight, rate)
        if self.step_ % self.steps_per_epoch == 0:
            self._swap()

    def on_train_end(self, net: Any, **_: Any) -> None:
        self.weights_ = self.spare_ = []


class ProgressBar(Callback):
    def __init__(self, title: str) -> None:
        self.title = title
        self.bar: Any = None

    def on_train_begin(self, net: Any, **_: Any) -> None:
        style: dict[str, Any] = {"unit": "epoch", "delay": SECONDS_BEFORE_SHOWING, "leave": False}
        self.bar = tqdm(desc=self.title, total=net.max_epochs, **style)

    def on_epoch_end(self, net: Any, **_: Any) -> None:
        losses = {name: value for name, value in net.history[-1].items() if name.endswith("_loss")}
        self.bar.set_postfix(losses, refresh=False)
        self.bar.update()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"bar": None}  # A Checkpoint may pickle the net.

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
            self.bar = None

"""One training run: its inputs, its settings, and the way from batches to a trained skorch net."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from skorch.callbacks import LRScheduler, PrintLog
from torch import nn

from coxnn._fitting.sample import Sample
from coxnn._inputs.arrays import Array
from coxnn._neural.layers import Dropout
from coxnn._neural.training.callback_checks import check_callbacks, loads_best
from coxnn._neural.training.callbacks import BestWeights, EpochLosses, ProgressBar, WeightAveraging
from coxnn._neural.training.named_callbacks import instances
from coxnn._neural.training.net import Split, SurvivalNet
from coxnn._neural.training.optimizer import WarmRestarts
from coxnn._neural.training.record import TrainingRecord
from coxnn._prediction.networks import State
from coxnn._system.progress import is_interactive

Trained = tuple[SurvivalNet, TrainingRecord]


@dataclass(frozen=True)
class Run:
    """What a call of `fit` hands to the training of a network."""

    sample: Sample
    validation: Sample | None  # X_val and y_val, if the user gave them.
    earlier: TrainingRecord | None  # The fit from which a warm start goes on.
    device: torch.device
    rng: np.random.Generator
    initial_weights: State = field(default_factory=dict)  # They replace the network's own.
    held_out: list[Array] | None = None  # Each member's validation rows. By default they are drawn.


@dataclass(frozen=True)
class TrainingDefaults:
    """What "auto" means for a method, given its training rows."""

    batch_size: int
    weight_decay: float
    averaged_epochs: int = 0
    updates_per_epoch: int | None = None  # Of that average. By default one for each step.
    learning_rate: float = 0.01
    patience: int = 16
    tolerance: float = 0.0  # A smaller fall of the loss does not renew that patience.


@dataclass(frozen=True)
class Schedule:
    """The settings of a run, with every "auto" resolved."""

    optimizer: str
    learning_rate: float
    weight_decay: float
    cycle_decay: float
    max_epochs: int
    patience: int | None
    tolerance: float
    averaged_epochs: int
    updates_per_epoch: int | None
    callbacks: Any
    verbose: int | str
    title: str


def train(
    make_net: Callable[..., SurvivalNet],
    network: nn.Module,
    training: Split,
    validation: Split | None,
    schedule: Schedule,
) -> SurvivalNet:
    s, steps, named = schedule, len(training.batches), instances(schedule.callbacks)
    user_callbacks = [callback for _, callback in named]
    check_callbacks(user_callbacks, network, validation is not None)

    callbacks: list[Any] = [("epoch_losses", EpochLosses())]
    if s.optimizer == "adamwr":
        anneals = not any(isinstance(callback, LRScheduler) for callback in user_callbacks)
        restarts = WarmRestarts(s.weight_decay, s.cycle_decay, steps, anneals)
        callbacks.append(("warm_restarts", restarts))
    if s.averaged_epochs:
        every = max(steps // (s.updates_per_epoch or steps), 1)
        averaging = WeightAveraging(s.averaged_epochs * steps, steps, every)
        callbacks.append(("weight_averaging", averaging))
    monitor = "train_loss" if validation is None else "valid_loss"
    restores = s.patience is not None and not any(map(loads_best, user_callbacks))
    callbacks.append(("best_weights", BestWeights(monitor, s.patience, restores, s.tolerance)))
    bar = ProgressBar(s.title)
    if s.verbose == "auto" and is_interactive():
        callbacks.append(("coxnn_progress_bar", bar))
    callbacks += [callback if name is None else (name, callback) for name, callback in named]
    prints = any(isinstance(callback, PrintLog) for callback in user_callbacks)
    if s.verbose not in ("auto", 0) and not prints:
        callbacks.append(("print_log", PrintLog()))

    # Only skorch's ProgressBar reads these, to count the batches.
    sizes = {
        name: -(-len(split) // len(split.batches))
        for name, split in (("batch_size", training), ("iterator_valid__batch_size", validation))
        if split is not None and user_callbacks
    }
    net = make_net(
        network,
        lr=s.learning_rate,
        optimizer__weight_decay=s.weight_decay,
        max_epochs=s.max_epochs,
        callbacks=callbacks,
        verbose=int(prints or s.verbose not in ("auto", 0)),
        **sizes,
    )
    try:
        net.train(training, validation)
    finally:
        bar.close()
    for layer in network.modules():
        if isinstance(layer, Dropout):
            layer.release()
    net.optimizer_.zero_grad()
    net.optimizer_.state.clear()
    return net

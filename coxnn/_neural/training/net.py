"""A skorch net that trains on ready-made batches."""

import traceback
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import torch
from skorch import NeuralNet
from skorch.callbacks import EarlyStopping, EpochTimer
from skorch.dataset import Dataset
from torch import Tensor, nn

from coxnn._inputs.arrays import Array, row_blocks
from coxnn._inputs.schema import Schema
from coxnn._neural.batches import Batch, Batches, Plan
from coxnn._neural.losses import Loss
from coxnn._neural.training.optimizer import AdamW
from coxnn._prediction.model import Encoding

_BLOCK_CELLS = 2**18


class Criterion(nn.Module):
    def __init__(self, loss: Loss) -> None:
        super().__init__()
        self.loss = loss

    def forward(self, output: Tensor, targets: dict[str, Any]) -> Tensor:
        return self.loss(output, **targets)


class Split(Dataset):
    """The training or the validation rows: as batches for the loss, and as X and y for a scorer.

    Where the members of an ensemble hold out different rows, each row is given to its own.
    """

    def __init__(self, plan: Plan, batches: Batches) -> None:
        self.plan, self.batches = plan, batches
        self.X_indexing = self.y_indexing = None

    @cached_property
    def _distinct(self) -> tuple[Array, Array]:
        rows, first = np.unique(np.concatenate(self.plan.rows), return_index=True)
        return rows, np.searchsorted(np.cumsum([len(r) for r in self.plan.rows]), first, "right")

    def __len__(self) -> int:
        return len(self._distinct[0])

    @cached_property
    def X(self) -> dict[str, Tensor]:
        rows, member = self._distinct
        inputs = {"x": self.plan.tensor(self.plan.sample.x(rows))}
        shared = self.plan.training or len(rows) == len(self.plan.rows[0])
        return inputs if shared else inputs | {"member": self.plan.tensor(member)}

    @cached_property
    def y(self) -> Array:
        outcome = self.plan.sample.outcome.take(self._distinct[0])
        event = outcome.cause if len(outcome.causes) > 1 else outcome.event
        fields: dict[str, Any] = {"event": event, "time": outcome.time, "entry": outcome.entry}
        if outcome.left is not None:
            right = np.where(event, outcome.time, np.inf)
            fields = {"left": outcome.left, "right": right, "entry": outcome.entry}
        present = {name: values for name, values in fields.items() if values is not None}
        types = [(name, values.dtype) for name, values in present.items()]
        return np.asarray(np.rec.fromarrays(list(present.values()), dtype=types))


class SurvivalNet(NeuralNet):
    """`predict` gives the network's outputs, for X as the estimator takes it.

    A tensor, or a dict of them such as a batch holds, is taken to be encoded already.
    """

    @classmethod
    def around(
        cls, network: nn.Module, loss: Loss, schema: Schema, encoder: Encoding, **settings: Any
    ) -> "SurvivalNet":
        fixed = {"optimizer": AdamW, "train_split": None, "use_caching": False, "verbose": 0}
        settings["device"] = str(settings["device"])  # safetensors takes only a device's name.
        net = cls(network.eval(), Criterion(loss), **fixed | settings)
        net.initialize()
        net.reader_ = schema, encoder
        return net

    def get_default_callbacks(self) -> list[tuple[str, Any]]:
        return [("epoch_timer", EpochTimer())]

    def get_split_datasets(self, X: Any, y: Any = None, **fit_params: Any) -> Any:
        if not isinstance(X, tuple):
            raise ValueError(
                "net_ cannot be fitted by itself, since it needs the estimator's batches. To "
                "train further, call the estimator's fit with warm_start=True."
            )
        return X

    def get_iterator(self, dataset: Any, training: bool = False) -> Any:
        if isinstance(dataset, Split):
            return dataset.batches
        return super().get_iterator(dataset, training)

    def forward_iter(self, X: Any, training: bool = False, device: Any = "cpu") -> Iterator[Any]:
        if isinstance(X, torch.utils.data.Dataset) and not isinstance(X, Split):
            yield from super().forward_iter(X, training, device)
            return
        for inputs in self._inputs(X.X if isinstance(X, Split) else X):
            yield self.evaluation_step((inputs, None), training).to(device)

    def _inputs(self, X: Any) -> Iterator[Any]:
        if isinstance(X, Tensor) or (isinstance(X, dict) and np.ndim(X.get("x", 0)) > 1):
            yield X
            return
        schema, encoder = self.reader_
        table = schema.read(X, type(self).__name__)
        for rows in row_blocks(len(table), max(int(np.prod(encoder.row_shape)), 64), _BLOCK_CELLS):
            yield torch.tensor(encoder.encode(table.block(rows)), dtype=torch.float32)

    def run_single_epoch(
        self, iterator: Any, training: bool, prefix: str, step_fn: Any, **fit_params: Any
    ) -> None:
        """Do as skorch does, without its search through each batch for the length."""
        if iterator is None:
            return
        self.module_.train(training)
        for batch in iterator:
            self.notify("on_batch_begin", batch=batch, training=training)
            step = step_fn(batch)
            self.history.record_batch(f"{prefix}_loss", step["loss"].item())
            self.history.record_batch(f"{prefix}_batch_size", batch[1]["weight"].numel())
            self.notify("on_batch_end", batch=batch, training=training, **step)
        self.history.record(f"{prefix}_batch_count", len(iterator))

    def train_step(self, batch: Batch, **fit_params: Any) -> dict[str, Tensor]:
        inputs, targets = batch
        if not self.module_.training:  # A callback may have predicted since the last step.
            self.module_.train()
        self.optimizer_.zero_grad()
        output = self.module_(**inputs)
        loss = self.criterion_(output, targets)
        if loss.requires_grad:  # A callback may have frozen every weight.
            loss.backward()
        self.notify("on_grad_computed", named_parameters=self._named, batch=batch, training=True)
        self.optimizer_.step()
        return {"loss": loss, "y_pred": output}

    def validation_step(self, batch: Batch, **fit_params: Any) -> dict[str, Tensor]:
        with torch.no_grad():
            output = self.module_(**batch[0])
            return {"loss": self.criterion_(output, batch[1]), "y_pred": output}

    def initialize_module(self) -> "SurvivalNet":
        super().initialize_module()
        self._named = list(self.module_.named_parameters())
        return self

    def train(self, training: Split, validation: Split | None) -> None:
        """Fit as `partial_fit` does, except that Ctrl-C is not swallowed."""
        self.finished_ = False
        self.notify("on_train_begin", X=training, y=None)
        try:
            for _ in range(self.max_epochs):
                with torch.enable_grad():
                    self.fit_loop((training, validation), epochs=1)
                if self.finished_:
                    break
        except KeyboardInterrupt as interrupt:
            # skorch's own EarlyStopping ends training by raising this too.
            *_, (frame, _) = traceback.walk_tb(interrupt.__traceback__)
            if not isinstance(frame.f_locals.get("self"), EarlyStopping):
                raise
        self.notify("on_train_end", X=training, y=None)
        self.module_.eval()

"""What a neural method is told about its network, and what it tells the trainer."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from coxnn.fitted.model import Encoding, Fitted
from coxnn.inputs.arrays import Array


@dataclass(frozen=True)
class Layout:
    """What fixes the shape of a network and the meaning of its inputs and outputs."""

    encoder: Encoding
    n_causes: int
    axis: Any = None  # What the method has learned of y's times.
    members: int = 1
    focus: Any = None  # What the network reads of a row, where the method has chosen that.
    held_out: list[Array] | None = None  # For each member, where the method has drawn them.

    @classmethod
    def of(cls, fitted: Fitted) -> "Layout":
        record = fitted.notes
        return cls(fitted.encoder, len(fitted.causes), record.axis, record.members, record.focus)


@dataclass(frozen=True)
class Habits:
    """What "auto" means for a method on some rows."""

    batch_size: int
    weight_decay: float
    averaged_epochs: int = 0
    learning_rate: float = 0.01
    patience: int = 16
    tolerance: float = 0.0  # A smaller fall of the loss does not renew that patience.


def usual_habits(n_rows: int, weight_decay: float) -> Habits:
    return Habits(int(np.clip(2 ** round(np.log2(n_rows / 32)), 64, 1024)), weight_decay)

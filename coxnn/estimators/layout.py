"""What a neural method is told about its network."""

from dataclasses import dataclass
from typing import Any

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

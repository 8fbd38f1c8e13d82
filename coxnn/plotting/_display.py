"""What all displays share."""

from abc import ABC, abstractmethod
from typing import Any, Self

from coxnn.system.extras import import_extra

REFERENCE_STYLE = {"color": "black", "linestyle": "--", "linewidth": 1.5}
PROBABILITY_LIMITS = (-0.02, 1.02)


class Display(ABC):
    @abstractmethod
    def _draw(self, ax: Any, style: dict[str, Any]) -> None: ...

    def plot(self, ax: Any = None, **kwargs: Any) -> Self:
        """Draw on ``ax``, or on a new figure. Other keywords style the lines."""
        if ax is None:
            _, ax = import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")
        n_lines = len(ax.lines)
        if ax.get_legend() is not None:
            ax.get_legend().remove()
        self._draw(ax, kwargs)
        if ax.get_legend_handles_labels()[1] and ax.get_legend() is None:
            ax.legend(fontsize="small")
        self.ax_, self.figure_, self.lines_ = ax, ax.figure, list(ax.lines[n_lines:])
        return self

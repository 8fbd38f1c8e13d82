"""What a report keeps besides its tables. It holds no row of the data."""

from copy import copy
from dataclasses import dataclass
from itertools import cycle
from typing import Any

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6a3d9a", "#8c564b")
_GREY = "#888888"
TOO_FEW = "too few for reliable estimates"
_TITLES = {
    "calibration": "Calibration",
    "benefit": "Decision curve",
    "auc": "AUC over time",
    "brier": "Brier score over time",
}


@dataclass(frozen=True)
class Facts:
    """The description of the cohort and the methods, for the page."""

    models: dict[str, str]  # Each one's class, by name.
    null: str  # The name of the model without covariates.
    n_rows: int
    n_subjects: int | None
    n_events: int
    last_time: float
    confidence: float
    censoring: str | None
    landmark: float | None
    late_entry: bool
    weighted: bool
    row_landmarks: bool = False
    imputed: bool = False
    clustered: bool = False
    unit: str | None = None

    @property
    def colours(self) -> dict[str, str]:
        return dict(zip(self.models, cycle(_COLOURS))) | {self.null: _GREY}


@dataclass(frozen=True)
class Panel:
    """One plot. Its displays draw the models in order."""

    kind: str
    cause: Any
    horizon: float | None
    displays: list[Any]

    @property
    def title(self) -> str:
        return _TITLES[self.kind]

    def draw(self, ax: Any, facts: Facts, unit: str | None) -> None:
        ax.set_prop_cycle(color=list(facts.colours.values()))
        for display in self.displays:
            # A copy, so that the report keeps no figure alive. The legend is drawn once, outside.
            copy(display)._in_unit(unit)._draw(ax, {"label": None})
        ax.grid(alpha=0.25)

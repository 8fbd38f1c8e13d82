"""The regression that CoxGAM's parameters ask for, checked against the columns of X."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from coxnn._fitting.robust import SAMPLING_WEIGHTS, is_robust, may_be_sampling_weights
from coxnn._fitting.sample import Data
from coxnn._inputs.arrays import Array
from coxnn._inputs.columns import column_position, column_positions, warn_if_label_or_position
from coxnn._inputs.table import Column
from coxnn._prediction.extra_inputs import Offset

_KINDS = {
    "category": "a category",
    "stratum": "the strata column",
    "identifier": "ignored as an identifier",
    "empty": "missing in every row",
}
# With fewer subjects, robust intervals of level 95% cover under 92% in benchmarks/robust.py.
_FEW_SUBJECTS = 30


@dataclass(frozen=True)
class Specification:
    """Columns are given by position. True stands for every column that can have such a term."""

    penalty: float | None  # None is "auto".
    smooth: Array | bool
    varying: Array | bool
    interactions: list[tuple[int, int]]
    offset: Offset | None
    ties: str
    robust: bool
    # Unless the errors are robust, a row counts as this many times its weight in the outcome.
    count_scale: float
    cautions: list[str]  # The reasons to doubt the errors.

    @property
    def classical(self) -> bool:
        return self.penalty == 0 and self.smooth is False and self.varying is False

    @classmethod
    def of(cls, parameters: Mapping[str, Any], data: Data, X: Any) -> Self:
        reader = _ColumnReader(X, data.schema.columns, parameters["offset"])
        names = reader.names
        smooth = reader.selection(parameters["smooth"], "smooth", "number")
        varying = reader.selection(parameters["time_varying"], "time_varying", "number", "category")
        penalty = None if parameters["penalty"] == "auto" else float(parameters["penalty"])
        # Classical regression takes whole-number weights as counts, as R does.
        classical, asked = is_classical(parameters), parameters["robust"]
        robust = is_robust(asked, data, whole_weights_count=classical)
        counted = not robust and (classical or asked != "auto")
        cautions = _few_subjects(data) if robust else []
        if classical and may_be_sampling_weights(asked, data):
            cautions.append(SAMPLING_WEIGHTS)
        return cls(
            penalty=penalty,
            smooth=smooth,
            varying=varying,
            interactions=reader.pairs(parameters["interactions"]),
            offset=None if reader.offset is None else Offset(reader.offset, names[reader.offset]),
            ties=parameters["ties"],
            robust=robust,
            count_scale=data.weight_scale if counted else 1.0,
            cautions=cautions,
        )


def is_classical(parameters: Mapping[str, Any]) -> bool:
    flexible = _selects_any(parameters["smooth"]) or _selects_any(parameters["time_varying"])
    return bool(parameters["penalty"] == 0 and not flexible)


def _selects_any(keys: Any) -> bool:
    keys = keys if isinstance(keys, Collection) else [keys]
    return any(not isinstance(key, bool | np.bool_) or key for key in keys)


def _few_subjects(data: Data) -> list[str]:
    subject = data.outcome.subject
    n_subjects = len(data.outcome) if subject is None else len(np.unique(subject))
    if n_subjects >= _FEW_SUBJECTS or n_subjects == len(data.outcome):
        return []
    return [
        f"The robust errors rest on only {n_subjects} subjects or clusters of y, and are too "
        f"small with under {_FEW_SUBJECTS}. For a few clusters, such as hospitals, leave out "
        "subject= and make them a column of X, or the strata."
    ]


class _ColumnReader:
    def __init__(self, X: Any, columns: list[Column], offset: Any) -> None:
        self.X, self.columns, self.names = X, columns, [column.name for column in columns]
        self.offset: int | None = None
        if offset is not None:
            self.offset = self._position(offset, "offset", ("number",))

    def _position(self, key: Any, parameter: str, kinds: tuple[str, ...]) -> int:
        warn_if_label_or_position(self.X, [key], parameter)
        return self._checked(column_position(key, self.names, parameter), parameter, kinds)

    def _checked(self, j: int, parameter: str, kinds: tuple[str, ...]) -> int:
        column = self.columns[j]
        if j == self.offset or column.kind not in kinds:
            what = "the offset" if j == self.offset else _KINDS[column.kind]
            needed = "a number" if len(kinds) == 1 else "a number or a category with an effect"
            raise ValueError(
                f"{parameter} names {column.name!r}, which is {what}. It needs {needed}: name "
                "another column, or leave it out."
            )
        return j

    def selection(self, keys: Any, parameter: str, *kinds: str) -> Array | bool:
        if not isinstance(keys, Collection):
            return bool(keys)
        warn_if_label_or_position(self.X, keys, parameter)
        positions = sorted(column_positions(keys, self.names, parameter))
        checked = [self._checked(j, parameter, kinds) for j in positions]
        return np.array(checked) if checked else False

    def pairs(self, interactions: Any) -> list[tuple[int, int]]:
        pairs: list[tuple[int, int]] = []
        for keys in [] if interactions is None else interactions:
            if isinstance(keys, str) or not isinstance(keys, Collection) or len(keys) != 2:
                raise ValueError(
                    f"interactions holds {keys!r}, but it must be a list of pairs of columns, such "
                    "as [('age', 'sex')]. For three columns, add the product of two to X."
                )
            kinds = "number", "category", "stratum"
            a, b = (self._position(key, "interactions", kinds) for key in keys)
            if a == b:
                raise ValueError(
                    f"interactions pairs {self.names[a]!r} with itself. For a nonlinear effect, "
                    "list it in smooth."
                )
            if (a, b) not in pairs and (b, a) not in pairs:
                pairs.append((a, b))
        return pairs

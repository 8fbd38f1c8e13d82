"""One interface to the curves and the follow-up of a fitted model, from any library."""

import inspect
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import sksurv  # noqa: F401  Importing it gives Pipeline its curve methods.

from coxnn._inputs.arrays import (
    Array,
    as_indexable,
    pick_columns,
    row_blocks,
    spread_rows,
    take_rows,
    warn,
)
from coxnn._inputs.wording import format_end, format_time
from coxnn._nonparametric.curves import (
    follow_up_is_checked,
    hazard_of_risk,
    hazard_of_survival,
    is_past,
)
from coxnn._nonparametric.grid import read_steps
from coxnn._system.memory import check_fits
from coxnn._wrapped.unwrapping import is_one_of, unwrap

_BLOCK_CELLS = 2**21
# Holding a curve flat below this understates the risk by too little to warn of.
_NEGLIGIBLE_SURVIVAL = 0.005
_ENOUGH_OF_THE_GRID = 0.75
# Survival this close to 0, or to 1, has lost the digits of its hazard.
_NEAR_ZERO, _NEAR_ONE = 1e-290, 1 - 1e-11
HAZARD_METHOD = "predict_cumulative_hazard_function"
INCIDENCE_METHOD = "predict_cumulative_incidence"


class Model:
    """The survival estimator inside searches and Pipelines, and the steps that lead to it.

    Methods that end in `_on` take a block of rows that has been through `transform`. Those that end
    in `_at` take all of X, and work through it in blocks.
    """

    def __init__(self, estimator: Any) -> None:
        steps, self.final, _ = unwrap(estimator)
        self._steps = [step for _, step in steps if hasattr(step, "transform")]
        self._reference: tuple[float, Array] | None = None
        readers = (estimator, (*self._steps, self.final)[0])
        self.columns: list[str] = next(
            (list(r.feature_names_in_) for r in readers if hasattr(r, "feature_names_in_")), []
        )

    @property
    def name(self) -> str:
        return type(self.final).__name__

    def fitted(self, attribute: str) -> Any:
        if not hasattr(self.final, attribute):
            raise ValueError(
                f"{self.name} has no {attribute}. Pass a fitted model that has, "
                "or a Pipeline or a refitted search that ends in one."
            )
        return getattr(self.final, attribute)

    def transform(self, X: Any) -> Any:
        """Pick the columns that the model was fitted on, and pass them through its steps."""
        X = pick_columns(as_indexable(X) if self._steps else X, self.columns)
        for step in self._steps:
            X = step.transform(X)
        return X

    @property
    def causes(self) -> tuple[Any, ...]:
        return tuple(np.asarray(getattr(self.final, "causes_", [1])).tolist())

    @property
    def is_linear_cox(self) -> bool:
        """Whether this is a model of scikit-survival's whose `predict` gives g(x)."""
        names = ("CoxPHSurvivalAnalysis", "CoxnetSurvivalAnalysis")
        return is_one_of(self.final, "sksurv.linear_model", *names)

    @property
    def takes_times(self) -> bool:
        """Whether its curve methods have `times=`, as those of this package do."""
        return "times" in inspect.signature(self.fitted("predict_survival_function")).parameters

    @property
    def takes_landmarks(self) -> bool:
        """Whether they also have `conditional_after=`, and a cumulative hazard beside them."""
        parameters = inspect.signature(self.fitted("predict_survival_function")).parameters
        return "conditional_after" in parameters and hasattr(self.final, HAZARD_METHOD)

    @property
    def has_tail(self) -> bool:
        """Whether the curves are extrapolated past the training follow-up."""
        return getattr(self.final, "tail", "flat") != "flat"

    def strata(self, transformed: Any) -> Array | None:
        return self.final._strata_of(transformed) if hasattr(self.final, "_strata_of") else None

    def grid(self, X: Any) -> Array:
        """Return the times at which the model's curves step."""
        return self._grid(lambda: self.transform(take_rows(X, slice(0, 1))))

    def _grid(self, first_row: Any) -> Array:
        predict = self.fitted("predict_survival_function")
        if hasattr(self.final, "unique_times_"):
            return np.asarray(self.final.unique_times_, dtype=np.float64)
        return np.asarray(predict(first_row())[0].x, dtype=np.float64)

    def reaches(self, X: Any, times: Array) -> Array:
        """Tell for each time whether the model's longest follow-up gets that far."""
        return np.asarray(self.has_tail | ~is_past(times, self.grid(X)[-1]))

    def ends(self, X: Any) -> Array:
        """Return the end of the training follow-up for each row, which is that of its stratum."""
        is_ours = hasattr(self.final, "_follow_up_of")
        if not is_ours or self.strata(self.transform(take_rows(X, slice(0, 1)))) is None:
            return np.broadcast_to(self.grid(X)[-1], X.shape[0])
        return np.concatenate([self.final._follow_up_of(b) for _, b in self.blocks(X, 256)])

    @property
    def predictor(self) -> Any:
        """The final estimator, or the Cox model through which a recalibrated one predicts."""
        return getattr(self.final, "_refit", self.final)

    def _field(self, part: str, field: str) -> Any:
        """Look up what a model of this package has learned. Any other model gives None."""
        fitted = getattr(self.predictor, "_fitted", None)
        return getattr(getattr(fitted, part, None), field, None)

    @property
    def unit(self) -> str | None:
        """The unit of the model's times, if its y had one."""
        return self._field("schema", "unit")

    def _part_by_row(self, X: Any, part: str, field: str) -> Array | None:
        """Look up what a model of this package keeps for each stratum, for each row of X."""
        if (values := self._field(part, field)) is None:
            return None
        strata = self.strata(self.transform(X)) if len(values) > 1 else None
        return np.asarray(values[np.zeros(X.shape[0], np.int64) if strata is None else strata])

    def flat_from(self, X: Any) -> Array:
        """Return the time from which each curve is held flat, or infinity if it has a tail."""
        if not self.has_tail:
            return self.ends(X)
        # A stratum without events has no tail.
        has_tail = self._part_by_row(X, "tail", "is_estimated")
        if has_tail is None or has_tail.all():
            return np.full(X.shape[0], np.inf)
        return np.where(has_tail, np.inf, self.ends(X))

    def gaps(self, X: Any) -> Array:
        """Return the stretches in which no training row was at risk: (rows, gaps, 2)."""
        gaps = self._part_by_row(X, "late_entry", "gaps")
        return np.zeros((X.shape[0], 0, 2)) if gaps is None else gaps

    def survival_is_negligible(self, X: Any, rows: Array, time: float) -> bool:
        """Tell whether the curves of these rows are all but 0 by a time, from a sample of them."""
        some = self.block(X, rows[spread_rows(len(rows), 64)])
        return bool(self.survival_on(some, np.array([time])).max() < _NEGLIGIBLE_SURVIVAL)

    def why_past(self, X: Any, time: float) -> str:
        """Return a warning, without its subject `name`, if a time is past follow-up, or ""."""
        past = np.flatnonzero(is_past(np.array(time), ends := self.flat_from(X)))
        if not len(past) or self.survival_is_negligible(X, past, time):
            return ""
        return self.past_message(ends[past].min(), time, len(past) < len(ends))

    def past_message(self, end: float, time: float, in_stratum: bool = False) -> str:
        last, asked = format_end(end, self.unit), format_time(time, self.unit, math.ceil)
        return (
            f"was fitted on follow-up that ends at {last}{' in one stratum' * in_stratum}, but is "
            f"asked about {asked}. Its curves are held flat from there, which understates "
            "the risk."
        )

    def warn_past_follow_up(self, X: Any, times: Array) -> None:
        if reason := self.why_past(X, times.max(initial=0)):
            warn(f"{self.name} {reason} Ask about earlier times.")

    def warn_of_short_strata(self, X: Any) -> None:
        """Warn a caller that reads the whole grid if some rows are known on much less of it."""
        end, last = self.ends(X).min(), self.grid(X)[-1]
        if end < _ENOUGH_OF_THE_GRID * last:
            self.warn_past_follow_up(X, np.array([last]))

    def block(self, X: Any, rows: Array | slice) -> Any:
        return self.transform(take_rows(X, rows))

    def blocks(
        self, X: Any, row_size: int, order: Array | None = None
    ) -> Iterator[tuple[Any, Any]]:
        """Yield rows of X, as positions and as the final estimator takes them."""
        for block in row_blocks(X.shape[0], row_size, _BLOCK_CELLS):
            rows = block if order is None else order[block]
            yield rows, self.block(X, rows)

    def blocks_for(self, X: Any, times: Array, order: Any = None) -> Iterator[tuple[Any, Any]]:
        """Yield `blocks` of a size that suits reading their curves at these times."""
        return self.blocks(X, self.row_size(X, len(times)), order)

    def row_size(self, X: Any, n_times: int) -> int:
        """Return how many values a row takes while its curves are read at that many times."""
        return max(0 if self.is_linear_cox else len(self.grid(X)), n_times) * len(self.causes)

    def risk(self, transformed: Any) -> Array:
        """Return `predict`, negated where scikit-survival's predicts a time."""
        values = np.asarray(self.fitted("predict")(transformed), dtype=np.float64)
        return values if getattr(self.final, "_predict_risk_score", True) else -values

    def _predict(self, method: str, transformed: Any, **options: Any) -> Array:
        """Call a method of the estimator, without its warnings about follow-up."""
        with follow_up_is_checked():
            return np.asarray(self.fitted(method)(transformed, **options))

    def _on_model_grid(self, method: str, transformed: Any) -> Array:
        if hasattr(self.final, "unique_times_"):
            return self._predict(method, transformed, return_array=True)
        return np.array([curve(curve.x) for curve in self.fitted(method)(transformed)])

    def survival(self, transformed: Any) -> Array:
        """Return survival on the model's own grid."""
        return self._on_model_grid("predict_survival_function", transformed)

    def _grid_of(self, transformed: Any) -> Array:
        return self._grid(lambda: take_rows(transformed, slice(0, 1)))

    def hazard_on(self, transformed: Any, times: Array) -> Array:
        """Return the cumulative hazard at shared times (1-D), or at each row's own (2-D)."""
        if self.takes_times and times.ndim == 1:
            return self._predict(HAZARD_METHOD, transformed, times=times)
        grid = self._grid_of(transformed)
        if not self.is_linear_cox:
            return read_steps(self._on_model_grid(HAZARD_METHOD, transformed), grid, times, 0.0)
        # Its curves have every training time, which is slow, so scale one row's curve by exp(g).
        # All blocks use the same row, or equal rows would differ in their last digits.
        g = self.final.predict(transformed)
        if self._reference is None:
            k = np.argsort(g)[len(g) // 2]
            curve = self._on_model_grid(HAZARD_METHOD, take_rows(transformed, slice(k, k + 1)))
            self._reference = g[k], curve[0]
        middle, curve = self._reference
        hazard = read_steps(curve, grid, times.ravel(), 0.0).reshape(times.shape)
        return np.asarray(hazard * np.exp(np.minimum(g - middle, 600))[:, None])

    def minus_log_survival(self, transformed: Any, times: Array | None = None) -> Array:
        """Return -log S, by default on the model's grid, also where S itself rounds to 0 or 1.

        It is not always `hazard_on`: a forest averages its hazards and its curves separately.
        """
        if self.is_linear_cox:
            times = self._grid_of(transformed) if times is None else times
            return self.hazard_on(transformed, times)
        survival = (
            self.survival(transformed) if times is None else self.survival_on(transformed, times)
        )
        hazard = hazard_of_survival(survival)
        first_drop = survival.max(axis=1, where=survival < 1, initial=0)
        near_one = (first_drop > _NEAR_ONE) | (first_drop == 0)
        rows = np.flatnonzero(near_one | (survival.min(axis=1) < _NEAR_ZERO))
        if not len(rows) or not hasattr(self.final, HAZARD_METHOD):
            return hazard
        some = take_rows(as_indexable(transformed), rows)
        if times is None:
            direct = self._on_model_grid(HAZARD_METHOD, some)
        else:
            direct = self.hazard_on(some, times if times.ndim == 1 else times[rows])
        agrees = np.isclose(np.exp(-direct), survival[rows], rtol=1e-12, atol=_NEAR_ZERO)
        hazard[rows] = np.where(agrees, direct, hazard[rows])
        return hazard

    def cause_hazard_on(self, transformed: Any, times: Array) -> Array:
        """Return -log(1 - each cause's incidence), of shape (rows, causes, times).

        With one cause that is the cumulative hazard, in which extreme risks do not tie.
        """
        if len(self.causes) == 1:
            return self.minus_log_survival(transformed, times)[:, None]
        return hazard_of_risk(self.incidence_on(transformed, times))

    def survival_on(self, transformed: Any, times: Array) -> Array:
        """Return survival at shared times (1-D), or at each row's own (2-D). It never warns."""
        if self.is_linear_cox:
            return np.exp(-self.hazard_on(transformed, times))
        if self.takes_times and times.ndim == 1:
            return self._predict("predict_survival_function", transformed, times=times)
        return read_steps(self.survival(transformed), self._grid_of(transformed), times, 1.0)

    def incidence_on(self, transformed: Any, times: Array) -> Array:
        """Return each cause's incidence, of shape (rows, causes, times). It never warns."""
        if len(self.causes) == 1:
            return 1 - self.survival_on(transformed, times)[:, None]
        return self._predict(INCIDENCE_METHOD, transformed, times=times)

    def _in_blocks(self, read: Callable[[Any, Array], Array], X: Any, times: Array) -> Array:
        check_fits((X.shape[0], len(self.causes), len(times)))
        return np.concatenate([read(block, times) for _, block in self.blocks_for(X, times)])

    def incidence_at(self, X: Any, times: Array) -> Array:
        return self._in_blocks(self.incidence_on, X, times)

    def cause_hazard_at(self, X: Any, times: Array) -> Array:
        return self._in_blocks(self.cause_hazard_on, X, times)

"""The estimates that `summary` reports, and the checks that the data can support them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
from scipy import sparse

from coxnn._cox.coefficients import Contrasts
from coxnn._cox.design import Matrix, dense_columns
from coxnn._cox.estimable import for_cause, listed
from coxnn._cox.likelihood import Likelihood
from coxnn._cox.newton import find_aliased
from coxnn._cox.weights import effective_events, with_effective_weights
from coxnn._fitting.sample import Data
from coxnn._gam.encoding import InputLayout, exact_numbers
from coxnn._gam.inference.double_selection import Estimates, estimate, peak_bytes
from coxnn._gam.interactions import input_titles, origin_shift, product_terms
from coxnn._inputs.arrays import Array
from coxnn._inputs.outcome import Outcome
from coxnn._prediction.encoding import Encoder
from coxnn._prediction.parts import part
from coxnn._system.memory import ResultTooLargeError, check_memory

# Intervals keep their level down to about these limits, as benchmarks/inference.py measures.
_MIN_EVENTS, _EVENTS_PER_TERM = 20, 2
# The usual rule for a normal approximation to a count.
_MIN_GROUP_EVENTS = 5
# Beyond this, the fit for inference would take many times as long as that for prediction.
_MAX_TERMS = 300
# A value is an outlier if it is so many times as far from the median as the one before it.
_OUTLIER_GAP = 3.0
_SPREAD_QUANTILES = 0.025, 0.1, 0.9, 0.975
_NOT_GIVEN = "No valid standard error, interval or p-value can be given"
_ONLY_SHRUNK = "Only shrunk_coef is given: what the predictions use, not an estimate to report."


@dataclass(frozen=True)
class LinearTerms:
    """The linear terms that vary. Term ``index[k]`` of all is ``x[:, inputs[k]] / scale[k]``."""

    x: Matrix
    numbers: Callable[[], Array]  # The first inputs of x, in float64 and unclipped.
    names: Array  # Of all terms.
    index: Array
    inputs: Array
    scale: Array
    titles: Array  # The name that a term shares with the other levels of its column.
    is_level: Array
    has_spline: Array
    may_vary: Array
    products: Array  # The place in `index` of each product and of its two factors, or -1.
    shift: sparse.csr_array  # From the fitted coefficients to the reported, among these terms.

    @classmethod
    def of(
        cls, x: Matrix, encoder: Encoder, data: Data, contrasts: Contrasts, varying: Array | bool
    ) -> Self:
        columns = data.schema.columns
        numbers = partial(exact_numbers, encoder, data.table, data.rows)
        (index, inputs, scale), layout = contrasts.own_inputs(), InputLayout.of(encoder)
        column, is_flag = layout.column[inputs], layout.is_flag[inputs]
        products = product_terms(encoder, contrasts)
        return cls(
            x=x,
            numbers=numbers,
            names=contrasts.names,
            index=index,
            inputs=inputs,
            scale=scale,
            titles=np.array(input_titles(encoder, columns), dtype=object)[inputs],
            is_level=np.isin(column, encoder.level_columns),
            has_spline=np.isin(column, encoder.bin_columns) & ~is_flag,
            may_vary=layout.among(varying)[inputs],
            products=np.where(products < 0, -1, np.searchsorted(index, products)),
            shift=origin_shift(encoder, contrasts)[index][:, index],
        )

    def values(self, rows: Array) -> tuple[Array, Array]:
        """Return the terms centred and of about unit spread, and that spread in X's units."""
        values = dense_columns(self.x, self.inputs)[rows].astype(np.float64, copy=False)
        numbers, spreads = self.numbers(), np.ones(len(self.inputs))
        for k, column in enumerate(values.T):
            if self.inputs[k] < numbers.shape[1]:
                column[:] = _clip_outliers(numbers[rows, self.inputs[k]])
            low, lower, upper, high = np.quantile(column, _SPREAD_QUANTILES, method="nearest")
            # The central 80% of a normal column span about 2.5 standard deviations.
            spreads[k] = (upper - lower or high - low or np.ptp(column) or 1) / 2.5
        values -= values.mean(axis=0)
        values /= spreads
        return values, spreads / self.scale


@part
class ReportedEstimates:
    """One cause's estimates, without shrinkage. They are NaN for the `reasons` given."""

    coef: Array
    se: Array
    p_values: dict[str, float]  # Of the smooth and time-varying terms, by name.
    reasons: list[str]
    covariance: Array | None = None  # Of the estimates that are not NaN. None before format 4.

    @classmethod
    def of(
        cls,
        terms: LinearTerms,
        outcome: Outcome,
        cause: int,
        ties: str,
        robust: bool,
        unpenalised: bool = False,
        memory_advice: str = "",
    ) -> "ReportedEstimates | None":
        """Return None if the terms are too many, and an `unpenalised` fit is reported instead.

        Unless the errors are `robust`, the outcome's weights count rows.
        """
        coef, se = np.full((2, len(terms.names)), np.nan)
        prefix = _NOT_GIVEN + for_cause(outcome, cause)

        def withheld(reason: str) -> "ReportedEstimates":
            reasons = [f"{prefix}: {reason} {_ONLY_SHRUNK}"] if n_terms else []
            return cls(coef, se, {}, reasons, np.zeros((0, 0)))

        rows, n_terms = np.argsort(outcome.time, kind="stable"), len(terms.inputs)
        outcome = replace(outcome, cause=outcome.cause == cause).take(rows)
        likelihood = Likelihood(with_effective_weights(outcome) if robust else outcome, 1, ties)
        n_events = _informative_events(likelihood, robust)
        if n_events < (needed := max(_MIN_EVENTS, _EVENTS_PER_TERM * n_terms)) or not n_terms:
            return withheld(
                f"the events are too few. They count for {n_events:.0f}, and {needed} are needed "
                f"for {n_terms} term(s). Fit fewer columns or levels, chosen without looking at y."
            )
        if n_terms > _MAX_TERMS:
            reason = f"they are skipped beyond {_MAX_TERMS} terms, and there are {n_terms}."
            return None if unpenalised else withheld(f"{reason} Fit with penalty=0 to have them.")

        # The model can predict without its summary, so a lack of memory here does not fail it.
        try:
            counts = n_terms, int(terms.has_spline.sum()), int(terms.may_vary.sum())
            check_memory(peak_bytes(likelihood, *counts, robust), "their fit", memory_advice)
            values, spreads = terms.values(rows)
            aliased = find_aliased(likelihood, values, 1e-10 * n_events)[0]
            copies = np.ones(len(outcome)) if robust else outcome.weight
            rare = _is_rare(values, terms, outcome.event, copies) & ~aliased
            kept = np.flatnonzero(~aliased)
            values = np.take(values, kept, axis=1) if aliased.any() else values
            fit, tested = _estimate(likelihood, values, terms, kept, rare, n_events, robust)
        except ResultTooLargeError as error:
            return withheld(str(error))
        except MemoryError:
            return withheld(f"their fit ran out of memory. {memory_advice}")
        if fit is None:
            return withheld("the columns all but determine the order of the events.")

        given = ~rare[kept]
        index = terms.index[kept][given]
        reported = (np.eye(len(kept)) + terms.shift[kept][:, kept].toarray())[given] / spreads[kept]
        covariance = reported @ fit.covariance @ reported.T
        coef[index], se[index] = reported @ fit.coef, np.sqrt(covariance.diagonal())
        p_values = dict(zip(tested, fit.p_values, strict=True))
        names, reasons = terms.names[terms.index].tolist(), []
        # An unpenalised fit has warned of aliased terms already.
        if aliased.any() and not unpenalised:
            reasons.append(
                f"{prefix} for {listed(names, aliased)}: aliased, that is, constant among those "
                "at risk or a combination of earlier columns, whose estimates include theirs. "
                "Drop the redundant columns."
            )
        if rare.any():
            reasons.append(
                f"{prefix} for {listed(names, rare)}: the events are too few, under "
                f"{_MIN_GROUP_EVENTS} in one of the two groups compared. Merge rare levels. If "
                "the first level is the rare one, use a Categorical to put another first."
            )
        return cls(coef, se, p_values, reasons, covariance)


def _estimate(
    likelihood: Likelihood,
    values: Array,
    terms: LinearTerms,
    kept: Array,
    rare: Array,
    n_events: float,
    robust: bool,
) -> tuple[Estimates | None, list[str]]:
    """Fit the `kept` terms, whose `values` are given, and name the terms that are tested."""
    if not len(kept):
        return Estimates(np.zeros(0), np.zeros((0, 0)), []), []
    titles, with_spline = terms.titles[kept], np.flatnonzero(terms.has_spline[kept])
    varies = ~rare[kept] & terms.may_vary[kept]
    groups = {t: np.flatnonzero(varies & (titles == t)) for t in dict.fromkeys(titles[varies])}
    names = [f"s({title})" for title in titles[with_spline]] + [f"{title}:time" for title in groups]
    return estimate(likelihood, values, with_spline, list(groups.values()), n_events, robust), names


def _clip_outliers(values: Array) -> Array:
    """Clip the values that a wide gap separates from the rest. A long tail has no such gap."""
    known = values[values != 0]  # A missing value is 0, and must not count in the spread.
    if not len(known) or not np.ptp(known):
        return values
    distance = known - (median := np.median(known))
    usual, limits = np.quantile(np.abs(distance[distance != 0]), 0.95, method="lower"), []
    for side in (-distance, distance):
        steps = np.append(usual, np.unique(side[side > usual]))
        limits.append(steps[:-1][steps[1:] / _OUTLIER_GAP > steps[:-1]].min(initial=np.inf))
    return np.clip(values, median - limits[0], median + limits[1])


def _informative_events(likelihood: Likelihood, robust: bool) -> float:
    """Count the events that had another row at risk. If robust, a subject has at most one."""
    rows = likelihood.event_rows[likelihood.sets.size()[likelihood.event_set] > 1]
    outcome = likelihood.outcome
    count = effective_events(outcome, rows) if robust else outcome.weight[rows].sum()
    if robust and outcome.subject is not None:
        count = min(count, len(np.unique(outcome.subject[rows])))
    # Rounding keeps the scale of the weights from deciding a case that is just at the limit.
    return round(float(count), 6)


def _is_rare(values: Array, terms: LinearTerms, event: Array, copies: Array) -> Array:
    """Mark the terms that compare a group with few events, and too few rows to expect more."""
    event_share = np.average(event, weights=copies)

    def is_small(group: Array) -> bool:
        counts = copies[group]
        return bool(max(counts @ event[group], counts.sum() * event_share) < _MIN_GROUP_EVENTS)

    def first_level(title: str) -> Array:
        return np.asarray(values[:, terms.is_level & (terms.titles == title)].max(axis=1) < 0)

    def groups(k: int) -> list[Array]:
        """Return the two groups that a term compares, its reference first, or else all rows."""
        if k < 0 or len(np.unique(values[:, k])) != 2:
            return [np.ones(len(values), dtype=bool)]
        above = values[:, k] > 0
        return [first_level(terms.titles[k]) if terms.is_level[k] else ~above, above]

    rare = np.array([is_small(column != np.median(column)) for column in values.T])
    for title in set(terms.titles[terms.is_level]):
        rare[terms.is_level & (terms.titles == title)] |= is_small(first_level(title))
    for product, a, b in terms.products.T:
        small = np.array([[is_small(one & other) for other in groups(b)] for one in groups(a)])
        rare[product] |= small.any()
        # A main effect is that at the other factor's reference.
        for k, cells in ((a, small[:, 0]), (b, small[0])):
            rare[k] |= k >= 0 and cells.any()
    return rare

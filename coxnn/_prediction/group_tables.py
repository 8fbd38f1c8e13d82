"""KaplanMeier's intervals, its summary and its table of tests."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtri

from coxnn._inputs.arrays import Array, warn
from coxnn._inputs.table import Table
from coxnn._nonparametric.curves import is_past, warn_of_follow_up
from coxnn._prediction import predictions
from coxnn._prediction.follow_up import before_entry
from coxnn._prediction.groups import GroupResults
from coxnn._prediction.model import Fitted
from coxnn._system.memory import check_fits

_ENTER_LATER = "To describe those who reached that time, leave out the follow-up before it."


def table_of(model: Fitted, stratum: Array) -> Table:
    """Return rows of these strata, as the hazard reads them."""
    return Table(
        np.zeros((len(stratum), 1)),
        model.schema.columns,
        True,
        stratum if strata_name(model) else None,
    )


def strata_name(model: Fitted) -> str | None:
    return next((column.name for column in model.schema.columns if column.kind == "stratum"), None)


def _warn_of_tail(model: Fitted, table: Table, name: str, time: float) -> None:
    if (is_past(np.array(time), model.row_ends(table)) & model.has_tail(table)).any():
        warn(
            f"{name} reaches past the end of follow-up. The interval there takes the tail's shape "
            "for granted, so it is too narrow."
        )


def intervals(
    model: Fitted, results: GroupResults, rows: Array, times: Array, level: float, of_causes: bool
) -> tuple[Array, Array]:
    """Return the bounds of survival, or of the incidences. `rows` holds each row's stratum."""
    strata, which = np.unique(rows, return_inverse=True)
    table, groups = table_of(model, strata), {group.stratum: group for group in results.groups}
    if of_causes:
        curves = predictions.incidences(model, table, times, None)
    else:
        curves = predictions.curves(model, table, times, None, of_survival=True)
    _warn_of_tail(model, table, "times", times.max(initial=0))
    check_fits((2, len(rows), *curves.shape[1:]))
    low, high = np.zeros(curves.shape), np.ones(curves.shape)
    for i, stratum in enumerate(strata.tolist()):
        if stratum in groups:
            own = groups[stratum].estimates
            bounds = own.incidence_bounds if of_causes else own.survival_bounds
            low[i], high[i] = bounds(times, level, curves[i])
    return low[which], high[which]


def warn_of_late_entry(model: Fitted, results: GroupResults, ends: Array) -> None:
    """Warn if a level's curve up to its end rests on a time when nobody, or few, had entered."""
    if (late_entry := model.late_entry) is None:
        return
    strata = np.array([group.stratum for group in results.groups])
    ends = np.minimum(ends, model.ends[strata])
    gap_ends = late_entry.missed(strata, np.zeros(len(strata)), ends)
    for group, gap_end, until in zip(
        results.groups, gap_ends, late_entry.sparse_until[strata], strict=True
    ):
        subject = f"The curve of {group.label!r}" if strata_name(model) else "The curve"
        if until:
            warn_of_follow_up(
                f"{subject} begins when few had entered, and an event among those few, at "
                f"{until:g}, makes a large and uncertain step. {_ENTER_LATER}"
            )
            return
        if gap_end:
            advice = "The summary holds for those who reached that time."
            warn_of_follow_up(f"{subject} {before_entry(f'{gap_end:g}', advice)}")
            return


def whole_if_all_are(counts: Array) -> Array:
    is_whole = (
        np.allclose(counts, counts.round(), rtol=0, atol=1e-9 * counts.max())
        and counts.max() < 2**53
    )
    return counts.round().astype(np.int64) if is_whole else counts


def summary(
    model: Fitted, results: GroupResults, horizon: float | None, level: float
) -> pd.DataFrame:
    groups = results.groups
    medians = np.array([group.estimates.median(level) for group in groups])
    columns = {
        "n": whole_if_all_are(np.array([group.n for group in groups])),
        "events": whole_if_all_are(np.array([group.events for group in groups])),
        **dict(zip(("median", "median_lower", "median_upper"), medians.T, strict=True)),
    }
    warn_of_late_entry(model, results, np.maximum(medians[:, 0], horizon or 0))
    if groups[0].at_risk is None:
        warn(
            "max_times left some times out, so medians and restricted means are those of the "
            "thinned curves, and may be too high. Fit with max_times=None to report them."
        )
    if horizon is not None:
        table = table_of(model, np.array([group.stratum for group in groups]))
        spans = np.full(len(groups), horizon)
        rmst = predictions.mean_times(replace(model, late_entry=None), table, spans, None, 0.0)
        _warn_of_tail(model, table, "horizon", horizon)
        errors = np.array([group.estimates.area_error(horizon) for group in groups])
        if horizon and not (errors > 0).all():
            labels = [group.label for group, error in zip(groups, errors, strict=True) if not error]
            warn(
                f"In {labels[:8]} the restricted mean has no estimate of its error, as where no "
                "event came before the horizon. Its interval has no width: do not report it."
            )
        margin = ndtri((1 + level) / 2) * errors
        low, high = np.clip([rmst - margin, rmst + margin], 0, horizon)
        columns |= {"rmst": rmst, "rmst_lower": low, "rmst_upper": high}
    return pd.DataFrame(columns, pd.Index([g.label for g in groups], name=strata_name(model)))


def logrank_tests(model: Fitted, results: GroupResults) -> pd.DataFrame:
    if (name := strata_name(model)) is None:
        raise ValueError(
            "logrank_test compares the levels of a column. Name it, as in "
            "KaplanMeier(strata='arm'), and fit again."
        )
    if results.tests is None:
        count = len(results.groups)
        problem = "only one level" if count == 1 else f"{count} levels, too many for so many rows"
        advice = "" if count == 1 else " Merge levels, or fit again on some of them."
        raise ValueError(f"logrank_test cannot be made: {name!r} has {problem}.{advice}")
    for message in results.error_warnings + results.test_warnings:
        warn(message)
    chi2, df = results.tests.T
    index = pd.Index([name], name="term")
    if len(model.causes) > 1:
        index = pd.MultiIndex.from_product([model.causes.tolist(), index], names=["cause", "term"])
    p_value = chdtrc(np.where(df > 0, df, np.nan), chi2)
    return pd.DataFrame({"chi2": chi2, "df": df.astype(int), "p_value": p_value}, index)

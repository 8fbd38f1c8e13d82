"""Fitting KaplanMeier: each level's hazard, variances and counts, and the log-rank tests."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from coxnn._fitting.robust import SAMPLING_WEIGHTS, is_robust, may_be_sampling_weights
from coxnn._fitting.sample import Data
from coxnn._inputs.arrays import Array
from coxnn._inputs.outcome import Outcome
from coxnn._inputs.table import Column
from coxnn._nonparametric.life_table import Jackknife, LifeTable, variances
from coxnn._nonparametric.logrank import logrank
from coxnn._prediction.cox import CoxHazard, Proportional
from coxnn._prediction.groups import AtRisk, Estimates, Group, GroupResults
from coxnn._prediction.marginal import SharedHazard
from coxnn._prediction.model import Hazard
from coxnn._prediction.networks import Linear
from coxnn._system.memory import check_fits

# The curve stops this short of 0, so that its hazard stays finite.
_LEAST_SURVIVAL = 1e-15
# With fewer clusters, even a normal mean's robust 95% interval covers less than 92%.
_FEW_CLUSTERS = 15
# The robust test estimates a level's variance from its own events.
_FEW_EVENTS = 10
# Over many levels this small, chi² is far from its large-sample distribution.
_FEW_ROWS = 10
# The test holds levels × rows numbers. It is always made for a few levels.
_MOST_TEST_CELLS, _FEW_LEVELS, _MOST_LEVELS = 2**25, 10, 1000


def fit_groups(
    data: Data, labels: dict[int, Any], columns: list[Column], robust: bool | str
) -> tuple[Hazard, GroupResults]:
    """`labels` names the strata that have rows, in the order of reporting."""
    outcome, grid, scale = data.outcome, data.times, data.weight_scale
    shape = data.n_strata, len(outcome.causes), len(grid)
    check_fits(shape, "Set max_times, or choose a strata column with fewer levels.")
    steps, groups, is_clustered = np.zeros(shape), [], is_robust(robust, data)
    warnings = [SAMPLING_WEIGHTS] if may_be_sampling_weights(robust, data) else []
    parts, few_clusters = dict(by_stratum(data)), []
    tables = {stratum: LifeTable(part) for stratum, part in parts.items()}
    is_thinned = not all(np.isin(table.times, grid).all() for table in tables.values())
    for stratum, label in labels.items():
        table, part = tables[stratum], parts[stratum]
        steps[stratum] = _hazard_steps(table, grid)
        is_first, is_continued = _follow_subjects(part)
        jackknife = Jackknife(table, part.weight, part.subject) if is_clustered else None
        if is_clustered and _has_few_clusters(part, is_first):
            few_clusters.append(label)
        n, events = float(scale * part.weight @ is_first), float(scale * table.events.sum())
        estimates = _estimates(table, grid, jackknife, scale)
        at_risk = None if is_thinned else _at_risk(table, is_continued, scale)
        groups.append(Group(stratum, label, n, events, estimates, at_risk))
    if few_clusters:
        where = f" in the levels {few_clusters[:8]}" * (outcome.stratum is not None)
        warnings.append(
            f"y has fewer than {_FEW_CLUSTERS} subjects or clusters{where}. Robust errors from so "
            "few are too small, so intervals are too narrow and p-values unreliable."
        )
    tests, test_warnings = _tests(data, labels, is_clustered)
    is_weighted = is_clustered and not np.allclose(data.given_weights, 1)
    results = GroupResults(columns, groups, tests, is_weighted, warnings, test_warnings)
    return hazard_of_steps(data, steps), results


def hazard_of_steps(data: Data, steps: Array) -> Hazard:
    """Take the increments of each stratum, (strata, causes, times), and overwrite them."""
    if data.outcome.stratum is None:
        return SharedHazard(steps[0])
    # Curves by stratum are the baselines of a Cox model without covariates.
    with np.errstate(divide="ignore"):
        log_baseline = np.log(steps, out=steps)
    return CoxHazard(Proportional(Linear(np.zeros((1, steps.shape[1])))), log_baseline)


def by_stratum(data: Data) -> Iterator[tuple[int, Outcome]]:
    if data.outcome.stratum is None:
        yield 0, data.outcome
        return
    order = np.argsort(data.strata, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(data.strata[order])) + 1):
        yield int(data.strata[rows[0]]), data.outcome.take(rows)


def _hazard_steps(table: LifeTable, grid: Array) -> Array:
    """Return the increments of the hazard that give the table's curves: (causes, times)."""
    passed = np.bincount(np.searchsorted(grid, table.times), minlength=len(grid)).cumsum()
    survival = np.maximum(np.append(1, table.survival)[passed], _LEAST_SURVIVAL)
    drops = np.diff(np.pad(table.incidence, ((0, 0), (1, 0)))[:, passed], prepend=0)
    shares = drops / np.maximum(drops.sum(axis=0), 1e-300)
    return shares * np.abs(np.diff(np.log(survival), prepend=0))


def _follow_subjects(outcome: Outcome) -> tuple[Array, Array]:
    """Tell for each row whether it is its subject's first, and whether another takes over from it.

    The rows of a cluster, and gaps that each begin at 0, all count on their own.
    """
    is_first, is_continued = np.ones(len(outcome), bool), np.zeros(len(outcome), bool)
    if (subject := outcome.individual) is not None and outcome.entry is not None:
        order = np.lexsort((outcome.entry, subject))
        same = np.diff(subject[order]) == 0
        earlier, later = order[:-1][same], order[1:][same]
        is_first[later] = False
        is_continued[earlier] = outcome.entry[later] <= outcome.time[earlier]
    return is_first, is_continued


def _has_few_clusters(outcome: Outcome, is_first: Array) -> bool:
    """Follow-up that is only cut into rows has Greenwood's variance, however few the subjects."""
    if outcome.subject is None or (count := len(np.unique(outcome.subject))) >= _FEW_CLUSTERS:
        return False
    with_event = outcome.subject[outcome.event]
    return bool(count < is_first.sum() or len(np.unique(with_event)) < len(with_event))


def _estimates(
    table: LifeTable, grid: Array, jackknife: Jackknife | None, scale: float
) -> Estimates:
    # On a thinned grid a step counts from the next time that is kept, as in the curves.
    times = grid[np.searchsorted(grid, table.times)]
    kept = np.flatnonzero(np.diff(times, append=np.inf))
    kept = kept[: np.count_nonzero(table.survival[kept]) + 1]
    # Measuring the area from the first event keeps its digits where all times are large.
    widths = np.diff(times, prepend=0) * (table.survival_before < 1) / (times[kept[-1]] or 1.0)
    spread = variances(table, np.cumsum(widths * table.survival_before), jackknife, scale)
    size = scale * table.at_risk if jackknife is None else jackknife.effective_size()
    informed = np.minimum(kept, np.count_nonzero(table.survival))
    # Where one cause took all, rounding must not leave it just short of 1.
    incidence = table.incidence[: len(spread.incidence), kept]
    incidence[incidence > 1 - 1e-12] = 1
    return Estimates(
        times=times[kept],
        survival=table.survival[kept],
        hazard_variance=spread.hazard[kept],
        area_variance=spread.area[kept],
        area_with_hazard=spread.area_with_hazard[kept],
        effective_size=size[informed]
        / np.maximum(table.survival_before[informed], _LEAST_SURVIVAL),
        incidence=incidence,
        incidence_variance=spread.incidence[:, kept],
    )


def _at_risk(table: LifeTable, is_continued: Array, scale: float) -> AtRisk:
    outcome, last = table.outcome, table.stop - 1
    entries, first = np.zeros(1), np.zeros(len(outcome), np.int64)
    if outcome.entry is not None:
        entries, first = np.unique(outcome.entry, return_inverse=True)
    entered, left = (
        np.append(0, np.bincount(at, scale * outcome.weight).cumsum()) for at in (first, last)
    )
    is_censoring = np.bincount(last, ~outcome.event & ~is_continued) > 0
    return AtRisk(entries, entered, table.times, left, table.times[is_censoring])


def _tests(
    data: Data, labels: dict[int, Any], is_clustered: bool
) -> tuple[Array | None, list[str]]:
    outcome, n_levels = data.outcome, len(labels)
    if not 1 < n_levels <= np.clip(_MOST_TEST_CELLS // len(outcome), _FEW_LEVELS, _MOST_LEVELS):
        return None, []
    cluster, tests, warnings = None, [], []
    size = len(outcome) * (1 if is_clustered else data.weight_scale)
    if n_levels > max(_FEW_LEVELS, size / _FEW_ROWS):
        warnings.append(
            f"The {n_levels} levels have fewer than {_FEW_ROWS} rows each on average, so the "
            "p-value may be far too small. Merge levels, with pandas.qcut for a number."
        )
    if is_clustered:
        cluster = np.arange(len(outcome)) if outcome.subject is None else outcome.subject
    for k, cause in enumerate(outcome.causes, start=1):
        chi2, df = logrank(outcome, data.strata, k, cluster, data.weight_scale)
        tests.append([chi2 if df else np.nan, df])
        events = np.bincount(data.strata[outcome.cause == k], minlength=data.n_strata)
        few = [label for stratum, label in labels.items() if events[stratum] < _FEW_EVENTS]
        of_cause = f" of the cause {cause!r}" * (len(outcome.causes) > 1)
        if not (df or is_clustered) and data.given_weights.max() < 1:
            warnings.append(
                "With robust=False the weights count rows, but all are below 1. The test is NaN. "
                "For sampling weights, set robust=True."
            )
        elif not df:
            warnings.append(
                f"No event{of_cause} tells the levels apart: none came while two levels were at "
                "risk and someone survived. The test is NaN."
            )
        elif is_clustered and few:
            warnings.append(
                f"The levels {few[:8]} have fewer than {_FEW_EVENTS} events{of_cause}. The robust "
                "test is unreliable there, and its p-value may be far too small. Merge levels."
            )
    return np.array(tests, dtype=np.float64), warnings

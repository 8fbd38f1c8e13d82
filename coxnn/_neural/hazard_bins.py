"""The bins of LogisticHazard, PCHazard and MTLR: their edges, the rows' places, the null model."""

from dataclasses import replace

import numpy as np

from coxnn._inputs.arrays import Array
from coxnn._inputs.outcome import Outcome
from coxnn._prediction.binned import HazardBins

_EM_STEPS = 30
# Each bin gets this many events at the mean hazard of a bin, so that no hazard is 0.
_PRIOR_EVENTS = 0.5


def learn_bins(outcome: Outcome, most: int, equidistant: bool, method: str) -> HazardBins:
    first = 0.0 if outcome.entry is None else outcome.entry.min()
    times, last = outcome.time[outcome.event], outcome.time.max()
    if equidistant:
        ends = np.linspace(first, last, most + 1)[1:]
    else:
        if outcome.left is not None:
            times = np.append(times, outcome.left[outcome.event & (outcome.left > first)])
        ends, shares = np.unique(times), np.arange(1, most + 1) / most
        ends = ends if len(ends) <= most else np.quantile(times, shares, method="inverted_cdf")
        # A hazard that is spread evenly must not spill into a plateau after the last event.
        ends = np.append(ends, last) if _is_even(method, outcome) else ends
    if times.min() <= first:  # Events at time 0 have a bin of their own.
        ends, first = np.append(ends, first), first - (last or 1.0)
    edges = np.unique(np.append(ends, first))
    bins = HazardBins(edges, np.zeros(0), method)
    return HazardBins(edges, _null_outputs(bins, outcome), method)


def _is_even(method: str, outcome: Outcome) -> bool:
    return method == "constant" or outcome.left is not None


def covering(bins: HazardBins, outcome: Outcome) -> HazardBins:
    """Widen the outer bins to hold all events, as the new rows of a warm start may need."""
    times, edges = outcome.time[outcome.event], bins.edges.copy()
    edges[-1] = times.max(initial=edges[-1])
    if times.min(initial=np.inf) <= edges[0]:
        edges[0] = 0 if times.min() > 0 else -edges[-1]
    return replace(bins, edges=edges)


def positions(bins: HazardBins, outcome: Outcome, times: Array) -> Array:
    """Place times among the bins. Bin k runs from k to k + 1.

    It runs evenly in time, or for a discrete model of exact times, in step with the hazard of all
    rows together. The curves then fall only where events happen, as Kaplan-Meier's does.
    """
    if _is_even(bins.method, outcome):
        return np.interp(times, bins.edges, np.arange(len(bins.edges)))
    steps, hazard = _nelson_aalen(outcome)
    total = np.append(0, np.cumsum(hazard))
    at_edges, at_times = (total[np.searchsorted(steps, t, "right")] for t in (bins.edges, times))
    k = np.clip(np.searchsorted(bins.edges, times, "right") - 1, 0, len(bins.edges) - 2)
    share = (at_times - at_edges[k]) / np.maximum(np.diff(at_edges)[k], 1e-300)
    return np.where(times >= bins.edges[-1], k + 1, k + np.clip(share, 0, 1))


def _nelson_aalen(outcome: Outcome) -> tuple[Array, Array]:
    times, which = np.unique(outcome.time[outcome.event], return_inverse=True)

    def weight_from(ends: Array) -> Array:
        passed = np.bincount(np.searchsorted(times, ends, "right"), outcome.weight, len(times) + 1)
        return np.asarray(np.cumsum(passed[::-1])[::-1][1:])

    events = np.bincount(which, outcome.weight[outcome.event], len(times))
    later = 0 if outcome.entry is None else weight_from(outcome.entry)
    return times, events / np.maximum(weight_from(outcome.time) - later, events)


def targets(bins: HazardBins, outcome: Outcome) -> dict[str, Array]:
    """Return the arguments of `binned_loss` that come from y."""
    time, n_bins = outcome.time, len(bins.edges) - 1
    begin = time if outcome.left is None else outcome.left
    event, bins = outcome.event, covering(bins, outcome)
    exact = event & (begin == time)
    if bins.method == "constant":
        begin, exact = _with_ties_as_intervals(begin, exact, np.append(begin[event], time[event]))
    entry = np.full(len(time), -np.inf) if outcome.entry is None else outcome.entry
    entry, left, right = positions(bins, outcome, np.array([entry, begin, time]))
    own = np.clip(np.searchsorted(bins.edges, time) - 1, 0, n_bins - 1)
    if bins.method != "constant":  # A discrete model knows only the bin of an event.
        left, right = np.where(exact, own, left), np.where(exact, own + 1, right)
        exact = np.zeros_like(exact)
    left = np.maximum(left, entry)
    columns = {"event": event.astype(np.float64), "own_bin": own}
    columns["positions"] = np.column_stack([entry, left, np.where(event, right, left)])
    return columns | ({"exact": exact} if exact.any() else {})


def _with_ties_as_intervals(begin: Array, exact: Array, ends: Array) -> tuple[Array, Array]:
    """Take tied times as rounded up from the end before, since a density understates them."""
    _, which, counts = np.unique(begin[exact], return_inverse=True, return_counts=True)
    is_tied, ends = np.zeros_like(exact), np.union1d([-np.inf, 0], ends)
    is_tied[exact] = counts[which] > 1
    return np.where(is_tied, ends[np.searchsorted(ends, begin) - 1], begin), exact & ~is_tied


def _coverage(begin: Array, end: Array, weight: Array, n_bins: int) -> Array:
    """Add up, for each bin, the weights times the share of it that each stretch covers."""

    def from_zero(position: Array) -> Array:
        whole = position.astype(np.int64)
        beyond = np.cumsum(np.bincount(whole, weight, n_bins + 1)[::-1])[::-1][1:]
        return np.asarray(beyond + np.bincount(whole, weight * (position - whole), n_bins + 1)[:-1])

    return np.maximum(from_zero(end) - from_zero(begin), 0)


def _null_hazard(bins: HazardBins, outcome: Outcome) -> Array:
    """Fit each cause's hazard in each bin without X, by EM: (causes, bins)."""
    columns, n_bins, weight = targets(bins, outcome), len(bins.edges) - 1, outcome.weight
    (entry, left, right), event = columns["positions"].T, columns["event"] > 0
    exposure = _coverage(entry, right, weight, n_bins)
    left, right, weight, cause = left[event], right[event], weight[event], outcome.cause[event]
    left = np.minimum(left, np.maximum(right - 1e-6, 0))  # An exact time is a narrow interval.
    mean = weight.sum() / max(exposure.sum(), 1e-300)
    hazard = np.full(n_bins, mean)
    for _ in range(_EM_STEPS):
        total = np.interp([left, right], np.arange(n_bins + 1), np.append(0, np.cumsum(hazard)))
        chance = np.maximum(-np.expm1(total[0] - total[1]), 1e-12)
        events = hazard * _coverage(left, right, weight / chance, n_bins)
        hazard = (events + _PRIOR_EVENTS) / (exposure + _PRIOR_EVENTS / mean)
    counts = np.zeros((len(outcome.causes), n_bins))
    np.add.at(counts, (cause - 1, columns["own_bin"][event]), weight)
    counts += (counts.sum(axis=1, keepdims=True) + 1e-3) / counts.sum()
    return np.asarray(hazard * counts / counts.sum(axis=0))


def _null_outputs(bins: HazardBins, outcome: Outcome) -> Array:
    by_cause = _null_hazard(bins, outcome)
    hazard = by_cause.sum(axis=0)
    odds = hazard + np.log(-np.expm1(-hazard) * by_cause / hazard)
    if bins.method == "mtlr":
        # The logit of a bin's mass is against surviving all, and is the sum of the outputs from it.
        logits = odds + np.cumsum(hazard[::-1])[::-1] - hazard
        odds = -np.diff(logits, append=0)
    return np.asarray(odds.ravel())

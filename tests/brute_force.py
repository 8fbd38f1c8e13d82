"""The formulas, written as slowly and plainly as they can be."""

import numpy as np
from scipy.optimize import minimize


def at_risk(y, time, strata=None, stratum=None):
    rows = y["time"] >= time
    if "entry" in y.dtype.names:
        rows &= y["entry"] < time
    return rows if strata is None else rows & (strata == stratum)


def step(values, times, t, before=1.0):
    passed = np.flatnonzero(np.asarray(times) <= t)
    return values[passed[-1]] if len(passed) else before


def concordance(y, survival, times, ties, weight=None, cause=1):
    weight = np.ones(len(y)) if weight is None else weight
    time, event = y["time"], y["event"] == cause
    concordant = comparable = 0.0
    for i in np.flatnonzero(event):
        for j in np.flatnonzero(at_risk(y, time[i])):
            own, other = step(survival[i], times, time[i]), step(survival[j], times, time[i])
            both_events = time[i] == time[j] and event[j]
            if i == j or (both_events and ties == "antolini"):
                continue
            pair = weight[i] * weight[j]
            if ties == "antolini":
                credit = own < other
            elif both_events:
                credit = 1 if own == other else 0.5
            else:
                credit = (own < other) + 0.5 * (own == other)
                pair *= 2 if time[i] == time[j] else 1
            concordant, comparable = concordant + pair * credit, comparable + pair
    return concordant / comparable if comparable else np.nan


def uncensored_probability(y, t, strictly_before):
    probability, censored = 1.0, y["event"] == 0
    for u in np.unique(y["time"][censored]):
        if u < t or (u == t and not strictly_before):
            leaving = (censored & (y["time"] == u)).sum()
            probability *= 1 - leaving / (leaving + (y["time"] > u).sum())
    return probability


def weighted_score(y, spared, t, score, cause=1):
    total, all_have_left = 0.0, uncensored_probability(y, t, False) == 0
    if all_have_left and t > y["time"].max():
        return np.nan
    for (event, time), p in zip(y.tolist(), spared, strict=True):
        if all_have_left and time == t and not event:
            total += score(p) / uncensored_probability(y, t, True)
        elif time > t:
            total += score(p) / uncensored_probability(y, t, False)
        elif event:
            total += score(1 - p if event == cause else p) / uncensored_probability(y, time, True)
    return total / len(y)


def partial_log_likelihood(y, g, ties="breslow", strata=None):
    """Return the sum over events. g(t) gives an array of shape (rows, causes)."""
    strata = np.zeros(len(y)) if strata is None else strata
    total = 0.0
    for cause, time, stratum in set(zip(y["event"].astype(int), y["time"], strata, strict=True)):
        if cause:
            tied = (y["event"] == cause) & (y["time"] == time) & (strata == stratum)
            risk = np.exp(g(time)[:, cause - 1])
            everyone = risk[at_risk(y, time, strata, stratum)].sum()
            for k in range(tied.sum()):
                total -= np.log(everyone - (ties == "efron") * k / tied.sum() * risk[tied].sum())
            total += np.log(risk[tied]).sum()
    return total


def cumulative_hazard(y, g, times, weight, strata):
    """Return the training rows' own, with the baseline that makes each time's events likeliest."""
    hazard, cause = np.zeros((len(y), len(times))), y["event"].astype(int)
    for time, stratum in set(zip(y["time"][cause > 0], strata[cause > 0], strict=True)):
        rows = at_risk(y, time, strata, stratum)
        failed = rows & (y["time"] == time) & (cause > 0)
        seen = np.unique(cause[failed])
        risk = np.exp(g(time))[:, seen - 1]
        own = np.searchsorted(seen, cause[failed])

        def minus_log_likelihood(log_step, rows=rows, failed=failed, risk=risk, own=own):
            total = risk @ np.exp(log_step)
            chance = -np.expm1(-total[failed]) * np.exp(log_step[own]) / total[failed]
            return (weight * total)[rows & ~failed].sum() - weight[failed] @ np.log(chance)

        start = np.full(len(seen), -np.log(risk[rows].sum()))
        step = np.exp(minimize(minus_log_likelihood, start, jac="3-point", tol=1e-9).x)
        hazard += np.outer(risk @ step * (strata == stratum), times >= time)
    return hazard

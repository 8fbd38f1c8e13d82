"""Fit g(t, x) = φ(x) · ψ(t), where φ is linear in some encoded inputs."""

from dataclasses import dataclass, replace

import numpy as np

from coxnn.additive.likelihood import Likelihood
from coxnn.additive.search import Search
from coxnn.additive.terms import FADE, LINEAR, SMOOTH, VARYING, VARYING_DECAY, Terms
from coxnn.additive.time_basis import TimeBasis, Waves, cell_means
from coxnn.inputs.arrays import Array
from coxnn.inputs.outcome import Outcome

_MOST_EPISODES = 2**23


@dataclass(frozen=True)
class Additive:
    """g(t, x) of cause c is ``x @ weights[:, c] @ psi(t)``, and psi(t) is 1, then the waves."""

    weights: Array  # (inputs, causes, 1 + waves)
    evidence: Array  # For each column, the posterior chance that it matters to some cause.
    time_basis: TimeBasis

    def psi(self, times: Array) -> Array:
        waves = self.time_basis(times)[:, : self.weights.shape[2] - 1]
        return np.column_stack([np.ones(len(times)), waves])


def in_effective_events(outcome: Outcome) -> Outcome:
    """Scale the weights so that the events count for as many as their precision is worth."""
    weight = outcome.weight / outcome.weight[outcome.event].max()
    cases = weight[outcome.event]
    return replace(outcome, weight=weight * (cases.sum() / (cases @ cases)))


def fit_additive(
    x: Array,
    column: Array,
    is_bin: Array,
    outcome: Outcome,
    *,
    is_flag: Array | None = None,
    time_basis: TimeBasis | None = None,
    time_varying: bool = True,
    ties: str = "efron",
) -> Additive:
    """Fit the additive model, with every variance chosen by the evidence.

    Parameters
    ----------
    x : (rows, inputs), centred and scaled as `Encoder` does.
    column : for each input, the column of the table that it comes from.
    is_bin : for each input, whether it is a ramp. A column's ramps must be in order.
    is_flag : for each input, whether it marks a missing number.
    time_basis : waves of about unit height, from slow to fast, without the constant. As many
        are used as the events can bear. The default is cosines of the time's rank.
    """
    # Rows that leave together are at risk in the same cells, which makes for dense blocks.
    rows = np.argsort(outcome.time, kind="stable")
    rows = rows[outcome.weight[rows] > 0]
    x, outcome = x[rows], in_effective_events(outcome.take(rows))
    n_events = int(outcome.event.sum())
    n_waves = int(np.clip(round(n_events**0.3 / 1.7), 2, 16)) * time_varying
    waves = Waves.of(outcome, n_waves)
    edges = waves.edges(min(2 * n_waves + 4, max(_MOST_EPISODES // len(x), 6)) if n_waves else 1)
    basis = time_basis or waves
    psi = cell_means(basis, outcome, edges)[:, : min(n_waves, len(edges))]
    n_waves = psi.shape[1]

    is_flag = np.zeros(len(column), dtype=bool) if is_flag is None else is_flag
    n_bends = int(np.clip(round(n_events**0.3), 4, 12))
    terms = Terms.of(x, column, is_bin, is_flag, outcome.weight, n_bends, varying=n_waves > 0)
    n_linear = int((terms.kind == LINEAR).sum())
    pool = terms.components(outcome.weight) if n_linear > np.clip(n_events / 10, 100, 400) else None
    room = int(np.clip(n_events / 4, 200, 500))

    weights = np.zeros((x.shape[1], len(outcome.causes), 1 + n_waves))
    evidence = np.zeros(int(column.max()) + 1)
    for c in range(len(outcome.causes)):
        if not (outcome.cause == c + 1).any():
            continue
        likelihood = Likelihood(outcome, c + 1, ties)
        search = Search(terms, likelihood)
        search.begin(pool)
        search.widen(room, [LINEAR, SMOOTH], last=not n_waves)
        if n_waves:
            cells = np.searchsorted(edges, outcome.time[likelihood.cases])
            middle = np.average(psi[cells], axis=0, weights=likelihood.case_weight)
            scale = 2**0.5 / np.arange(1, n_waves + 1) ** VARYING_DECAY
            search.cut_time(edges, (psi - middle) * scale)
            search.widen(room, [LINEAR, SMOOTH, VARYING, FADE], last=True)
        search.hedge()
        design, coef = search.point.design, search.point.coef
        width = design.x.shape[1]
        weights[:, c, 0] = search.loading @ coef[:width]
        if n_waves:
            moving = search.loading[:, design.varying] @ coef[width:].reshape(n_waves, -1).T * scale
            weights[:, c, 0] -= moving @ middle
            weights[:, c, 1:] = moving
        evidence = np.maximum(evidence, search.mixture.matters)
    return Additive(weights, evidence, basis)

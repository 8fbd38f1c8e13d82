from dataclasses import replace

import numpy as np
from hypothesis import given, strategies

from coxnn import make_target
from coxnn._inputs.outcome import read_outcome
from coxnn._nonparametric.controls import ControlSampler, has_comparisons
from coxnn._nonparametric.risk_sets import RiskSets
from tests import brute_force
from tests.helpers import messy_outcomes, seeds

flags = strategies.booleans()


@given(seed=seeds, entry=flags, stratified=flags, weighted=flags)
def test_controls_follow_the_weights_of_the_risk_set_without_the_case(
    seed, entry, stratified, weighted
):
    y, weight, rng = messy_outcomes(seed, n=30, entry=entry, n_times=15)
    weight = weight**2 if weighted else np.ones(len(y))
    strata, offered = rng.integers(1 + stratified, size=len(y)), rng.random(len(y)) < 0.8
    outcome = replace(read_outcome(y, weight), stratum=strata)
    sampler = ControlSampler(RiskSets(outcome), np.flatnonzero(offered))

    expected = {}
    for case in np.flatnonzero(y["event"] & offered):
        others = brute_force.at_risk(y, y["time"][case], strata, strata[case]) & offered
        others[case] = False
        if others.any():
            expected[case] = weight * others / (weight @ others)
    assert sampler.cases.tolist() == list(expected)
    for rows in (offered, offered & (rng.random(len(y)) < 0.1)):
        sets, rows = RiskSets(outcome), np.flatnonzero(rows)
        assert has_comparisons(sets, rows) == bool(len(ControlSampler(sets, rows).cases))
    for which, shares in enumerate(expected.values()):
        drawn = np.bincount(sampler.draw(np.full(4000, which), rng), minlength=len(y)) / 4000
        assert not drawn[shares == 0].any()
        np.testing.assert_allclose(drawn, shares, atol=0.04)


def test_a_sampled_set_tells_who_failed_as_bayes_rule_does():
    """With one control, a row's offset is its weight times the chance that it draws the other."""
    weight = np.array([6.0, 1, 2, 1])
    outcome = read_outcome(make_target([1, 0, 0, 0], [1, 2, 2, 2]), weight)
    sampler = ControlSampler(RiskSets(outcome), np.arange(4))
    rows, offset = sampler.sets(np.zeros(20, dtype=int), 1, True, np.random.default_rng(0))
    chance = weight[rows] * weight[rows[::-1]] / (weight.sum() - weight[rows])
    np.testing.assert_allclose(offset[0] - offset[1], np.log(chance[0] / chance[1]))

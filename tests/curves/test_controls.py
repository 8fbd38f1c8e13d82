from dataclasses import replace

import numpy as np
from hypothesis import given, strategies

from coxnn.curves.controls import ControlSampler
from coxnn.curves.risk_sets import RiskSets
from coxnn.inputs.outcome import read_outcome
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
    for which, shares in enumerate(expected.values()):
        drawn = np.bincount(sampler.draw(np.full(4000, which), rng), minlength=len(y)) / 4000
        assert not drawn[shares == 0].any()
        np.testing.assert_allclose(drawn, shares, atol=0.04)

"""The same blend, in a form from which training can go on."""

from dataclasses import replace

import numpy as np

from coxnn.estimation.sample import Sample
from coxnn.fitted.cox import Cosines
from coxnn.fitted.networks import State
from coxnn.low_rank import constants as c
from coxnn.low_rank.additive import AdditiveComponent
from coxnn.low_rank.blended import Focus, scaled
from coxnn.low_rank.defaults import effective_events
from coxnn.low_rank.screening import feature_weights


def resumed(focus: Focus, state: State) -> tuple[Focus, State]:
    """Give the networks weight enough to move the blend, and have it trained as a whole."""
    weight = max(focus.networks_weight, c.LEAST_TRAINED_WEIGHT)
    state = scaled(state, focus.networks_weight / weight)
    return replace(focus, networks_weight=weight, joint=True), state


def screened_again(
    focus: Focus, state: State, sample: Sample, psi: Cosines, rng: np.random.Generator
) -> tuple[Focus, State]:
    """Let the networks also read the inputs that are relevant in the new rows."""
    before = np.zeros((len(focus.gates), len(state["floor"])))
    before[:, focus.inputs] = focus.gates
    if (before == 1).all():
        return focus, state
    additive = AdditiveComponent.fit(sample, np.arange(len(sample)), psi, rng)
    after = np.maximum(before, feature_weights(additive, effective_events(sample.outcome))[0])
    inputs, n_read = np.union1d(focus.inputs, np.flatnonzero(after.any(axis=0))), len(focus.inputs)
    # What an input gains in weight, the first layer takes back. Embedded codes come last.
    factor = (before / np.where(after > 0, after, 1))[:, inputs, None].astype(np.float32)
    source = np.minimum(np.searchsorted(focus.inputs, inputs), n_read - 1)
    state = state | {
        name: np.concatenate([state[name][:, source] * factor, state[name][:, n_read:]], axis=1)
        for name in {"linear", "layers.0.weight"} & set(state)
    }
    gates = [after[:, None, inputs].astype(np.float32), state["gates"][..., n_read:]]
    state |= {"inputs": np.append(inputs, state["inputs"][n_read:]), "gates": np.dstack(gates)}
    return replace(focus, inputs=inputs, gates=after[:, inputs]), state

"""The full likelihood against pycox's losses and against SciPy's distributions."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from pycox.models import loss as theirs
from scipy import stats

from coxnn._neural import full_likelihood
from coxnn._neural.full_likelihood import aft_loss, binned_loss

N, BINS = 200, 12
LAWS = {"weibull": stats.gumbel_l, "lognormal": stats.norm, "loglogistic": stats.logistic}


def with_gradient(loss, outputs):
    outputs = outputs.clone().requires_grad_()
    (value := loss(outputs)).backward()
    return value.item(), outputs.grad


@pytest.mark.parametrize("in_numpy", [True, False])
@pytest.mark.parametrize("method", ["logistic", "constant", "mtlr"])
def test_the_losses_and_their_gradients_are_pycoxs(method, in_numpy, monkeypatch):
    monkeypatch.setattr(full_likelihood, "LARGEST_EXPONENT", 50 * in_numpy)
    rng = np.random.default_rng(0)
    outputs = torch.tensor(rng.normal(size=(N, BINS)) * 0.7, dtype=torch.float32)
    own, event = torch.tensor(rng.integers(BINS, size=N)), torch.tensor(rng.random(N) < 0.6)
    share = torch.tensor(rng.random(N), dtype=torch.float32)
    left, right, exact = own + 1.0 - event.float(), own + 1.0, None
    peer = {"logistic": theirs.nll_logistic_hazard, "mtlr": theirs.nll_mtlr}.get(method)
    given = own, event.float()
    if method == "constant":
        left = right = own + share
        exact, peer, given = event, theirs.nll_pc_hazard_loss, (*given, share)
    targets = {"cause": event.long(), "event": event.float(), "weight": torch.ones(N)}
    targets |= {
        "positions": torch.stack([0 * left, left, right], 1),
        "own_bin": own,
        "exact": exact,
    }
    ours = with_gradient(lambda o: binned_loss(o, is_mtlr=method == "mtlr", **targets), outputs)
    expected = with_gradient(lambda o: peer(o, *given), outputs)
    # pycox adds 1e-7 to a chance of survival, and takes it as a difference in float32.
    loose = 1e-3 if method == "mtlr" else 1e-5
    assert ours[0] == pytest.approx(expected[0], rel=loose)
    assert_allclose(ours[1], expected[1], atol=loose / 10)


@pytest.mark.parametrize("cure", [False, True])
@pytest.mark.parametrize("family", LAWS)
def test_the_aft_likelihood_is_that_of_its_distribution(family, cure):
    rng = np.random.default_rng(0)
    outputs = rng.normal(size=(N, 2 + cure)) * 0.3
    entry, left, right = np.sort(rng.normal(size=(3, N)) * 0.6, axis=0)
    kind, weight = np.arange(N) % 3, rng.uniform(0.5, 2, N)
    right = np.where(kind == 2, right, left)
    law = LAWS[family](outputs[:, 0], np.exp(outputs[:, 1]))
    cured = 1 / (1 + np.exp(-outputs[:, 2])) if cure else 0

    def survival(log_time):
        return cured + (1 - cured) * law.sf(log_time)

    chances = [survival(left), (1 - cured) * law.pdf(left), survival(left) - survival(right)]
    expected = -np.mean(weight * np.log(np.choose(kind, chances) / survival(entry)))
    targets = {"cause": np.sign(kind), "event": np.sign(kind) * 1.0, "exact": kind == 1}
    targets |= {"log_times": np.column_stack([entry, left, right]), "weight": weight}
    tensors = {name: torch.tensor(values) for name, values in targets.items()}
    ours = aft_loss(torch.tensor(outputs), n_causes=1, family=family, **tensors)
    assert ours.item() == pytest.approx(expected, rel=1e-9)

"""The full likelihood, and the losses of the models that are fitted by it.

A row is free of the event from its entry to `left`. Then it is censored, or has the event at that
very time, or somewhere in (left, right]. Only the hazard differs between the models.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from coxnn._neural import gradients
from coxnn._neural.losses import LARGEST_EXPONENT, Precomputed
from coxnn._prediction.distributions import LOG_SCALE_LIMITS

# Beyond this z, Weibull's hazard rises in a straight line, so that an outlier's loss stays finite.
_STRAIGHT_FROM = 10.0
_TINY = 1e-30


def log_likelihood(
    survived: Tensor, within: Tensor, event: Tensor, exact: Tensor | None, log_rate: Tensor | None
) -> Tensor:
    """Return each row's term, from its hazard up to `left` and `within` its interval.

    `event` is 0 or 1. A row that is marked `exact` has the `log_rate` of its event instead.
    """
    log_chance = (_TINY - torch.expm1(-within)).log()
    if exact is not None and log_rate is not None:
        log_chance = torch.where(exact, log_rate, log_chance)
    return event * log_chance - survived


def _binned_hazard(outputs: Tensor, n_causes: int, is_mtlr: bool) -> tuple[Tensor, Tensor]:
    """Return each bin's hazard, and odds of shape (rows, causes, bins) by which causes share it."""
    odds = outputs.unflatten(1, (n_causes, -1))
    if not is_mtlr:
        return softplus(outputs if n_causes == 1 else odds.logsumexp(dim=1)), odds
    ones = outputs.new_ones(odds.shape[2] + 1, odds.shape[2] + 1).tril()
    logits = odds @ ones[:-1]  # The sums from each bin on. The last, 0, is for surviving them all.
    total = logits[:, 0] if n_causes == 1 else pad(logits[..., :-1].logsumexp(dim=1), (0, 1))
    mass = total.softmax(dim=1)
    return (mass[:, :-1] / (mass @ ones[:, 1:] + _TINY)).log1p(), logits[..., :-1]


def binned_loss(
    outputs: Tensor,
    *,
    cause: Tensor,
    weight: Tensor,
    event: Tensor,
    positions: Tensor,
    own_bin: Tensor,
    exact: Tensor | None = None,
    n_causes: int = 1,
    is_mtlr: bool = False,
) -> Tensor:
    """Return minus the mean log-likelihood, for outputs that have each cause's bins in turn.

    `positions` places each row's entry, left and right among the bins, where bin k runs from k to
    k + 1. `own_bin` is the bin of its right end.
    """
    bins = torch.arange(outputs.shape[1] // n_causes, dtype=outputs.dtype, device=outputs.device)
    passed = (positions.t()[..., None] - bins).clamp_(0, 1)
    covered = passed[1:] - passed[:-1]
    if exact is not None:
        rows = exact.nonzero()[:, 0]
        covered[1, rows, own_bin[rows]] = 1
    if n_causes == 1 and outputs.is_cpu:
        values = outputs.detach().numpy()
        values = gradients.sums_from_each_bin(values) if is_mtlr else values
        if max(values.max(), -values.min()) < LARGEST_EXPONENT:
            given = event.numpy(), weight.numpy(), covered.numpy()
            flags = None if exact is None else exact.numpy()
            return Precomputed.apply(outputs, *gradients.binned(values, *given, flags, is_mtlr))

    hazard, odds = _binned_hazard(outputs, n_causes, is_mtlr)
    survived, within = (covered * hazard).sum(dim=2)
    log_rate = None if exact is None else (within + _TINY).log()
    terms = log_likelihood(survived, within, event, exact, log_rate)
    if n_causes > 1:
        in_own_bin = odds.gather(2, own_bin[:, None, None].expand(-1, n_causes, 1))[..., 0]
        shares = in_own_bin.log_softmax(dim=1)
        terms = terms + event * shares.gather(1, (cause[:, None] - 1).clamp_(min=0))[:, 0]
    return terms @ weight / -len(weight)


def _hazard_of_z(family: str, z: Tensor) -> Tensor:
    if family == "weibull":
        return z.clamp(max=_STRAIGHT_FROM).exp() * (1 + (z - _STRAIGHT_FROM).relu())
    return -torch.special.log_ndtr(-z) if family == "lognormal" else softplus(z, threshold=40)


def _log_rate_of_z(family: str, z: Tensor, hazard: Tensor) -> Tensor:
    if family == "lognormal":
        return hazard - (z**2 + math.log(2 * math.pi)) / 2
    return z if family == "weibull" else z - hazard


def aft_loss(
    outputs: Tensor,
    *,
    cause: Tensor,
    weight: Tensor,
    event: Tensor,
    log_times: Tensor,
    exact: Tensor,
    n_causes: int,
    family: str,
) -> Tensor:
    """Return minus the mean log-likelihood. An exact event has the density of its log time.

    The outputs are each cause's location, their log scales, and any log odds of cure. `log_times`
    has each row's entry, left and right.
    """
    # The hazard within a narrow interval is a small difference of large numbers.
    outputs, k = outputs.double(), n_causes
    log_scale = outputs[:, k : 2 * k].clamp(*LOG_SCALE_LIMITS)
    z = (log_times[..., None] - outputs[:, None, :k]) / log_scale.exp()[:, None]
    hazards = _hazard_of_z(family, z)
    log_rate = _log_rate_of_z(family, z[:, 2], hazards[:, 2]) - log_scale
    log_rate = log_rate.gather(1, (cause[:, None] - 1).clamp_(min=0))[:, 0]
    entry, left, right = hazards.sum(dim=2).unbind(dim=1)
    terms = log_likelihood(left - entry, (right - left).relu(), event, exact, log_rate)
    if outputs.shape[1] > 2 * k:
        # Survival to t is the susceptible's times 1 + the odds of cure at t, up to a constant.
        odds = outputs[:, 2 * k]
        at_left, at_entry = (softplus(odds + hazard, threshold=40) for hazard in (left, entry))
        terms = terms + (1 - event) * at_left - at_entry
    return terms @ weight.double() / -len(weight)

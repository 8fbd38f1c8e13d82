"""The losses, as pure functions of tensors.

`start` and `stop` are those of RiskSets, with no `start` where all are 0, and `cause` is 0 for a
censored row. A Cox loss is a weighted sum over the batch's events. The batches choose its `scale`,
or scale the weights, so that the mean over an epoch is the mean over its events.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from coxnn._inputs.arrays import Array
from coxnn._neural import gradients

Loss = Callable[..., Tensor]

NOT_AT_RISK = -1e30  # The log weight of a row that is outside a risk set.
LARGEST_EXPONENT = 50.0


def case_control_loss(
    g: Tensor, *, cause: Tensor, weight: Tensor, offset: Tensor | None = None, shrink: float = 0.0
) -> Tensor:
    """Take g of shape (cases × (1 + controls), causes): all cases, then each round of controls.

    `offset`, (1 + controls, cases), is the log of how much each counts in its sampled risk set.
    """
    g = g.view(-1, len(weight), g.shape[1])
    if g.shape[2] > 1:
        g = g.gather(2, (cause - 1).expand(len(g), -1)[..., None])
    g = g.squeeze(2)
    terms = -(g if offset is None else g + offset).log_softmax(dim=0)[0]
    if shrink:
        terms = torch.add(terms, g.abs().sum(dim=0), alpha=shrink)
    return terms @ weight


def _log_risk_sums(weighted: Tensor, start: Tensor | None, stop: Tensor, cases: Tensor) -> Tensor:
    """Return the log-sum-exp over each case's risk set. The rows are sorted, the latest first."""
    set_id = stop.index_select(0, cases)
    if start is not None:
        at_risk = (stop >= set_id[:, None]) & (start < set_id[:, None])
        return torch.where(at_risk, weighted, NOT_AT_RISK).logsumexp(dim=1)
    # Every row at a tied time is counted, wherever the sort put it.
    last_tied = torch.searchsorted(-stop, -set_id, right=True) - 1
    return weighted.logcumsumexp(dim=0).index_select(0, last_tied)


def _efron(terms: Tensor, weight: Tensor, set_id: Tensor) -> Tensor:
    """Return what Efron's rule, as R has it, adds to the cases' terms. `set_id` is increasing.

    d tied events are d steps, each with their mean weight, and at step l they count for
    1 - l / d of themselves.
    """
    first = torch.searchsorted(set_id, set_id)
    place = torch.arange(len(set_id), device=set_id.device)
    count = (torch.searchsorted(set_id, set_id, right=True) - first).to(weight.dtype)
    zeros = torch.zeros_like(weight)
    share = zeros.index_add(0, first, (weight.log() - terms).exp()).index_select(0, first)
    mean_weight = zeros.index_add(0, first, weight).index_select(0, first) / count
    return (share * ((first - place) / count)).clamp(min=-1 + 1e-6).log1p() @ mean_weight


class Precomputed(torch.autograd.Function):
    """A loss whose value and gradient at the outputs have been worked out already."""

    @staticmethod
    def forward(context: Any, outputs: Tensor, value: float, gradient: Array) -> Tensor:
        context.gradient = torch.from_numpy(gradient)
        return torch.from_numpy(np.array(value, gradient.dtype))

    @staticmethod
    def backward(context: Any, *of_loss: Tensor) -> tuple[Tensor, None, None]:
        return context.gradient * of_loss[0], None, None


def partial_likelihood_loss(
    g: Tensor,
    *,
    cause: Tensor,
    stop: Tensor,
    weight: Tensor,
    scale: Tensor,
    start: Tensor | None = None,
    ties: str = "breslow",
) -> Tensor:
    """Return minus the partial log-likelihood of a batch, for g of shape (rows, causes)."""
    values = g.detach().numpy() if start is None and g.is_cpu else None
    if values is not None and np.abs(values).max() < LARGEST_EXPONENT:
        rows, factor = (stop.numpy(), weight.numpy(), ties == "efron"), float(scale)
        gradient, value = np.empty_like(values), 0.0
        for k, column in enumerate(values.T):
            is_case = cause.numpy() == k + 1
            term, gradient[:, k] = gradients.partial_likelihood(column, is_case, *rows)
            value += term
        return Precomputed.apply(g, value * factor, gradient * factor)

    stop, order = stop.sort(descending=True)
    cause, weight, g = (values.index_select(0, order) for values in (cause, weight, g))
    start = None if start is None else start.index_select(0, order)
    losses, log_weight = [], weight.log()
    for number, of_cause in enumerate(g.unbind(dim=1), start=1):
        cases = (cause == number).nonzero().squeeze(1)
        log_sums = _log_risk_sums(of_cause + log_weight, start, stop, cases)
        terms = log_sums - of_cause.index_select(0, cases)
        case_weight = weight.index_select(0, cases)
        losses.append(terms @ case_weight)
        if ties == "efron":
            losses.append(_efron(terms, case_weight, -stop.index_select(0, cases)))
    return sum(losses[1:], losses[0]) * scale


def deephit_loss(
    logits: Tensor,
    *,
    cause: Tensor,
    bin: Tensor,
    rank: Tensor,
    weight: Tensor,
    n_causes: int,
    alpha: float,
    sigma: float,
) -> Tensor:
    """Return alpha × the mean likelihood loss + (1 - alpha) × the mean ranking loss over pairs.

    `logits` has each cause's bins in turn, then one for surviving them all. `bin` is the bin of a
    row's event or the last bin that it survived (-1 for none), and `rank` orders the rows' times.
    """
    values = logits.detach().numpy() if logits.is_cpu else None
    if values is not None and np.maximum(np.ptp(values), 1 / sigma) < LARGEST_EXPONENT:
        targets = cause.numpy(), bin.numpy(), rank.numpy(), weight.numpy()
        value, gradient = gradients.deephit(values, *targets, n_causes, alpha, sigma)
        return Precomputed.apply(logits, value, gradient)

    share = weight / weight.sum()
    n_bins = (logits.shape[1] - 1) // n_causes
    log_mass = logits.log_softmax(dim=1)
    position = torch.arange(logits.shape[1], device=bin.device)
    column_bin = torch.where(position < n_causes * n_bins, position % n_bins, n_bins)
    column = ((cause - 1).clamp(min=0) * n_bins + bin).clamp(min=0)
    cases, censored = (cause > 0).nonzero().squeeze(1), (cause == 0).nonzero().squeeze(1)

    passed = (column_bin <= bin[censored, None]).to(logits.dtype) * NOT_AT_RISK
    # P(survived) = P(last column) / P(last column | survived): a fused kernel, unlike logsumexp.
    rows = log_mass.index_select(0, censored)
    survived = rows[:, -1] - (rows + passed).log_softmax(dim=1)[:, -1]
    happened = log_mass.gather(1, column[:, None]).squeeze(1)[cases]
    likelihood = happened @ share[cases] + survived @ share[censored]

    # Row i, column j: the incidence of row j, at the time and for the cause of case i.
    mass = logits.softmax(dim=1)[:, :-1].unflatten(1, (n_causes, n_bins))
    incidence = mass.cumsum(dim=2).flatten(1).t().index_select(0, column[cases])
    excess = (incidence - incidence.gather(1, cases[:, None])) / sigma
    outlived = (rank[cases, None] < rank) * share
    ranking = (excess.clamp(max=LARGEST_EXPONENT).exp() * outlived).sum(dim=1) @ share[cases]
    return (1 - alpha) * ranking - alpha * likelihood

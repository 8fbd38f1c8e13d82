"""Low-rank Cox-Time: g(t, x) = φ(x) · ψ(t), by the partial likelihood of a batch."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from coxnn.curves.breslow import correct_for_ties, tied_shares
from coxnn.curves.grid import time_grid
from coxnn.estimators.cox import CoxEstimator, rounded
from coxnn.estimators.parameters import OR_AUTO, integer, setting, with_parameters
from coxnn.estimators.settings import NetworkSettings
from coxnn.fitted.encoding import Style
from coxnn.inputs.arrays import Array
from coxnn.inputs.outcome import Outcome
from coxnn.nn.batches import Batches, Plan, RiskSetBatches
from coxnn.nn.losses import low_rank_loss
from coxnn.nn.networks import Ensemble
from coxnn.nn.sample import Sample

_RANK_KNOTS = 1000
_NEGLIGIBLE_TIES = 0.002


@with_parameters
class LowRankCoxTime(NetworkSettings, CoxEstimator):
    r"""Non-proportional hazards at about the cost of proportional ones. Start with this.

    .. math:: h(t | x) = h_0(t) \exp[\phi(x) \cdot \psi(t)]

    φ is a network with a linear path beside it. ψ is a constant and ``rank - 1`` cosines of the
    time's rank among the event times. The network sees each row once, so every row of a batch
    serves as a control, and the curves need no further passes. ``n_nets`` networks are trained
    at once, each holding out different rows for early stopping, and their φ are averaged.

    Parameters
    ----------
    $parameters

    Attributes
    ----------
    $attributes

    Examples
    --------
    >>> from coxnn import LowRankCoxTime
    >>> from coxnn.datasets import make_nonproportional
    >>> X, y = make_nonproportional(500, random_state=0, return_X_y=True)
    >>> LowRankCoxTime(random_state=0).fit(X, y).score(X, y) > 0.7
    True
    """

    optimizer: str = "adamw"
    learning_rate: float | str = 0.003
    weight_decay: float | str = 0.4
    patience: int = 8
    validation_fraction: float = 0.125
    rank: int = setting(6, integer(1), "The length of φ and ψ. 1 gives proportional hazards.")
    n_nets: int | str = setting(
        "auto",
        integer(1) | OR_AUTO,
        "Networks to average. 'auto' is 8, falling to 1 between 50,000 and 400,000 rows, where "
        "averaging gains little; with ``module`` it is 1.",
    )

    _style: ClassVar[Style] = Style(one_hot_levels=32, soft_clip=3.0, n_bins=5)

    def _prepare(self, outcome: Outcome) -> None:
        times = np.sort(outcome.time[outcome.event])
        knots = time_grid(times, np.ones(len(times), dtype=bool), _RANK_KNOTS)
        middle = (np.searchsorted(times, knots) + np.searchsorted(times, knots, "right")) / 2
        order = np.arange(1, self.rank)
        n_nets = self.n_nets
        if n_nets == "auto":
            n_nets = 1 if self.module is not None else int(np.clip(400_000 // len(outcome), 1, 8))
        self._learned |= {
            "rank_times": knots,
            "rank_shares": middle / len(times),
            # Faster waves start smaller, so that they are learned only on strong evidence.
            "psi_scale": np.append(1, 0.7 / order**0.8),
            "n_nets": np.array([n_nets], dtype=np.int64),
        }

    @property
    def _n_members(self) -> int:
        return int(self._learned["n_nets"][0])

    @property
    def _proportional(self) -> bool:
        return len(self._learned["psi_scale"]) == 1

    def _psi(self, times: Array) -> Array:
        share = np.interp(times, self._learned["rank_times"], self._learned["rank_shares"])
        scale = self._learned["psi_scale"]
        return np.asarray(np.cos(np.pi * share[:, None] * np.arange(len(scale))) * scale)

    def _network(self, rng: np.random.Generator) -> nn.Module:
        hidden = [int(self.n_nodes)] * (int(self.n_layers) if self.module is None else 0)
        n_outputs = len(self.causes_) * int(self.rank)
        front, dropout = self._front(rng), float(self.dropout)
        return Ensemble(front, hidden, n_outputs, dropout, self._n_members, rng)

    def _auto_batch_size(self, sample: Sample) -> int:
        # The loss costs members × size², and below these sizes a step is mostly overhead.
        most = 512 if len(sample) >= 50_000 else 128 if self._n_members > 2 else 256
        return int(np.clip(2 ** round(np.log2(len(sample) / 8)), 32, most))

    def _averaged_steps(self, steps_per_epoch: int) -> int:
        return 2 * steps_per_epoch

    def _batches(self, plan: Plan) -> Batches:
        return RiskSetBatches(plan, {"psi": self._psi(plan.sample.outcome.time)}, members=True)

    def _loss(self) -> Callable[..., Tensor]:
        return low_rank_loss

    def _g(self, x: Tensor) -> Array:
        return rounded(self.net_.module_.average(x)).astype(np.float64)

    def _g_at(self, x: Tensor, times: Array) -> Array:
        phi = self.net_.module_.average(x).view(len(x), len(self.causes_), -1)
        return rounded(phi @ torch.tensor(self._psi(times).T).to(phi))

    def _fit_curves(self, sample: Sample) -> None:
        super()._fit_curves(sample)
        if not self._proportional:  # The correction would bend proportional hazards.
            baseline = self._learned["log_baseline"]
            shares = tied_shares(sample.risk_sets, self.unique_times_, len(baseline))
            matters = np.exp(baseline).sum(axis=1) * shares > _NEGLIGIBLE_TIES
            self._learned["tied_shares"] = shares * matters

    def _increments(self, x: Tensor, stratum: Array | None, n_times: int) -> Array:
        increments = super()._increments(x, stratum, n_times)
        if not self._proportional:
            shares = self._learned["tied_shares"][:, :n_times]
            tied = np.flatnonzero(shares.any(axis=0))
            shares = shares[:, tied][0 if stratum is None else stratum]
            increments[..., tied] = correct_for_ties(increments[..., tied], shares)
        return increments

"""Low-rank Cox-Time: g(t, x) = φ(x) · ψ(t), by the partial likelihood of a batch."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from coxnn.curves.grid import time_grid
from coxnn.estimation.outliers import robust_cox_hazard
from coxnn.estimation.sample import Data, Sample
from coxnn.estimators.layout import Habits, Layout
from coxnn.estimators.neural import NeuralEstimator
from coxnn.estimators.parameters import setting, with_parameters
from coxnn.estimators.settings import OR_AUTO, OR_NONE, integer, number
from coxnn.fitted.cox import Cosines, CoxHazard, Factored
from coxnn.fitted.encoding import Encoder, Passthrough, Style
from coxnn.inputs.arrays import Array
from coxnn.nn.batches import Batches, Plan, RiskSetBatches
from coxnn.nn.floored import FlooredEnsemble, resumed
from coxnn.nn.layers import Embeddings
from coxnn.nn.low_rank import Ensemble, cosine_loss
from coxnn.survey.rank import heights
from coxnn.survey.survey import Survey, is_informative
from coxnn.training.blend import weighed
from coxnn.training.net import SurvivalNet
from coxnn.training.record import Record
from coxnn.training.split import validation_masks

_RANK_KNOTS = 1000
_RANK_WITHOUT_EVIDENCE = 6
_MOST_BINNED_COLUMNS = 1000
_ONE_HOT_CELLS = 2**22
_MANY_ROWS, _COMPARED_ROWS = 20_000, 128


@dataclass(frozen=True, kw_only=True)
class _Surveyed(Layout):
    survey: Survey
    judges: tuple[Sample, list[Array]] | None  # Rows that each member's floor has not seen.


@with_parameters
class LowRankCoxTime(NeuralEstimator):
    r"""Networks on an additive floor, with hazards that need not be proportional. Start with this.

    .. math:: h(t | x) = h_0(t) \exp[\phi(x) \cdot \psi(t)]

    ψ is a constant and ``rank - 1`` cosines of the time's rank among the event times. φ is a
    weighted mean of an additive model, like :class:`CoxGAM`, and of ``n_nets`` networks. The
    additive model tells the networks which columns to discount, and held-out rows tell how much
    each part counts. With ``module`` there are only the networks. See :doc:`/low_rank`.

    Parameters
    ----------
    $parameters

    Attributes
    ----------
    $attributes
    rank_ : int
        The length of φ and ψ.
    network_share_ : float
        The weight of the networks in φ, from 0 to 1. The additive model has the rest.

    Examples
    --------
    >>> from coxnn import LowRankCoxTime
    >>> from coxnn.datasets import make_nonproportional
    >>> X, y = make_nonproportional(500, random_state=0, return_X_y=True)
    >>> LowRankCoxTime(random_state=0).fit(X, y).score(X, y) > 0.7
    True
    """

    optimizer: str = "adamw"
    learning_rate: float | str | None = setting(
        None,
        number("(0, inf)") | OR_AUTO | OR_NONE,
        "None is 0.003, or 0.008 from 20,000 rows. With 'auto', a short range test chooses it.",
    )
    weight_decay: float | str = setting(
        "auto",
        number("[0, inf)") | OR_AUTO,
        "Decoupled. Under AdamW it is torch's, which the learning rate multiplies, and 'auto' is "
        "0.4, or less from 20,000 rows. Under AdamWR it is normalised by the length of the "
        "cycle, and 'auto' is 0.",
    )
    patience: int | str = setting(
        "auto",
        integer(1) | OR_AUTO,
        "Epochs without improvement before stopping. 'auto' is 8, or fewer from 20,000 "
        "rows, where a slight improvement does not count.",
    )
    validation_fraction: float = 0.125
    strata: Any = None
    n_layers: int = 2
    n_nodes: int = 64
    dropout: float = 0.2
    module: Any = None
    rank: int | str = setting(
        "auto",
        integer(1) | OR_AUTO,
        "The length of φ and ψ. 1 gives proportional hazards. 'auto' is from 3 to 32, by the "
        "evidence that effects change with time; with ``module`` it is 6.",
    )
    n_nets: int | str = setting(
        "auto",
        integer(1) | OR_AUTO,
        "Networks to average. 'auto' is 8, falling to 1 between 8,000 and 32,000 rows, or sooner "
        "with over 300 columns; with ``module`` it is 1.",
    )

    @property
    def rank_(self) -> int:
        check_is_fitted(self)
        return int(self._fitted.notes.axis.size)

    @property
    def network_share_(self) -> float:
        check_is_fitted(self)
        focus = self._fitted.notes.focus
        return 1.0 if focus is None else round(1 - focus.floor_weight, 6)

    def _layout(self, data: Data) -> Layout:
        times = np.sort(data.outcome.time[data.outcome.event])
        knots = time_grid(times, np.ones(len(times), dtype=bool), _RANK_KNOTS)
        middle = (np.searchsorted(times, knots) + np.searchsorted(times, knots, "right")) / 2
        rank = _RANK_WITHOUT_EVIDENCE if self.rank == "auto" else int(self.rank)
        psi = Cosines(knots, middle / len(times), heights(rank))
        n_nets, n_causes = self.n_nets, len(data.outcome.causes)
        if n_nets == "auto":
            cost = len(data.rows) * max(len(data.table.columns) / 300, 1)
            n_nets = 1 if self.module is not None else np.clip(64_000 // cost, 1, 8)
        if self.module is not None:
            return Layout(Passthrough.learn(data.table), n_causes, psi, int(n_nets))
        style = Style(
            # The floor reads no embeddings, so labels get them only where one-hot is too dear.
            one_hot_levels=float(np.clip(_ONE_HOT_CELLS / len(data.rows), 32, 256)),
            soft_clip=3.0,
            n_bins=5 if len(data.table.columns) <= _MOST_BINNED_COLUMNS else 0,
        )
        return Layout(Encoder.learn(data.table, style), n_causes, psi, int(n_nets))

    def _survey(
        self, layout: Layout, sample: Sample, given: Sample | None, rng: np.random.Generator
    ) -> Layout:
        psi, members, encoder = layout.axis, layout.members, layout.encoder
        if not isinstance(encoder, Encoder) or not len(encoder.input_columns):
            return layout
        if not is_informative(sample, np.arange(len(sample))):
            return layout  # Training says what is wrong.
        masks, usable, judges = None, None, None
        if given is not None:
            judges = given, [np.arange(len(given))] * members
        elif self.early_stopping:
            masks = validation_masks(sample.outcome, self.validation_fraction, members, rng)
            if all(is_informative(sample, np.flatnonzero(~mask)) for mask in masks):
                usable, judges = masks, (sample, [np.flatnonzero(mask) for mask in masks])
        rank = None if self.rank == "auto" else psi.size
        survey = Survey.of(sample, usable, members, psi, rank, rng)
        own = encoder, layout.n_causes, survey.psi, members, survey.focus, masks
        return _Surveyed(*own, survey=survey, judges=judges)

    def _habits(self, layout: Layout, sample: Sample) -> Habits:
        n_rows, decays = len(sample), self.optimizer == "adamw"
        if n_rows < _MANY_ROWS:
            # The loss costs members × size², and below these sizes a step is mostly overhead.
            most = 128 if layout.members > 2 else 256
            size = int(np.clip(2 ** round(np.log2(n_rows / 8)), 32, most))
            return Habits(size, 0.4 * decays, 2, learning_rate=0.003, patience=8)
        size = 1024 if n_rows >= 100_000 and _compares_in_parts(layout, sample) else 512
        patience = int(np.ceil((150_000 / n_rows) ** 0.5))
        decay = 0.25 * min(1, 40_000 / n_rows) * decays
        return Habits(size, decay, min(patience, 2), 0.008, patience, tolerance=0.004)

    def _network(self, layout: Layout, rng: np.random.Generator) -> Ensemble:
        hidden = [int(self.n_nodes)] * (int(self.n_layers) if self.module is None else 0)
        encoder, focus, members = layout.encoder, layout.focus, layout.members
        shape = hidden, layout.n_causes * layout.axis.size, float(self.dropout), members, rng
        if focus is None or not isinstance(encoder, Encoder):
            return Ensemble(self._front(layout, rng), *shape)
        front = Embeddings(len(focus.inputs), encoder.embedded_sizes, members, rng)
        # Without a survey the floor is about to be loaded.
        floor = np.zeros((encoder.n_dense, shape[1]))
        floor = layout.survey.floor if isinstance(layout, _Surveyed) else floor
        return FlooredEnsemble(focus, floor, len(encoder.embedded_sizes), front, *shape)

    def _batches(self, layout: Layout, plan: Plan) -> Batches:
        n_parts = plan.batch_size // _COMPARED_ROWS
        if n_parts > 1 and _compares_in_parts(layout, plan.sample):
            rows = [np.array_split(plan.rng.permutation(own), n_parts) for own in plan.rows]
            parts = [part for own in rows for part in own]
            if min(map(len, parts)) >= _COMPARED_ROWS:
                plan = replace(plan, rows=parts, batch_size=plan.batch_size // n_parts)
        share = np.interp(plan.sample.outcome.time, layout.axis.times, layout.axis.shares)
        return RiskSetBatches(plan, {"share": share}, members=True)

    def _loss(self, layout: Layout) -> Callable[..., Tensor]:
        return partial(cosine_loss, heights=torch.tensor(layout.axis.scale))

    def _train(
        self,
        layout: Layout,
        sample: Sample,
        given: Sample | None,
        earlier: Record | None,
        device: torch.device,
        rng: np.random.Generator,
    ) -> tuple[SurvivalNet, Record]:
        if earlier is not None and earlier.focus is not None:
            focus, weights = resumed(earlier.focus, earlier.weights)
            layout, earlier = replace(layout, focus=focus), replace(earlier, weights=weights)
        net, record = super()._train(layout, sample, given, earlier, device, rng)
        if isinstance(layout, _Surveyed) and layout.judges is not None:
            size = self._habits(layout, sample).batch_size
            plan = Plan(*layout.judges, size, rng, False, device)
            batches, loss = self._batches(layout, plan), self._loss(layout)
            net.module_.focus = weighed(net.module_, layout.survey, loss, plan, batches)
            record = replace(record, focus=net.module_.focus)
        return net, record

    def _hazard(self, layout: Layout, network: Ensemble, sample: Sample) -> CoxHazard:
        phi = network.blended() if isinstance(network, FlooredEnsemble) else network.fitted()
        return robust_cox_hazard(Factored(phi, layout.axis), sample)


def _compares_in_parts(layout: Layout, sample: Sample) -> bool:
    """Whether small parts of a batch make risk sets enough, which is far cheaper than the whole."""
    return layout.focus is not None and len(sample) >= _MANY_ROWS and sample.data.risk_sets.nested

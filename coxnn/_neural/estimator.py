"""Fitting a network, as all neural methods do it."""

from abc import ABCMeta, abstractmethod
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self, cast

import numpy as np
import torch
from joblib import effective_n_jobs
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted
from skorch.history import History
from torch import nn

from coxnn._base.docstrings import method_docs
from coxnn._base.estimator import SurvivalEstimator
from coxnn._base.parameters import PREFIX, blank, plain_parameters, with_parameters
from coxnn._fitting.finish import finish
from coxnn._fitting.memory import memory_advice
from coxnn._fitting.sample import Data, Sample
from coxnn._inputs.arrays import Array, as_indexable, spread_rows, warn
from coxnn._inputs.categories import held_out_rows
from coxnn._inputs.outcome import read_outcome
from coxnn._inputs.wording import format_count
from coxnn._neural.architecture import Architecture
from coxnn._neural.batches import Batches, Plan
from coxnn._neural.layers import Embeddings, load_state, state_of
from coxnn._neural.losses import Loss
from coxnn._neural.networks import MLP, Front
from coxnn._neural.training import named_callbacks
from coxnn._neural.training.net import Split, SurvivalNet
from coxnn._neural.training.range_test import range_test, suggest_rate
from coxnn._neural.training.record import TrainingRecord, compact
from coxnn._neural.training.split import split, validation_masks
from coxnn._neural.training.trainer import Run, Schedule, Trained, TrainingDefaults, train
from coxnn._neural.training.warm_start import check_warm_start, prepare_fine_tuning
from coxnn._neural.user_module import UserEncoder, choose_device, device_or_cpu, seeded_globally
from coxnn._nonparametric.curves import cumulative_hazard
from coxnn._prediction.encoding import Encoder, Passthrough, Style
from coxnn._prediction.model import Fitted, Hazard
from coxnn._system.memory import with_memory_advice
from coxnn._system.randomness import generator
from coxnn._system.threads import one_thread, workers

# Up to this width a second thread of torch gains little, and on a busy machine costs twentyfold.
_WIDE_LAYER = 128
# The network has collapsed if the rows' cumulative hazards differ by less than this share.
_COLLAPSED = 1e-5
# Averaging the weights steadies the curves, but on a few hundred rows it costs accuracy.
_ROWS_PER_AVERAGED_EPOCH, _AVERAGE_UPDATES = 1000, 4


@with_parameters
class NeuralEstimator(SurvivalEstimator, metaclass=ABCMeta):
    """A subclass gives its network, batches and loss, and the hazard of the trained network.

    Nothing here depends on the partial likelihood: a method that has a full likelihood uses
    `RowBatches`, and needs no risk sets.
    """

    optimizer: str = "adamwr"
    learning_rate: float | str | None = 0.01
    weight_decay: float | str = "auto"
    cycle_decay: float = 1.0
    batch_size: int | str = "auto"
    max_epochs: int = 255
    early_stopping: bool = True
    patience: int | str = 16
    validation_fraction: float = 0.15
    warm_start: bool = False
    categorical_features: Any = None
    callbacks: Any = None
    device: Any = "cpu"
    random_state: Any = None
    verbose: int | str = "auto"

    # The values for a method that does not declare these as its parameters.
    strata = module = cast(Any, None)
    n_jobs = cast(Any, 1)
    n_layers = n_nodes = 0
    dropout, batch_norm, precision = 0.0, False, "float32"

    _style: ClassVar[Style] = Style()
    _most_averaged_epochs: ClassVar[int] = 0
    _derived = (*SurvivalEstimator._derived, "history_", "learning_rate_", "range_test_", "net_")

    @abstractmethod
    def _network(self, architecture: Architecture[Any], rng: np.random.Generator) -> nn.Module: ...

    @abstractmethod
    def _batches(self, architecture: Architecture[Any], plan: Plan) -> Batches: ...

    @abstractmethod
    def _loss(self, architecture: Architecture[Any]) -> Loss: ...

    @abstractmethod
    def _hazard(self, architecture: Architecture[Any], network: Any, sample: Sample) -> Hazard: ...

    def _architecture(self, data: Data) -> Architecture[Any]:
        table, n_causes = data.table, len(data.outcome.causes)
        if self.module is not None:
            return Architecture(Passthrough.learn(table), n_causes, None)
        return Architecture(Encoder.learn(table, self._style), n_causes, None)

    def _defaults(self, architecture: Architecture[Any], sample: Sample) -> TrainingDefaults:
        batch_size = int(np.clip(2 ** round(np.log2(len(sample) / 32)), 64, 1024))
        averaged = min(len(sample) // _ROWS_PER_AVERAGED_EPOCH, self._most_averaged_epochs)
        if self.optimizer == "adamw":
            weight_decay = 0.2
        # AdamWR's first cycles shrink weights by several per cent a step. Batch normalisation
        # undoes that. Without it the weights decay to 0, and pretrained ones would be lost.
        elif self.module is not None or not self.n_nodes:
            weight_decay = 0.0
        else:
            weight_decay = 0.2 if self.batch_norm else 0.02
        return TrainingDefaults(batch_size, weight_decay, averaged, _AVERAGE_UPDATES)

    def _front(self, architecture: Architecture[Any], rng: np.random.Generator) -> Front:
        encoder = architecture.encoder
        if isinstance(encoder, Encoder):
            return Embeddings(encoder.n_dense, encoder.embedded_sizes, architecture.n_members, rng)
        return UserEncoder(self.module, encoder.row_shape, architecture.n_members)

    def _mlp(
        self,
        architecture: Architecture[Any],
        n_outputs: int,
        rng: np.random.Generator,
        takes_time: bool = False,
    ) -> MLP:
        """With `module`, there are hidden layers only if they have to combine x with time."""
        n_layers = int(self.n_layers) if self.module is None or takes_time else 0
        hidden = [int(self.n_nodes)] * n_layers
        front, dropout = self._front(architecture, rng), float(self.dropout)
        bfloat16 = self.precision == "bfloat16"
        return MLP(front, hidden, n_outputs, dropout, self.batch_norm, rng, takes_time, bfloat16)

    @method_docs
    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, *, X_val: Any = None, y_val: Any = None
    ) -> Self:
        """Train the network and estimate what the curves need.

        If this fails or is interrupted, the estimator is left as it was.

        $parameters_X
            With ``module``, numbers of any shape.
        $y
        $sample_weight
            They count as in R's ``coxph``.
        X_val, y_val : as X and y, optional
            Rows to stop early on, instead of holding some out.

        $returns_self
        """
        if (X_val is None) != (y_val is None):
            raise ValueError("X_val and y_val go together: give both or neither.")
        earlier = self._record if self.warm_start and self.__sklearn_is_fitted__() else None
        options = {"categorical_features": self.categorical_features, "strata": self.strata}
        options["any_shape"] = self.module is not None
        known = self._fitted.schema if earlier else None
        data = self._read_training(X, y, sample_weight, known, **options)
        device, rng = choose_device(self.device), generator(self.random_state)
        advice = memory_advice(data, one_hot=self._style.one_hot_levels == np.inf)
        with with_memory_advice("The fit", advice), self._threads_and_seeds(rng, device):
            if earlier is None:
                architecture, weights = self._architecture(data), {}
            else:
                check_warm_start(data, earlier, plain_parameters(self), self.module)
                data = replace(data, outcome=data.outcome.with_causes(tuple(self.causes_.tolist())))
                architecture, weights = earlier.architecture, earlier.weights
            sample = Sample(data, architecture.encoder)
            validation = None if X_val is None else self._read_validation(X_val, y_val, sample)
            run = Run(sample, validation, earlier, device, rng, weights)
            net, record = self._train(architecture, run)
            hazard = self._hazard(architecture, net.module_, sample)
            _check_curves(hazard, sample)
            record = replace(record, weights=state_of(net.module_, whole=True))
            self._adopt(finish(data, architecture.encoder, hazard, self.tail, record))
        net.history, self.net_ = self.history_, net
        return self

    @contextmanager
    def _threads_and_seeds(self, rng: np.random.Generator, device: torch.device) -> Iterator[None]:
        with ExitStack() as stack:
            if self.module is not None:  # A user's layers draw from torch's global generator.
                stack.enter_context(seeded_globally(int(rng.integers(2**62)), device))
            is_small = self.module is None and self.n_nodes <= _WIDE_LAYER
            if is_small or vars(self).get("n_jobs") is not None:
                n_threads = effective_n_jobs(self.n_jobs)
                stack.enter_context(one_thread(for_torch=1 if is_small else n_threads))
                stack.enter_context(workers(n_threads))
            yield

    @property
    def _record(self) -> TrainingRecord:
        check_is_fitted(self)
        return cast(TrainingRecord, self._fitted.details)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the parameters.

        Parameters
        ----------
        deep : bool, default=True
            Whether to add those of the callbacks, as skorch names them.

        Returns
        -------
        dict
            The values by name.
        """
        parameters: dict[str, Any] = super().get_params(deep)
        if deep:
            parameters |= named_callbacks.nested_parameters(parameters.get("callbacks"))
        return parameters

    def set_params(self, **params: Any) -> Self:
        """Set parameters, among them ``callbacks__name`` and ``callbacks__name__parameter``."""
        nested = {key: params.pop(key) for key in list(params) if key.startswith(PREFIX)}
        super().set_params(**params)
        if "callbacks" in params:
            nested = named_callbacks.without_stale_parameters(self.callbacks, nested)
        if nested:
            self.callbacks = named_callbacks.with_nested_parameters(self.callbacks, nested)
        return self

    def _read_validation(self, X: Any, y: Any, sample: Sample) -> Sample:
        schema = sample.data.schema
        with held_out_rows():
            table = schema.read(X, type(self).__name__)
        causes = (1,) if sample.outcome.causes[0] is True else sample.outcome.causes
        options: dict[str, Any] = {"who": type(self).__name__, "intervals": self._takes_intervals}
        outcome = read_outcome(y, X=as_indexable(X), **options).with_causes(causes)
        return Sample(Data.of(schema, table, outcome, None), sample.encoder)

    def _train(self, architecture: Architecture[Any], run: Run) -> Trained:
        sample, earlier, encoder = run.sample, run.earlier, architecture.encoder
        defaults = self._defaults(architecture, sample)
        size = defaults.batch_size if self.batch_size == "auto" else int(self.batch_size)

        def make_split(source: Sample, rows: list[Array], training: bool) -> Split:
            plan = Plan(source, rows, size, run.rng, training, run.device)
            return Split(plan, self._batches(architecture, plan))

        def make_network() -> nn.Module:
            network = self._network(architecture, run.rng)
            if run.initial_weights:
                load_state(network, run.initial_weights, strict=earlier is not None)
            return network

        loss, schema = self._loss(architecture), sample.data.schema
        make_net = partial(
            SurvivalNet.around, loss=loss, schema=schema, encoder=encoder, device=run.device
        )
        held_out = run.held_out or self._validation_masks(architecture, run)
        n_members = architecture.n_members
        training, validation = split(make_split, sample, run.validation, held_out, n_members)
        schedule = self._schedule(defaults, validation is not None, sample.outcome.clustered)
        tested = None
        if self.learning_rate == "auto":
            tested = range_test(make_net(make_network()), training.batches)
            schedule = replace(schedule, learning_rate=float(suggest_rate(*tested.values())))
        network, rate = make_network(), schedule.learning_rate
        if earlier is not None:
            factor = prepare_fine_tuning(network, earlier, rate)
            if self.optimizer == "adamwr":
                schedule = replace(schedule, weight_decay=schedule.weight_decay * factor)
        net = train(make_net, network, training, validation, schedule)
        for layer in net.module_.modules():
            if isinstance(layer, Embeddings) and isinstance(encoder, Encoder):
                layer.average_unseen(encoder.embedded_shares)
        # Joined only now, because callbacks such as Freezer count the epochs of this run.
        past = [] if earlier is None else list(earlier.history())
        history = History(past + [e | {"epoch": e["epoch"] + len(past)} for e in net.history])
        method = plain_parameters(self), architecture, self.module
        return net, TrainingRecord(*method, {}, rate, tested, *compact(history))

    def _validation_masks(self, architecture: Architecture[Any], run: Run) -> list[Array] | None:
        if run.validation is not None or not self.early_stopping:
            return None
        fraction, n_members = self.validation_fraction, architecture.n_members
        return validation_masks(run.sample.outcome, fraction, n_members, run.rng)

    def _schedule(
        self, defaults: TrainingDefaults, has_validation: bool, clustered: bool
    ) -> Schedule:
        patience = defaults.patience if self.patience == "auto" else int(self.patience)
        rate = None if self.learning_rate == "auto" else self.learning_rate
        decay = defaults.weight_decay if self.weight_decay == "auto" else self.weight_decay
        max_epochs = int(self.max_epochs)
        if self.early_stopping and not has_validation:
            max_epochs = min(max_epochs, 2 * patience)
            scarce = "clusters or events" if clustered else "events"
            warn(
                f"There are too few {scarce} to hold some out for early stopping, so all rows are "
                f"trained on, for at most {format_count(max_epochs, 'epoch')}. "
                "early_stopping=False lifts that."
            )
        return Schedule(
            optimizer=self.optimizer,
            learning_rate=float(rate or defaults.learning_rate),
            weight_decay=float(decay),
            cycle_decay=float(self.cycle_decay),
            max_epochs=max_epochs,
            patience=patience if self.early_stopping else None,
            tolerance=defaults.tolerance if self.patience == "auto" else 0.0,
            averaged_epochs=defaults.averaged_epochs,
            updates_per_epoch=defaults.updates_per_epoch,
            callbacks=self.callbacks,
            verbose=self.verbose,
            title=type(self).__name__,
        )

    def _adopt(self, fitted: Fitted) -> None:
        super()._adopt(fitted)
        record = self._record
        self.history_, self.learning_rate_ = record.history(), record.learning_rate
        self.range_test_ = record.range_test

    @cached_property
    def net_(self) -> SurvivalNet:
        """The trained skorch net. Its ``predict`` gives the network's outputs for X."""
        record, fitted = self._record, self._fitted
        # set_params may have been called since the fit, and the network is that of the fit.
        method = blank(type(self), vars(self) | record.parameters | {"module": record.module})
        architecture = record.architecture
        with seeded_globally(0, torch.device("cpu")):
            network = method._network(architecture, np.random.default_rng(0))
        load_state(network, record.weights)
        settings = {"device": device_or_cpu(method.device), "lr": record.learning_rate}
        loss = method._loss(architecture)
        net = SurvivalNet.around(network, loss, fitted.schema, fitted.encoder, **settings)
        net.history = self.history_
        return net

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.module is None
        return tags


def _check_curves(hazard: Hazard, sample: Sample) -> None:
    x, stratum = sample.x(spread_rows(len(sample), 64)).astype(np.float64), sample.outcome.stratum
    if stratum is not None:  # One baseline for all, so that only the network tells them apart.
        stratum = np.full(len(x), stratum[sample.outcome.event.argmax()])
    curves = cumulative_hazard(hazard.increments(x, stratum, sample.data.times))
    if np.isnan(curves).any():
        raise ValueError("Training diverged and the curves are not finite. Lower learning_rate.")
    alike = (np.ptp(curves, axis=0) <= _COLLAPSED * curves.mean(axis=0)).all()
    if alike and (len(sample) <= len(x) or (x != x[0]).any() or not x.any()):
        warn(
            "The network has collapsed: it predicts the same curve for all rows. Check that "
            "X varies, and try a lower learning_rate, weight_decay or shrink.",
            ConvergenceWarning,
        )

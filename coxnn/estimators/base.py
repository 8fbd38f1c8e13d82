"""Fitting, as all methods do it."""

import os
from abc import abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor, nn

from coxnn.curves.grid import time_grid
from coxnn.curves.summaries import cumulative_hazard
from coxnn.estimators import storage
from coxnn.estimators.parameters import check_parameters, with_parameters
from coxnn.estimators.prediction import CurvePredictor
from coxnn.estimators.settings import TrainingSettings
from coxnn.fitted.encoding import Encoder, Passthrough, Style
from coxnn.inputs.arrays import as_indexable, spread_rows, warn
from coxnn.inputs.outcome import Outcome, read_outcome
from coxnn.inputs.table import check_shape, learn_columns, read_table
from coxnn.nn.batches import Batches, Plan
from coxnn.nn.layers import Embeddings
from coxnn.nn.networks import Front
from coxnn.nn.sample import Sample
from coxnn.nn.user_module import UserEncoder, seeded_globally
from coxnn.training.range_test import range_test, suggest_rate
from coxnn.training.split import validation_masks
from coxnn.training.trainer import Schedule, choose_device, make_net, train

_COLLAPSED = 1e-5


@with_parameters
class SurvivalEstimator(TrainingSettings, CurvePredictor):
    """A method supplies its network, its batches, its loss and its curves.

    Whatever else it learns goes in the arrays of `_learned`, which are stored with the model.
    """

    _style: ClassVar[Style] = Style()

    def _prepare(self, outcome: Outcome) -> None:
        """Learn what the network and the batches need to know about y."""

    @abstractmethod
    def _network(self, rng: np.random.Generator) -> nn.Module: ...

    @abstractmethod
    def _batches(self, plan: Plan) -> Batches: ...

    @abstractmethod
    def _loss(self) -> Callable[..., Tensor]: ...

    def _fit_curves(self, sample: Sample) -> None:
        """Learn what turns the trained network's outputs into curves."""

    def _check_outcome(self, outcome: Outcome) -> None:
        """Refuse any part of y that the method cannot honour."""

    @property
    def _n_members(self) -> int:
        return 1

    def _auto_batch_size(self, sample: Sample) -> int:
        return int(np.clip(2 ** round(np.log2(len(sample) / 32)), 64, 1024))

    def _auto_weight_decay(self, sample: Sample) -> float:
        if self.optimizer == "adamw":
            return 0.2
        # AdamWR's first cycles shrink weights by several per cent a step. Batch normalisation
        # undoes that; without it a network fades away, and pretrained weights would be lost.
        if not hasattr(self, "batch_norm") or isinstance(self._encoder, Passthrough):
            return 0.0
        return 0.2 if self.batch_norm else 0.02

    def _averaged_steps(self, steps_per_epoch: int) -> int:
        return 0

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, *, X_val: Any = None, y_val: Any = None
    ) -> Self:
        """Train the network and estimate what the curves need.

        If this fails or is interrupted, the estimator is left as it was.

        Parameters
        ----------
        X : array-like, sparse matrix or data frame of shape (n_samples, n_features)
            It may have text, categories and missing values. With ``module``, any shape.
        y : structured array of shape (n_samples,)
            The outcomes; see :func:`coxnn.make_target`.
        sample_weight : array-like of shape (n_samples,), optional
            In the loss and the baseline, a weight of 2 equals a repeated row.
        X_val, y_val : optional
            Rows to stop early on, instead of holding some out.

        Returns
        -------
        self
        """
        check_parameters(self)
        draft = object.__new__(type(self))
        draft.__dict__ = storage.unfitted_part(self)
        draft._fit(X, y, sample_weight, X_val, y_val)
        self.__dict__ = draft.__dict__
        return self

    def _fit(self, X: Any, y: Any, sample_weight: Any, X_val: Any, y_val: Any) -> None:
        if (X_val is None) != (y_val is None):
            raise ValueError("X_val and y_val go together: give both or neither.")
        device = choose_device(self.device)
        self._fit_parameters = storage.plain_parameters(self)
        sample = self._read_training(X, y, sample_weight, device)
        validation = None if X_val is None else self._read_validation(X_val, y_val, device)

        outcome = sample.outcome
        self.causes_ = np.array([1] if outcome.causes[0] is True else outcome.causes)
        self.unique_times_ = time_grid(outcome.time, outcome.event, self.max_times)
        self._learned = {}
        self._prepare(outcome)
        seed = self.random_state
        rng = np.random.default_rng(
            seed.randint(2**31 - 1) if isinstance(seed, np.random.RandomState) else seed
        )
        with self._module_randomness(rng, device):
            self._train(sample, validation, rng)
        for layer in self.net_.module_.modules():
            if isinstance(layer, Embeddings) and isinstance(self._encoder, Encoder):
                layer.average_unseen(self._encoder.embedded_shares)
        with torch.no_grad():
            self._fit_curves(sample)
        self._check_curves(sample)

    def _read_training(self, X: Any, y: Any, sample_weight: Any, device: torch.device) -> Sample:
        X, module = as_indexable(X), getattr(self, "module", None)
        check_shape(X, any_shape=module is not None)
        outcome = read_outcome(y, sample_weight, X)
        self._check_outcome(outcome)
        if len(outcome) < 2:
            raise ValueError("Nothing can be learned from 1 sample. Give more rows.")
        if not (outcome.event & (outcome.weight > 0)).any():
            raise ValueError(
                "y has no events (with any weight): every row is censored, so nothing can be "
                "learned. Check that the event column is true where the event happened."
            )
        validate_data(self, X, skip_check_array=True)
        self._columns = learn_columns(X, self.categorical_features, getattr(self, "strata", None))
        table = read_table(X, self._columns)
        self._encoder = (
            Encoder.learn(table, self._style) if module is None else Passthrough.learn(table)
        )
        return Sample(table, self._encoder, replace(outcome, stratum=table.stratum), device)

    def _read_validation(self, X: Any, y: Any, device: torch.device) -> Sample:
        table = self._read(X)
        outcome = replace(read_outcome(y, X=as_indexable(X)), stratum=table.stratum)
        self._check_outcome(outcome)
        return Sample(table, self._encoder, outcome, device)

    def _module_randomness(
        self, rng: np.random.Generator, device: torch.device
    ) -> AbstractContextManager[None]:
        if isinstance(self._encoder, Passthrough):
            return seeded_globally(int(rng.integers(2**62)), device)
        return nullcontext()

    def _front(self, rng: np.random.Generator) -> Front:
        encoder = self._encoder
        if isinstance(encoder, Passthrough):
            return UserEncoder(self.module, encoder.row_shape, self._n_members)
        return Embeddings(encoder.n_dense, encoder.embedded_sizes, self._n_members, rng)

    def _split(
        self, sample: Sample, validation: Sample | None, rng: np.random.Generator
    ) -> tuple[Batches, Batches | None]:
        size = self._auto_batch_size(sample) if self.batch_size == "auto" else int(self.batch_size)

        def batches(source: Sample, masks: list[Any] | None, training: bool) -> Batches:
            everything = [np.arange(len(source))] * self._n_members
            rows = everything if masks is None else [np.flatnonzero(mask) for mask in masks]
            return self._batches(Plan(source, rows, size, rng, training))

        held_out = None
        if validation is not None:
            validation.outcome = validation.outcome.with_causes(tuple(self.causes_.tolist()))
            if not validation.outcome.event.any():
                raise ValueError("y_val has no events, so it cannot tell when to stop.")
            if not (held_out := batches(validation, None, False)).informative:
                raise ValueError("No event in y_val has another row at risk to be compared with.")
        elif self.early_stopping:
            masks = validation_masks(sample.outcome, self.validation_fraction, self._n_members, rng)
            kept, held = batches(sample, [~m for m in masks], True), batches(sample, masks, False)
            if kept.informative and held.informative:
                return kept, held
        if not (training := batches(sample, None, True)).informative:
            raise ValueError(
                "Nothing can be learned: no event has another row at risk at its time to be "
                "compared with. Check the times, and any entry times and strata."
            )
        return training, held_out

    def _train(self, sample: Sample, validation: Sample | None, rng: np.random.Generator) -> None:
        batches, held_out = self._split(sample, validation, rng)
        max_epochs = int(self.max_epochs)
        if self.early_stopping and held_out is None:
            max_epochs = min(max_epochs, 2 * int(self.patience))
            warn(
                "There are too few events to hold some out for early stopping, so all rows are "
                f"trained on, for at most {max_epochs} epochs. early_stopping=False lifts that."
            )
        self.range_test_ = None
        if self.learning_rate == "auto":
            probe = make_net(self._network(rng), self._loss(), sample.device)
            with torch.enable_grad():
                rates, losses = range_test(probe, batches)
            self.range_test_ = {"learning_rate": rates, "loss": losses}
            self.learning_rate_ = suggest_rate(rates, losses)
        else:
            self.learning_rate_ = float(self.learning_rate)
        decay = self.weight_decay
        schedule = Schedule(
            optimizer=self.optimizer,
            learning_rate=self.learning_rate_,
            weight_decay=self._auto_weight_decay(sample) if decay == "auto" else float(decay),
            cycle_decay=float(self.cycle_decay),
            max_epochs=max_epochs,
            patience=int(self.patience) if self.early_stopping else None,
            averaged_steps=self._averaged_steps(len(batches)),
            callbacks=list(self.callbacks or ()),
            verbose=self.verbose,
            title=type(self).__name__,
        )
        network = self._network(rng)
        self.net_ = train(network, self._loss(), batches, held_out, schedule, sample.device)
        self.history_ = self.net_.history

    def _check_curves(self, sample: Sample) -> None:
        x = self._precise(sample.x(spread_rows(len(sample), 64)))
        stratum = sample.outcome.stratum
        if stratum is not None:  # One baseline for all, so that only the network tells them apart.
            stratum = np.full(len(x), stratum[sample.outcome.event.argmax()])
        with torch.no_grad():
            hazard = cumulative_hazard(self._increments(x, stratum, len(self.unique_times_)))
        if any(np.isnan(values).any() for values in (hazard, *self._learned.values())):
            raise ValueError(
                "Training diverged and the curves are not finite. Lower learning_rate."
            )
        alike = (np.ptp(hazard, axis=0) <= _COLLAPSED * hazard.mean(axis=0)).all()
        if alike and (len(sample) <= len(x) or (x != x[0]).any() or not x.any()):
            warn(
                "The network has collapsed: it predicts the same curve for all rows. Check that "
                "X varies, and try a lower learning_rate, weight_decay or shrink.",
                ConvergenceWarning,
            )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model to one file, atomically. :func:`coxnn.load` reads it.

        The file holds arrays and JSON: no code, no callbacks, and no training rows.

        Parameters
        ----------
        path : str or path
        """
        check_is_fitted(self)
        storage.save(self, path)

    def __reduce__(self) -> tuple[Any, ...]:
        return storage.reduce(self)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.target_tags.positive_only = True
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = getattr(self, "module", None) is None
        return tags

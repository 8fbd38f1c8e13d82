"""Before any training: refusing callbacks that would fail, and warning of those without effect."""

from fnmatch import fnmatch
from typing import Any

from skorch import callbacks as skorch
from skorch.callbacks.scoring import ScoringBase
from torch import nn
from torch.optim.lr_scheduler import ReduceLROnPlateau

from coxnn._inputs.arrays import warn
from coxnn._neural.training.named_callbacks import instances, is_callback

_NEEDS_VALIDATION = (
    "it needs validation rows, and none are held out. Set early_stopping=True, pass X_val and "
    "y_val to fit, or let it watch the training rows."
)
_PASSIVE = (
    ScoringBase,
    skorch.EpochTimer,
    skorch.MlflowLogger,
    skorch.NeptuneLogger,
    skorch.PassthroughScoring,
    skorch.PrintLog,
    skorch.ProgressBar,
    skorch.SacredLogger,
    skorch.TensorBoard,
    skorch.TrainEndCheckpoint,
    skorch.WandbLogger,
)


def loads_best(callback: Any) -> bool:
    return isinstance(callback, skorch.Checkpoint | skorch.EarlyStopping) and callback.load_best


def _is_passive(callback: Any) -> bool:
    """Tell whether a callback only records, and so leaves the trained weights as they would be."""
    is_checkpoint = isinstance(callback, skorch.Checkpoint) and not loads_best(callback)
    return is_checkpoint or isinstance(callback, _PASSIVE)


def alters_training(callbacks: Any) -> bool:
    return not all(_is_passive(callback) for _, callback in instances(callbacks))


def _monitors_validation_loss(callback: Any) -> bool:
    monitors = isinstance(callback, skorch.Checkpoint | skorch.EarlyStopping) or (
        isinstance(callback, skorch.LRScheduler)
        and callback.policy in (ReduceLROnPlateau, "ReduceLROnPlateau")
    )
    return monitors and callback.monitor in ("valid_loss", "valid_loss_best")


def _why_it_fails(callback: Any, validates: bool) -> str | None:
    if not is_callback(callback):
        return "it is no skorch Callback. Give a learning-rate policy as LRScheduler(policy)."
    if isinstance(callback, skorch.InputShapeSetter):
        return "the network's inputs are sized from X already. Leave it out."
    if not validates and _monitors_validation_loss(callback):
        return _NEEDS_VALIDATION
    if isinstance(callback, ScoringBase) and (validates or callback.on_train):
        scoring = callback.scoring
        if not callable(scoring) or type(scoring).__module__.startswith(("coxnn.", "sklearn.")):
            return (
                "there are no curves or classes to score until training ends. Give it a function "
                "of (net, X, y), in which net.predict(X) gives the network's outputs."
            )
    return None


def _why_it_has_no_effect(callback: Any, network: nn.Module, validates: bool) -> str | None:
    scores = isinstance(callback, ScoringBase | skorch.PassthroughScoring)
    if scores and not (validates or callback.on_train):
        return _NEEDS_VALIDATION
    if isinstance(callback, skorch.ParamMapper):
        names, patterns = [name for name, _ in network.named_parameters()], callback.patterns
        patterns = patterns if isinstance(patterns, list | tuple) else [patterns]
        matches = (p(name) if callable(p) else fnmatch(name, p) for p in patterns for name in names)
        if not any(matches):
            return f"{callback.patterns!r} matches none of the network's weights, {names}."
    return None


def check_callbacks(callbacks: list[Any], network: nn.Module, validates: bool) -> None:
    for callback in callbacks:
        name = getattr(callback, "__name__", type(callback).__name__)
        if reason := _why_it_fails(callback, validates):
            raise ValueError(f"The callback {name} cannot be used: {reason}")
        if reason := _why_it_has_no_effect(callback, network, validates):
            warn(f"The callback {name} has no effect: {reason}")

"""Refusing, before any training, the skorch callbacks that could not take effect."""

from fnmatch import fnmatch
from typing import Any

from skorch import callbacks as skorch
from skorch.callbacks.scoring import ScoringBase
from torch import nn
from torch.optim.lr_scheduler import ReduceLROnPlateau

_ONLY_WATCH = (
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


def _is_callback_class(item: Any) -> bool:
    return isinstance(item, type) and issubclass(item, skorch.Callback)


def instances(callbacks: Any) -> list[tuple[str | None, Any]]:
    """skorch takes an instance or a class, by itself or after a name."""
    named = [item if isinstance(item, tuple | list) else (None, item) for item in callbacks or ()]
    return [(name, item() if _is_callback_class(item) else item) for name, item in named]


def loads_best(callback: Any) -> bool:
    return isinstance(callback, skorch.Checkpoint | skorch.EarlyStopping) and callback.load_best


def only_watches(callback: Any) -> bool:
    is_checkpoint = isinstance(callback, skorch.Checkpoint) and not loads_best(callback)
    return is_checkpoint or isinstance(callback, _ONLY_WATCH)


def _needs_validation(callback: Any) -> bool:
    if isinstance(callback, ScoringBase | skorch.PassthroughScoring):
        return not callback.on_train
    monitors = isinstance(callback, skorch.Checkpoint | skorch.EarlyStopping) or (
        isinstance(callback, skorch.LRScheduler)
        and callback.policy in (ReduceLROnPlateau, "ReduceLROnPlateau")
    )
    return monitors and str(callback.monitor).startswith("valid_")


def _objection(callback: Any, network: nn.Module, validates: bool) -> str | None:
    if not isinstance(callback, skorch.Callback):
        return "it is no skorch Callback. Give a learning-rate policy as LRScheduler(policy)."
    if isinstance(callback, skorch.InputShapeSetter):
        return "the network's inputs are sized from X already. Leave it out."
    if not validates and _needs_validation(callback):
        return (
            "it needs validation rows, and none are held out. Set early_stopping=True, pass "
            "X_val and y_val to fit, or let it watch the training rows."
        )
    if isinstance(callback, ScoringBase):
        scoring = callback.scoring
        if not callable(scoring) or type(scoring).__module__.startswith(("coxnn.", "sklearn.")):
            return (
                "there are no curves or classes to score until training ends. Give it a function "
                "of (net, X, y), in which net.predict(X) gives the network's outputs."
            )
    if isinstance(callback, skorch.ParamMapper):
        names, patterns = [name for name, _ in network.named_parameters()], callback.patterns
        patterns = patterns if isinstance(patterns, list | tuple) else [patterns]
        if not any(
            p(name) if callable(p) else fnmatch(name, p) for p in patterns for name in names
        ):
            return f"{callback.patterns!r} matches none of the network's weights, {names}."
    return None


def vet(callbacks: list[Any], network: nn.Module, validates: bool) -> None:
    for callback in callbacks:
        if objection := _objection(callback, network, validates):
            name = getattr(callback, "__name__", type(callback).__name__)
            raise ValueError(f"The callback {name} cannot be used: {objection}")

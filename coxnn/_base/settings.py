"""The rule and the description of each parameter that several estimators have."""

import numbers
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Rule:
    expected: str  # As an error message words it.
    accepts: Callable[[Any], bool]
    type_name: str  # As a docstring does.

    def __or__(self, other: "Rule") -> "Rule":
        return Rule(
            f"{self.expected} or {other.expected}",
            lambda v: self.accepts(v) or other.accepts(v),
            f"{self.type_name} or {other.type_name}",
        )


def integer(least: int) -> Rule:
    return Rule(
        f"an integer >= {least}",
        lambda v: isinstance(v, numbers.Integral) and not isinstance(v, bool) and int(v) >= least,
        f"int >= {least}",
    )


def number(interval: str) -> Rule:
    """Take an interval such as "[0, 1)"."""
    low, high = map(float, interval[1:-1].split(","))

    def accepts(v: Any) -> bool:
        if not isinstance(v, numbers.Real) or isinstance(v, bool):
            return False
        at_an_end = (v == low and interval[0] == "[") or (v == high and interval[-1] == "]")
        return at_an_end or low < float(v) < high

    return Rule(f"a number in {interval}", accepts, f"float in {interval}")


def one_of(*choices: str | None) -> Rule:
    listed = " or ".join(map(repr, choices))
    return Rule(listed, lambda v: isinstance(v, str | None) and v in choices, listed)


def instance(expected: str, *types: type) -> Rule:
    names = dict.fromkeys(kind.__name__.replace("integer", "int") for kind in types)
    return Rule(expected, lambda v: isinstance(v, types), " or ".join(names))


def read_level(level: Any) -> float:
    if not number("(0, 1)").accepts(level):
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, got {level!r}.")
    return float(level)


BOOLEAN = instance("True or False", bool, np.bool_)
LIST = Rule("a list", lambda v: isinstance(v, Collection) and not isinstance(v, str), "list")
OR_NONE = one_of(None)
OR_AUTO = one_of("auto")


SHARED: dict[str, tuple[Rule, str]] = {
    "categorical_features": (
        LIST | OR_NONE,
        "Names, positions or a mask of columns that hold labels. Text columns and those with a "
        "categorical dtype need not be listed.",
    ),
    "strata": (
        instance("a column's name or position", str, int, np.integer) | OR_NONE,
        "The name or position of a column of X whose levels each get their own risk sets and "
        "baseline hazard.",
    ),
    "ties": (one_of("efron", "breslow"), "The partial likelihood's rule for tied events."),
    "robust": (
        OR_AUTO | BOOLEAN,
        "Whether errors, intervals and tests are robust: each subject of y, or else each row, is "
        "then one observation, and weights are sampling weights. If not, rows are independent and "
        "weights count them. 'auto' is robust where a subject has several rows or a weight is not "
        "a whole number, and warns where whole numbers may be sampling weights.",
    ),
    "max_times": (integer(3) | OR_NONE, "The most times at which the curves step. None keeps all."),
    "tail": (
        one_of("flat", "exponential", "weibull"),
        "Extrapolation past the end of follow-up. 'flat' stays level, with a warning. The "
        "others continue each row's own hazard, which is an assumption that the data cannot check.",
    ),
    "optimizer": (
        one_of("adamwr", "adamw"),
        "AdamWR anneals the learning rate over cycles of 1, 2, 4, ... epochs. AdamW keeps it.",
    ),
    "learning_rate": (number("(0, inf)") | OR_AUTO, "With 'auto', a short range test chooses it."),
    "weight_decay": (
        number("[0, inf)") | OR_AUTO,
        "Decoupled. Under AdamWR it is normalised by the length of the cycle. Under AdamW it is "
        "torch's, which the learning rate multiplies. 'auto' is 0.2, but under AdamWR only 0.02 "
        "without batch normalisation, and 0 for a linear model or a ``module``. For ``CoxTime`` "
        "it also falls in inverse proportion to the rows beyond 2,000.",
    ),
    "cycle_decay": (number("(0, 1]"), "Multiplies the learning rate at each restart of AdamWR."),
    "batch_size": (
        integer(1) | OR_AUTO,
        "Rows in a batch, or cases under a case-control loss. With 'auto' it grows with the "
        "number of rows, up to 1024.",
    ),
    "max_epochs": (integer(1), "The most passes over the training rows."),
    "early_stopping": (
        BOOLEAN,
        "Whether to stop when the validation loss no longer falls, and go back to the best "
        "weights. If not, no rows are held out.",
    ),
    "patience": (
        integer(1),
        "Epochs without improvement before stopping. Under AdamWR the loss is lowest as a cycle "
        "ends, and a value under 16 often stops within the cycle of 16 epochs.",
    ),
    "validation_fraction": (
        number("(0, 1)"),
        "The share held out for early stopping, unless X_val is given.",
    ),
    "warm_start": (
        BOOLEAN,
        "Whether ``fit`` goes on from the fitted weights, reading X as the first fit did. The "
        "baseline and the times of the curves are those of the new rows. The lower the learning "
        "rate, the less the network changes.",
    ),
    "callbacks": (
        instance("a list", list, tuple) | OR_NONE,
        "Callbacks of skorch, run beside ours.",
    ),
    "device": (
        Rule(
            "a name or a torch.device",
            lambda v: isinstance(v, str) or hasattr(v, "type"),
            "str or torch.device",
        ),
        "Where the network is trained.",
    ),
    "random_state": (
        integer(0)
        | instance("a NumPy generator", np.random.RandomState, np.random.Generator)
        | OR_NONE,
        "An integer makes the fit repeatable. None follows ``np.random.seed``.",
    ),
    "verbose": (
        integer(0) | instance("a boolean", bool) | OR_AUTO,
        "With 'auto', long fits show a progress bar at a terminal or in a notebook. 0 is silent, "
        "and 1 prints a line for each epoch.",
    ),
    "n_layers": (integer(0), "Hidden layers."),
    "n_nodes": (integer(1), "Nodes in each hidden layer."),
    "dropout": (number("[0, 1)"), "The share of hidden nodes dropped."),
    "module": (
        Rule("a torch module or its class", callable, "torch.nn.Module or its class") | OR_NONE,
        "Your own encoder, for X of any shape. It gets float32 rows as they are in X and returns "
        "features, on which we put the output layer. Each fit trains a fresh copy.",
    ),
    "batch_norm": (BOOLEAN, "Whether to normalise after each hidden layer."),
    "precision": (
        one_of("float32", "bfloat16"),
        "Of the products between hidden layers in training; weights and predictions keep theirs. "
        "'bfloat16' speeds up wide networks on a processor with instructions for it, and is far "
        "slower on any other.",
    ),
    "n_durations": (
        integer(1) | OR_AUTO,
        "The most bins of time. 'auto' is the square root of the number of events, kept between "
        "10 and 100.",
    ),
    "grid": (
        one_of("quantile", "equidistant"),
        "'quantile' ends the bins at event times, with about as many events in each. "
        "'equidistant' cuts the follow-up into equal parts.",
    ),
    "n_controls": (integer(1), "Controls drawn for each case, anew in each epoch."),
    "shrink": (number("[0, inf)"), "The paper's λ: the weight of the penalty on the size of g."),
}

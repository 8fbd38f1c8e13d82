"""Scorers for scikit-learn's searches and cross-validation."""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

from sklearn.utils.metadata_routing import MetadataRequest

from coxnn.inputs.arrays import as_indexable
from coxnn.inputs.outcome import read_outcome
from coxnn.metrics import _scoring
from coxnn.metrics._checks import check_choice, read_grid
from coxnn.metrics._pairs import TIE_RULES
from coxnn.metrics._scoring import BINOMIAL, BRIER, CONCORDANCE
from coxnn.wrapped import Model

_ALL_THREE = "survival"


def _one_curve_score(name: str, *args: Any, **options: Any) -> float:
    model, X, outcome = args
    return _scoring.curve_scores(model, X, outcome, (name,), **options)[name]


# Each name's function, and the options that it takes.
_SCORERS: dict[str, tuple[Callable[..., Any], tuple[str, ...]]] = {
    CONCORDANCE: (partial(_one_curve_score, CONCORDANCE), ("ties",)),
    BRIER: (partial(_one_curve_score, BRIER), ("times",)),
    BINOMIAL: (partial(_one_curve_score, BINOMIAL), ("times",)),
    "partial_log_likelihood": (_scoring.partial_likelihood, ("ties",)),
    "concordance_mortality": (_scoring.mortality_concordance, ()),
    "concordance_incidence": (_scoring.incidence_concordance, ("cause", "ties")),
    "neg_integrated_brier_score_incidence": (_scoring.incidence_brier, ("cause", "times")),
    _ALL_THREE: (
        partial(_scoring.curve_scores, names=(CONCORDANCE, BRIER, BINOMIAL)),
        ("ties", "times"),
    ),
}


class Scorer:
    """Scores a fitted model on X and y. Greater is better."""

    def __init__(self, name: str, options: dict[str, Any]) -> None:
        self._name, self._options = name, options
        self._weight_request: bool | str | None = None

    def __call__(self, estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> Any:
        X = as_indexable(X)
        outcome = read_outcome(y, sample_weight, X)
        return _SCORERS[self._name][0](Model(estimator), X, outcome, **self._options)

    def set_score_request(self, *, sample_weight: bool | str | None) -> Self:
        """Say whether metadata routing passes sample weights to this scorer."""
        self._weight_request = sample_weight
        return self

    def get_metadata_routing(self) -> MetadataRequest:
        request = MetadataRequest(owner=repr(self))
        request.score.add_request(param="sample_weight", alias=self._weight_request)
        return request

    def _accept_sample_weight(self) -> bool:
        # A search with a dict of scorers asks each of them this before it passes weights on.
        return True

    def __reduce__(self) -> tuple[Any, ...]:
        rebuild = partial(get_scorer, self._name, **self._options)
        return rebuild, (), {"_weight_request": self._weight_request}

    def __repr__(self) -> str:
        options = "".join(f", {key}={value!r}" for key, value in self._options.items())
        return f"get_scorer({self._name!r}{options})"


def get_scorer(name: str, **options: Any) -> Scorer:
    """Return a picklable scorer, for which greater is better.

    It takes any estimator, Pipeline or fitted search with scikit-survival's interface, and
    predicts in blocks of rows.

    Parameters
    ----------
    name : str
        With the options that it takes:

        - ``"concordance_td"``: ``ties``
        - ``"neg_integrated_brier_score"``, ``"integrated_binomial_log_likelihood"``: ``times``
        - ``"partial_log_likelihood"``: ``ties``, which is "breslow" or "efron" here
        - ``"concordance_mortality"``, Harrell's C of ``predict``
        - ``"concordance_incidence"``: ``cause``, ``ties``
        - ``"neg_integrated_brier_score_incidence"``: ``cause``, ``times``
        - ``"survival"``, the first three at once, as a dict: ``ties``, ``times``
    **options
        ``times`` defaults to 100 equidistant points across the scored rows' times. ``cause``
        defaults to the mean over the causes that occur in them.

    Returns
    -------
    scorer : callable
        ``scorer(estimator, X, y, sample_weight=None)``. For metadata routing it has
        ``set_score_request(sample_weight=True)``.

    Examples
    --------
    >>> from coxnn.metrics import get_scorer
    >>> get_scorer("concordance_td", ties="antolini")
    get_scorer('concordance_td', ties='antolini')
    """
    check_choice("name", name, tuple(_SCORERS))
    if unknown := set(options) - set(_SCORERS[name][1]):
        raise ValueError(f"{name} takes the options {_SCORERS[name][1]}, not {sorted(unknown)}.")
    if "ties" in options:
        rules = ("breslow", "efron") if name == "partial_log_likelihood" else TIE_RULES
        check_choice("ties", options["ties"], rules)
    if options.get("times") is not None:
        read_grid(options["times"])
    return Scorer(name, options)


# Stored searches refer to the public name, so that this file is free to move.
get_scorer.__module__ = "coxnn.metrics"

survival_scorer = get_scorer(_ALL_THREE)

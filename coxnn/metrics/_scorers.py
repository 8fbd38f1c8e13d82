"""Scorers for scikit-learn's searches and cross-validation."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

from sklearn.utils.metadata_routing import MetadataRequest

from coxnn._inputs.categories import held_out_rows
from coxnn._inputs.outcome import has_intervals
from coxnn._inputs.times import read_horizon
from coxnn._system.docstrings import documented
from coxnn.metrics import _interval_scoring, _scoring
from coxnn.metrics._censoring import check_censoring
from coxnn.metrics._checks import check_choice, read_grid
from coxnn.metrics._landmark import read_landmark
from coxnn.metrics._pairs import TIE_RULES
from coxnn.metrics._scoring import BINOMIAL, BRIER, CONCORDANCE
from coxnn.metrics._scoring_data import ScoringData

_ALL_THREE = "survival"
_AUC = "cumulative_dynamic_auc"
_LIKELIHOOD = "mean_log_likelihood"
_SCALED = "scaled_brier_score"
_ANY_UNIT = "days"  # For checking timedeltas before there is a y.


def _one_curve_score(name: str, data: ScoringData, **options: Any) -> float:
    return _scoring.curve_scores(data, (name,), **options)[name]


class _Definition(NamedTuple):
    score: Callable[..., Any]  # Takes a ScoringData, and the options that it has not read.
    options: tuple[str, ...]
    all_events: bool = False  # Whether it is given the rows after a subject's first event.


_PAIRED = ("strata", "conditional_after")
_WEIGHTED = ("times", "censoring", "conditional_after")
_OF_PAIRS, _OF_RISKS = ("cause", "ties", *_PAIRED), ("cause", *_WEIGHTED)
_scaled_brier = partial(_scoring.incidence_brier, scaled=True)
_SCORERS = {
    CONCORDANCE: _Definition(partial(_one_curve_score, CONCORDANCE), _OF_PAIRS, True),
    BRIER: _Definition(partial(_one_curve_score, BRIER), _OF_RISKS, True),
    BINOMIAL: _Definition(partial(_one_curve_score, BINOMIAL), _WEIGHTED, True),
    _SCALED: _Definition(_scaled_brier, _OF_RISKS),
    _AUC: _Definition(_scoring.incidence_auc, _OF_RISKS),
    "partial_log_likelihood": _Definition(_scoring.partial_likelihood, ("ties",), True),
    _LIKELIHOOD: _Definition(_scoring.full_likelihood, ("times", "conditional_after"), True),
    "concordance_mortality": _Definition(_scoring.mortality_concordance, _PAIRED, True),
    "concordance_uno": _Definition(_scoring.uno_concordance, ("horizon", "censoring", *_PAIRED)),
    "concordance_incidence": _Definition(_scoring.incidence_concordance, _OF_PAIRS, True),
    f"{BRIER}_incidence": _Definition(_scoring.incidence_brier, _OF_RISKS),
    f"{_SCALED}_incidence": _Definition(_scaled_brier, _OF_RISKS),
    f"{_AUC}_incidence": _Definition(_scoring.incidence_auc, _OF_RISKS),
    _ALL_THREE: _Definition(
        partial(_scoring.curve_scores, names=(CONCORDANCE, BRIER, BINOMIAL)),
        ("ties", "strata", *_WEIGHTED),
        True,
    ),
}
_OF_INTERVALS: dict[str, Callable[..., float]] = {
    CONCORDANCE: _interval_scoring.concordance,
    _LIKELIHOOD: _interval_scoring.log_likelihood,
}
_DEFAULT_OPTIONS = "None", "ishwaran", "across"


class Scorer:
    """Scores a fitted model on X and y. Greater is better."""

    def __init__(self, name: str, options: dict[str, Any]) -> None:
        self._name, self._options = name, options
        self._weight_request: bool | str | None = None

    def __call__(self, estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> Any:
        name, options = self._name, dict(self._options)
        if name in _OF_INTERVALS and has_intervals(y):
            given = {k: v for k, v in options.items() if str(v) not in _DEFAULT_OPTIONS}
            if set(given) <= {"times"}:  # Any other option is refused below.
                with held_out_rows():
                    return _OF_INTERVALS[name](estimator, X, y, sample_weight, **given)
        if options.get("cause") is None:
            options.pop("cause", None)
        elif not name.endswith("_incidence"):
            name = name.removesuffix("_td") + "_incidence"
        score, _, all_events = _SCORERS[name]
        shared = {k: options.pop(k) for k in ("censoring", *_PAIRED) if k in options}
        shared |= {"all_events": all_events, "scored_models": [estimator], "who": repr(self)}
        with held_out_rows():
            data = ScoringData.read(estimator, X, y, sample_weight, **shared)
            if not name.endswith("_incidence") and name != "partial_log_likelihood":
                data.refuse_competing(CONCORDANCE if name == _ALL_THREE else name)
            return score(data, **options)

    def set_score_request(self, *, sample_weight: bool | str | None) -> Self:
        """Set whether metadata routing passes sample weights to this scorer."""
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

        - ``"concordance_td"``: ``cause``, ``ties``, ``strata``
        - ``"concordance_mortality"``, Harrell's C of ``predict``: ``strata``
        - ``"concordance_uno"``, Uno's C of ``predict``: ``horizon``, ``strata``, ``censoring``
        - ``"neg_integrated_brier_score"``; ``"scaled_brier_score"``, which scales the integrated
          score; and ``"cumulative_dynamic_auc"``, its mean over the events: ``cause``, ``times``,
          ``censoring``
        - ``"integrated_binomial_log_likelihood"``: ``times``, ``censoring``
        - ``"partial_log_likelihood"``: ``ties``, which is "breslow" or "efron" here
        - ``"mean_log_likelihood"``: ``times``, by default 30 quantiles of the events, or 200 times
          if no event is exact
        - ``"survival"``, which gives C^td, IBS and IBLL at once, as a dict: their options, but
          not ``cause``

        All but the partial likelihood also take ``conditional_after``. An interval-censored y is
        taken by the full likelihood, and by ``"concordance_td"`` without options.
    **options
        Those that the name takes:

        - ``times`` defaults to 100 equidistant points across the scored rows' times, and for the
          AUC to 17 quantiles of their event times, from 10% to 90%.
        - ``cause`` is the competing risk to score. Each name that takes it has an alias that ends
          in ``_incidence`` (in place of ``_td``), whose default is the mean over the causes in y.
        - ``strata`` is ``"across"``, the default, to compare all rows, or ``"within"`` to compare
          only rows in one of the model's strata, as R does.
        - ``censoring`` is a survival estimator, for censoring or entry that depends on X. A clone
          is fitted to the censoring times of the scored rows. A fitted one is used as it is, unless
          ``y`` has entry times.
        - ``conditional_after`` is a landmark. Only those still at risk are scored, on predictions
          that know it. ``times`` and ``horizon`` then count from there.

    Returns
    -------
    callable
        ``scorer(estimator, X, y, sample_weight=None)``. For metadata routing it has
        ``set_score_request(sample_weight=True)``.

    See Also
    --------
    survival_scorer : Three scores from one pass of prediction.

    Examples
    --------
    >>> from coxnn.metrics import get_scorer
    >>> get_scorer("concordance_td", cause=1)
    get_scorer('concordance_td', cause=1)
    """
    check_choice("name", name, tuple(_SCORERS))
    if unknown := set(options) - set(_SCORERS[name].options):
        raise ValueError(
            f"{name} takes the options {_SCORERS[name].options}, not {sorted(unknown)}."
        )
    if "ties" in options:
        rules = ("breslow", "efron") if name == "partial_log_likelihood" else TIE_RULES
        check_choice("ties", options["ties"], rules)
    if options.get("times") is not None:
        read_grid(options["times"], _ANY_UNIT)
    if options.get("horizon") is not None:
        read_horizon(options["horizon"], unit=_ANY_UNIT)
    elif name == "concordance_uno" and options.get("censoring") is not None:
        raise ValueError("With censoring=, concordance_uno needs a horizon.")
    check_choice("strata", options.get("strata", "across"), ("across", "within"))
    check_censoring(options.get("censoring"))
    read_landmark(options.get("conditional_after"), _ANY_UNIT)
    return Scorer(name, options)


# Stored searches refer to the public name, so that this file is free to move.
get_scorer.__module__ = "coxnn.metrics"

survival_scorer = get_scorer(_ALL_THREE)
survival_scorer.__doc__ = """Compute C^td, IBS and IBLL from one pass of prediction.

Parameters
----------
estimator : fitted estimator, Pipeline or search
    The model to score.
$X
$y
$sample_weight

Returns
-------
dict of float
    The three scores, under the names of their own scorers. Greater is better.

See Also
--------
get_scorer : Gives it, with options, under the name ``"survival"``.

Examples
--------
>>> from coxnn import KaplanMeier, datasets, metrics
>>> X, y = datasets.make_linear_ph(100, random_state=0, return_X_y=True)
>>> metrics.survival_scorer(KaplanMeier().fit(X, y), X, y)["concordance_td"]
0.5
"""
documented()(survival_scorer)

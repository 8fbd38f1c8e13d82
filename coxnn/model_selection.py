"""Folds for survival data, and the paper's hyperparameter search spaces."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.stats import uniform
from sklearn.model_selection import BaseCrossValidator
from sklearn.utils import check_random_state

from coxnn._inputs.arrays import Array, as_indexable, as_series, check_aligned, warn
from coxnn._inputs.outcome import Outcome, read_outcome
from coxnn._system.docstrings import documented
from coxnn._wrapped import is_one_of, unwrap
from coxnn.metrics._checks import check_count

__all__ = ["SurvivalKFold", "search_space"]

# For torchtuples' AdamWR. Divided by sqrt(steps in an epoch), they are our `weight_decay`.
_PAPERS_DECAYS = (0.4, 0.2, 0.1, 0.05, 0.02, 0.01, 0.0)


def _unit_numbers(outcome: Outcome, groups: Any) -> Array:
    """Number the sets of rows that are connected by a subject or a group."""
    if groups is None:
        return np.arange(len(outcome)) if outcome.subject is None else outcome.subject
    group = pd.factorize(as_series(groups, "groups"))[0]
    if len(group) != len(outcome) or (group < 0).any():
        raise ValueError("groups must have one value for each row of y, and none missing.")
    if outcome.subject is None:
        return np.asarray(group)
    links = (np.ones(len(group)), (group, len(group) + outcome.subject))
    graph = sparse.coo_array(links, shape=(2 * len(group),) * 2)
    return np.unique(connected_components(graph, directed=False)[1][group], return_inverse=True)[1]


class SurvivalKFold(BaseCrossValidator):
    """K folds with even shares of each cause, of the censored, and of early and late times.

    The rows of a subject in ``y`` stay in one fold, and so do those of any ``groups``.

    Parameters
    ----------
    n_splits : int, default=5
        The number of folds.
    shuffle : bool, default=False
        Draw the folds at random. Otherwise the same ``y`` always gives the same folds.
    random_state : int or RandomState, optional
        Seeds the shuffle, and so needs ``shuffle=True``.

    See Also
    --------
    search_space : Hyperparameters to search over.

    Examples
    --------
    >>> from coxnn import make_target
    >>> from coxnn.model_selection import SurvivalKFold
    >>> y = make_target([1, 1, 1, 0, 0, 0], [1, 2, 3, 4, 5, 6])
    >>> [int(y["event"][test].sum()) for _, test in SurvivalKFold(3).split(y, y)]
    [1, 1, 1]
    """

    __metadata_request__split = {"groups": True}  # noqa: RUF012

    def __init__(self, n_splits: int = 5, shuffle: bool = False, random_state: Any = None) -> None:
        check_count("n_splits", n_splits, 2)
        if not isinstance(shuffle, bool | np.bool_):
            raise ValueError(f"shuffle must be True or False, got {shuffle!r}.")
        if random_state is not None and not shuffle:
            raise ValueError("random_state has no effect unless shuffle=True. Set that too.")
        self.n_splits, self.shuffle, self.random_state = n_splits, shuffle, random_state

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """Return the number of folds.

        Parameters
        ----------
        X, y, groups : optional
            Ignored.

        Returns
        -------
        int
            The value of ``n_splits``.
        """
        return self.n_splits

    @documented()
    def split(self, X: Any, y: Any = None, groups: Any = None) -> Iterator[tuple[Array, Array]]:
        """Split the rows into training and test sets, once for each fold.

        Parameters
        ----------
        $X
        $y
        groups : array-like of shape (n_samples,), optional
            Rows with the same label stay in one fold.

        Yields
        ------
        train, test : ndarray
            The positions of the training rows and of the test rows.
        """
        check_aligned(X=X, y=y, groups=groups)
        outcome = read_outcome(y, X=None if X is None else as_indexable(X), intervals=True)
        unit = _unit_numbers(outcome, groups)
        fold = self._assign_folds(outcome, unit)[unit]
        for number, cause in enumerate(outcome.causes, start=1):
            if (n_folds := len(np.unique(fold[outcome.cause == number]))) < self.n_splits:
                events = "events" if len(outcome.causes) == 1 else f"events of cause {cause!r}"
                warn(f"Only {n_folds} of the {self.n_splits} folds get {events}. Lower n_splits.")
        for k in range(self.n_splits):
            yield np.flatnonzero(fold != k), np.flatnonzero(fold == k)

    def _assign_folds(self, outcome: Outcome, unit: Array) -> Array:
        """Return the fold of each unit: a row, or the rows that must stay together."""
        n_units, n_splits = int(unit.max()) + 1, self.n_splits
        if n_units < n_splits:
            raise ValueError(f"There are {n_units} rows, subjects or groups for {n_splits} folds.")
        counts, last = np.zeros((n_units, len(outcome.causes) + 1)), np.zeros(n_units)
        np.add.at(counts, (unit, outcome.cause), 1)
        np.maximum.at(last, unit, outcome.time)
        events = counts[:, 1:]
        rng = check_random_state(self.random_state)
        tiebreak = rng.random_sample(n_units) if self.shuffle else np.arange(n_units)
        # Sort by the counts of events, then by the last time, to assign the folds in rotation.
        order = np.lexsort((tiebreak, last, *-events.T, -events.sum(axis=1)))
        if self.shuffle:  # Only among neighbours, so that the folds stay balanced.
            pattern = np.cumsum(np.diff(events[order], axis=0, prepend=-1).any(axis=1))
            neighbours = np.arange(n_units) // (2 * n_splits)
            order = order[np.lexsort((tiebreak[order], neighbours, pattern))]
        fold = np.empty(n_units, dtype=np.int64)
        # Units with several events go first, each to the fold with the fewest events of its causes.
        recurrent = order[events[order].sum(axis=1) > 1]
        totals = np.zeros((n_splits, events.shape[1]))
        for index in recurrent:
            load = totals @ (events[index] / np.maximum(events.sum(axis=0), 1))
            fold[index] = np.lexsort((totals.sum(axis=1), load))[0]
            totals[fold[index]] += events[index]
        emptiest = np.argsort(totals.sum(axis=1), kind="stable")
        fold[order[len(recurrent) :]] = emptiest[np.arange(n_units - len(recurrent)) % n_splits]
        return fold


def _network_space() -> dict[str, Any]:
    return {
        "n_layers": [1, 2, 4],
        "n_nodes": [64, 128, 256, 512],
        "dropout": uniform(0, 0.7),
        "weight_decay": [0.2, 0.1, 0.05, 0.02, 0.01, 0.005, 0.002, 0.001, 0.0],
        "batch_size": [64, 128, 256, 512, 1024],
        "alpha": uniform(0, 1),
        "sigma": [0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 100.0],
        "n_durations": [50, 100, 200, 400],
        "shrink": [0.1, 0.01, 0.001, 0.0],
        "log_time": [True, False],
        "rank": [1, 3, 6, 10],
    }


def _space_of(estimator: Any, n_features: int | None) -> dict[str, Any]:
    if is_one_of(estimator, "coxnn.estimators.cox_gam", "CoxGAM"):
        return {}
    if is_one_of(estimator, "coxnn._base.estimator", "SurvivalEstimator"):
        return {k: v for k, v in _network_space().items() if k in estimator.get_params()}
    if is_one_of(estimator, "sksurv.linear_model", "CoxPHSurvivalAnalysis"):
        return {"alpha": [10.0**power for power in range(3, -6, -1)]}
    if is_one_of(estimator, "sksurv.ensemble", "RandomSurvivalForest"):
        splits = sorted({min(count, n_features or count) for count in (2, 4, 6, 8)})
        return {"max_features": splits, "min_samples_leaf": [2, 8, 32, 64, 128]}
    raise ValueError(
        f"There is no search space for {estimator!r}. Pass an instance of a coxnn estimator, of "
        "CoxPHSurvivalAnalysis or of RandomSurvivalForest, or a Pipeline that ends in one."
    )


@documented()
def search_space(
    estimator: Any, *, n_features: int | None = None, n_samples: int | None = None
) -> Any:
    """Return the search space of the paper's Table A.1, for ``RandomizedSearchCV``.

    An estimator of this package gets the rows of the table that apply to it. ``rank`` is our
    addition, for :class:`~coxnn.LowRankCoxTime`. The paper pairs the space with
    ``learning_rate="auto"``.

    The paper's optimizer divided its weight decay by the root of the number of steps in an epoch,
    once more than ours does. Pass ``n_samples`` for exactly the decays that it had. Otherwise
    ``weight_decay`` spans those of the paper's four small tables.

    Parameters
    ----------
    estimator : estimator or Pipeline
        One of ours, or scikit-survival's ``CoxPHSurvivalAnalysis`` or ``RandomSurvivalForest``.
        For a Pipeline the keys carry the name of its last step.
    n_features : int, optional
        The number of columns that a forest will get. Needed if there are fewer than 8, the most
        that it would otherwise try at a split.
    n_samples : int, optional
        The number of rows that the network will train on, without any held out for validation.

    Returns
    -------
    dict or list of dict
        Lists and SciPy distributions, by parameter. With ``n_samples``, a network gets one such
        dict for each batch size.

    See Also
    --------
    SurvivalKFold : Folds for the search.

    References
    ----------
    $kvamme2019
    Appendix A.1.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from coxnn import CoxTime
    >>> from coxnn.model_selection import search_space
    >>> search_space(make_pipeline(CoxTime()))["coxtime__n_layers"]
    [1, 2, 4]
    """
    _, estimator, prefix = unwrap(estimator, pipelines_only=True)
    space = {prefix + name: values for name, values in _space_of(estimator, n_features).items()}
    if n_samples is None or f"{prefix}weight_decay" not in space:
        return space
    check_count("n_samples", n_samples, 1)
    spaces = []
    for size in space[f"{prefix}batch_size"]:
        decays = [decay / math.sqrt(math.ceil(n_samples / size)) for decay in _PAPERS_DECAYS]
        spaces.append(space | {f"{prefix}batch_size": [size], f"{prefix}weight_decay": decays})
    return spaces

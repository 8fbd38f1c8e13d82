"""Plots of survival curves, incidences and cluster centres."""

from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from coxnn._inputs.arrays import Array, as_indexable
from coxnn._inputs.outcome import Outcome, read_outcome
from coxnn._inputs.wording import time_label
from coxnn._nonparametric.curves import is_past
from coxnn._nonparametric.grid import step_columns
from coxnn._nonparametric.kaplan_meier import aalen_johansen
from coxnn._wrapped import Model
from coxnn.metrics._checks import read_grid
from coxnn.metrics._reading import read_probabilities
from coxnn.plotting._display import (
    PROBABILITY_LIMITS,
    REFERENCE_STYLE,
    Display,
    draw_legend,
    legend_label,
)
from coxnn.plotting._docstrings import display_doc

# More curves than this cannot be told apart by colour, and are drawn as one faint bundle.
_MAX_COLOURS = 10
_STEPS = {"drawstyle": "steps-post"}


def _unit_of(y: Any) -> str | None:
    return None if y is None else read_outcome(y, who="This display").unit


def _plotted_times(model: Model, X: Any, y: Any, times: Any) -> Array:
    if times is None:
        model.warn_of_short_strata(X)
        return np.union1d(0, model.grid(X))
    model.warn_past_follow_up(X, grid := read_grid(times, _unit_of(y) or model.unit))
    return grid


def _observed(outcome: Outcome, times: Array) -> tuple[Array, Array, Array]:
    """Return Aalen-Johansen's estimate over the plotted times, as far as follow-up goes."""
    steps, survival, incidence = aalen_johansen(outcome)
    first, last = times[0], min(times[-1], outcome.time.max())
    knots = np.union1d([first, last], steps)
    knots = knots[(knots >= first) & (knots <= last)]
    passed = step_columns(steps, knots) + 1
    return knots, np.append(1, survival)[passed], np.pad(incidence, ((0, 0), (1, 0)))[:, passed]


@display_doc
class SurvivalCurveDisplay(Display):
    """Survival curves, with the Kaplan-Meier curve of some outcomes for comparison.

    Parameters
    ----------
    $times
    survival : ndarray of shape (n_curves, n_times)
        The curves.
    labels : sequence of str, optional
        One for each curve.
    kaplan_meier : pair of ndarray, optional
        Its times and values.

    $attributes

    See Also
    --------
    CumulativeIncidenceDisplay : The same for competing risks.

    $examples
    >>> display = plotting.SurvivalCurveDisplay.from_estimator(CoxGAM().fit(X, y), X[:3], y)
    """

    def __init__(
        self, times: Array, survival: Array, *, labels: Any = None, kaplan_meier: Any = None
    ) -> None:
        self.times, self.survival = times, survival
        self.labels, self.kaplan_meier = labels, kaplan_meier

    @classmethod
    @display_doc
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any = None,
        *,
        times: Any = None,
        name: str | None = None,
        **kwargs: Any,
    ) -> Self:
        """Plot a curve for each row of X.

        Without ``times``, each curve stops where the follow-up of its stratum does.

        Parameters
        ----------
        $estimator
        $X
        $observed_y
        $curve_options_and_returns
        """
        model, X = Model(estimator), as_indexable(X)
        grid = np.union1d(0, model.grid(X)) if times is None else _plotted_times(model, X, y, times)
        survival = 1 - model.incidence_at(X, grid).sum(axis=1)
        if times is None and not model.has_tail:
            survival[is_past(grid, model.ends(X)[:, None])] = np.nan
        kwargs.setdefault("time_unit", model.unit)
        return cls._plotted(y, survival, grid, name=name, **kwargs)

    @classmethod
    @display_doc
    def from_predictions(
        cls,
        y: Any,
        survival: Any,
        times: Any,
        *,
        labels: Any = None,
        name: str | None = None,
        ax: Any = None,
        **kwargs: Any,
    ) -> Self:
        """Plot curves that have been predicted.

        Parameters
        ----------
        $observed_y
        survival : array-like of shape (n_curves, n_times)
            The curves.
        $times
        labels : sequence of str, optional
            One for each curve. Curves with a ``name`` and no labels share one colour.
        $drawing_and_returns
        """
        times, survival = read_grid(times, _unit_of(y)), np.atleast_2d(survival)
        read_probabilities(survival, (len(survival), len(times)), "survival")
        return cls._plotted(y, survival, times, labels=labels, name=name, ax=ax, **kwargs)

    @classmethod
    def _plotted(
        cls, y: Any, survival: Array, times: Array, *, labels: Any = None, **kwargs: Any
    ) -> Self:
        if labels is not None and len(labels) != len(survival):
            raise ValueError(f"There are {len(labels)} labels for {len(survival)} curves.")
        observed = None if y is None else _observed(read_outcome(y, who="This display"), times)[:2]
        display = cls(times, survival, labels=labels, kaplan_meier=observed)
        return display._in_unit(_unit_of(y)).plot(**kwargs)

    def _draw(self, ax: Any, style: dict[str, Any]) -> None:
        bundled = len(self.survival) > _MAX_COLOURS and self.labels is None
        faint = {"color": "C0", "alpha": max(0.03, 3 / len(self.survival) ** 0.7), "linewidth": 0.8}
        defaults = _STEPS | (faint if bundled else {})
        if self.name is not None and self.labels is None:
            (probe,) = ax.plot([], [])  # Takes the next colour, so that models differ.
            defaults["color"] = probe.get_color()
            probe.remove()
        lines = ax.plot(self.times, self.survival.T, **defaults | style)
        if self.labels is not None:
            for line, label in zip(lines, self.labels, strict=True):
                line.set(**self._labelled(label))
        elif self.name is not None and not bundled:
            lines[0].set(**self._labelled(None))
        if bundled:
            colour = "C1" if self.name is None else lines[0].get_color()
            mean = self._labelled("Mean", alone=True) | _STEPS | {"color": colour}
            ax.plot(self.times, self.survival.mean(axis=0), **mean)
        if self.kaplan_meier is not None:
            ax.plot(*self.kaplan_meier, label="Kaplan-Meier", **_STEPS | REFERENCE_STYLE)
        ax.set(xlabel=time_label(self.time_unit), ylabel="Survival probability")
        ax.set_ylim(PROBABILITY_LIMITS)


@display_doc
class CumulativeIncidenceDisplay(Display):
    """Each cause's cumulative incidence, averaged over rows, with Aalen-Johansen's estimate.

    Parameters
    ----------
    $times
    incidence : ndarray of shape (n_causes, n_times)
        The mean curves.
    causes : sequence
        The name of each cause.
    aalen_johansen : list of pairs of ndarray, optional
        Times and values, for each cause.

    $attributes

    See Also
    --------
    SurvivalCurveDisplay : Survival free of any event, row by row.

    References
    ----------
    The lifelines manual, ``AalenJohansenFitter``.

    $examples
    >>> display = plotting.CumulativeIncidenceDisplay.from_estimator(CoxGAM().fit(X, y), X, y)
    """

    def __init__(
        self, times: Array, incidence: Array, *, causes: Any, aalen_johansen: Any = None
    ) -> None:
        self.times, self.incidence = times, incidence
        self.causes, self.aalen_johansen = causes, aalen_johansen

    @classmethod
    @display_doc
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any = None,
        *,
        times: Any = None,
        name: str | None = None,
        **kwargs: Any,
    ) -> Self:
        """Plot the mean incidences of the rows of X, which may be a single row.

        Parameters
        ----------
        $estimator
        $X
        $observed_y
        $curve_options_and_returns
        """
        model, X = Model(estimator), as_indexable(X)
        times = _plotted_times(model, X, y, times)
        total = sum(model.incidence_on(b, times).sum(axis=0) for _, b in model.blocks_for(X, times))
        mean = np.reshape(total, (1, -1, len(times))) / X.shape[0]
        kwargs.setdefault("time_unit", model.unit)
        return cls.from_predictions(y, mean, times, causes=model.causes, name=name, **kwargs)

    @classmethod
    @display_doc
    def from_predictions(
        cls,
        y: Any,
        incidence: Any,
        times: Any,
        *,
        causes: Any = None,
        name: str | None = None,
        ax: Any = None,
        **kwargs: Any,
    ) -> Self:
        """Plot the mean of incidences that have been predicted.

        Parameters
        ----------
        $observed_y
        incidence : array-like of shape (n_samples, n_causes, n_times)
            The curves.
        $times
        causes : sequence, optional
            The name of each cause. By default those of ``y``, or else numbers from 1.
        $drawing_and_returns
        """
        times, incidence = read_grid(times, _unit_of(y)), np.asarray(incidence)
        outcome = None if y is None else read_outcome(y, who="This display")
        if causes is None:
            named = outcome is not None and len(outcome.causes) > 1
            causes = outcome.causes if outcome and named else range(1, incidence.shape[1] + 1)
        read_probabilities(incidence, (len(incidence), len(causes), len(times)), "incidence")
        observed = None
        if outcome is not None:
            knots, _, curves = _observed(outcome.with_causes(tuple(causes)), times)
            observed = [(knots, curve) for curve in curves]
        display = cls(times, incidence.mean(axis=0), causes=list(causes), aalen_johansen=observed)
        return display._in_unit(_unit_of(y)).plot(ax, name=name, **kwargs)

    def _draw(self, ax: Any, style: dict[str, Any]) -> None:
        for k, cause in enumerate(self.causes):
            label = self._labelled(f"Cause {cause}", len(self.causes) == 1)
            (line,) = ax.plot(self.times, self.incidence[k], **_STEPS | label | style)
            if self.aalen_johansen is not None:
                observed = _STEPS | REFERENCE_STYLE | {"color": line.get_color()}
                text = legend_label(f"Cause {cause}", "Aalen-Johansen")
                ax.plot(*self.aalen_johansen[k], label=text, **observed)
        ax.set(xlabel=time_label(self.time_unit), ylabel="Cumulative incidence")


@display_doc
class ClusterCentersDisplay(Display):
    """The centres of clusters of survival curves, each labelled with its share of the rows.

    Parameters
    ----------
    $times
    centers : ndarray of shape (n_clusters, n_times)
        The mean curve of each cluster.
    shares : ndarray of shape (n_clusters,)
        The share of the rows in each.

    $attributes

    See Also
    --------
    coxnn.cluster.SurvivalCurveKMeans : Finds the clusters.

    $examples
    >>> from coxnn.cluster import SurvivalCurveKMeans
    >>> clusters = SurvivalCurveKMeans(CoxGAM(), n_clusters=3).fit(X, y)
    >>> display = plotting.ClusterCentersDisplay.from_estimator(clusters)
    """

    def __init__(self, times: Array, centers: Array, shares: Array) -> None:
        self.times, self.centers, self.shares = times, centers, shares

    @classmethod
    @display_doc
    def from_estimator(
        cls, estimator: Any, *, name: str | None = None, ax: Any = None, **kwargs: Any
    ) -> Self:
        """Plot the centres of a clustering.

        Parameters
        ----------
        estimator : coxnn.cluster.SurvivalCurveKMeans
            A fitted one.
        $drawing_and_returns
        """
        check_is_fitted(estimator)
        fitted = Model(estimator).fitted
        parts = map(fitted, ("times_", "cluster_centers_", "cluster_shares_"))
        return cls(*parts)._in_unit(Model(fitted("estimator_")).unit).plot(ax, name=name, **kwargs)

    def _draw(self, ax: Any, style: dict[str, Any]) -> None:
        for k, (center, share) in enumerate(zip(self.centers, self.shares, strict=True)):
            ax.plot(self.times, center, **self._labelled(f"{k}: {share:.0%}") | style)
        ax.set(xlabel=time_label(self.time_unit), ylabel="Survival probability")
        ax.set_ylim(PROBABILITY_LIMITS)
        # The curves fill the whole panel, so the legend goes beside it.
        draw_legend(
            ax, title="Cluster: share", fontsize="small", loc="upper left", bbox_to_anchor=(1, 1)
        )

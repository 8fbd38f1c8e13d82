"""Plots of how training went."""

from typing import Any, Self

import numpy as np

from coxnn._inputs.arrays import Array
from coxnn._wrapped import Model
from coxnn.plotting._display import REFERENCE_STYLE, Display
from coxnn.plotting._docstrings import display_doc


@display_doc
class TrainingHistoryDisplay(Display):
    """The training and validation loss by epoch.

    Compare their shapes, not their levels: a partial likelihood grows with the batch, and
    validation batches are the larger.

    Parameters
    ----------
    history : list of dict
        An estimator's ``history_``.

    $attributes

    See Also
    --------
    RangeTestDisplay : How the learning rate was chosen.

    $examples
    >>> display = plotting.TrainingHistoryDisplay.from_estimator(CoxCC(max_epochs=3).fit(X, y))
    """

    def __init__(self, history: Any) -> None:
        self.history = history

    @classmethod
    @display_doc
    def from_estimator(
        cls, estimator: Any, *, name: str | None = None, ax: Any = None, **kwargs: Any
    ) -> Self:
        """Plot the history of a fit.

        Parameters
        ----------
        estimator : fitted estimator, Pipeline or search
            It must end in one of coxnn's networks.
        $name
        $ax
        $style_and_returns
        """
        return cls(Model(estimator).fitted("history_")).plot(ax, name=name, **kwargs)

    def _draw(self, ax: Any, style: dict[str, Any]) -> None:
        epochs = [epoch["epoch"] for epoch in self.history]
        for key, label in (("train_loss", "Training"), ("valid_loss", "Validation")):
            if key in self.history[0]:
                losses = [epoch.get(key, np.nan) for epoch in self.history]
                ax.plot(epochs, losses, **self._labelled(label) | {"marker": "."} | style)
        if "valid_loss" in self.history[0]:
            ax.axvline(epochs[np.nanargmin(losses)], label="Best epoch", **REFERENCE_STYLE)
        ax.locator_params(axis="x", integer=True)
        ax.set(xlabel="Epoch", ylabel="Loss")


@display_doc
class RangeTestDisplay(Display):
    """The loss as the learning rate rose in the range test, and the rate that was chosen.

    Parameters
    ----------
    learning_rate, loss : ndarray of shape (n_steps,)
        The rate and the smoothed loss at each step.
    chosen : float
        The rate that training used.

    $attributes

    See Also
    --------
    TrainingHistoryDisplay : The loss during training.

    References
    ----------
    $kvamme2019
    Section 6.1.1.

    $examples
    >>> model = CoxCC(learning_rate="auto", max_epochs=1).fit(X, y)
    >>> display = plotting.RangeTestDisplay.from_estimator(model)
    """

    def __init__(self, learning_rate: Array, loss: Array, chosen: float) -> None:
        self.learning_rate, self.loss, self.chosen = learning_rate, loss, chosen

    @classmethod
    @display_doc
    def from_estimator(
        cls, estimator: Any, *, name: str | None = None, ax: Any = None, **kwargs: Any
    ) -> Self:
        """Plot the range test of a fit.

        Parameters
        ----------
        estimator : fitted estimator, Pipeline or search
            It must end in a network that was fitted with ``learning_rate="auto"``.
        $name
        $ax
        $style_and_returns
        """
        model = Model(estimator)
        if (test := model.fitted("range_test_")) is None:
            raise ValueError("No range test was run. Fit with learning_rate='auto'.")
        display = cls(test["learning_rate"], test["loss"], model.final.learning_rate_)
        return display.plot(ax, name=name, **kwargs)

    def _draw(self, ax: Any, style: dict[str, Any]) -> None:
        ax.plot(self.learning_rate, self.loss, **self._labelled(None) | style)
        ax.axvline(self.chosen, label=f"Chosen: {self.chosen:.2g}", **REFERENCE_STYLE)
        # The loss diverges at the end, which would hide its minimum on an automatic scale.
        lowest, early = self.loss.min(), self.loss[: len(self.loss) // 2 + 1].max()
        depth = (early - lowest) or 1
        ax.set(xscale="log", xlabel="Learning rate", ylabel="Smoothed loss")
        ax.set_ylim(lowest - 0.1 * depth, early + 0.7 * depth)

"""Cohorts and models whose truth is known."""

import numpy as np
from sklearn.base import BaseEstimator

from coxnn import make_target


class Exponential(BaseEstimator):
    """A model that needs no fit: X holds each cause's constant hazard."""

    def __init__(self, n_causes=2):
        self.n_causes = n_causes
        self.causes_, self.unique_times_ = np.arange(1, n_causes + 1), np.arange(161) / 4

    def fit(self, X, y):
        return self

    def predict(self, X):
        return X.sum(axis=1)

    def predict_survival_function(self, X, return_array=True):
        return np.exp(-np.outer(self.predict(X), self.unique_times_))

    def predict_cumulative_incidence(self, X, times):
        total = self.predict(X)[:, None, None]
        return X[..., None] / total * -np.expm1(-total * times)


def split_in_two(y):
    """Return y with each row cut in half, and the row that each interval came from."""
    rows, half = np.tile(np.arange(len(y)), 2), y["time"] / 2
    event = np.append(np.zeros_like(y["event"]), y["event"])
    entry = np.append(np.zeros(len(y)), half)
    return make_target(event, np.append(half, y["time"]), entry=entry, subject=rows), rows

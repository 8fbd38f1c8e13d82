"""Tuned peers, behind scikit-survival's interface. They take clean numbers."""

from typing import Any, Self

import numpy as np
from scipy.special import ndtr
from sklearn.base import BaseEstimator
from sklearn.model_selection import StratifiedKFold, train_test_split
from sksurv.linear_model import CoxnetSurvivalAnalysis

N_PENALTIES = 30
SPREADS = 0.5 ** np.arange(1, 6)  # Times the standard deviation of the log times.


def _breslow(g: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the event times, their counts, and the log of each risk set's sum of exp(g)."""
    order = np.argsort(y["time"])
    times, counts = np.unique(y["time"][y["event"]], return_counts=True)
    log_sums = np.logaddexp.accumulate(g[order][::-1], axis=0)[::-1]
    return times, counts, log_sums[np.searchsorted(y["time"][order], times)]


def _partial_likelihood(g: np.ndarray, y: np.ndarray) -> np.ndarray:
    _, counts, log_sums = _breslow(g, y)
    return g[y["event"]].sum(axis=0) - counts @ log_sums


class _ProportionalHazards(BaseEstimator):
    def _fit_baseline(self, X: np.ndarray, y: np.ndarray) -> Self:
        self.unique_times_, counts, log_sums = _breslow(self.predict(X), y)
        self.baseline_ = np.cumsum(counts * np.exp(-log_sums))
        return self

    def predict_survival_function(self, X: np.ndarray, return_array: bool = True) -> np.ndarray:
        return np.exp(-np.exp(self.predict(X))[:, None] * self.baseline_)


class TunedCox(_ProportionalHazards):
    """Ridge or lasso Cox regression, tuned as glmnet does it.

    The penalty has the best partial likelihood in a five-fold cross-validation.
    """

    def __init__(self, lasso: bool) -> None:
        self.lasso = lasso

    def _path(self, X: np.ndarray, y: np.ndarray, penalties: np.ndarray) -> np.ndarray:
        basis = None
        if not self.lasso:  # A ridge solution lies in the span of the rows.
            basis = np.linalg.svd(X, full_matrices=False)[2].T
        net = CoxnetSurvivalAnalysis(alphas=penalties, l1_ratio=1.0 if self.lasso else 1e-9)
        path = net.fit(X if basis is None else X @ basis, y).coef_
        # The solver ends a path early once the fit stops improving.
        path = path[:, np.minimum(np.arange(len(penalties)), path.shape[1] - 1)]
        return path if basis is None else basis @ path

    def _penalties(self, X: np.ndarray, y: np.ndarray) -> np.ndarray:
        if not self.lasso:
            return X.var(axis=0).sum() * np.geomspace(1, 1e-4, N_PENALTIES)
        first = CoxnetSurvivalAnalysis(n_alphas=2, alpha_min_ratio=0.9, l1_ratio=1.0).fit(X, y)
        smallest = 0.1 if X.shape[1] > y["event"].sum() else 0.005
        return first.alphas_[0] * np.geomspace(1, smallest, N_PENALTIES)

    def fit(self, X: np.ndarray, y: np.ndarray) -> Self:
        penalties, scores = self._penalties(X, y), np.zeros(N_PENALTIES)
        for train, _ in StratifiedKFold(5, shuffle=True, random_state=0).split(X, y["event"]):
            g = X @ self._path(X[train], y[train], penalties)
            scores += _partial_likelihood(g, y) - _partial_likelihood(g[train], y[train])
        self.best_ = int(scores.argmax())
        self.coef_ = self._path(X, y, penalties[: self.best_ + 1])[:, -1]
        return self._fit_baseline(X, y)

    def predict(self, X: np.ndarray) -> np.ndarray:
        return X @ self.coef_


class XGBoostCox(_ProportionalHazards):
    """XGBoost's Cox model on one thread, stopped early on an eighth of the rows."""

    def __init__(self, max_depth: int, random_state: int = 0) -> None:
        self.max_depth, self.random_state = max_depth, random_state

    def fit(self, X: Any, y: np.ndarray) -> Self:
        from xgboost import XGBRegressor

        label = np.where(y["event"], 1, -1) * np.maximum(y["time"], 1e-3)  # Its sign is the event.
        X_fit, X_val, fit, val = train_test_split(X, label, test_size=0.125, random_state=0)
        self.booster_ = XGBRegressor(
            objective="survival:cox",
            n_estimators=2000,
            early_stopping_rounds=20,
            subsample=0.8,
            colsample_bytree=0.8,
            enable_categorical=True,
            n_jobs=1,
            learning_rate=0.1,
            **self.get_params(),
        ).fit(X_fit, fit, eval_set=[(X_val, val)], verbose=False)
        return self._fit_baseline(X, y)

    def predict(self, X: Any) -> np.ndarray:
        return self.booster_.predict(X, output_margin=True).astype(np.float64)


class XGBoostAFT(BaseEstimator):
    """XGBoost's log-normal accelerated failure time model, set up as `XGBoostCox` is.

    Its spread is that of `SPREADS` with the best likelihood on the held-out rows.
    """

    def __init__(self, max_depth: int, random_state: int = 0) -> None:
        self.max_depth, self.random_state = max_depth, random_state

    def fit(self, X: Any, y: np.ndarray) -> Self:
        import xgboost

        def matrix(X: Any, y: np.ndarray) -> Any:
            upper = np.where(y["event"], y["time"], np.inf) / self.unit_
            bounds = {"label_lower_bound": y["time"] / self.unit_, "label_upper_bound": upper}
            return xgboost.DMatrix(X, enable_categorical=True, nthread=1, **bounds)

        self.unit_, best = np.median(y["time"]), np.inf
        X_fit, X_val, y_fit, y_val = train_test_split(X, y, test_size=0.125, random_state=0)
        fit, val = matrix(X_fit, y_fit), matrix(X_val, y_val)
        settings = {"objective": "survival:aft", "eta": 0.1, "nthread": 1, "base_score": 1.0}
        settings |= {"subsample": 0.8, "colsample_bytree": 0.8, "max_depth": self.max_depth}
        for spread in np.log(y["time"]).std() * SPREADS:
            settings |= {"seed": self.random_state, "aft_loss_distribution_scale": spread}
            stop = [xgboost.callback.EarlyStopping(20, save_best=True)]
            booster = xgboost.train(
                settings, fit, 2000, evals=[(val, "validation")], callbacks=stop, verbose_eval=False
            )
            if booster.best_score < best:
                best, self.booster_, self.spread_ = booster.best_score, booster, spread
        self.unique_times_ = np.unique(np.quantile(y["time"], np.linspace(0, 1, 1000)))
        return self

    def _log_median(self, X: Any) -> np.ndarray:
        import xgboost

        rows = xgboost.DMatrix(X, enable_categorical=True, nthread=1)
        return self.booster_.predict(rows, output_margin=True) + np.log(self.unit_)

    def predict(self, X: Any) -> np.ndarray:
        return -self._log_median(X)

    def predict_survival_function(self, X: Any, return_array: bool = True) -> np.ndarray:
        return ndtr((self._log_median(X)[:, None] - np.log(self.unique_times_)) / self.spread_)

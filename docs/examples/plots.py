"""Each display once."""

import matplotlib.pyplot as plt
import numpy as np

from coxnn import CoxSGD, CoxTime, make_target, plotting
from coxnn.cluster import SurvivalCurveKMeans
from coxnn.datasets import make_nonproportional

X, y = make_nonproportional(3000, random_state=0, return_X_y=True)
X_test, y_test = make_nonproportional(2000, random_state=1, return_X_y=True)
model = CoxTime(learning_rate="auto", random_state=0).fit(X, y)
linear = CoxSGD(max_epochs=15, random_state=0).fit(X, y)
segments = SurvivalCurveKMeans(model, n_clusters=5, random_state=0).fit(X_test)
causes = make_target(y["event"] * np.where(X[:, 0] > 0.3, 2, 1), y["time"])
by_cause = CoxTime(max_epochs=15, random_state=0).fit(X, causes)

figure, axes = plt.subplot_mosaic("abc;dhi;efg", figsize=(14, 9), layout="constrained")
plotting.SurvivalCurveDisplay.from_estimator(model, X_test[:200], y_test[:200], ax=axes["a"])
plotting.CumulativeIncidenceDisplay.from_estimator(by_cause, X, causes, ax=axes["b"])
both = {"CoxTime": model, "CoxSGD": linear}
plotting.BrierScoreDisplay.from_estimator(both, X_test, y_test, ax=axes["c"])
for each in both.values():
    plotting.CalibrationDisplay.from_estimator(each, X_test, y_test, horizon=10, ax=axes["d"])
plotting.AUCDisplay.from_estimator(both, X_test, y_test, ax=axes["h"])
plotting.DecisionCurveDisplay.from_estimator(both, X_test, y_test, horizon=10, ax=axes["i"])
plotting.TrainingHistoryDisplay.from_estimator(model, ax=axes["e"])
plotting.RangeTestDisplay.from_estimator(model, ax=axes["f"])
plotting.ClusterCentersDisplay.from_estimator(segments, ax=axes["g"])
figure.savefig("plots.png", dpi=80)

"""Tune a Pipeline on FLCHAIN, compare it with classical Cox regression, and write a report."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.model_selection import GridSearchCV, train_test_split
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sksurv.linear_model import CoxPHSurvivalAnalysis

from coxnn import CoxTime, LowRankCoxTime, evaluate
from coxnn.datasets import load_flchain
from coxnn.metrics import get_scorer, survival_scorer
from coxnn.plotting import BrierScoreDisplay, SurvivalCurveDisplay

X, y = load_flchain(return_X_y=True)
X_train, X_test, y_train, y_test = train_test_split(X, y, stratify=y["event"], random_state=0)


def with_preprocessing(model):
    """Classical Cox needs this step. Our estimators would also take the table as it is."""
    columns = make_column_transformer(
        (StandardScaler(), make_column_selector(dtype_include="number")),
        remainder=OneHotEncoder(drop="first", handle_unknown="ignore", sparse_output=False),
    )
    return Pipeline([("columns", columns), ("model", model)])


print(f"FLCHAIN: training on {len(X_train):,} people, testing on {len(X_test):,}.")
search = GridSearchCV(
    with_preprocessing(CoxTime(random_state=0)),
    {"model__n_layers": [1, 2], "model__dropout": [0.1, 0.4]},
    scoring=get_scorer("neg_integrated_brier_score"),
    cv=3,
    verbose=3,
).fit(X_train, y_train)
print("Best:", search.best_params_)

with np.errstate(over="ignore"):  # Its first Newton step overshoots, and is then halved.
    classical = with_preprocessing(CoxPHSurvivalAnalysis(alpha=1e-4)).fit(X_train, y_train)
models = {
    "Classical Cox": classical,
    "CoxTime, tuned": search,
    "LowRankCoxTime, untuned": LowRankCoxTime(random_state=0).fit(X_train, y_train),
}
print(f"\n{'':24}{'C^td':>8}{'IBS':>8}{'IBLL':>9}")
for name, model in models.items():
    concordance, neg_brier, likelihood = survival_scorer(model, X_test, y_test).values()
    print(f"{name:24}{concordance:8.3f}{-neg_brier:8.4f}{likelihood:9.4f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
people = X_test.iloc[[np.abs(X_test["age"] - age).argmin() for age in (55, 70, 78, 88)]]
labels = [f"{person.sex}, aged {person.age:.0f}" for person in people.itertuples()]
best = models["LowRankCoxTime, untuned"]
SurvivalCurveDisplay.from_estimator(best, people, y_test, labels=labels, ax=left)
BrierScoreDisplay.from_estimator(models, X_test, y_test, times=np.arange(0, 4800, 50), ax=right)
left.set(title="Four people, by LowRankCoxTime", xlabel="Days")
right.set(title="Error on the test set", xlabel="Days")
figure.savefig("demo.png", dpi=90)
print(f"\nThe curves are in {Path('demo.png').resolve()}")

report = evaluate(models, X_test, y_test, horizons=[1826, 3652])
report.to_html("demo.html", title="Death within 5 and 10 years, in FLCHAIN", time_unit="days")
print(f"The validation report is in {Path('demo.html').resolve()}")

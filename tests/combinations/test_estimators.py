"""Every estimator on every pair of options: each prediction is true, or says why it is not."""

import io
import pickle
import zlib
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import onnxruntime
import pytest
from matplotlib import pyplot
from scipy.stats import spearmanr

import coxnn
from coxnn import CoxGAM, KaplanMeier
from coxnn.export import to_onnx
from coxnn.plotting import CumulativeIncidenceDisplay, SurvivalCurveDisplay
from coxnn.validation import Recalibrated
from tests.combinations.cells import ask, cell, combinations, title
from tests.combinations.simulator import END, Population
from tests.helpers import COX_ESTIMATORS, FULL_LIKELIHOOD, NEURAL_ESTIMATORS

pytestmark = pytest.mark.filterwarnings("error")

N_SUBJECTS = 4000
TIMES, LATE = np.array([3.0, 6, 9]), 18.0
PAST = "past the end of follow-up|follow-up that ends"
classical = partial(CoxGAM, penalty=0, smooth=False, time_varying=False)
MAKERS = {cls.__name__: cls for cls in (*COX_ESTIMATORS, coxnn.DeepHit, KaplanMeier, Recalibrated)}
MAKERS |= {"classical": classical} | {cls.__name__: cls for cls in FULL_LIKELIHOOD}
NETWORKS = [cls.__name__ for cls in NEURAL_ESTIMATORS if cls is not coxnn.CoxSGD]
WITHOUT_STRATA = [cls.__name__ for cls in (coxnn.DeepHit, *FULL_LIKELIHOOD)]
# The mean absolute error of a curve. The networks have more freedom than 8,000 subjects pin down.
TOLERANCE = dict.fromkeys(MAKERS, 0.025) | dict.fromkeys(NETWORKS, 0.055)
CELLS = [
    cell(name, options)
    for seed, name in enumerate(MAKERS)
    for options in combinations(
        seed, 1 if name in WITHOUT_STRATA[1:] else 2 if name in NETWORKS else None
    )
]


@dataclass(frozen=True)
class Fit:
    name: str
    population: Population
    model: Any
    X: Any  # New rows.
    is_short: Any  # Which of them are in a stratum that was followed briefly.

    def assert_near(self, ours, truth, leeway=1.0):
        assert ours.shape == truth.shape
        assert np.abs(ours - truth).mean() < TOLERANCE[self.name] * leeway


def make(name, population, tail, unit=1):
    if name == "Recalibrated":
        # The model is from elsewhere: there x was measured on half the scale, and time ran slower.
        elsewhere = Population(tuple({"strata", "causes"} & set(population.options)))
        cohort = elsewhere.cohort(N_SUBJECTS, 7)
        cohort.y["time"] *= 1.5 * unit
        model = make("CoxGAM", population, "flat").fit(cohort.X.eval("x = x / 2"), cohort.y)
        return Recalibrated(model, tail=tail)
    model = MAKERS[name]()
    wanted = {"tail": tail, "strata": "site" if "strata" in population else None, "random_state": 0}
    return model.set_params(**{k: v for k, v in wanted.items() if k in model.get_params()})


@pytest.fixture(scope="module", params=CELLS)
def fit(request):
    name, options = request.param
    seed = zlib.crc32(f"{name} {title(options)}".encode())
    population = Population(options, effects=name != "KaplanMeier")
    model = make(name, population, ("flat", "exponential", "weibull")[seed % 3])
    cohort = population.cohort(N_SUBJECTS * (2 if name in NETWORKS else 3), seed)
    answer = ask(model.fit, cohort.X, cohort.y, cohort.weight)
    if name == "DeepHit" and "entry" in cohort.y.dtype.names:
        assert answer.value is None
        assert answer.names("DeepHit cannot honour the entry times")
        pytest.skip("DeepHit refuses entry times by name")
    if answer.told and "extreme" in options and {"ties", "spike"} & set(options):
        assert answer.tells_only("So many events are tied")
        pytest.skip("The fit says that the ties are too heavy for it")
    if name == "DeepAFT" and answer.told and {"ties", "spike", "plateau"} & set(options):
        assert answer.tells_only("weibull distribution fits badly")
        pytest.skip("The fit says that its distribution does not suit")
    assert not answer.told
    X = population.rows(400, np.random.default_rng(0))
    is_short = (X["site"] == "new").to_numpy() & ("strata" in options)
    return Fit(name, population, model, X, is_short)


def test_curves_and_incidences(fit):
    model, X, truth = fit.model, fit.X, fit.population
    survival = model.predict_survival_function(X, times=TIMES)
    fit.assert_near(survival, truth.survival(X, TIMES))
    incidence = model.predict_cumulative_incidence(X, times=TIMES)
    fit.assert_near(incidence, truth.incidence(X, TIMES))
    np.testing.assert_allclose(incidence.sum(axis=1) + survival, 1)
    hazard = model.predict_cumulative_hazard_function(X, times=TIMES)
    np.testing.assert_allclose(np.exp(-hazard), survival)
    functions = model.predict_survival_function(X[:5])
    np.testing.assert_allclose([function(TIMES) for function in functions], survival[:5])


def test_conditional_curves(fit):
    likely = fit.X[fit.population.survival(fit.X, [3])[:, 0] > 0.2]
    ours = fit.model.predict_survival_function(likely, times=[3, 6], conditional_after=3)
    fit.assert_near(ours, fit.population.survival(likely, [3, 6], after=3))


def test_quantiles_and_means(fit):
    model, X, truth = fit.model, fit.X, fit.population
    fit.assert_near(model.predict_rmst(X, 9) / 9, truth.mean_time(X, 9) / 9)
    # A quantile is right if the true curve passes its level there. A step can pass it by much.
    ours = np.minimum(model.predict_quantile(X, 0.3), 9)
    step = 3 if "ties" in truth else np.where((ours <= 1) & ("spike" in truth), 1, 0)
    before, after = (truth.survival(X, t).diagonal() for t in (ours - step, ours))
    missed = np.maximum(0.7 - before, 0) + np.maximum(after - 0.7, 0) * (ours < 9)
    fit.assert_near(missed, np.zeros(len(X)), 1.5)


def test_risk_scores(fit):
    model, X, truth = fit.model, fit.X, fit.population
    risk = model.predict(X)
    if fit.name == "KaplanMeier":
        # The strata have one curve, though one is followed more briefly.
        assert np.ptp(risk) <= 0.1 * np.abs(risk).max() * ("strata" in truth)
        return
    if hasattr(model, "predict_log_risk"):
        g = model.predict_log_risk(X, times=[3]).reshape(len(X), -1)[:, 0]
        usual = X["x"].abs() < 1
        slope = np.polyfit(truth.log_risk(X)[usual, 0], g[usual], 1)[0]
        assert slope == pytest.approx(1, abs=10 * TOLERANCE[fit.name])
        # That is g itself, which leaves the stratum out.
        if np.allclose(risk, g):
            X = X.assign(site="old")
    assert spearmanr(risk, -truth.mean_time(X, END)).statistic > 0.8
    if fit.is_short.any():
        old, new = (model.predict(X.assign(site=site)) for site in ("old", "new"))
        assert np.mean(new >= old) > 0.9


def test_a_path_and_an_interval(fit):
    model, X, truth = fit.model, fit.X, fit.population
    if hasattr(model, "predict_survival_along_path"):
        paths = [X.iloc[[i, i + 1]] for i in range(0, 40, 2)]
        ours = [model.predict_survival_along_path(p, entry=[0, 3], times=[9])[0] for p in paths]
        true = [truth.survival(p[:1], [3]) * truth.survival(p[1:], [6], after=3) for p in paths]
        fit.assert_near(np.array(ours), np.ravel(true), 1.5)
    if hasattr(model, "predict_survival_interval"):
        low, high = model.predict_survival_interval(X, times=TIMES, level=0.999)
        true = truth.survival(X, TIMES)
        # Bands leave out the bias of Efron's rule, of which a fit warns from about 0.02 on.
        slack = 0.02 if {"ties", "spike"} & set(truth.options) else 0.002
        assert np.mean((low - slack <= true) & (true <= high + slack)) > 0.9
        assert np.mean(high - low) < 0.2


def test_past_the_end_of_follow_up(fit):
    model, truth = fit.model, fit.population
    X = fit.X[(truth.survival(fit.X, [END])[:, 0] > 0.1) & ~fit.is_short]
    late = ask(model.predict_survival_function, X, times=[12], conditional_after=END)
    if model.tail == "flat":
        assert late.names(PAST)
        assert not late.told[1:]
    else:
        assert not late.told
        fit.assert_near(late.value, truth.survival(X, [12], after=END), 3)
        incidence = model.predict_cumulative_incidence(X, times=[END + 12])
        fit.assert_near(incidence, truth.incidence(X, [END + 12]), 2)

    X = fit.X[fit.is_short]
    if len(X) and fit.name not in WITHOUT_STRATA:
        later = ask(model.predict_survival_function, X, times=[LATE])
        mean = ask(model.predict_rmst, X)
        if model.tail == "flat":
            assert later.names(f"({PAST}).* stratum")
            assert mean.names(f"({PAST}).* stratum") or "plateau" in truth
        elif "plateau" not in truth:  # That begins as this stratum's follow-up ends.
            fit.assert_near(later.value, truth.survival(X, [LATE]), 2)


def test_stored_and_exported_models_predict_the_same(fit, tmp_path):
    model, X = fit.model, fit.X[:50]
    times = TIMES if model.tail == "flat" else np.append(TIMES, [LATE, 40])
    expected = model.predict_cumulative_incidence(X, times=times)
    copies = [pickle.loads(pickle.dumps(model))]
    if hasattr(model, "save"):
        model.save(file := io.BytesIO())
        copies.append(coxnn.load(io.BytesIO(file.getvalue())))
    for copy in copies:
        np.testing.assert_array_equal(copy.predict_cumulative_incidence(X, times=times), expected)
        np.testing.assert_array_equal(copy.predict(X), model.predict(X))

    inputs = {name: X[name].to_numpy(object if name == "site" else float) for name in X}
    for start, span in ((None, times), (np.resize([0.0, 3], len(X)), times[1:] - 3)):
        to_onnx(model, tmp_path / "m", times=span, conditional_after=None if start is None else "s")
        given = inputs if start is None else inputs | {"s": start}
        survival, *incidence = onnxruntime.InferenceSession(tmp_path / "m").run(None, given)
        expected = model.predict_cumulative_incidence(X, times=span, conditional_after=start)
        np.testing.assert_allclose(survival, 1 - expected.sum(axis=1), atol=1e-4)
        assert len(incidence) == ("causes" in fit.population)
        if incidence:
            np.testing.assert_allclose(incidence[0], expected, atol=1e-4)


def test_displays_draw_the_true_curves(fit):
    model, X, truth = fit.model, fit.X, fit.population
    drawn = SurvivalCurveDisplay.from_estimator(model, X[:40], times=TIMES)
    values = np.array([line.get_ydata() for line in drawn.ax_.lines[:40]])
    fit.assert_near(values, truth.survival(X[:40], TIMES), 1.5)
    whole = SurvivalCurveDisplay.from_estimator(model, X[:40])
    if model.tail == "flat" and fit.name not in WITHOUT_STRATA:
        np.testing.assert_array_equal(np.isnan(whole.survival[:, -1]), fit.is_short[:40])
    mean = CumulativeIncidenceDisplay.from_estimator(model, X, times=TIMES)
    fit.assert_near(mean.incidence, truth.incidence(X, TIMES).mean(axis=0))
    pyplot.close("all")

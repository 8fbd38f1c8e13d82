"""A regression with every kind of term, on every pair of options."""

import io
import zlib
from types import SimpleNamespace

import numpy as np
import onnxruntime
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import coxnn
from coxnn import CoxGAM
from coxnn.export import to_onnx
from coxnn.plotting import EffectDisplay, ForestDisplay
from tests.combinations.cells import cell, combinations, title
from tests.combinations.simulator import Population, in_clusters

N_SUBJECTS, TIMES, SLOPE_OF_NEW = 3000, np.array([3.0, 6, 9]), -0.3
MODES = {
    "classical": {"penalty": 0, "smooth": False, "time_varying": False},
    "clusters": {"penalty": 0, "smooth": False, "time_varying": False, "robust": True},
    "listed": {"smooth": ["x"], "time_varying": ["x"]},
}


class WithTerms(Population):
    """x has another slope at the new site, and `noise` is an offset."""

    def log_risk(self, X):
        added = SLOPE_OF_NEW * X["x"] * (X["site"] == "new") + X["noise"]
        return super().log_risk(X) + added.to_numpy()[:, None]

    def rows(self, n, rng):
        return super().rows(n, rng).assign(noise=lambda X: X["noise"] / 2)


CELLS = [cell(name, options) for k, name in enumerate(MODES) for options in combinations(30 + k)]


@pytest.fixture(scope="module", params=CELLS)
def fit(request):
    name, options = request.param
    truth = WithTerms(options)
    cohort = truth.cohort(N_SUBJECTS, zlib.crc32(title(options).encode()))
    cohort = in_clusters(cohort) if name == "clusters" else cohort
    strata = "site" if "strata" in truth else None
    model = CoxGAM(**MODES[name], interactions=[("x", "site")], offset="noise", strata=strata)
    training = {"X": cohort.X, "y": cohort.y, "sample_weight": cohort.weight}
    new = truth.rows(100, np.random.default_rng(0))
    return SimpleNamespace(truth=truth, model=model.fit(**training), training=training, new=new)


def of_first_cause(fit, table):
    return table.loc[1] if "causes" in fit.truth else table


def test_the_terms_and_the_bands_hold_the_truth(fit):
    summary, truth = of_first_cause(fit, fit.model.summary()), fit.truth
    slope = 3.0 if "extreme" in truth else 0.8
    # Efron's rule pulls coefficients towards 0 where most of a risk set ties.
    slack = 0.3 * slope if "ties" in truth or "spike" in truth else 0
    for term, value in {"x": slope + SLOPE_OF_NEW, "x:site=old": -SLOPE_OF_NEW}.items():
        assert abs(summary.loc[term, "coef"] - value) < 4 * summary.loc[term, "se"] + slack
    curves = truth.survival(fit.new, TIMES)
    assert abs(fit.model.predict_survival_function(fit.new, times=TIMES) - curves).mean() < 0.03
    low, high = fit.model.predict_survival_interval(fit.new, times=TIMES, level=0.9999)
    margin = 0.002 + slack / 10
    assert ((low - margin <= curves) & (curves <= high + margin)).mean() > 0.95


def test_the_checks_agree_with_each_other(fit):
    model, weight = fit.model, fit.training["sample_weight"]
    residuals = of_first_cause(fit, model.residuals(**fit.training))
    assert np.average(residuals, weights=weight) == pytest.approx(0, abs=1e-8)
    summary, joint = (of_first_cause(fit, t) for t in (model.summary(), model.wald_test()))
    assert joint.loc["x:site", "p_value"] == pytest.approx(summary.loc["x:site=old", "p_value"])
    dfbeta = of_first_cause(fit, model.residuals(**fit.training, kind="dfbeta"))
    if "subject" in (y := fit.training["y"]).dtype.names:
        dfbeta = dfbeta.groupby(y["subject"]).sum()
    # The summary's errors also allow for the smooth and time-varying terms.
    ratio = np.linalg.norm(dfbeta["x"]) / summary.loc["x", "se"]
    assert (0.75 if model.penalty == 0 else 0.25) < ratio < 1.25


def test_the_displays_draw_the_model(fit):
    summary = of_first_cause(fit, fit.model.summary())
    forest = ForestDisplay.from_estimator(fit.model, ["x"], cause=1)
    assert_allclose(forest.table["upper"], summary.loc[["x", "x:site=old"], "upper"])
    effects = EffectDisplay.from_estimator(fit.model, ["x"], cause=1, **fit.training)
    trend = effects.residuals["x"]["trend"].mean()
    assert trend == pytest.approx(summary.loc["x", "coef"], abs=0.15)
    pyplot.close("all")


def test_every_stored_form_answers_the_same(fit):
    model, file, graph = fit.model, io.BytesIO(), io.BytesIO()
    model.save(file)
    copy = coxnn.load(io.BytesIO(file.getvalue()))
    assert_frame_equal(copy.wald_test(), model.wald_test())
    bounds = (m.predict_survival_interval(fit.new, times=TIMES) for m in (copy, model))
    np.testing.assert_array_equal(*bounds)
    to_onnx(model, graph, times=TIMES)
    inputs = {name: np.asarray(values) for name, values in fit.new.items()}
    survival = onnxruntime.InferenceSession(graph.getvalue()).run(None, inputs)[0]
    assert_allclose(survival, model.predict_survival_function(fit.new, times=TIMES), atol=1e-5)

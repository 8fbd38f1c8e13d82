"""All of CoxGAM's fit but the baseline: encoding, the fit for prediction, that for inference."""

from dataclasses import replace

import numpy as np

from coxnn._cox.coefficients import Contrasts, input_names
from coxnn._cox.design import Matrix
from coxnn._cox.estimable import for_cause, warn_of_columns, warn_of_too_few_events
from coxnn._cox.weights import effective_events
from coxnn._fitting.memory import memory_advice
from coxnn._fitting.sample import NO_COMPARISONS, Data, Sample
from coxnn._gam.additive_model import AdditiveModel, CauseFit
from coxnn._gam.encoding import InputLayout, encode, learn_encoder, set_offset_apart, sparse_inputs
from coxnn._gam.inference.effects import importances
from coxnn._gam.inference.few_clusters import effective_clusters
from coxnn._gam.inference.posterior import Posterior, ReportedInputs, WeightScales
from coxnn._gam.inference.reported_estimates import LinearTerms, ReportedEstimates
from coxnn._gam.inference.robust_bands import Influence, Members, RobustBands
from coxnn._gam.interactions import input_shift, input_titles, origin_shift, with_products
from coxnn._gam.memory import fit_bytes
from coxnn._gam.specification import Specification
from coxnn._gam.summary import RegressionResults
from coxnn._inputs.arrays import Array, warn
from coxnn._inputs.outcome import Outcome
from coxnn._prediction.cox import Cosines, Factored, LogRisk, Proportional
from coxnn._prediction.encoding import Encoder
from coxnn._prediction.networks import Linear
from coxnn._system.memory import check_memory
from coxnn._system.progress import begin_stage

# With more unpenalised terms than this and than events, no estimate exists, so a penalty is used.
_MAX_UNPENALISED, _FALLBACK_PENALTY = 200, 1.0
# Uneven weights draw a warning if they leave fewer effective events than both of these.
_FEW_EFFECTIVE_EVENTS, _SMALL_SHARE = 100, 0.1


def fit_gam(data: Data, spec: Specification) -> tuple[Sample, LogRisk, RegressionResults]:
    """Return the rows for the baseline, g, and the results."""
    sets = data.risk_sets
    if (sets.stop - sets.start).sum() <= sets.n_sets:
        raise ValueError(NO_COMPARISONS)
    offset = spec.offset
    table, outcome = set_offset_apart(data.table, data.rows, data.outcome, offset)
    encoder = learn_encoder(table, data.rows, outcome, spec.penalty is None, spec.smooth)
    encoder, unpenalised = with_products(encoder, table, spec.interactions), spec.penalty == 0
    classical = spec.classical
    if unpenalised and len(encoder.input_columns) > max(outcome.event.sum(), _MAX_UNPENALISED):
        spec = replace(spec, penalty=_FALLBACK_PENALTY)
    advice = memory_advice(data)
    check_memory(fit_bytes(data, encoder, spec), "The fit", advice)
    is_sparse, layout = sparse_inputs(encoder, outcome, spec.penalty), InputLayout.of(encoder)
    x = encode(encoder, table, data.rows, is_sparse, exact=spec.penalty is not None)
    contrasts = Contrasts.of(encoder, table.columns, x, outcome.weight)
    if not len(contrasts.terms):  # The column of zeros that stands in for X gets no other term.
        spec = replace(spec, varying=False)
    model = AdditiveModel(x, layout, outcome, spec.varying, spec.penalty)
    if not isinstance(spec.varying, bool) and not model.cosines.shape[1]:
        warn(
            "time_varying lists columns, but the events have too few distinct times to show a "
            "change, so all effects are constant. Set time_varying=False."
        )
    if not (len(contrasts.terms) or unpenalised or offset or data.n_strata > 1):
        warn("No column of X varies, so the model predicts the same curve for all rows. Check X.")

    if spec.penalty is None:
        _warn_of_uneven_weights(outcome)

    ratio = float(outcome.weight.sum() / model.outcome.weight.sum())
    scales = WeightScales(
        ratio * data.weight_scale, None if spec.robust else ratio * spec.count_scale
    )
    inputs = ReportedInputs(input_titles(encoder, table.columns), input_shift(encoder, contrasts))
    input_coef = np.zeros((x.shape[1], len(outcome.causes), 1 + model.cosines.shape[1]))
    coef = np.zeros((len(outcome.causes), len(contrasts.names)))
    posteriors: list[Posterior | None] = [None] * len(outcome.causes)
    members, influences = Members(model.outcome, data.n_strata) if spec.robust else None, []
    for k in (np.unique(outcome.cause[outcome.event]) - 1).tolist():
        fit = model.fit(k + 1, spec.ties)
        if unpenalised:
            names = input_names(encoder, table.columns)
            _warn_of_no_estimate(fit, names, contrasts, for_cause(outcome, k + 1))
        input_coef[:, k] = fit.input_coef
        coef[k] = contrasts.matrix(x.shape[1]) @ (input_coef[:, k] @ np.append(1, fit.psi_mean))
        begin_stage("errors and tests")
        posteriors[k], on_coef = Posterior.of(fit, inputs, data.times, scales)
        if members is not None and on_coef is not None:
            influences.append(Influence.of(fit.mode.point, on_coef, members, data.times))
    bands = None if members is None else RobustBands.of(influences, members)
    predicting = replace(encoder, offset=offset)
    log_risk = _log_risk(predicting, input_coef, model.basis)
    del model, fit, influences, on_coef  # This frees their memory for the second fit.

    estimates: list[ReportedEstimates | None] = [None] * len(posteriors)
    if not classical:
        begin_stage("the fit for inference")
        terms = LinearTerms.of(x, encoder, data, contrasts, spec.varying)
        counted = replace(outcome, weight=outcome.weight * spec.count_scale)
        options = spec.ties, spec.robust, spec.penalty == 0, advice
        for k in (k for k, posterior in enumerate(posteriors) if posterior is not None):
            estimates[k] = ReportedEstimates.of(terms, counted, k + 1, *options)
    results = RegressionResults(
        contrasts=contrasts,
        coef=coef + coef @ origin_shift(encoder, contrasts).T,
        posteriors=posteriors,
        importances=importances(x, predicting, table.columns, input_coef),
        estimates=estimates,
        robust_bands=bands,
        cautions=spec.cautions,
        ties=spec.ties,
        exact=spec.penalty is not None,
        clusters=_clusters(x, encoder, contrasts, outcome, estimates) if spec.robust else None,
    )
    # The baseline reads each encoded row only once, and they hold every level densely.
    return Sample(data, predicting, keep=False), log_risk, results


def _clusters(
    x: Matrix,
    encoder: Encoder,
    contrasts: Contrasts,
    outcome: Outcome,
    estimates: list[ReportedEstimates | None],
) -> Array | None:
    """Return the effective number of clusters of each term, unless no error is reported."""
    terms, inputs, scale = contrasts.own_inputs()
    is_withheld = all(e is not None and np.isnan(e.se).all() for e in estimates)
    if is_withheld or not 0 < len(terms) < len(x):
        return None
    reported = np.eye(len(terms)) + origin_shift(encoder, contrasts)[terms][:, terms].toarray()
    counts = np.full(len(contrasts.names), np.inf)
    counts[terms] = effective_clusters(x, inputs, reported * scale, outcome)
    return counts


def _warn_of_uneven_weights(outcome: Outcome) -> None:
    effective, n_events = effective_events(outcome), outcome.event.sum()
    if effective < min(_FEW_EFFECTIVE_EVENTS, _SMALL_SHARE * n_events):
        warn(
            f"sample_weight is so uneven that the {n_events:,} events count for only "
            f"{effective:.0f}, so the effects are shrunk hard. Trim the largest weights. If they "
            "count identical rows, repeat the rows or set penalty=0."
        )


def _warn_of_no_estimate(fit: CauseFit, names: list[str], contrasts: Contrasts, where: str) -> None:
    linear, n_events = fit.linear, fit.mode.point.likelihood.n_events
    assert linear is not None
    if len(names) > n_events:
        warn_of_too_few_events(names, n_events, where)
        return
    constant = np.delete(contrasts.names, contrasts.terms).tolist()
    aliased = np.append(linear.collinear[: len(names)], np.ones(len(constant), dtype=bool))
    warn_of_columns(names + constant, aliased, linear.infinite, where)


def _log_risk(encoder: Encoder, coef: Array, basis: Cosines) -> LogRisk:
    if encoder.offset:
        coef = np.pad(coef, ((0, 1), (0, 0), (0, 0)))
        coef[-1, :, 0] = 1
    network, size = Linear(coef.reshape(len(coef), -1)), coef.shape[2]
    if size > 1:
        return Factored(network, replace(basis, scale=np.ones(size)))
    # The inputs are centred, whereas g has no intercept.
    return Proportional(network, encoder.origin @ network.weight[: len(encoder.origin)])

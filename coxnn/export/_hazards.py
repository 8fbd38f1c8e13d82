"""The networks and hazards of a fitted model, as nodes. Hidden layers run in float32."""

from dataclasses import replace
from typing import Any

import numpy as np

from coxnn._inputs.arrays import Array
from coxnn._low_rank.prediction import BlendedNetwork, EnsembleMean
from coxnn._nonparametric.grid import interpolation_weights
from coxnn._prediction.binned import BinnedHazard
from coxnn._prediction.cox import (
    LARGEST_EVENT_PROBABILITY,
    LARGEST_LOG_HAZARD,
    CoxHazard,
    Factored,
    Proportional,
    TimeInput,
)
from coxnn._prediction.marginal import SharedHazard
from coxnn._prediction.mass import SMALLEST_MASS, MassHazard
from coxnn._prediction.networks import Layers, Linear, Lookup, Perceptron
from coxnn.export._columns import Rows
from coxnn.export._graph import Value, concatenate, softplus
from coxnn.validation._refit import ScaledSteps, step_index


def _unknown_part(part: Any) -> ValueError:
    return ValueError(f"This model's {type(part).__name__} cannot be exported to ONNX.")


def by_stratum(values: Array, rows: Rows) -> Value:
    """Give each row its stratum's part of the values. Without strata, one row is broadcast."""
    constant = rows.dense.graph.constant(values)
    return constant if rows.stratum is None else constant.take(rows.stratum, 0)


def _features(front: Any, rows: Rows) -> Value:
    """Return (members, n, width), with 1 for members if they share their features."""
    if not isinstance(front, Lookup):
        raise _unknown_part(front)
    dense = rows.dense.with_axis(0)
    if rows.codes is None:
        return dense
    positions = rows.codes + 1
    vectors = [dense.like(t).take(positions.take(j, 1), 1) for j, t in enumerate(front.tables)]
    return concatenate([dense.apply("Expand", [len(front.tables[0]), 1, 1]), *vectors], 2)


def _apply_layers(hidden: Value, layers: Layers) -> Value:
    for weight, bias in layers:
        hidden = hidden.apply("Relu") @ weight + bias
    return hidden


def outputs_of(network: Any, rows: Rows) -> Value:
    """Return (n, outputs) in float64."""
    if isinstance(network, Linear):
        if rows.codes is not None:
            raise _unknown_part(network)
        return rows.dense.astype(np.float64) @ network.weight
    if isinstance(network, BlendedNetwork):
        n_dense = len(network.weight)
        dense, embedded = np.split(network.inputs, [np.count_nonzero(network.inputs < n_dense)])
        codes = rows.codes.take(embedded - n_dense, 1) if rows.codes and len(embedded) else None
        chosen = replace(rows, dense=rows.dense.take(dense, 1), codes=codes)
        return outputs_of(network.network, chosen) + rows.dense.astype(np.float64) @ network.weight
    if not isinstance(network, Perceptron | EnsembleMean):
        raise _unknown_part(network)
    features = _features(network.front, rows)
    parts = [features @ network.state["linear"]] if isinstance(network, EnsembleMean) else []
    if network.layers:
        (weight, bias), *rest = network.layers
        parts.append(_apply_layers(features @ weight + bias, rest))
    return sum(parts[1:], parts[0]).astype(np.float64).apply("ReduceMean", [0], keepdims=0)


def _at_times(network: Perceptron, rows: Rows, inputs: Array) -> Value:
    """Return (n, outputs, times)."""
    (weight, bias), *rest = network.layers
    from_x = _features(network.front, rows).take(0, 0) @ weight[:-1]
    hidden = from_x.with_axis(1) + (inputs[:, None] * weight[-1] + bias)
    outputs = _apply_layers(hidden.reshape(-1, len(bias)), rest)
    outputs = outputs.reshape(-1, len(inputs), len(network.layers[-1][1]))
    return outputs.apply("Transpose", perm=[0, 2, 1])


def log_risk(form: Any, rows: Rows, times: Array, n_causes: int) -> Value:
    """Return g: (n, causes, times), or (n, causes, 1) if it is proportional."""
    if isinstance(form, Proportional):
        return (outputs_of(form.network, rows) + form.offset).with_axis(2)
    if isinstance(form, Factored):
        phi = outputs_of(form.network, rows).reshape(0, n_causes, form.basis.size)
        return phi @ form.basis(times[:1] if form.proportional else times).T
    if isinstance(form, ScaledSteps):
        steps = rows.dense.astype(np.float64).reshape(0, n_causes, len(form.ends))
        overall = steps.apply("ReduceMax", [2])
        overall = overall + (steps - overall).exp().apply("ReduceMean", [2]).log()
        g = (overall + (steps - overall) * form.shrinkage[:, None]) * form.slope[:, None]
        return g if form.proportional else g.take(step_index(form.ends, times), 2)
    if not isinstance(form, TimeInput):
        raise _unknown_part(form)
    inputs = form.scale(times)
    if form.knots is None:
        return _at_times(form.network, rows, inputs).astype(np.float64)
    knots = form.knots[: np.searchsorted(form.knots, inputs[-1]) + 1]
    g = _at_times(form.network, rows, knots) @ interpolation_weights(knots, inputs)
    return g.astype(np.float64)


def cox_steps(hazard: CoxHazard, rows: Rows, times: Array, log_baseline: Array) -> Value:
    g = log_risk(hazard.log_risk, rows, times, log_baseline.shape[1])
    return (g + by_stratum(log_baseline, rows)).minimum(LARGEST_LOG_HAZARD).exp()


def _cox_increments(hazard: CoxHazard, rows: Rows, times: Array) -> Value:
    steps = cox_steps(hazard, rows, times, hazard.log_baseline[..., : len(times)])
    if hazard.tied_shares is None:
        return steps
    shares = by_stratum(hazard.tied_shares[:, None, : len(times)], rows)
    probability = (steps.sum(1, keepdims=True) * shares).clip(1e-8, LARGEST_EVENT_PROBABILITY)
    return steps * (0 - (1 - probability).log()) / probability


def _mass_increments(hazard: MassHazard, rows: Rows, times: Array) -> Value:
    """Mirror `MassHazard.increments`: hazards from a probability mass function over bins."""
    logits = outputs_of(hazard.network, rows) + hazard.offset
    mass = logits.apply("Softmax", axis=1).maximum(SMALLEST_MASS)
    n_bins = (hazard.offset.shape[-1] - 1) // hazard.n_causes
    by_cause = mass.between(0, -1, 1).reshape(0, hazard.n_causes, n_bins)
    later = by_cause.apply("CumSum", 2, reverse=1, exclusive=1)
    position = np.append(-1, hazard.positions[: len(times)])
    bins = np.maximum(np.ceil(position), 0).astype(np.int64)
    remaining = later.take(bins, 2) + by_cause.take(bins, 2) * (bins - position)
    after = remaining.between(1, len(position), 2)
    drop = (remaining.between(0, -1, 2) - after).maximum(0)
    total = drop.sum(1, keepdims=True)
    survival = after.sum(1, keepdims=True) + mass.take([-1], 1).with_axis(2)
    steps = (total / survival + 1).log()
    return steps if hazard.n_causes == 1 else steps * drop.share_of(total)


def _binned_increments(hazard: BinnedHazard, rows: Rows, times: Array) -> Value:
    """Mirror `BinnedHazard`."""
    n_bins = len(hazard.network.layers[-1][1]) // hazard.n_causes
    odds = outputs_of(hazard.network, rows).reshape(0, hazard.n_causes, n_bins)
    odds = odds.apply("CumSum", 2, reverse=1) if hazard.is_mtlr else odds
    largest = odds.apply("ReduceMax", [1])
    total = largest + (odds - largest).exp().sum(1, keepdims=True).log()
    if hazard.is_mtlr:
        mass = total.apply("Pad", [0, 0, 0, 0, 0, 1]).apply("Softmax", axis=2)
        later = mass.maximum(SMALLEST_MASS).apply("CumSum", 2, reverse=1, exclusive=1)
        by_bin = (mass.between(0, -1, 2) / later.between(0, -1, 2) + 1).log()
    else:
        by_bin = softplus(total)
    passed = np.append(0, hazard.positions[: len(times)]) - np.arange(n_bins)[:, None]
    return (by_bin * odds.apply("Softmax", axis=1)) @ np.diff(np.clip(passed, 0, 1))


def increments(hazard: Any, rows: Rows, times: Array) -> Value:
    """Return the hazard added at each of the model's first few times: (n, causes, times)."""
    if isinstance(hazard, CoxHazard):
        return _cox_increments(hazard, rows, times)
    if isinstance(hazard, MassHazard):
        return _mass_increments(hazard, rows, times)
    if isinstance(hazard, BinnedHazard):
        return _binned_increments(hazard, rows, times)
    if isinstance(hazard, SharedHazard):
        return rows.dense.astype(np.float64).with_axis(2) * 0 + hazard.steps[:, : len(times)]
    raise _unknown_part(hazard)

"""Reading models of format 1, which had a fixed set of named arrays for each estimator."""

from typing import Any

import numpy as np

from coxnn._inputs.arrays import Array
from coxnn._inputs.schema import Schema
from coxnn._inputs.table import Column
from coxnn._low_rank.prediction import EnsembleMean
from coxnn._neural.architecture import Architecture
from coxnn._neural.training.record import TrainingRecord
from coxnn._neural.user_module import UserFront
from coxnn._prediction.cox import Cosines, CoxHazard, Factored, Proportional, TimeInput, TimeScale
from coxnn._prediction.encoding import Encoder, Passthrough
from coxnn._prediction.mass import Bins, MassHazard
from coxnn._prediction.model import Fitted
from coxnn._prediction.networks import Front, Linear, Lookup, Perceptron


def _under(prefix: str, arrays: dict[str, Array]) -> dict[str, Array]:
    return {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}


def migrate(stored: dict[str, Any], arrays: dict[str, Array], module: Any) -> Fitted:
    times = arrays["model/unique_times"]
    learned, weights = _under("learned/", arrays), _under("network/", arrays)
    encoding: Any = Passthrough if stored["has_module"] else Encoder
    encoder = encoding(**_under("encoder/", arrays))
    state = _under("network.", weights) if "span" in learned else weights
    members = int(learned.get("n_nets", [1])[0])
    front: Front
    if isinstance(encoder, Encoder):
        front = Lookup(encoder.embedded_sizes, state.get("front.weight"))
    else:
        front = UserFront(module, list(encoder.row_shape), members, _under("front.", state), "cpu")
    state = {key: values for key, values in state.items() if not key.startswith("front.")}

    # A subclass is stored under its own name, so the arrays tell which method it was.
    time: Any = None
    hazard: CoxHazard | MassHazard
    if "span" in learned:
        (first, last, first_event), n_bins = learned["span"], int(learned["n_durations"][0])
        time = Bins(np.linspace(first, last, n_bins), learned["log_marginal"])
        positions = np.clip((times - first) / ((last - first) or 1), 0, 1) * (n_bins - 1)
        positions = np.where(times < first_event, -1, positions)
        offset = learned["log_marginal"].astype(np.float32)
        hazard = MassHazard(Perceptron(front, state), offset, positions, len(stored["causes"]))
    else:
        g: Proportional | Factored | TimeInput
        if "psi_scale" in learned:
            time = Cosines(learned["rank_times"], learned["rank_shares"], learned["psi_scale"])
            g = Factored(EnsembleMean(front, state), time)
        elif "time_scale" in learned:
            time = TimeScale(*learned["time_scale"].tolist())
            g = TimeInput(Perceptron(front, state), time, learned.get("knots"))
        elif isinstance(encoder, Encoder) and "weight" in state:
            g = Proportional(Linear(state["weight"]), encoder.origin @ state["weight"])
        else:
            g = Proportional(Perceptron(front, state))
        hazard = CoxHazard(g, learned["log_baseline"], learned.get("tied_shares"))

    columns = [Column(**column) for column in stored["columns"]]
    shape = [stored["n_features_in"]] if columns else list(encoder.row_shape)
    epochs = [{k: v for k, v in epoch.items() if k != "batches"} for epoch in stored["history"]]
    record = TrainingRecord(
        parameters=stored["fit_parameters"],
        architecture=Architecture(encoder, len(stored["causes"]), time, members),
        module=module if stored["has_module"] else None,
        weights=weights,
        learning_rate=stored["learning_rate"],
        range_test=_under("range_test/", arrays) or None,
        epochs=epochs,
        batch_counts=np.zeros(len(epochs), dtype=np.int64),
        batches={},
    )
    return Fitted(
        schema=Schema(columns, shape, stored["feature_names_in"]),
        encoder=encoder,
        hazard=hazard,
        times=times,
        causes=np.array(stored["causes"]),
        ends=np.full(len(learned.get("log_baseline", [0])), times[-1]),
        details=record,
    )

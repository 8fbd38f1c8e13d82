"""The stored form of a fitted model, for files and pickles alike. docs/storage.md describes it."""

import contextlib
import dataclasses
import hashlib
import importlib
import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy
import torch
from safetensors import SafetensorError
from skorch.history import History

from coxnn.fitted.encoding import Encoder, Passthrough
from coxnn.inputs.arrays import Array
from coxnn.inputs.table import Column
from coxnn.system.files import write_atomically
from coxnn.training.trainer import choose_device, make_net

FORMAT_VERSION = 1
_KEY = "coxnn"
_PRIVATE_FITTED = ("_columns", "_encoder", "_learned", "_fit_parameters")


def unfitted_part(estimator: Any) -> dict[str, Any]:
    """Return the parameters, and whatever scikit-learn has attached, such as routing requests."""
    return {
        name: value
        for name, value in vars(estimator).items()
        if not name.endswith("_") and name not in _PRIVATE_FITTED
    }


def _plain(value: Any) -> Any:
    if isinstance(value, torch.device):
        return str(value)
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple | set | range):
        return [_plain(item) for item in value]
    return value if isinstance(value, str | int | float) else None


def plain_parameters(estimator: Any) -> dict[str, Any]:
    """Return the parameters as JSON can hold them. Code and generators become None."""
    names = [field.name for field in dataclasses.fields(estimator)]
    return {name: _plain(getattr(estimator, name)) for name in names} | {"callbacks": None}


def _public_class(name: str) -> Any:
    package = importlib.import_module("coxnn")
    found = getattr(package, name) if name in package.__all__ else None
    return found if isinstance(found, type) else None


def _digest(description: str, arrays: dict[str, Array]) -> str:
    digest = hashlib.sha256(description.encode())
    for name in sorted(arrays):
        digest.update(name.encode() + arrays[name].tobytes())
    return digest.hexdigest()


def _to_bytes(model: Any) -> bytes:
    weights = model.net_.module_.state_dict()
    groups = {
        "network": {name: weight.cpu().numpy() for name, weight in weights.items()},
        "encoder": vars(model._encoder),
        "learned": model._learned,
        "range_test": model.range_test_ or {},
        "model": {"unique_times": model.unique_times_},
    }
    arrays = {
        f"{group}/{name}": np.array(values, order="C")
        for group, members in groups.items()
        for name, values in members.items()
    }
    description = json.dumps(
        {
            "estimator": type(model).__name__,
            "parameters": plain_parameters(model),
            "fit_parameters": model._fit_parameters,
            "has_module": isinstance(model._encoder, Passthrough),
            "columns": [dataclasses.asdict(column) for column in model._columns],
            "n_features_in": model.n_features_in_,
            "feature_names_in": _plain(getattr(model, "feature_names_in_", None)),
            "causes": model.causes_.tolist(),
            "learning_rate": model.learning_rate_,
            "history": [{k: _plain(v) for k, v in epoch.items()} for epoch in model.history_],
        }
    )
    checksum = _digest(description, arrays)
    header = {"format_version": str(FORMAT_VERSION), _KEY: description, "sha256": checksum}
    return _with_sorted_header(safetensors.numpy.save(arrays, header))


def _header_end(data: bytes) -> int:
    return 8 + int.from_bytes(data[:8], "little")


def _with_sorted_header(data: bytes) -> bytes:
    """safetensors orders its metadata at random, and Dask and joblib hash a model by its bytes."""
    end = _header_end(data)
    header = json.dumps(json.loads(data[8:end]), sort_keys=True, separators=(",", ":")).encode()
    header += b" " * (-len(header) % 8)
    return len(header).to_bytes(8, "little") + header + data[end:]


def _parse(data: bytes, source: str) -> tuple[dict[str, Any], dict[str, dict[str, Array]]]:
    damaged = f"{source} is truncated or damaged. Copy it again, or save the model again."
    foreign = f"{source} is not a coxnn model file. A pickle opens with pickle.load or joblib.load."
    try:
        header = json.loads(data[8 : _header_end(data)])["__metadata__"]
        text, version = header[_KEY], int(header["format_version"])
    except (ValueError, KeyError, TypeError) as error:
        ours = data[8:].startswith(b'{"__metadata__":{"coxnn"')
        raise ValueError(damaged if ours else foreign) from error
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{source} has format version {version}, from a newer coxnn. This one reads up to "
            f"version {FORMAT_VERSION}: upgrade it."
        )
    try:
        arrays = safetensors.numpy.load(data)
    except SafetensorError as error:
        raise ValueError(damaged) from error
    if header.get("sha256") != _digest(text, arrays):
        raise ValueError(damaged)
    groups: dict[str, dict[str, Array]] = {}
    for key, values in arrays.items():
        group, _, name = key.partition("/")
        groups.setdefault(group, {})[name] = values.copy()
    return json.loads(text), groups


def _blank(cls: Any, attributes: dict[str, Any]) -> Any:
    model = object.__new__(cls)
    defaults = {field.name: field.default for field in dataclasses.fields(cls)}
    vars(model).update(defaults | attributes)
    return model


def _restore(model: Any, stored: dict[str, Any], groups: dict[str, dict[str, Array]]) -> None:
    if stored["has_module"] and model.module is None:
        raise ValueError(
            "This model has a custom encoder, whose code is not stored. Pass its class or an "
            "instance: coxnn.load(path, module=MyEncoder)."
        )
    # set_params may have been called since the fit, and the network is that of the fit.
    built = _blank(type(model), stored["fit_parameters"])
    built.module = getattr(model, "module", None)
    fitted = {
        "_fit_parameters": stored["fit_parameters"],
        "_columns": [Column(**column) for column in stored["columns"]],
        "_encoder": (Passthrough if stored["has_module"] else Encoder)(**groups["encoder"]),
        "_learned": groups.get("learned", {}),
        "unique_times_": groups["model"]["unique_times"],
        "causes_": np.array(stored["causes"]),
        "n_features_in_": stored["n_features_in"],
        "learning_rate_": stored["learning_rate"],
        "range_test_": groups.get("range_test"),
        "history_": History(stored["history"]),
    }
    if stored["feature_names_in"] is not None:
        fitted["feature_names_in_"] = np.array(stored["feature_names_in"], dtype=object)
    vars(built).update(fitted)

    device = torch.device("cpu")
    with contextlib.suppress(ValueError):
        device = choose_device(model.device)
    rng = np.random.default_rng(0)
    with built._module_randomness(rng, device):
        network = built._network(rng)
    try:
        network.load_state_dict({k: torch.from_numpy(v) for k, v in groups["network"].items()})
    except RuntimeError as error:
        raise ValueError(f"module is not the encoder that was trained: {error}") from error
    net = make_net(network, built._loss(), device)
    net.history = fitted["history_"]
    vars(model).update(fitted, net_=net)


def save(model: Any, path: str | os.PathLike[str]) -> None:
    if _public_class(type(model).__name__) is not type(model):
        raise ValueError(
            f"{type(model).__name__} is not a class of coxnn, so load could not rebuild it without "
            "running your code. Store it with pickle or joblib."
        )
    write_atomically(Path(path), _to_bytes(model))


def load(path: str | os.PathLike[str], *, module: Any = None) -> Any:
    """Open a model written by ``save``. No code is run from the file.

    The model runs on its ``device`` if this machine has it, and otherwise on the CPU.

    Parameters
    ----------
    path : str or path
    module : torch module or its class, optional
        The encoder, for a model that was fitted with ``module``. Its weights are in the file.

    Returns
    -------
    estimator
        Fitted, and with the same predictions.
    """
    stored, groups = _parse(Path(path).read_bytes(), repr(os.fspath(path)))
    if (cls := _public_class(stored["estimator"])) is None:
        raise ValueError(f"This coxnn has no estimator {stored['estimator']!r}. Upgrade it.")
    if module is not None and not stored["has_module"]:
        raise ValueError("This model has no custom encoder. Load it without module=.")
    model = _blank(cls, stored["parameters"] | ({} if module is None else {"module": module}))
    _restore(model, stored, groups)
    return model


def reduce(model: Any) -> tuple[Any, ...]:
    cls = type(model)
    name = cls.__name__ if _public_class(cls.__name__) is cls else cls
    return _unpickle, (
        name,
        unfitted_part(model),
        _to_bytes(model) if "net_" in vars(model) else None,
    )


def _unpickle(cls: Any, attributes: dict[str, Any], data: bytes | None) -> Any:
    model = _blank(_public_class(cls) if isinstance(cls, str) else cls, attributes)
    if data is not None:
        _restore(model, *_parse(data, "The pickled model"))
    return model


# Pickles then name no private module, so the package can be rearranged under them.
_unpickle.__module__ = "coxnn"

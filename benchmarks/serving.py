"""One customer's latency, and the time from starting Python to the first prediction.

    python -m benchmarks.serving [--against OTHER_CHECKOUT]

The peer is scikit-survival's Cox regression behind the Pipeline that it needs for the same table.
With --against, another version of coxnn is timed too, on a one-row DataFrame.
"""

import argparse
import json
import os
import re
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

from benchmarks.runs import ROOT, Record, publish

_MODELS = ["CoxSGD", "CoxGAM", "DeepSurv", "CoxCC", "CoxTime", "DeepHit", "LowRankCoxTime"]
_PEER = "scikit-survival's Cox"
_ROWS, _ROUNDS = 3000, 1

_FIT = """
import json, pickle, sys
import coxnn
from coxnn.datasets import make_churn

X, y = make_churn(int(sys.argv[1]), random_state=0, return_X_y=True)
X = X.astype({"gender": str})
open("row.json", "w").write(X.iloc[0].to_json())
for name in sys.argv[2:]:
    if hasattr(coxnn, name):
        model = getattr(coxnn, name)()
        model.set_params(**{"random_state": 0} if hasattr(model, "random_state") else {})
        model.fit(X, y).save(f"{name}.coxnn")
        if hasattr(coxnn, "export"):
            coxnn.export.to_onnx(model, f"{name}.onnx", times=[30, 90, 365])

from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sksurv.linear_model import CoxPHSurvivalAnalysis

labels = (OneHotEncoder(drop="first", sparse_output=False), ["gender", "city", "registered_via"])
encoder = make_column_transformer(labels, remainder=StandardScaler())
pickle.dump(make_pipeline(encoder, CoxPHSurvivalAnalysis(0.1)).fit(X, y), open("peer.pkl", "wb"))
"""
# Each defines predict(), which starts from the dict that a service is sent.
_WAYS = {
    "onnx": """
import numpy as np, onnxruntime
options = onnxruntime.SessionOptions()
options.intra_op_num_threads = 1
session = onnxruntime.InferenceSession(f"{name}.onnx", options)
def predict():
    feed = {k: np.array([v], object if isinstance(v, str) else float) for k, v in row.items()}
    return session.run(["survival"], feed)
""",
    "dict": """
import coxnn
model = coxnn.load(f"{name}.coxnn")
predict = lambda: model.predict_survival_function(row, times=[30, 90, 365])
""",
    "frame": """
import coxnn, pandas as pd
model, frame = coxnn.load(f"{name}.coxnn"), pd.DataFrame([row])
predict = lambda: model.predict_survival_function(frame, times=[30, 90, 365])
""",
    "peer": """
import pickle, pandas as pd
model, frame = pickle.load(open("peer.pkl", "rb")), pd.DataFrame([row])
predict = lambda: model.predict_survival_function(frame)[0]([30, 90, 365])
""",
}
_MEASURE = """
import json, statistics, sys, time
name, row = sys.argv[1], json.load(open("row.json"))
{way}
predict()
# Processor time, which other work on the machine disturbs less than it does the clock.
cold, calls = time.process_time(), []
for _ in range(20):
    start = time.process_time()
    for _ in range(20):
        predict()
    calls.append((time.process_time() - start) / 20)
print(json.dumps([1000 * statistics.median(calls), cold]))
"""


def _python(code: str, arguments: list[str], folder: Path, checkout: Path) -> str:
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    environment = os.environ | threads | {"PYTHONPATH": str(checkout)}
    command = [sys.executable, "-W", "ignore", "-c", code, *arguments]
    return subprocess.check_output(command, cwd=folder, env=environment, text=True)


def _measure(checkout: Path, ways: list[str], rounds: int, version: str) -> list[Record]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        _python(_FIT, [str(_ROWS), *_MODELS], folder, checkout)
        models = [model for model in _MODELS if (folder / f"{model}.coxnn").exists()]
        records = []
        for way in ways:
            for model in [_PEER] if way == "peer" else models:
                code = _MEASURE.format(way=_WAYS[way])
                runs = [json.loads(_python(code, [model], folder, checkout)) for _ in range(rounds)]
                latency, cold = map(statistics.median, zip(*runs, strict=True))
                found = {"model": model, "way": way, "latency_ms": latency, "cold_start_s": cold}
                records.append({"version": version} | found)
                print(records[-1], flush=True)
        return records


def _table(records: list[Record]) -> str:
    from benchmarks.report import markdown

    results = pd.DataFrame(records).query("version == 'this'").replace({"way": {"peer": "frame"}})
    results["cell"] = [
        f"{latency:.2f} ms / {cold:.1f} s"
        for latency, cold in zip(results["latency_ms"], results["cold_start_s"], strict=True)
    ]
    titles = {"onnx": "onnxruntime", "dict": "From a dict", "frame": "From a DataFrame"}
    table = results.pivot(index="model", columns="way", values="cell")
    return markdown(
        table.loc[results["model"].unique(), [*titles]].rename(columns=titles).fillna("")
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path)
    parser.add_argument("--rounds", type=int, default=_ROUNDS)
    options = parser.parse_args()
    records = _measure(ROOT, [*_WAYS], options.rounds, "this")
    if options.against:
        records += _measure(options.against.resolve(), ["frame"], options.rounds, "other")
    publish("serving", [r for r in records if r["version"] == "this"], rounds=options.rounds)
    page = ROOT / "docs" / "serving.md"
    between = re.compile(r"(?<=<!-- latencies -->\n).*?(?=<!-- end of latencies -->)", re.DOTALL)
    page.write_text(between.sub(f"{_table(records)}\n", page.read_text()))


if __name__ == "__main__":
    main()

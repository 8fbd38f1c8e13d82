"""Running jobs so that an interrupted run resumes, and publishing what they measured."""

import argparse
import importlib.metadata
import itertools
import json
import os
import platform
import warnings
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import Any

import pandas as pd
from joblib import Parallel, delayed, parallel_config

ROOT = Path(__file__).parents[1]
WORK = ROOT / "build" / "benchmarks"
RESULTS = ROOT / "benchmarks" / "results"
FIGURES = ROOT / "docs" / "figures"

Record = dict[str, Any]


def grid(**levels: Any) -> list[Record]:
    return [dict(zip(levels, job, strict=True)) for job in itertools.product(*levels.values())]


def _run(function: Callable[..., Record], job: Record, hints: Record) -> Record:
    with warnings.catch_warnings(action="ignore"):
        return {"job": job, "result": function(**job, **hints)}


class Journal:
    """The finished jobs of one study, a line each. Delete the file to measure afresh."""

    def __init__(self, name: str) -> None:
        WORK.mkdir(parents=True, exist_ok=True)
        self._path = WORK / f"{name}.jsonl"
        self._done: dict[str, Record] = {}
        text = self._path.read_text() if self._path.exists() else ""
        whole = text[: text.rfind("\n") + 1]  # A kill can leave half a line.
        if whole != text:
            self._path.write_text(whole)
        for entry in map(json.loads, whole.splitlines()):
            self._done[json.dumps(entry["job"])] = entry["job"] | entry["result"]

    def adopt(self, jobs: Iterable[Record]) -> None:
        """Count these jobs as done where their results are published, without running them."""
        path = RESULTS / f"{self._path.stem}.json"
        records = json.loads(path.read_text())["records"] if path.exists() else []
        for job in jobs:
            for record in records:
                if job.items() <= record.items():
                    self._done.setdefault(json.dumps(job), record)

    def run(
        self,
        function: Callable[..., Record],
        jobs: Iterable[Record],
        n_jobs: int = 1,
        hints: Callable[[Record], Record] = lambda job: {},
    ) -> list[Record]:
        """Call ``function(**job, **hints(job))`` for each job not yet done, and return all."""
        jobs = list(jobs)
        calls = [
            delayed(_run)(function, job, hints(job))
            for job in jobs
            if json.dumps(job) not in self._done
        ]
        with parallel_config("loky", inner_max_num_threads=1):
            for entry in Parallel(n_jobs, return_as="generator_unordered")(calls):
                with self._path.open("a") as file:
                    file.write(json.dumps(entry) + "\n")
                self._done[json.dumps(entry["job"])] = entry["job"] | entry["result"]
                print(self._path.stem, entry["job"], flush=True)
        return [self._done[json.dumps(job)] for job in jobs]


def study(
    name: str,
    function: Callable[..., Record],
    jobs: list[Record],
    n_jobs: int,
    kept: Collection[str] = (),
    **settings: Any,
) -> None:
    """Run the jobs and publish them. The models in `kept` keep the results that they have."""
    journal = Journal(name)
    journal.adopt(job for job in jobs if job["model"] in kept)
    publish(name, journal.run(function, jobs, n_jobs), **settings)


def command_line(description: str | None, peers: bool = True) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--jobs", type=int, default=1, help="processes, of one thread each")
    if peers:
        parser.add_argument("--peers", action="store_true", help="measure the peers again too")
    return parser


def _machine() -> Record:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    packages = ("torch", "numpy", "scikit-learn", "scikit-survival", "pycox", "hazardous")
    return {
        "processor": names[0] if names else platform.processor(),
        "cores": os.cpu_count(),
        "versions": {name: importlib.metadata.version(name) for name in packages},
    }


def publish(name: str, records: list[Record], **settings: Any) -> None:
    """Write the file from which the docs' tables are made."""

    def short(record: Record) -> str:
        return json.dumps(
            {k: float(f"{v:.6g}") if isinstance(v, float) else v for k, v in record.items()}
        )

    head = json.dumps({"machine": _machine(), "settings": settings})[:-1]
    rows = ",\n".join(map(short, records))
    (RESULTS / f"{name}.json").write_text(f'{head}, "records": [\n{rows}\n]}}\n')


def published(name: str) -> pd.DataFrame:
    content = json.loads((RESULTS / f"{name}.json").read_text())
    table = pd.DataFrame(content.pop("records"))
    table.attrs.update(content)
    return table


def save_figure(figure: Any, name: str) -> None:
    FIGURES.mkdir(exist_ok=True)
    figure.savefig(FIGURES / f"{name}.png", dpi=90)

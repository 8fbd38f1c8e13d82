"""The tables of time and memory."""

import pandas as pd

from benchmarks.report.formats import digits, markdown, three_scores
from benchmarks.runs import published


def machine() -> str:
    about = published("speed").attrs
    versions = ", ".join(" ".join(pair) for pair in about["machine"]["versions"].items())
    return (
        f"Measured on {about['machine']['cores']} cores of an {about['machine']['processor']}, "
        f"with {versions}. Timings use {about['settings']['threads']} threads."
    )


def _beside_pycox(results: pd.DataFrame) -> pd.DataFrame:
    seconds = {"ours, s": digits(results["ours"], 2), "pycox, s": digits(results["pycox"], 2)}
    return pd.DataFrame(seconds | {"ratio": digits(results["pycox"] / results["ours"], 1) + "×"})


def speed() -> str:
    results = published("speed").set_index("work")
    return markdown(_beside_pycox(results).assign(note=results["note"].fillna("")))


def busy() -> str:
    results = published("busy").set_index("method")
    return markdown(digits(results, 2).add_suffix(", s"))


def _elapsed_and_processor_time(results: pd.DataFrame, decimals: int) -> str:
    times = digits(results[["seconds", "cpu"]], decimals)
    return markdown(times.set_axis(["elapsed, s", "processor time, s"], axis=1))


def evaluate_speed() -> str:
    results = published("validation").dropna(subset="work").set_index("work")
    return _elapsed_and_processor_time(results, 2)


def explain_speed() -> str:
    return _elapsed_and_processor_time(published("explain").set_index("model"), 1)


def headline_speed() -> str:
    results = published("speed").set_index("work")
    ratio = results["pycox"] / results["ours"]
    epochs, curves, concordance = (
        ratio.filter(regex=work).iloc[0] for work in ("^CoxTime, 20", "baseline", "^C.td")
    )
    return (
        f"Beside pycox on two CPU cores, Cox-Time trains {epochs:.1f}× as fast, and predicts "
        f"curves {curves:.0f}× as fast. C^td on 100,000 rows is {concordance:.0f}× as fast."
    )


def scale() -> str:
    results = published("scale").set_index("method")
    table = pd.DataFrame(three_scores(results))
    for step in ("fit", "score"):
        whole = results[f"{step} whole"]
        table[f"{step}, s"] = digits(whole, 1)
        table[f"{step}, growth"] = digits(whole / results[f"{step} tenth"], 1) + "×"
    table["peak GB"] = digits(results["peak"], 1)
    mapped = published("scale_mapped").iloc[0]
    return (
        f"{markdown(table)}\n\nWith `n_jobs=2`, `LowRankCoxTime` fits in "
        f"{results['two jobs'].max():.1f} s. `SurvivalCurveKMeans` on all test rows takes "
        f"{results['clustering'].max():.0f} s, and counts towards CoxTime's peak. Fitting CoxCC "
        f"on a memory-mapped X of {mapped['file']:.2f} GB allocates at most "
        f"{mapped['allocated']:.2f} GB of arrays, which go to y and the risk sets."
    )


def many_levels() -> str:
    results = published("many_levels").set_index("model")
    memory = digits(results["peak GB"], 2).to_frame("peak resident memory, GB")
    return markdown(memory.assign(seconds=digits(results["seconds"], 0)))


def scale_epoch() -> str:
    return markdown(_beside_pycox(published("scale_epoch")).set_axis(["CoxTime, one epoch"]))


def scale_architectures() -> str:
    results = published("scale_architectures").set_index("method")
    seconds = digits(results[["epoch", "rest of fit"]], 1).add_suffix(", s")
    return markdown(results[["network"]].join(seconds))

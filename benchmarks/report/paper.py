"""The tables of the paper, rerun."""

import pandas as pd

from benchmarks.report.formats import SCORES, digits, markdown, three_scores
from benchmarks.runs import published

PAPER_TABLES = ["SUPPORT", "METABRIC", "Rot. & GBSG", "FLCHAIN"]
# Tables 2 to 4 of Kvamme, Borgan and Scheel (2019), in thousandths: C^td, IBS and minus IBLL.
IN_THE_PAPER = {
    "Classical Cox": ((598, 628, 666, 790), (217, 183, 180, 96), (623, 538, 529, 322)),
    "DeepSurv": ((611, 636, 674, 790), (214, 176, 170, 92), (619, 532, 514, 309)),
    "CoxCC": ((613, 643, 669, 793), (213, 174, 171, 93), (615, 515, 509, 314)),
    "CoxTime": ((629, 662, 677, 790), (212, 172, 169, 102), (613, 511, 502, 432)),
    "DeepHit": ((642, 675, 670, 792), (223, 184, 178, 120), (637, 539, 524, 487)),
    "RSF (Mortality)": ((628, 649, 667, 784), (215, 175, 171, 93), (619, 515, 507, 311)),
    "RSF (C^td)": ((634, 652, 669, 786), (212, 176, 171, 93), (610, 517, 507, 311)),
}


def paper_budget() -> str:
    budget, repeats = published("paper_tuning").attrs["settings"], published("paper_epochs").attrs
    return (
        f"This page was made with `BUDGET={budget['configurations']}`. In each fold that is "
        f"{budget['configurations']} configurations of each network (the paper: 300), "
        f"{budget['forest']} of the forest's 20, and all {budget['cox']} ridge penalties. The "
        f"linear simulations are repeated {repeats['settings']['repeats']} times (the paper: 100)."
    )


def paper_scores() -> str:
    results, parts = published("paper_tuning"), []
    for k, (key, (name, sign)) in enumerate(SCORES.items()):
        folds = (sign * results[key]).groupby([results["model"], results["table"]])
        table = (digits(folds.mean(), 3) + " ± " + digits(folds.std(), 3)).unstack()[PAPER_TABLES]
        for model, scores in IN_THE_PAPER.items():
            table.loc[model] += [f" ({(-1 if k == 2 else 1) * v / 1000:.3f})" for v in scores[k]]
        order = [*IN_THE_PAPER, *(model for model in table.index if model not in IN_THE_PAPER)]
        parts.append(f"**{name}**\n\n{markdown(table.loc[order])}")
    return "\n\n".join(parts)


def paper_epochs() -> str:
    table = published("paper_epochs").drop(columns="repeat").groupby("controls").mean()
    return markdown(digits(table, 4).rename(lambda n: f"controls: {n}"))


def paper_classical() -> str:
    results, table = published("paper_classical").set_index("rows"), {}
    for controls in (1, 2, 4, 8):
        gap = results.filter(like=f"coef {controls} ").abs().mean(axis=1).groupby("rows").mean()
        loss = results[f"likelihood {controls}"].groupby("rows").mean()
        table[f"controls: {controls}"] = digits(gap, 4) + " / " + digits(loss, 5)
    return markdown(pd.DataFrame(table).rename(lambda n: f"{n:,} rows"))


def paper_networks() -> str:
    results = published("paper_networks")
    table = digits(results[["likelihood error", "curve error"]], 3)
    return markdown(table.set_axis(results["case"] + ", " + results["model"]))


def paper_churn() -> str:
    results = published("paper_churn")
    return markdown(
        pd.DataFrame(three_scores(results)).set_axis(results["table"] + ", " + results["model"])
    )

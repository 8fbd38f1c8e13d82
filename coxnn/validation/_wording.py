"""The text and the style of the report's page."""

import re

from coxnn._inputs.wording import format_time
from coxnn.validation._measures import AUC, BENEFIT, BRIER, RATIO, SCALED, SLOPE, UNO
from coxnn.validation._panels import Facts

# Each measure's name, and how to read it.
MEASURES = {
    AUC: (
        "AUC",
        "The chance that someone who has the event by the horizon was given a higher risk than "
        "someone who does not. 0.5 is chance, and 1 is perfect.",
    ),
    UNO: (
        "Uno's C",
        "The chance that, of two, the one who has the event first was given the higher risk. "
        "0.5 is chance, and 1 is perfect.",
    ),
    BRIER: (
        "Brier score",
        "The mean squared difference between predicted risk and what happened. Lower is better.",
    ),
    SCALED: (
        "Scaled Brier score",
        "The share of the no-covariate model's Brier score that the model removes. 0 is no help, "
        "and 1 is perfect.",
    ),
    SLOPE: (
        "Calibration slope",
        "It should be 1. Below 1 the predicted risks are too extreme, and above 1 too moderate.",
    ),
    RATIO: (
        "Observed / expected",
        "The observed risk over the mean predicted risk. It should be 1. Above 1 the model "
        "predicts too few events.",
    ),
    BENEFIT: (
        "Net benefit",
        "The gain from acting on all whose predicted risk reaches a threshold: the share who are "
        "rightly picked, less the share wrongly picked times the threshold's odds. Higher is "
        "better, and acting on nobody gives 0.",
    ),
}

CAPTIONS = {
    "calibration": "Points are groups of equal size, and lines are smoothed. A model whose risks "
    "can be taken at face value follows the dashed line.",
    "benefit": "A model is useful at the thresholds where it lies above both acting on all "
    "(dashed) and acting on none (dotted).",
    "auc": "Higher is better. The dashed line is chance.",
    "brier": "Lower is better. Grey is the model without covariates.",
}

INTERVALS = (
    "Intervals are normal intervals from each measure's influence function. They show sampling "
    "variation, with the models held fixed. They hold only if the models were not fitted or "
    "chosen on these rows. Differences are paired, and are not adjusted for their number."
)

CLUSTERS = " A cluster counts as one observation, and Student's t allows for their number."

STYLE = """
.coxnn { font: 15px/1.5 system-ui, sans-serif; color: #1b1f24; background: #fff; max-width: 62rem;
  margin: 0 auto; padding: 1rem 1.5rem; overflow-wrap: break-word; }
.coxnn h2 { margin-top: 2.2rem; padding-bottom: .2rem; border-bottom: 2px solid #d0d7de; }
.coxnn .scroll { overflow-x: auto; }
.coxnn table { border-collapse: collapse; margin: .6rem 0; width: 100%; color: inherit;
  font-variant-numeric: tabular-nums; }
.coxnn th, .coxnn td { padding: .35rem .6rem; border-bottom: 1px solid #e3e7eb; text-align: right; }
.coxnn tr > :first-child { text-align: left; }
.coxnn thead th { background: #f3f5f7; vertical-align: bottom; }
.coxnn tbody th { font-weight: 500; }
.coxnn td small { white-space: nowrap; display: inline-block; }
.coxnn small, .coxnn figcaption { color: #57606a; font-size: .85em; }
.coxnn .mark { background: #fff4d6; border-left: 4px solid #b7791f; padding: .5rem .8rem; }
.coxnn tr.unsupported { background: #fff4d6; }
.coxnn .pictures { display: flex; flex-wrap: wrap; gap: 1rem; }
.coxnn figure { flex: 1 1 20rem; margin: .5rem 0; break-inside: avoid; }
.coxnn img { width: 100%; }
.coxnn .key { margin-right: 1.2rem; }
.coxnn i { display: inline-block; width: 1.2em; height: .3em; margin: 0 .35em .2em 0;
  print-color-adjust: exact; }
.coxnn dt { font-weight: 600; margin-top: .5rem; }
.coxnn .verdict { background: #eef5fb; border-left: 4px solid #0072b2; padding: .1rem .9rem; }
.coxnn .verdict ul { margin-top: -.6rem; padding-left: 1.1rem; }
@media screen and (max-width: 48rem) {
  .coxnn { padding: .5rem; }
  .coxnn h1 { font-size: 1.5em; line-height: 1.25; }
  .coxnn thead { display: none; }
  .coxnn table, .coxnn tbody { display: block; }
  .coxnn tbody tr { display: grid; grid-template-columns: repeat(auto-fill, minmax(6.8rem, 1fr));
    gap: .2rem .3rem; padding: .4rem 0; border-top: 1px solid #d0d7de; }
  .coxnn tbody th { grid-column: 1 / -1; font-weight: 600; }
  .coxnn th, .coxnn td { padding: 0; border: 0; text-align: left; overflow-wrap: anywhere; }
  .coxnn td::before { content: attr(data-label); display: block; color: #57606a; font-size: .8em; }
  .coxnn td small { display: block; white-space: normal; font-size: .8em; }
}
"""


def in_unit(note: str, unit: str | None) -> str:
    """Rewrite "time 60" in a note that was written before the unit was known."""
    times = re.compile(r"(?<=[a-z] )time (\d+(,\d{3})*(\.\d+)?)")
    return times.sub(lambda found: format_time(float(found[1].replace(",", "")), unit), note)


def basis_of_verdict(facts: Facts) -> str:
    text = (
        f"Each finding rests on a {100 * facts.confidence:g}% confidence interval, and holds only "
        "if the models were not fitted or chosen on these rows."
    )
    if len(facts.models) > 1:
        text += " The model with the lowest Brier score is described first."
    if facts.landmark is not None or facts.row_landmarks:
        text += " Times count from the landmark."
    return text


def censoring_method(facts: Facts, competing: bool) -> str:
    text = "Loss to follow-up before a horizon (censoring) is allowed for by "
    weighting = "weighting the other rows (inverse probability of censoring weights, IPCW) with "
    if facts.censoring is None:
        text += f"{weighting}the Kaplan-Meier estimate. "
        text += "That assumes that censoring is unrelated to risk."
    elif facts.late_entry:
        text += (
            "a regression of the events on the predicted risks and on the predictions of entry, "
            f"censoring and the event by a model of the covariates ({facts.censoring})."
        )
    else:
        text += f"{weighting}a model of censoring given the covariates ({facts.censoring}). "
        text += "The intervals take that model as known."
    if facts.late_entry:
        text += " Late entry is allowed for in the same way."
    elif facts.imputed:
        text += (
            " Where rows of some kind are hardly ever followed to a horizon, a regression of the "
            "events on the predicted risks and the covariates imputes their outcomes."
        )
    if facts.weighted:
        text += " The rows carry sampling weights, but the counts are of rows."
    if competing:
        text += " Whoever meets another cause first is free of this one."
    return text

"""Write the published results into the docs, between <!-- table: name --> and <!-- end -->."""

import re

from benchmarks.report import accuracy, default_model, inference, likelihood, paper, speed
from benchmarks.runs import ROOT

_TABLES = vars(accuracy) | vars(speed) | vars(paper) | vars(inference) | vars(default_model)
_TABLES |= vars(likelihood)


def fill(match: re.Match[str]) -> str:
    return f"<!-- table: {match[1]} -->\n{_TABLES[match[1]]()}\n\n<!-- end -->"


if __name__ == "__main__":
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        page.write_text(re.sub(r"(?s)<!-- table: (\w+) -->.*?<!-- end -->", fill, page.read_text()))

import re

from tests.helpers import ROOT

LAYERS = [
    "system",
    "inputs",
    "curves",
    "wrapped",
    "metrics",
    "fitted",
    "nn",
    "training",
    "estimators",
]


def test_a_folder_imports_only_from_those_above_it():
    for position, layer in enumerate(LAYERS):
        for path in (ROOT / "coxnn" / layer).glob("*.py"):
            imported = set(re.findall(r"^from coxnn\.(\w+)", path.read_text(), re.MULTILINE))
            assert imported <= set(LAYERS[: position + 1]), path

"""The shape of the package."""

import ast

from sklearn.base import BaseEstimator

from tests.helpers import ROOT, run_python

LAYERS = [
    *("system", "inputs", "curves", "wrapped", "metrics", "fitted", "estimation", "additive"),
    *("nn", "training", "low_rank", "estimators"),
]


def imported_modules(path):
    """Wherever the statement stands, and also by name through importlib."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("import_module"):
            yield ast.unparse(node.args[0]).lstrip("f").strip("'")


def test_a_layer_imports_only_from_earlier_ones():
    for position, layer in enumerate(LAYERS):
        paths = [*ROOT.glob(f"coxnn/{layer}/**/*.py"), *ROOT.glob(f"coxnn/{layer}.py")]
        assert paths, layer
        for path in paths:
            ours = {name for name in imported_modules(path) if name.split(".")[0] == "coxnn"}
            layers = {f"{name}.".split(".")[1] for name in ours}
            assert layers <= set(LAYERS[: position + 1]), path


def test_an_estimator_is_at_most_three_steps_from_scikit_learn(estimator):
    assert estimator.__mro__.index(BaseEstimator) <= 3


def test_torch_and_its_compiler_are_loaded_only_when_needed(tmp_path):
    script = """if True:
        import sys
        import coxnn, coxnn.metrics, coxnn.plotting, coxnn.model_selection
        X, y = coxnn.datasets.make_linear_ph(200, random_state=0, return_X_y=True)
        print("torch" in sys.modules)
        coxnn.CoxTime(max_epochs=1).fit(X, y).predict(X)
        print("torch" in sys.modules, "torch._dynamo" in sys.modules)
    """
    assert run_python("-c", script, cwd=tmp_path).stdout.split() == ["False", "True", "False"]

import pandas as pd
import pytest

from coxnn.inputs.categories import MISSING, learn_levels


@pytest.mark.parametrize("gap", [None, "", " "])
@pytest.mark.parametrize("dtype", [object, "category"])
def test_a_missing_label_is_never_the_reference(gap, dtype):
    column = pd.Series([gap, "b", "a", "b"], dtype=dtype)
    assert learn_levels(column, "plan", keep_order=True)[0] == ["a", "b", MISSING]

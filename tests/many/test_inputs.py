import numpy as np
import pandas as pd
import pytest

import kzs_jax as kzs
from kzs_jax._many.inputs import as_inputs, as_labels
from many_problems import INPUTS, folded


def test_lists_tables_and_masks_are_read_as_arrays():
    table = pd.DataFrame({"area": [1.0, 2.0], "name": ["u", "v"]}, index=["first", "second"])
    inputs = {"rows": [[1, 2], [3, 4]], "table": table, "masked": np.ma.array([1, 2], mask=[0, 1])}
    found = as_inputs(inputs)
    assert found["rows"].shape == (2, 2) and found["table"]["name"].dtype.kind == "U" and np.isnan(found["masked"][1])
    assert as_labels(None, inputs, 2) == ("first", "second") and as_labels(None, found, 2) == (0, 1)
    with pytest.raises(ValueError, match="different orders"):
        as_labels(None, [table, table[::-1]], 2)


@pytest.mark.parametrize(
    ("make_problem", "inputs", "options", "message"),
    [
        (folded, {"a": np.zeros(3), "b": np.zeros(4)}, {}, "a row for each data set"),
        (folded, 3.0, {}, "a row for each data set"),
        (folded, np.zeros((0, 2)), {}, "a row for each data set"),
        (folded, [[1.0, 2.0], [3.0]], {}, "Pad them with NaN"),
        (folded, INPUTS, {"labels": ["a"]}, "each of the 6"),
        (folded, INPUTS, {"labels": list("abcdea")}, "'a' stands 2 times"),
        (folded, INPUTS, {"ess": -1}, "ess must be positive"),
        (None, INPUTS, {}, "Give a function"),
        (lambda row: None, INPUTS, {}, "must return a kzs.Problem"),
        (lambda row: row["typo"], INPUTS, {}, "All 6 data sets failed"),
    ],
)
def test_bad_arguments_are_named(make_problem, inputs, options, message):
    with pytest.raises((ValueError, TypeError, KeyError), match=message):
        kzs.infer_many(make_problem, inputs, **options)

import numpy as np
import pytest

import kzs_jax as kzs

pytestmark = pytest.mark.filterwarnings("ignore:A model run failed")
MASKED = np.ma.masked_equal([1, -9999], -9999)


def through_model(output, shape=2):
    model = kzs.ExternalModel(lambda _: output, shape)
    return np.asarray(model(0.0)), model.first_failure


@pytest.mark.parametrize(
    ("output", "expected"),
    [
        (MASKED, [1, np.nan]),
        ([MASKED, MASKED[::-1]], [[1, np.nan], [np.nan, 1]]),
        (list(MASKED), [1, np.nan]),
        (np.ma.masked, [np.nan, np.nan]),
        (None, [np.nan, np.nan]),
        ([1, None], [1, np.nan]),
        (np.array([1 + 0j, 2]), [1, 2]),
        (["1.5", "2e3"], [1.5, 2000]),
    ],
)
def test_output_is_read_as_it_was_meant(output, expected):
    predictions, failure = through_model(output, np.shape(expected))
    np.testing.assert_array_equal(predictions, expected)
    assert failure is None


def test_pandas_missing_values_are_nan():
    pd = pytest.importorskip("pandas")
    series = pd.Series([1, pd.NA], dtype="Int64")
    np.testing.assert_array_equal(through_model(series)[0], [1, np.nan])
    frame = pd.DataFrame({"head": series, "flow": [0.5, 2.0]})
    np.testing.assert_array_equal(through_model(frame, (2, 2))[0], [[1, 0.5], [np.nan, 2]])


@pytest.mark.parametrize(
    ("output", "words"),
    [
        (np.array([1 + 1j, 2]), "real part"),
        ({"head": 1.0, "flow": 2.0}, "order of the data"),
        ("diverged", "returned the str 'diverged'"),
        (np.array([1, 2], "timedelta64[h]"), "no one unit"),
        ({1.0, 2.0}, "returned the set"),
    ],
)
def test_output_that_is_not_real_numbers_is_a_failure_that_says_so(output, words):
    predictions, failure = through_model(output)
    assert np.isnan(predictions).all() and words in failure

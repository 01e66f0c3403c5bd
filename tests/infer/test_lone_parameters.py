import numpy as np

from kzs_jax._ensemble.line import Features, fitted_line
from kzs_jax._ensemble.runs import Runs


def test_a_lone_parameter_is_learned_beside_a_field_that_the_features_favour():
    random, k, count = np.random.default_rng(0), 1000, 120
    broad = np.where(np.arange(k) < 10, 30.0, 1.0)
    slopes = np.vstack([random.normal(size=(10, 4)), np.zeros((k - 11, 4)), np.full((1, 4), 5.0)])
    positions = random.normal(size=(count, k))
    residuals = positions @ slopes + 0.3 * random.normal(size=(count, 4))
    runs = Runs(positions, residuals, np.zeros((count, 0)), np.zeros(count), np.ones(count), np.ones(count, bool))
    line = fitted_line(runs, [Features.scaled(broad)])
    # The noise alone leaves each slope a standard error of 0.03.
    np.testing.assert_allclose(line.left @ line.right, slopes, atol=0.15)
    assert 0.25 < line.errors.std() < 0.4

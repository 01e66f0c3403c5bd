import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest

from kzs_models import cases
from kzs_models._cases.synthetic import simulate


@pytest.fixture(scope="module")
def case():
    return cases.unknown_field(cells=900)


def test_the_truth_fits_the_heads_to_the_noise(case):
    errors = (case.problem.data - np.asarray(simulate(case.problem.forward, case.truth))) / case.truth["noise_sd"]
    assert errors.shape == (200,) and abs(errors.std() - 1) < 4 / 400**0.5
    assert case.field(case.truth).shape == (30, 30) and case.problem.size == 60**2 + 3


def test_the_blur_saves_iterations_and_keeps_the_heads(case):
    def heads(model, iterations):
        capped = eqx.tree_at(lambda model: model.flow.solver.max_iterations, model, jnp.int32(iterations))
        return np.asarray(simulate(capped, case.truth))

    blurred = case.problem.forward
    plain = eqx.tree_at(lambda model: model.flow.solver.blur, blurred, None)
    assert np.isnan(heads(plain, 18)).all()
    np.testing.assert_allclose(heads(blurred, 18), heads(plain, 1000), rtol=0, atol=1e-3, equal_nan=False)


@pytest.mark.parametrize("cells", [9, 1000, 100.0])
def test_cells_must_make_a_square(cells):
    with pytest.raises(ValueError, match="square number of at least 16"):
        cases.unknown_field(cells=cells)

import jax
import numpy as np
import pytest

from kzs_models import KLField

X, Y = np.linspace(0, 20, 21), np.linspace(0, 10, 15)


def basis(field):
    return np.asarray(field(np.eye(field.terms))) - np.asarray(field.mean)


def test_reproduces_the_authors_aquifer_basis(published):
    deck = np.load(published("zhang2020_aquifer.npz"))
    field = KLField(deck["kl_x"], deck["kl_y"], corr_length=(37.5, 60), terms=40, mean=-6.5, variance=0.5)
    np.testing.assert_array_equal(field.modes, deck["kl_modes_xy"])
    np.testing.assert_allclose(basis(field), deck["kl_basis"], atol=1e-5)
    assert field.variance_fraction == pytest.approx(0.937, abs=5e-4)


def test_reproduces_the_authors_plume_basis_with_its_ties(published):
    deck = np.load(published("zhang2020_plume.npz"))
    field = KLField(deck["kl_x"], deck["kl_y"], corr_length=(20, 10), terms=100, mean=2.0)
    np.testing.assert_array_equal(field.modes, deck["kl_modes_xy"])
    expected = deck["kl_factor_y"][:, :, None] * deck["kl_factor_x"][:, None]
    np.testing.assert_allclose(basis(field), expected, atol=1e-5)
    assert field.variance_fraction == pytest.approx(0.979, abs=5e-4)


def test_many_terms_give_the_exponential_covariance():
    field = KLField(X[::4], Y[::2], corr_length=(15, 4), terms=1500, variance=2.0)
    x, y = (grid.ravel() for grid in np.meshgrid(X[::4], Y[::2]))
    expected = 2 * np.exp(-abs(x[:, None] - x) / 15 - abs(y[:, None] - y) / 4)
    terms = basis(field).reshape(1500, -1)
    error = abs(terms.T @ terms - expected)
    # Truncation takes most from the variance itself, and twice as much for each edge that a node is on.
    assert error.max() < 4 * 2 * (1 - field.variance_fraction)
    assert field.variance_fraction > 0.99


def test_terms_are_orthogonal_and_fall_in_variance():
    x, y = np.linspace(0, 20, 201), np.linspace(0, 10, 201)
    field = KLField(x, y, corr_length=(10, 3), terms=12)
    terms = basis(field)
    gram = np.trapezoid(np.trapezoid(terms[:, None] * terms, x), y) / 200
    np.testing.assert_allclose(gram, np.diag(np.diag(gram)), atol=2e-5)
    assert np.all(np.diff(np.diag(gram)) < 0)
    assert np.trace(gram) == pytest.approx(field.variance_fraction, abs=1e-4)


@pytest.mark.parametrize("corr_length", [(10, 5), (500, 0.5), (0.5, 500)])
def test_more_terms_extend_fewer(corr_length):
    few, many = (basis(KLField(X, Y, corr_length=corr_length, terms=n)) for n in (1, 30))
    np.testing.assert_allclose(many[:1], few, atol=1e-14)


def test_the_origin_does_not_matter():
    here, there = (KLField(X + shift, Y - shift, corr_length=(10, 5), terms=30) for shift in (0, 1000.1))
    np.testing.assert_allclose(basis(here), basis(there), atol=1e-10)


def test_batches_keep_their_shape_and_precision(float32):
    field = KLField(X, Y, corr_length=(10, 5), terms=7, mean=np.add.outer(Y, X))
    coefficients = np.random.default_rng(0).normal(size=(2, 3, 7))
    values = jax.jit(lambda field, c: field(c))(field, coefficients)
    assert (values.shape, values.dtype) == ((2, 3, 15, 21), np.float32)
    np.testing.assert_allclose(values[1, 2], field(coefficients[1, 2]), atol=1e-5)
    np.testing.assert_allclose(field(np.zeros(7)), np.add.outer(Y, X), atol=1e-5)


@pytest.mark.parametrize(
    "change",
    [
        {"x": [1.0]},
        {"y": np.ones((3, 3))},
        {"corr_length": (1, 0)},
        {"corr_length": 3.0},
        {"terms": 0},
        {"terms": 2.5},
        {"variance": -1.0},
        {"mean": np.zeros(3)},
    ],
)
def test_bad_input_is_named(change):
    with pytest.raises(ValueError, match=f"^{next(iter(change))} must"):
        KLField(**{"x": X, "y": Y, "corr_length": (10, 5), "terms": 4} | change)


def test_wrong_number_of_coefficients():
    with pytest.raises(ValueError, match=r"\(\.\.\., 4\)"):
        KLField(X, Y, corr_length=(10, 5), terms=4)(np.zeros(5))

import collections
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats
from scipy.spatial.distance import cdist

import kzs_jax as kzs
from kzs_jax._problem.priors.circulant import hartley
from kzs_jax._problem.priors.field_tree import with_settings_apart
from kzs_jax._problem.priors.parameters import arrays_and_log_prior, to_normal

compiled = eqx.filter_jit(compiler_options={"xla_backend_optimization_level": 0})


def matern(shape, lengths, smoothness=0.5, spacing=1.0):
    """The correlation matrix, by the general formula."""
    points = np.indices(shape).reshape(len(shape), -1).T * np.divide(spacing, lengths)
    s = np.maximum(np.sqrt(2 * smoothness) * cdist(points, points), 1e-30)
    return 2 ** (1 - smoothness) / special.gamma(smoothness) * s**smoothness * special.kv(smoothness, s)


def waves(torus, shape):
    """Each coordinate's wave on the grid, as the columns of a matrix."""
    matrix = np.ones((1, 1))
    for size, cells in zip(torus, shape, strict=True):
        angles = 2 * np.pi * np.outer(np.arange(cells), np.arange(size)) / size
        matrix = np.kron(matrix, (np.cos(angles) + np.sin(angles)) / np.sqrt(size))
    return matrix


def linear_map(field, lengths):
    """For a variance of 1. It compiles nothing, and the tests of `from_normal` tie it to that."""
    amplitudes = field._embedding.whole(field._embedding.amplitudes(np.divide(lengths, field.spacing)))
    return waves(field.normal_shape, field.shape) * amplitudes.ravel()


def problem_of(prior):
    return kzs.Problem(prior=prior, log_likelihood=lambda p: 0.0)


@pytest.mark.parametrize("torus", [(8,), (9,), (1, 6, 7), (5, 2)])
def test_the_transform_is_the_orthonormal_hartley_basis(torus):
    u = np.random.default_rng(0).normal(size=torus)
    np.testing.assert_allclose(hartley(hartley(u, torus, torus), torus, torus), u, atol=1e-12)
    for kept in (torus, tuple(-(-size // 3) for size in torus), tuple(max(size - 1, 1) for size in torus)):
        np.testing.assert_allclose(hartley(u, torus, kept).ravel(), waves(torus, kept) @ u.ravel(), atol=1e-12)


@pytest.mark.parametrize("smoothness", [0.5, 1.5, 2.5])
@pytest.mark.parametrize(
    ("shape", "lengths", "spacing", "tolerance"),
    [
        ((40,), 0.2, 1, 0.01),
        ((40,), 30, 1, 1e-4),
        ((12, 9), 1, 1, 0.01),
        ((12, 9), 20, (1, 3), 0.01),
        ((12, 9), (1.5, 40), 2, 0.001),
        ((1, 8, 2), 1e5, 1, 0.01),
        ((3, 5, 6), (0.5, 8, 3), 1, 0.01),
    ],
)
def test_the_covariance_is_the_stated_one(shape, lengths, spacing, tolerance, smoothness):
    field = kzs.GaussianField(shape, corr_length=lengths, spacing=spacing, smoothness=smoothness, tolerance=tolerance)
    matrix = linear_map(field, lengths)
    wanted = matern(shape, lengths, smoothness, spacing)
    np.testing.assert_allclose(matrix @ matrix.T, wanted, rtol=0, atol=tolerance)
    np.testing.assert_allclose(np.sum(matrix**2, axis=1), 1, atol=1e-12)


@pytest.mark.parametrize("smoothness", [0.5, 1.5, 2.5])
@pytest.mark.parametrize("each_axis", [(), (2,)])
def test_one_padding_serves_every_length(each_axis, smoothness):
    field = kzs.GaussianField((7, 9), corr_length=np.ones(each_axis), smoothness=smoothness, max_corr_length=np.inf)
    for lengths in np.exp(np.random.default_rng(0).uniform(-1, 6, (25, *each_axis))):
        matrix = linear_map(field, lengths)
        np.testing.assert_allclose(matrix @ matrix.T, matern((7, 9), lengths, smoothness), rtol=0, atol=0.01)


def test_the_padding_follows_the_longest_likely_length():
    def torus(corr_length, **more):
        return kzs.GaussianField((100, 100), corr_length=corr_length, **more).normal_shape

    assert torus(5) == torus(kzs.Uniform(1, 5)) == torus(kzs.Uniform(1, 500), max_corr_length=5) == (125, 125)
    assert torus((kzs.Uniform(1, 5), 40)) == (125, 200)
    assert torus(1, max_corr_length=np.inf) == (270, 270)


@pytest.fixture(scope="module")
def unknown():
    field = kzs.GaussianField(
        (4, 5), spacing=2, variance=kzs.LogNormal(0, 1), corr_length=(kzs.LogNormal(1, 1), 3.0), mean=kzs.Normal(5, 2)
    )
    return field, problem_of({"z": kzs.Normal(0, 1), "layer": field})


def test_unknown_settings_come_by_name_and_scale_the_waves(unknown):
    field, problem = unknown
    u = np.random.default_rng(0).normal(size=problem.size)
    parameters, log_prior = compiled(arrays_and_log_prior)(problem, u)
    length, variance, mean, layer = np.exp(1 + u[0]), np.exp(u[-2]), 5 + 2 * u[-3], parameters["layer"]
    assert problem._names == (
        "z", "layer.variance", "layer.corr_length.0", "layer.corr_length.1", "layer.mean", "layer.field"
    )  # fmt: skip
    np.testing.assert_allclose([*layer["corr_length"], layer["variance"], layer["mean"]], [length, 3, variance, mean])
    wanted = mean + np.sqrt(variance) * linear_map(field, (length, 3)) @ u[1:-3]
    np.testing.assert_allclose(layer["field"], wanted.reshape(4, 5))
    np.testing.assert_allclose(log_prior, stats.norm.logpdf(u).sum() - np.log(length * variance * 2))


def test_to_normal_gives_the_nearest_coordinates(unknown):
    field, problem = unknown
    rng, inverse = np.random.default_rng(0), compiled(to_normal)
    values, shares = rng.normal(size=(4, 5)), rng.uniform(size=problem.size)
    layer = {"variance": 4.0, "corr_length": (7.0, 3.0), "mean": 1.0, "field": values}
    matrix, free = 2 * linear_map(field, (7, 3)), special.ndtri(shares[1:-3])
    wanted = free + np.linalg.pinv(matrix) @ (values.ravel() - 1 - matrix @ free)
    np.testing.assert_allclose(inverse(problem, {"z": 0.0, "layer": layer}, shares)[1:-3], wanted, atol=1e-8)
    layer["field"] = np.where(values > 1, np.nan, values)
    assert np.isnan(inverse(problem, {"z": 0.0, "layer": layer}, shares)[1:-3]).all()


def test_a_conditional_gives_settings_from_other_parameters():
    def layer(p):
        return kzs.GaussianField(6, corr_length=p["length"], variance=p["sd"] ** 2, mean=np.arange(6), smoothness=1.5)

    problem = problem_of({"length": kzs.Fixed(9.0), "sd": kzs.Fixed(3.0), "layer": kzs.Conditional(layer)})
    rows = compiled(jax.vmap(lambda u: problem.from_normal(u)["layer"]))(np.eye(problem.size)) - np.arange(6)
    np.testing.assert_allclose(rows.T @ rows / 9, matern((6,), 9, 1.5), rtol=0, atol=0.01)


def test_a_field_finds_its_settings_in_any_container(unknown):
    Site = collections.namedtuple("Site", "name layers")
    link = with_settings_apart([Site(None, {"top": unknown[0]})])[0].layers["top"]["field"]
    given = link.function([Site(None, {"top": {"variance": 2.0, "corr_length": (3.0, 4.0), "mean": 5.0}})])
    assert (given.variance, given.corr_length, given.mean) == (2, (3, 4), 5)


def test_float32_has_the_slope_of_float64_and_a_finite_one_at_any_length(float32):
    field = kzs.GaussianField((6, 7), corr_length=1, smoothness=2.5, max_corr_length=np.inf)
    rng = np.random.default_rng(0)
    u, weights = rng.normal(size=field.normal_shape), rng.normal(size=42)

    def total(log_length):
        return eqx.tree_at(lambda f: f.corr_length, field, jnp.exp(log_length)).from_normal(u).ravel() @ weights

    logs = np.log([0.5, 2, 1e-20, 10, 30, 1e3, 1e20])
    slopes = compiled(jax.vmap(jax.grad(total)))(logs)
    assert slopes.dtype == np.float32 and np.isfinite(slopes).all()
    above, below = ([weights @ linear_map(field, x) @ u.ravel() for x in np.exp(logs[:2] + h)] for h in (1e-5, -1e-5))
    np.testing.assert_allclose(slopes[:2], np.subtract(above, below) / 2e-5, rtol=0.02)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"shape": (2, 2, 2, 2)}, "1 to 3 positive whole numbers"),
        ({"shape": (4.5, 5)}, "1 to 3 positive whole numbers"),
        ({"shape": (400, 400, 400)}, "Use fewer cells"),
        ({"corr_length": -1}, "corr_length must be positive"),
        ({"corr_length": (1, 2, 3)}, "one for each axis"),
        ({"corr_length": [kzs.LogNormal(0, 1)]}, "one for each axis"),
        ({"corr_length": kzs.Normal(3, 1)}, "its prior reaches -2. Use kzs.LogNormal"),
        ({"variance": np.ones((4, 5))}, "multiply the field by its sd"),
        ({"variance": kzs.Conditional(lambda p: kzs.Fixed(1.0))}, "Put the whole field in one"),
        ({"mean": np.ones(4)}, "do not broadcast to shape=(4, 5)"),
        ({"mean": kzs.Normal(0, 1, shape=4)}, "do not broadcast to shape=(4, 5)"),
        ({"mean": np.nan}, "mean must be finite"),
        ({"spacing": 0}, "spacing must be positive"),
        ({"spacing": kzs.Uniform(1, 2)}, "cannot be traced or inferred"),
        ({"smoothness": 1}, "0.5 (the exponential covariance), 1.5 or 2.5"),
        ({"tolerance": 0}, "tolerance must be a number from"),
        ({"max_corr_length": 0}, "max_corr_length must be positive"),
        ({"max_corr_length": (5, 5)}, "one for each corr_length"),
    ],
)
def test_bad_arguments_name_the_fix(arguments, message):
    with pytest.raises((TypeError, ValueError), match=re.escape(message)):
        kzs.GaussianField(**{"shape": (4, 5), "corr_length": 2} | arguments)


def test_what_a_field_cannot_do_alone_names_the_fix(unknown):
    field = unknown[0]
    with pytest.raises(TypeError, match="use the problem's from_normal"):
        field.from_normal(np.zeros(field.normal_shape))
    with pytest.raises(TypeError, match="Use the standard normal density of its coordinates"):
        field.log_density(np.zeros(field.shape))

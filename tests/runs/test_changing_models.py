"""Every call must see the user's functions as they are at that call."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kzs_jax as kzs
from posteriors import assert_normal, compiles, sample

pytestmark = pytest.mark.slow

X = np.array([1.0, 2.0, 3.0])
SLOPES = X
LENGTHS = {"chains": 8, "warmup": 100, "draws": 400}


def slope(model, data=2 * X, noise=0.5):
    return kzs.Problem(model, kzs.Normal(0, 10), data, kzs.GaussianNoise(noise))


def exact(x, data=2 * X, sd=0.5):
    precision = x @ x / sd**2 + 0.01
    return x @ data / sd**2 / precision, precision**-0.5


def set_global(x):
    global SLOPES
    SLOPES = x


def by_global():
    return lambda a: a * SLOPES, set_global


def by_closure():
    x = X

    def change(new):
        nonlocal x
        x = new

    return lambda a: a * x, change


def by_attribute():
    class Model:
        x = X

        def __call__(self, a):
            return a * self.x

    model = Model()
    return model, lambda x: setattr(model, "x", x)


def in_place():
    x = X.copy()
    return lambda a: a * x, lambda new: np.copyto(x, new)


def under_jit_and_scan():
    def step(a, index):
        return a, a * jnp.asarray(SLOPES)[index]

    return jax.jit(lambda a: jax.lax.scan(step, a, jnp.arange(3))[1]), set_global


@pytest.mark.parametrize("make", [by_global, by_closure, by_attribute, in_place, under_jit_and_scan])
def test_each_call_sees_the_model_as_it_is_then(make):
    model, change = make()
    change(X)
    problem = slope(model)
    first = sample(problem, None, **LENGTHS)
    assert_normal(first.draws, *exact(X))
    ends = first.draws.ravel()[[0, -1]]

    for x in (X, 3 * X):
        change(x)
        np.testing.assert_allclose(kzs.predictive(problem, first, draws=2).predictions, np.outer(ends, x))
        np.testing.assert_allclose(kzs.expectation(model, problem, result=first), first.draws.mean() * x)
        pure = kzs.run(problem, 0, **LENGTHS)
        assert_normal(pure.draws, *exact(x))
    assert kzs.expectation(lambda a: a, problem, 0, **LENGTHS) == pytest.approx(pure.draws.mean())
    assert_normal(sample(slope(model, 6 * X), None, **LENGTHS).draws, *exact(3 * X, 6 * X))
    with pytest.raises(ValueError, match="model or noise"):
        kzs.resume(problem, first, draws=5, progress=False)
    change(X)
    assert kzs.resume(problem, first, draws=5, progress=False).draws.shape == (8, 405)


def test_noise_and_likelihood_are_seen_afresh_too():
    sd = np.full(3, 0.5)
    noisy = slope(lambda a: a * X, noise=lambda *_: sd)
    plain = kzs.Problem(log_likelihood=lambda a: -jnp.sum(((a - 2) * X / sd) ** 2) / 2, prior=kzs.Normal(0, 10))
    for sd[:] in (0.5, 2.0):
        assert_normal(sample(noisy, None, **LENGTHS).draws, *exact(X, sd=sd[0]))
        assert_normal(sample(plain, None).draws, *exact(X, sd=sd[0]))


def test_redefined_equal_model_compiles_nothing():
    kzs.predictive(slope(lambda a: a * X), sample(slope(lambda a: a * X), None, **LENGTHS))
    other = X[::-1].copy()
    with compiles() as compiled:
        problem = slope(lambda b: b * other, 2 * other)
        result = sample(problem, None, **LENGTHS)
        kzs.predictive(problem, result)
    assert not compiled
    assert_normal(result.draws, *exact(other, 2 * other))


def precisions_on_cuda(product):
    """Of the products with the model's matrix, which alone is 37 by 2, in the model and in its gradient."""
    matrix = np.ones((37, 2), np.float32)
    problem = kzs.Problem(lambda p: product(matrix, p), kzs.Normal(0, 1, shape=2), np.zeros(37), kzs.GaussianNoise(1))
    whole = jax.jit(lambda key: kzs.run(problem, key, kzs.KalmanHMC(), chains=3, warmup=0, draws=1).draws)
    lines = whole.trace(0).lower(lowering_platforms=("cuda",)).as_text().splitlines()
    products = [line for line in lines if "dot_general" in line and "<37x2xf32>" in line]
    assert len(products) >= 2
    return {found[1] if (found := re.search(r"precision = \[(\w+)", line)) else "DEFAULT" for line in products}


def test_users_products_have_the_highest_precision_unless_they_ask_otherwise(float32):
    inner = jax.jit(lambda matrix, p: matrix @ p)
    inner(np.ones((37, 2), np.float32), np.ones(2, np.float32))
    assert precisions_on_cuda(lambda matrix, p: matrix @ p + inner(matrix, p)) == {"HIGHEST"}
    assert precisions_on_cuda(lambda matrix, p: jnp.matmul(matrix, p, precision="default")) == {"DEFAULT"}
    with jax.default_matmul_precision("tensorfloat32"):
        assert precisions_on_cuda(lambda matrix, p: matrix @ p) == {"HIGH"}

"""The pieces of the hmodel's form for accelerators, on a store that compiles quickly."""

import jax
import jax.numpy as jnp
import numpy as np

from kzs_models._hmodel.deferred import deferred
from kzs_models._hmodel.recurrence import newton, with_derivatives

RAIN = np.random.default_rng(0).uniform(size=7)


def advance(filling, coefficients):
    rate, rain = coefficients
    return jnp.tanh(rate * filling + rain)


def in_turn(params):
    return jax.lax.scan(lambda filling, rain: (advance(filling, (params[0], rain)), filling), params[1], RAIN)[1]


def solve(params):
    return newton(advance, jnp.zeros_like(RAIN), (params[0], RAIN), params[1])[0]


def attach(fillings, params):
    return with_derivatives(advance, fillings, (params[0], RAIN), params[1])


def at_once(params):
    return deferred(attach, deferred(solve, jax.lax.stop_gradient(params), like=RAIN), params, like=RAIN)


def test_values_and_two_orders_of_derivatives_are_those_of_the_scan():
    def derivatives(store):
        def squares(params):
            return jnp.sum(store(params) ** 2)

        def every_kind(params):
            return store(params), jax.jacfwd(store)(params), jax.hessian(squares)(params)

        return jax.jit(jax.vmap(every_kind, 1))(np.array([[0.5, 0.9, 0.1], [0.0, 0.3, 1.0]]))

    for got, expected in zip(derivatives(at_once), derivatives(in_turn), strict=True):
        np.testing.assert_allclose(got, expected, atol=1e-12)


def test_branch_for_another_platform_is_never_traced():
    def untraceable(x):
        raise AssertionError

    def function(x):
        return jax.lax.platform_dependent(x, cpu=jnp.sin, default=lambda x: deferred(untraceable, x, like=x))

    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(function)))(RAIN), np.cos(RAIN))

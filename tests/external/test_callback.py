import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kzs_jax as kzs
import simulators
from kzs_jax._base.jax_versions import enable_x64


def callback_of(model, parameters):
    equations = jax.make_jaxpr(lambda p: model(p))(parameters).eqns
    (callback,) = (equation.params["callback"] for equation in equations if "callback" in equation.params)
    return callback


def test_two_traces_of_one_model_have_equal_callbacks():
    model, parameters = kzs.ExternalModel(simulators.plain, 3), {"a": 1.0, "b": 2.0}
    first = callback_of(model, parameters)
    assert len({first, callback_of(model, parameters)}) == 1
    assert first != callback_of(model, {"a": 1.0, "c": 2.0})
    assert first != callback_of(kzs.ExternalModel(simulators.raising, 3), parameters)


@pytest.mark.parametrize("is_wide", [True, False])
def test_precision_of_the_callers_thread_holds(is_wide):
    """The compiled code runs where the other precision is set, as it does on XLA's own threads."""
    seen = []
    model = kzs.ExternalModel(lambda x: seen.append(x) or x / 3, 2)
    points = np.array([[0.1, 1 + 2**-40], [np.pi, -1e-30]], float if is_wide else np.float32)
    jax.config.update("jax_enable_x64", not is_wide)
    try:
        with enable_x64(is_wide):
            arguments = jnp.asarray(points)
            compiled = jax.jit(jax.vmap(model)).lower(arguments).compile()
        output = np.asarray(compiled(arguments))
    finally:
        jax.config.update("jax_enable_x64", True)
    np.testing.assert_array_equal(seen, points.astype(float), strict=True)
    np.testing.assert_array_equal(output, (points.astype(float) / 3).astype(points.dtype), strict=True)


def test_derivative_is_refused_and_not_taken_for_zero():
    model = kzs.ExternalModel(np.sin, ())
    with pytest.raises(ValueError, match="do not support JVP"):
        jax.grad(lambda x: model(x) + x)(1.0)


def test_tree_arrives_whole_under_nested_maps():
    def simulator(p):
        assert isinstance(p["x"], float) and p["name"] == "well"
        p["grid"] *= p["x"]
        return p["grid"] + p["count"]

    model, grid, xs = kzs.ExternalModel(simulator, (2, 3)), np.arange(6.0).reshape(2, 3), np.arange(4.0).reshape(2, 2)
    output = jax.vmap(jax.vmap(lambda x: model({"x": x, "name": "well", "grid": grid, "count": 7})))(xs)
    np.testing.assert_array_equal(output, xs[..., None, None] * grid + 7)


def test_complex_parameters_are_refused():
    with pytest.raises(TypeError, match="real numbers"):
        kzs.ExternalModel(np.abs, ())(1j)

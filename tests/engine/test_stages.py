import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import kzs_jax as kzs
from kzs_jax._engine.generations import Span, advance
from kzs_jax._geometry.from_jacobians import fit_geometry, prior_geometry
from posteriors import EVERY_SAMPLER, draw_stage


def primitives(jaxpr):
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for inner in jax.tree.leaves(list(equation.params.values())):
            if hasattr(inner, "eqns"):
                yield from primitives(inner)


@pytest.mark.parametrize("name", EVERY_SAMPLER)
def test_draw_stage_holds_no_warmup(name):
    # Only the model takes a sinh.
    problem = kzs.Problem(jnp.sinh, kzs.Normal(0, 1, shape=2), [0.3, 0.1], kzs.GaussianNoise(0.1))
    schedule, state = draw_stage(problem, EVERY_SAMPLER[name], np.zeros((8, 2)))
    found = list(
        primitives(
            jax.make_jaxpr(
                lambda state: advance(
                    schedule.target,
                    state.kernel,
                    state.walkers,
                    schedule.key,
                    Span(*np.int32([0, 5, 0, 99, 99])),
                    method=EVERY_SAMPLER[name],
                    capacity=5,
                    tunes=False,
                )
            )(state)
        )
    )
    # The manifold move itself takes the Jacobian apart at each step, and runs the model on its way out and back.
    # One more run is for slopes that are not finite.
    assert found.count("cholesky") == (name == "ManifoldHMC") and not {"eigh", "qr", "svd", "lu"} & set(found)
    assert found.count("sinh") == {"DRAM": 2, "ManifoldHMC": 3}.get(name, 1)
    assert state.warmup is None


@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(points=st.integers(1, 12), rows=st.integers(1, 30), k=st.integers(1, 100), bends=st.booleans())
@example(points=96, rows=243, k=120, bends=True)
@example(points=6, rows=1, k=13, bends=True)
@example(points=6, rows=3, k=1, bends=True)
@example(points=2, rows=1, k=40, bends=True)
def test_prior_geometry_has_the_shapes_of_a_fit(points, rows, k, bends):
    arguments = np.zeros((points, k)), np.zeros((points, rows, k)), np.ones(points, bool)
    fitted = jax.eval_shape(lambda *arguments: fit_geometry(*arguments, bends), *arguments)
    assert jax.eval_shape(lambda: prior_geometry(np, points, rows, k, bends)) == fitted

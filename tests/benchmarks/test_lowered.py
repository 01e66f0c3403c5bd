"""The reader of lowered programs, on programs whose shape is plain."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bench.accelerator.counted import count
from bench.accelerator.lowered import as_lowered_for_cuda, read


def sines(times, x):
    return lax.fori_loop(0, times, lambda _, x: jnp.sin(x), x)


def test_loops_multiply_and_open_ones_count_as_one_pass():
    def nested(x, times):
        return lax.scan(lambda x, _: (sines(times, jax.jit(lambda x: sines(5, x))(x)), None), x, length=7)[0]

    assert read(nested, 1.0, 3)[:3] == (7 * (1 + 5 + 1), 7, 0)
    assert count(nested, 1.0, 3) == (7 * (1 + 5 + 3), 7 * 4)
    assert read(lambda x: lax.while_loop(lambda x: x < 9, jnp.exp, x), 1.0)[:2] == (1, 1)
    assert read(lambda x: lax.while_loop(lambda i: i < 9, lambda i: i + x, 0), 2)[:2] == (1, 1)


def test_costliest_branch_counts_but_not_that_of_another_platform():
    short, long = (lambda x: sines(3, x)), (lambda x: sines(50, x))
    assert read(lambda x: lax.cond(x > 0, short, long, x), 1.0)[:3] == (50, 0, 1)
    assert count(lambda x: lax.cond(x > 0, short, long, x), 1.0) == (3, 1)

    def by_platform(x):
        return lax.platform_dependent(x, cpu=long, default=short)

    assert read(by_platform, 1.0)[:3] == (3, 0, 0)
    assert read(jax.grad(jax.jit(by_platform)), 1.0).switches == 0
    assert count(by_platform, 1.0) == (3, 0)
    assert read(by_platform, 1.0, platform="cpu").iterations == 50
    np.testing.assert_allclose(as_lowered_for_cuda(by_platform, 1.0)(1.0), np.sin(np.sin(np.sin(1))))


def test_batched_loop_bound_shows_as_a_selection():
    rows = np.ones((4, 100))
    assert read(jax.vmap(sines), np.arange(4), rows).largest_select == rows.nbytes
    assert read(jax.vmap(sines, (None, 0)), 3, rows).largest_select == 0


def test_svd_is_full_for_thin_matrices_and_in_turn_for_large_ones():
    def svds(*shape):
        return read(lambda a: jnp.linalg.svd(a, full_matrices=False), jax.ShapeDtypeStruct(shape, np.float32))

    assert svds(6, 1000, 5).largest == 6 * 1000 * 1000 * 4
    assert (svds(6, 32, 32).solves_in_turn, svds(6, 33, 33).solves_in_turn) == (0, 6)

import jax
import numpy as np
import pytest
from jax.extend.random import threefry_2x32

from kzs_jax._base.jax_versions import enable_x64
from kzs_jax._base.random import SKETCH, random_bits


@pytest.mark.parametrize("x64", [True, False])
def test_bits_are_jaxs_threefry(x64):
    counters = np.arange(15, dtype=np.uint32)
    with enable_x64(x64):
        ours = jax.jit(lambda key, stream: random_bits(key, stream, (3, 5)))
        for key in np.array([[0, 0], [2**32 - 1, 2**32 - 2], [123456789, 3141592653]], np.uint32):
            np.testing.assert_array_equal(
                ours(key, np.uint32(0)), jax.random.bits(jax.random.wrap_key_data(key), (3, 5), np.uint32)
            )
            for stream in (np.uint32(7), SKETCH):
                first, second = np.asarray(threefry_2x32(key, np.stack([np.full_like(counters, stream), counters])))
                np.testing.assert_array_equal(np.ravel(ours(key, stream)), first ^ second)

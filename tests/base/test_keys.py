import jax
import jax.numpy as jnp
import numpy as np
import pytest

from kzs_jax._base.jax_versions import enable_x64
from kzs_jax._base.keys import key_words

WITHIN_64_BITS = [0, 5, 2**31, 2**32 - 1, 2**32, 2**32 + 5, 2**63 - 1, -1, -5, -(2**63)]
WIDER = [2**63, 2**64 - 1, 2**64, 2**64 + 5, 2**127 + 5, -(2**127) - 5, 10**5000]


def words(key):
    return tuple(np.asarray(key_words(key)).tolist())


def test_seed_has_the_words_of_its_jax_key():
    drawn = np.random.default_rng(0).integers(-(2**63), 2**63, 50).tolist()
    for seed in WITHIN_64_BITS + drawn:
        assert words(seed) == words(jax.random.key(seed)) == words(jax.random.PRNGKey(seed))


def test_every_seed_has_its_own_words_in_both_precisions():
    seeds = WITHIN_64_BITS + WIDER
    expected = [words(seed) for seed in seeds]
    assert len(set(expected)) == len(seeds)
    with enable_x64(False):
        assert [words(seed) for seed in seeds] == expected
        assert words(jax.random.key(5)) == words(5)


@pytest.mark.parametrize("x64", [True, False])
def test_type_of_the_integer_makes_no_difference(x64):
    with enable_x64(x64):
        for seed in (np.int8(-5), np.uint64(2**64 - 1), np.array(2**32 + 5), jnp.int32(-5)):
            assert words(seed) == words(int(seed))
        for seed in (5, -5, np.int32(-5), np.uint32(2**32 - 5)):
            assert tuple(jax.jit(key_words)(seed).tolist()) == words(int(seed))


def test_seed_follows_its_jax_key_under_another_generator():
    for setting in (jax.default_prng_impl("rbg"), jax.threefry_partitionable(False)):
        with setting:
            assert words(5) == words(jax.random.key(5))


@pytest.mark.parametrize("key", [True, 0.5, "5", None, np.arange(3)])
def test_other_things_are_refused(key):
    with pytest.raises(TypeError, match="key must be an integer"):
        key_words(key)

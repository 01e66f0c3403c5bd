"""From exact posterior draws, the moves for whole numbers must leave every moment where it was.

The atlas and the geometry are deliberately wrong, and the metric mixes the whole numbers with the rest.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import kzs_jax as kzs
from kzs_jax._samplers import alternating
from kzs_jax.moves import _whole_numbers
from kzs_jax.moves._geometry import Metric
from kzs_jax.moves._patches import Patches
from posteriors import Z_LIMIT, draw_stage, features

pytestmark = pytest.mark.slow

CHAINS, DATA, SD = 8000, np.array([1.5, -0.4]), 0.7
PRIOR = [kzs.Integer(0, 6), kzs.Normal(0, 1, shape=2), kzs.Categorical([0.6, 0.1, 0.3])]


def forward(p, xp=jnp):
    number, x, choice = p
    return xp.stack([x[..., 0] + 0.4 * number - choice, xp.sin(x[..., 1] * choice) + x[..., 0]], axis=-1)


def values(u):
    cumulative = stats.norm.cdf(u)
    return np.floor(7 * cumulative[:, 0]), u[:, 1:3], np.searchsorted([0.6, 0.7], cumulative[:, 3])


def largest_drift(inner):
    """The largest change of a moment, in standard errors."""
    random = np.random.default_rng(0)
    u = random.normal(size=(20 * CHAINS, 4))
    before = u[random.exponential(size=len(u)) > np.sum((DATA - forward(values(u), np)) ** 2, 1) / 2 / SD**2][:CHAINS]
    course, state = draw_stage(
        kzs.Problem(forward, PRIOR, DATA, kzs.GaussianNoise(SD)), inner or kzs.ExactKalman(), before
    )
    directions = np.linalg.qr(random.normal(size=(3, 2, 2)))[0]
    patches = Patches(
        random.normal(size=(3, 2)), directions, random.uniform(0.4, 1, (3, 2)), np.log([5, 2, 3]), np.zeros(3)
    )
    atlas = state.atlas._replace(homes=np.int32([[0, 0], [5, 1], [5, 2]]), patches=patches)
    learned = state.kernel.learned
    geometry = learned.geometry._replace(metric=Metric.of(random.normal(size=(2, 4))))
    kernel = alternating.Kernel(atlas, state.kernel._replace(learned=learned._replace(geometry=geometry)))

    @jax.jit
    def advance(target, kernel, walkers):
        def step(walkers, generation):
            return alternating.Alternating(inner).move(target, kernel, walkers, course.key, generation)[0], None

        return jax.lax.scan(step, walkers, jnp.arange(6, dtype=jnp.int32))[0].chains.position

    after = np.asarray(advance(course.target, kernel, state.walkers))
    assert (values(after)[0] != values(before)[0]).mean() > 0.3
    change = features(after) - features(before)
    return np.abs(change.mean(axis=0) / change.std(axis=0)).max() * CHAINS**0.5


def test_jumps_steps_and_held_hamiltonian_moves_are_invariant():
    assert largest_drift(kzs.KalmanHMC()) < Z_LIMIT


BROKEN = {
    "the slots' widths": (_whole_numbers.Slots, "log_widths", lambda self, choice, u: 0 * u),
    "the atlas's density": (_whole_numbers.Atlas, "log_claims", lambda self, choice, smooth: self.log_weights),
}


@pytest.mark.parametrize("name", BROKEN)
def test_they_are_not_without_their_corrections(name, monkeypatch):
    monkeypatch.setattr(*BROKEN[name])
    assert largest_drift(None) > Z_LIMIT

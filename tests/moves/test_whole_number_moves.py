"""From exact posterior draws, the moves for whole numbers must leave every moment where it was.

The table and the geometry are deliberately wrong, and the metric mixes the whole numbers with the rest. The model
fails in one part of the posterior, and has NaN derivatives in another.
"""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import kzs_jax as kzs
from invariance import by_rejection, changed, drift, moments, stepped, uncorrected, without_slope, zeroed
from kzs_jax._methods import exact_kalman, kalman_hmc
from kzs_jax._methods import whole_numbers as alternating
from kzs_jax._methods.mixture_moves import MixtureMoves
from kzs_jax.moves import _whole_numbers
from kzs_jax.moves._geometry import Metric
from kzs_jax.moves._mixture import Mixture
from posteriors import Z_LIMIT, draw_stage

CHAINS, DATA, SD = 8000, np.array([1.5, -0.4]), 0.7
PRIOR = [kzs.Integer(0, 6), kzs.Normal(0, 1, shape=2), kzs.Categorical([0.6, 0.1, 0.3])]


def forward(p, xp=jnp):
    number, x, choice = p
    first, second = x[..., 0] + 0.4 * number - choice, xp.sin(x[..., 1] * choice) + x[..., 0]
    first = first if xp is np else without_slope(first, x[1] < -1)
    return xp.stack([first, xp.where((x[..., 1] > 1) & (number > 3), xp.nan, second)], axis=-1)


def has_no_slope(u):
    return u[..., 2] < -1


def values(u):
    cumulative = stats.norm.cdf(u)
    return np.floor(7 * cumulative[:, 0]), u[:, 1:3], np.searchsorted([0.6, 0.7], cumulative[:, 3])


@functools.cache
def exact_draws():
    return by_rejection(lambda u: np.exp(-np.sum((DATA - forward(values(u), np)) ** 2, 1) / 2 / SD**2), 4, CHAINS)


def drifts(inner, faults):
    """In standard errors: of the sound sampler, and with each fault."""
    random, before = np.random.default_rng(1), exact_draws()
    schedule, state = draw_stage(
        kzs.Problem(forward, PRIOR, DATA, kzs.GaussianNoise(SD)), inner or kzs.ExactKalman(), before
    )
    directions = np.linalg.qr(random.normal(size=(3, 2, 2)))[0]
    mixture = Mixture(
        random.normal(size=(3, 2)), directions, random.uniform(0.4, 1, (3, 2)), np.log([5, 2, 3]), np.zeros(3)
    )
    table, own = state.table._replace(homes=np.int32([[0, 0], [5, 1], [5, 2]]), mixture=mixture), state.kernel
    if learned := own.learned:
        slopes = random.normal(size=(2, 4))
        geometry = learned.geometry._replace(linearisation=slopes, metric=Metric.of(slopes))
        own = own._replace(learned=learned._replace(geometry=geometry))
    if isinstance(inner, kzs.ExactKalman):
        # Short steps hardly need their correction.
        own = own._replace(tuning=own.tuning._replace(log_step=np.float64(1)))
    sampler, kernel = alternating.Alternating(inner or MixtureMoves()), own._replace(learned=(table, own.learned))
    runs = stepped(sampler, schedule.target, schedule.key, kernel, state.walkers, 6, faults)
    ends = [walkers.chains.position for walkers, _ in runs]
    assert (values(ends[0])[0] != values(before)[0]).mean() > 0.3
    return [drift(moments(after, has_no_slope) - moments(before, has_no_slope)) for after in ends]


WIDTHS = zeroed(_whole_numbers.Slots, "log_widths")
CLAIMS = changed(_whole_numbers.ChoiceTable, "log_claims", lambda _, table, *rest: table.log_weights)
SAME_NOISE = changed(alternating, "_fetching_key", lambda _, key, table: key)
FAULTS = {
    "alone": (None, [WIDTHS, CLAIMS]),
    "Kalman": (kzs.ExactKalman(), [zeroed(exact_kalman, "exact_kalman_correction")]),
    "Hamiltonian": (kzs.KalmanHMC(), [uncorrected(kalman_hmc, "hamiltonian")]),
    "manifold": (kzs.ManifoldHMC(), [SAME_NOISE]),
}


@pytest.mark.parametrize("name", FAULTS)
def test_jumps_steps_and_held_moves_are_invariant_only_with_their_corrections(name):
    sound, *faulty = drifts(*FAULTS[name])
    assert sound < Z_LIMIT < min(faulty)

import jax
import numpy as np
from scipy.special import softmax

from kzs_jax._geometry.flow_near_prior import near_prior
from kzs_jax.moves._flow import Flow


def test_any_weights_give_a_map_with_its_inverse_and_determinant():
    random, flow = np.random.default_rng(0), Flow.identity(np.array([4, 1]), 6, 2, float)
    flow.directions[:2, [0, 2, 3, 5]] = np.linalg.qr(random.normal(size=(4, 2)))[0].T
    flow.centring[:] = 0.3 * random.normal(size=(4, 6))
    flow = flow._replace(weights=jax.tree.map(lambda leaf: 0.3 * random.normal(size=leaf.shape), flow.weights))

    @jax.jit
    def found(normal):
        position, log_determinant = flow.forward(normal)
        return flow.inverse(position), log_determinant, jax.jacfwd(flow.forward)(normal)[0]

    back, log_determinant, jacobian = found(normal := random.normal(size=6))
    np.testing.assert_allclose(back, normal)
    np.testing.assert_allclose(log_determinant, np.linalg.slogdet(jacobian)[1])


def test_a_fit_near_the_prior_centres_what_the_data_inform_and_finds_its_width():
    """Of 300 coordinates, 20 are seen through exp(x[0]), with little noise. The draws are exact."""
    random, noise, seen = np.random.default_rng(1), 0.02, slice(1, 21)
    data, grid = random.normal(size=20), np.linspace(-2, 2, 2000)
    variances = np.exp(2 * grid) + noise**2
    weights = softmax(-(data @ data / variances + 20 * np.log(variances) + grid**2) / 2)
    x = random.normal(size=(512, 300))
    x[:, 0] = random.choice(grid, len(x), p=weights)
    precision = 1 + (scale := np.exp(x[:, :1])) ** 2 / noise**2
    x[:, seen] = scale * data / noise**2 / precision + x[:, seen] / np.sqrt(precision)
    gradients, pulls = -x, scale * (data - scale * x[:, seen]) / noise**2
    gradients[:, seen] += pulls
    gradients[:, 0] += np.sum(pulls * x[:, seen], axis=1)

    flow = near_prior(np.array([0]), 128, np.minimum(np.arange(300), 1), x, gradients)
    np.testing.assert_allclose(flow.centring[0, seen], -1, atol=0.1)
    np.testing.assert_allclose(flow.centring[0, 21:], 0, atol=0.1)
    slopes = jax.jit(jax.vmap(lambda x, gradient: flow.pulled_back(flow.inverse(x), gradient)[1]))(x, gradients)
    assert gradients.std(axis=0).max() > 100 and np.all((slopes.std(axis=0) > 0.7) & (slopes.std(axis=0) < 2))

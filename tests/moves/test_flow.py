import jax
import numpy as np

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

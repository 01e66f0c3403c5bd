"""Models that have only one of JAX's two modes of differentiation."""

import jax
import numpy as np
import pytest

import kzs_jax as kzs
from kzs_jax._engine.loop import Engine
from kzs_jax._engine.start import as_start
from kzs_jax._geometry.derivatives import Lineariser
from kzs_jax._problem.model.posterior import Posterior
from posteriors import assert_normal, linear_posterior, sample


def doubled(x):
    """In a loop that reverse mode refuses."""
    return jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, 2 * c[1]), (0, x))[1]


@jax.custom_vjp
def doubled_in_reverse(x):
    return 2 * x


doubled_in_reverse.defvjp(lambda x: (2 * x, None), lambda _, cotangent: (2 * cotangent,))


def linear(double, k, n):
    random = np.random.default_rng(0)
    matrix, data = random.normal(size=(n, k)), random.normal(size=n)
    problem = kzs.Problem(lambda x: double(matrix @ x), kzs.Normal(0, 1, shape=k), data, kzs.GaussianNoise(1))
    return problem, 2 * matrix, data


@pytest.mark.parametrize(("k", "n", "rank", "passes"), [(3, 5, 512, 3), (37, 6, 4, 38)])
def test_forward_mode_gives_gradients_and_jacobians(k, n, rank, passes):
    problem, matrix, data = linear(doubled, k, n)
    model, positions = Posterior(problem), np.random.default_rng(1).normal(size=(2, k))
    gradients = model.gradients(2, "", "")
    np.testing.assert_allclose(gradients(positions)[1], (data - positions @ matrix.T) @ matrix - positions)
    view = np.eye(n)[:, :rank] if rank < n else None
    _, matrices, cost = Lineariser.by_derivatives(model, 2, rank).jacobians(positions, 0, 2, view)
    np.testing.assert_allclose(matrices, [matrix[:rank]] * 2)
    assert gradients.passes == passes and cost.derivatives == 2 * passes


def test_a_head_start_and_manifold_moves_take_forward_mode():
    problem, matrix, data = linear(doubled, 3, 2)
    model = Posterior(problem)
    climbed, cost = as_start(model, kzs.HeadStart(steps=300), 1)(np.zeros((1, 3)))
    np.testing.assert_allclose(climbed.position[0], linear_posterior(matrix, data, np.eye(2))[0], atol=1e-3)
    assert cost.derivatives == 3 * 300
    _, matrices, _ = kzs.ManifoldHMC()._lineariser(model, 1).jacobians(np.zeros((1, 3)), 0, 1)
    np.testing.assert_allclose(matrices[0], matrix)


@pytest.mark.slow
def test_hamiltonian_moves_count_a_pass_for_each_parameter():
    problem, matrix, data = linear(doubled, 4, 3)
    result = sample(problem, kzs.KalmanHMC())
    assert_normal(result.draws, *linear_posterior(matrix, data, np.eye(3)))
    runs = result.evaluations - result.warmup_evaluations
    assert result.derivative_evaluations - result.warmup_derivative_evaluations == 4 * runs > 0


@pytest.mark.slow
def test_infer_accepts_diffrax_in_forward_mode():
    diffrax = pytest.importorskip("diffrax")

    def forward(rate):
        term, adjoint = diffrax.ODETerm(lambda *_: rate), diffrax.ForwardMode()
        return diffrax.diffeqsolve(term, diffrax.Euler(), 0, 2, 1, 0.0, adjoint=adjoint, throw=False).ys[0]

    problem = kzs.Problem(forward, kzs.Normal(0, 1), 1.0, kzs.GaussianNoise(1))
    result = kzs.infer(problem, 0, derivatives=True, progress=False)
    assert result.converged and result.derivative_evaluations > 0
    assert_normal(result.draws, 0.4, 0.2**0.5)


def test_insisting_takes_jacobians_in_reverse_and_outlasts_a_resume(monkeypatch):
    problem, used = linear(doubled_in_reverse, 2, 3)[0], []

    def stop(engine):
        used.append((engine.posterior.insists_on_derivatives, engine.policy.model.uses_derivatives))
        raise KeyboardInterrupt

    monkeypatch.setattr(Engine, "carry_on", stop)
    with pytest.warns(UserWarning, match="Stopped"):
        kzs.infer(problem, progress=False)
        kzs.resume(problem, kzs.infer(problem, derivatives=True, progress=False), progress=False)
    assert used == [(False, False), (True, True), (True, True)]

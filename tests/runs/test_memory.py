"""Runs on a device that is short of memory, or is not the one that the run began on. The device is a mock."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.errors import JaxRuntimeError

import kzs_jax as kzs
from kzs_jax._api.result import Result, record_of
from kzs_jax._base import device_memory
from kzs_jax._base.device_memory import is_out_of_memory, working_bytes
from kzs_jax._engine.loop import Engine
from kzs_jax._engine.memory import many_chains
from kzs_jax._geometry.derivatives import Lineariser
from kzs_jax._problem.model import posterior as posterior_module
from kzs_jax._problem.model.posterior import Posterior, floats
from posteriors import assert_means, features, gaussian, plane_moments, sample

SHORT = {"warmup": 20, "draws": 30}


def give_memory(monkeypatch, free):
    statistics = {"bytes_limit": free + 10**9, "bytes_in_use": 10**9}
    monkeypatch.setattr(device_memory, "memory_statistics", lambda device=None: statistics)


def fail_above(monkeypatch, most, after):
    """Once `after` generations are recorded, a segment fails if the model has more than `most` runs at once."""
    take, recorded = Engine.take, []

    def failing(self, segment):
        if self.recorder.generations >= after and (self.posterior.at_once or np.inf) > most:
            recorded.append(self.recorder.generations)
            raise JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 1073741824 bytes.")
        take(self, segment)

    monkeypatch.setattr(Engine, "take", failing)
    return recorded


def assert_same_but_for_rounding(first, second):
    np.testing.assert_allclose(first.draws, second.draws, atol=1e-8)
    np.testing.assert_array_equal(first.evaluation_trace, second.evaluation_trace)


def test_what_xla_raises_is_recognised():
    with pytest.raises(JaxRuntimeError) as caught:
        jax.jit(lambda x: jnp.sort(x[:, None, None] * x[:, None] * x, axis=0).sum())(np.ones(10**5)).block_until_ready()
    assert is_out_of_memory(caught.value)
    assert not is_out_of_memory(JaxRuntimeError("INTERNAL: the solver failed"))


def test_batch_is_cut_to_the_free_memory(monkeypatch):
    grid = np.linspace(0, 1, 5000)
    problem = kzs.Problem(lambda x: jnp.sort(jnp.sin(x * grid))[::2500], kzs.Normal(0, 1), [0, 1], kzs.GaussianNoise(1))
    # A prime, so that some are left over.
    positions = np.linspace(-2, 2, 37)[:, None]
    whole = Posterior(problem).evaluator(37)
    free = working_bytes(whole.local, floats(37, 1)) // 2
    give_memory(monkeypatch, free)
    parts = Posterior(problem).evaluator(37)
    assert free / 8 < working_bytes(parts.local, floats(37, 1)) <= free / 2
    jax.tree.map(np.testing.assert_allclose, parts(positions), whole(positions))


def test_there_are_fewer_chains_on_a_small_device(monkeypatch):
    assert many_chains(512, 20_000, 1) == 512
    give_memory(monkeypatch, 10**9)
    assert many_chains(512, 20_000, 1) == 192


def test_a_jacobians_columns_count_as_runs_at_once():
    model = Posterior(kzs.Problem(jnp.sin, kzs.Normal(0, 1, shape=12), np.zeros(12), kzs.GaussianNoise(1)))
    model.limit(4)
    lineariser = Lineariser.by_derivatives(model, 8, 512)
    positions = np.random.default_rng(0).normal(size=(8, 12))
    _, matrices, cost = lineariser.jacobians(positions, 0, 8)
    np.testing.assert_allclose(matrices, np.cos(positions)[:, None] * np.eye(12), atol=1e-12)
    assert cost.derivatives == 8 * 12
    model.halve()
    assert model.at_once == 2


def test_sample_halves_its_batch_and_loses_nothing(monkeypatch):
    whole = sample(gaussian(), kzs.AM(), **SHORT)
    failures = fail_above(monkeypatch, most=2, after=20)
    with pytest.warns(UserWarning, match="ran out of memory") as caught:
        result = sample(gaussian(), kzs.AM(), **SHORT)
    assert [str(warning.message).split()[9] for warning in caught if "memory" in str(warning.message)] == ["4", "2"]
    assert len(failures) == 2 and min(failures) == 20 and result.finished
    assert_same_but_for_rounding(result, whole)


def test_draws_are_kept_when_no_batch_is_small_enough(monkeypatch):
    whole, begun = (sample(gaussian(), kzs.AM(), **SHORT | {"draws": draws}) for draws in (30, 10))
    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="cannot be made smaller.*are kept"):
        fail_above(patch, most=0, after=31)
        stopped = kzs.resume(gaussian(), begun, draws=20, batch=1, progress=False)
    assert not stopped.finished and stopped.draws.shape[1] > 10
    assert_same_but_for_rounding(kzs.resume(gaussian(), stopped, batch=2, progress=False), whole)


@pytest.mark.slow
def test_infer_halves_its_batch(monkeypatch):
    failures = fail_above(monkeypatch, most=8, after=2)
    with pytest.warns(UserWarning, match="8 model runs at once"):
        result = kzs.infer(gaussian(), 0, progress=False)
    assert len(failures) == 1 and failures[0] >= 2 and result.converged
    assert_means(features(result.draws), plane_moments(gaussian()))


def test_an_outside_model_is_resumed_in_smaller_batches():
    sizes = []

    def simulator(x):
        sizes.append(len(x))
        return x

    problem = kzs.Problem(kzs.ExternalModel(simulator, (), batched=True), kzs.Normal(0, 1), 0.5, kzs.GaussianNoise(1))
    begun = sample(problem, kzs.AM(), **SHORT)
    sizes.clear()
    narrow = kzs.resume(problem, begun, draws=5, batch=4, progress=False)
    assert sizes == [1] + [4] * 10 and narrow.batches == begun.batches + 10
    assert_same_but_for_rounding(narrow, kzs.resume(problem, begun, draws=5, progress=False))
    with pytest.raises(ValueError, match="batch must be a whole number"):
        kzs.resume(problem, begun, batch=0)


@pytest.mark.slow
def test_a_warmup_moves_from_an_accelerator_to_a_cpu(monkeypatch):
    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="are kept"):
        patch.setattr(posterior_module, "on_accelerator", lambda: True)
        patch.setattr(Posterior, "can_halve", False)
        fail_above(patch, most=0, after=1)
        stopped = sample(gaussian(), kzs.ExactKalman())
    assert stopped.warmup < 600
    assert_means(features(kzs.resume(gaussian(), stopped, progress=False).draws), plane_moments(gaussian()))


@pytest.mark.slow
def test_float32_run_moves_to_a_device_that_rounds_differently(float32):
    def problem(base=3000.0, shift=0.0, low=-1.0, datum=0.0):
        # The sum loses all but three decimals, and which ones depends on the base.
        def model(x):
            return jax.lax.optimization_barrier(x + np.float32(base)) - np.float32(base) + np.float32(shift)

        data = np.array([0.5, datum, -0.5])
        return kzs.Problem(model, kzs.Uniform(low, np.array([1, 0.7267, 1])), data, kzs.GaussianNoise(0.002))

    begun = record_of(sample(problem(), kzs.AM(), start=np.array([0.5, 0, -0.5]), **SHORT))
    # Each prior's value is off by a digit of its range, which near zero is much of its size.
    moved = Result(dataclasses.replace(begun, prior_probe=begun.prior_probe + np.float32(2e-5)))
    assert kzs.resume(problem(base=5000.0, datum=1e-7), moved, draws=0, progress=False).finished
    for changed, cause in ({"shift": 0.01}, "model or noise"), ({"low": -1.01}, "prior"), ({"datum": 0.01}, "data"):
        with pytest.raises(ValueError, match=f"has changed.*its {cause}"):
            kzs.resume(problem(**changed), moved, draws=0, progress=False)

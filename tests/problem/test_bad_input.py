import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kzs_jax as kzs
from kzs_models import cases
from posteriors import EVERY_SAMPLER, gaussian, sample


def problem(forward=jnp.sin, prior=None, data=(0.0, 1.0), noise=None):
    return kzs.Problem(forward, prior or kzs.Normal(0, 1, shape=2), data, noise or kzs.GaussianNoise(1))


def run(problem, **settings):
    return sample(problem, kzs.DreamZS(), **settings)


MISTAKES = {
    "sd must be positive and finite, but is 0": lambda: kzs.GaussianNoise(0),
    r"but is -1 \(entry 1\)": lambda: kzs.GaussianNoise([1, -1]),
    "exactly one of sd and cov": lambda: kzs.GaussianNoise(),
    "not positive definite": lambda: kzs.GaussianNoise(cov=[[1, 2], [2, 1]]),
    "must be symmetric": lambda: kzs.GaussianNoise(cov=[[1, 0.5], [0, 1]]),
    "MultivariateNormal's cov is not positive": lambda: kzs.MultivariateNormal([0, 0], np.ones((2, 2))),
    "low < high, but low is 2 and high is 2": lambda: kzs.Uniform(2, 2),
    "LogUniform's low must be positive": lambda: kzs.LogUniform(0, 1),
    "high must be finite": lambda: kzs.Uniform(0, np.inf),
    "scale must be positive": lambda: kzs.Normal(0, -1),
    "do not broadcast": lambda: kzs.Normal([0, 0, 0], 1, shape=2),
    "phi must lie strictly between": lambda: kzs.AR1Noise(1, 1),
    "Raise shift": lambda: problem(noise=kzs.BoxCoxNoise(1, 0.5)),
    r"sd has shape \(3,\)": lambda: problem(noise=kzs.GaussianNoise([1, 1, 1])),
    r"sd has shape \(2, 1\)": lambda: run(problem(noise=kzs.GaussianNoise(lambda _, y: y[:, None]))),
    "sd is nan where the data have a value": lambda: problem(noise=kzs.GaussianNoise([1, np.nan])),
    "there are 2 data": lambda: problem(noise=kzs.GaussianNoise(cov=np.eye(3))),
    "noise must be a noise model": lambda: problem(noise=0.1),
    "which is not a prior": lambda: problem(prior={"a": (0, 1)}),
    "Mark a missing value with NaN": lambda: problem(data=[0, np.inf]),
    "no observation": lambda: problem(data=[np.nan, np.nan]),
    "data must be a real number": lambda: problem(data=["a", "b"]),
    r"returns shape \(2, 1\), but the data have shape \(2,\)": lambda: run(problem(lambda x: x[:, None])),
    "ExternalModel": lambda: run(problem(np.sin)),
    "must return one number": lambda: run(kzs.Problem(log_likelihood=jnp.sin, prior=kzs.Normal(0, 1, shape=2))),
    "is the noise sd positive|noise sd was not positive": lambda: run(problem(noise=kzs.GaussianNoise(lambda *_: -1))),
    "chains must be a whole number": lambda: run(problem(), chains=0),
    "draws must be a whole number": lambda: run(problem(), draws=1e3),
    "would keep none": lambda: run(problem(), draws=5, thin=10),
    "key must be an integer": lambda: run(problem(), key=0.5),
    "with its brackets": lambda: kzs.sample(problem(), 0, kzs.DreamZS),
    r"Pass its \.problem": lambda: run(cases.ring()),
    "strictly inside": lambda: run(gaussian(), start=np.array([9.0, 0.0])),
    r"Give \(2,\) for all chains": lambda: run(gaussian(), start=np.zeros(3)),
    "Use kzs.run": lambda: jax.jit(run)(gaussian()),
    "mode must be one of": lambda: kzs.KalmanJump(mode="sometimes"),
    "leaves none for draws": lambda: run(gaussian(), until=kzs.Until(100)),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistake_is_named(message):
    with pytest.raises((ValueError, TypeError), match=message):
        MISTAKES[message]()


def nowhere(x):
    return x * jnp.nan


@pytest.mark.parametrize("sampler", EVERY_SAMPLER.values(), ids=EVERY_SAMPLER)
def test_model_that_is_nan_everywhere_is_refused_before_the_run(sampler):
    with pytest.raises(ValueError, match=r"NaN.*starting points"):
        sample(problem(nowhere), sampler)


def test_under_jit_a_model_that_always_fails_shows_in_the_result():
    result = jax.jit(lambda p: kzs.run(p, 0, kzs.AM(), warmup=5, draws=20))(problem(nowhere))
    assert result.failures == result.evaluations and "failed at every point" in result.summary()


@pytest.mark.parametrize("function", [kzs.sample, kzs.run])
def test_request_that_cannot_fit_is_refused_with_the_remedy(function):
    wide = problem(lambda x: x[:2], kzs.Normal(0, 1, shape=200_000))
    with pytest.raises(MemoryError, match=r"about [\d,.]+ GB.*thin=\d+"):
        function(wide, 0, kzs.KalmanHMC(), draws=10_000_000)
    with pytest.raises(MemoryError, match="KalmanHMC needs the least"):
        function(wide, 0, kzs.AM(), draws=1)

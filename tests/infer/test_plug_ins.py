"""A method from outside the package: `infer` uses it, saves it and resumes it."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kzs_jax as kzs
from kzs_jax._api.result import record_of
from kzs_jax._methods.protocol import CLASSES
from kzs_jax.methods import Kernel, Method, Price, generation_key, metropolis_step
from posteriors import assert_means, assert_same_run, features, gaussian, plane_moments


class LaplaceWalk(Method):
    """A random walk with the covariance of the search's points' Laplace approximation."""

    acceptance: float = 0.35
    name: ClassVar = "Laplace walk"

    def cost(self, context):
        return Price(*context.lengths(few=(100, 500), many=(20, 20)), fit=context.model.k)

    def fit(self, context):
        local = context.model.gaussians(context.knowledge.modes.peaks[:1])
        root = local.sds[0, :, None] * local.directions[0]
        return context._replace(kernel=Kernel({"root": root}, {"log_step": np.zeros(())}))

    def step(self, target, kernel, walkers, key, generation):
        proposing, accepting = jax.random.split(generation_key(key, generation))
        steps = jax.random.normal(proposing, walkers.chains.position.shape) @ kernel.learned["root"]
        candidates = walkers.chains.position + jnp.exp(kernel.tuning["log_step"]) * steps
        return metropolis_step(accepting, target, walkers, candidates)

    def adapt(self, kernel, before, after, step):
        return {"log_step": kernel.tuning["log_step"] + 0.2 * (step.feedback.probability.mean() - self.acceptance)}


def infer(method, **settings):
    return kzs.infer(gaussian(), 0, methods=[method], progress=False, **settings)


def resume(result, **settings):
    return kzs.resume(gaussian(), result, progress=False, **settings)


@pytest.fixture(scope="module")
def whole():
    return infer(LaplaceWalk(acceptance=0.4))


@pytest.fixture
def saved(whole, tmp_path):
    whole.save(tmp_path / "run.npz")
    return tmp_path / "run.npz"


def test_infer_uses_it_and_tunes_it(whole):
    assert whole.converged and list(whole.acceptance) == ["Laplace walk"] and "Moves: Laplace walk" in whole.summary()
    assert abs(whole.acceptance["Laplace walk"] - 0.4) < 0.1
    assert_means(features(whole.draws), plane_moments(gaussian()))


def test_it_is_saved_and_resumed_as_if_unbroken(whole, saved):
    loaded = kzs.load(saved)
    assert loaded.summary() == whole.summary()
    assert_same_run(resume(resume(loaded, draws=30), draws=20), resume(whole, draws=50))
    again = jax.jit(lambda sampler: kzs.run(gaussian(), 1, sampler))(loaded.sampler)
    assert_means(features(again.draws), plane_moments(gaussian()))


def test_its_result_opens_without_its_code(whole, saved, monkeypatch):
    monkeypatch.delitem(CLASSES, "LaplaceWalk")
    loaded = kzs.load(saved)
    assert loaded.converged and loaded.summary() == whole.summary()
    loaded.save(saved, overwrite=True)
    with pytest.raises(ValueError, match=r"LaplaceWalk\. Import or define that class"):
        resume(kzs.load(saved), draws=5)


def test_a_state_of_another_version_is_refused_or_migrated(whole, saved, monkeypatch):
    expected = resume(whole, draws=5)
    monkeypatch.setattr(LaplaceWalk, "version", 2)
    assert kzs.load(saved).converged
    with pytest.raises(ValueError, match="version 1 of the state of Laplace walk"):
        resume(kzs.load(saved), draws=5)
    monkeypatch.setattr(LaplaceWalk, "migrated", lambda self, version, arrays: arrays)
    assert_same_run(resume(kzs.load(saved), draws=5), expected)


def test_a_poor_one_gives_way_early_to_a_built_in_one(monkeypatch):
    fits, fit = [], LaplaceWalk.fit
    monkeypatch.setattr(LaplaceWalk, "fit", lambda self, context: fits.append(context.generation) or fit(self, context))
    result = infer(LaplaceWalk(acceptance=0.9999))
    assert result.converged and list(result.acceptance) == ["mixture"] and "for Laplace walk" in result.summary()
    # Its second trial has 200 generations of tuning, and was to have 1,000 of draws.
    assert 200 + 250 < record_of(result).plan.warmup - fits[1] < 200 + 500


def test_its_warnings_stand_against_the_verdict(monkeypatch):
    monkeypatch.setattr(LaplaceWalk, "warnings", lambda *_: ["the walk doubts itself"])
    with pytest.warns(kzs.ConvergenceWarning):
        result = infer(LaplaceWalk(acceptance=0.4), max_evaluations=12_000)
    assert "the walk doubts itself" in result.summary()


def test_faults_in_a_method_are_named_at_once():
    class Tupled(LaplaceWalk):
        def fit(self, context):
            return context._replace(kernel=Kernel((np.zeros(2), np.ones(2))))

    class Taken(LaplaceWalk):
        name: ClassVar = "mixture"

    with pytest.raises(TypeError, match="would not come back from a file"):
        infer(Tupled())
    with pytest.raises(ValueError, match="name of its own"):
        infer(Taken())
    with pytest.raises(TypeError, match="numbers, text or tuples"):
        infer(LaplaceWalk(acceptance=np.ones(2)))
    with pytest.raises(TypeError, match=r"such as \[Mine\(\)\]"):
        infer(LaplaceWalk)

"""A function that takes a whole batch."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import kzs_jax as kzs
import simulators
from posteriors import assert_same_run, sample

PRIOR = {"a": kzs.Normal(0, 1), "b": kzs.Normal(0, 1)}
POINTS = np.arange(10.0).reshape(5, 2)


@pytest.mark.slow
def test_it_gets_no_padding_and_gives_the_draws_of_single_runs():
    sizes = []

    def simulator(parameters):
        sizes.append(len(rows := np.stack([parameters["a"], parameters["b"]], axis=1)))
        assert len(np.unique(rows, axis=0)) == len(rows)
        return [simulators.MATRIX @ row for row in rows]

    models = kzs.ExternalModel(simulator, 3, batched=True), kzs.ExternalModel(simulators.plain, 3)
    problems = [kzs.Problem(model, PRIOR, [2.0, 1.0, 0.0], kzs.GaussianNoise(0.2)) for model in models]
    together, apart = (sample(problem, None, chains=4, warmup=100, draws=20) for problem in problems)
    assert_same_run(together, apart)
    assert (together.evaluations, together.batches, together.failures) == (sum(sizes), len(sizes), 0)
    sizes.clear()
    first = kzs.predictive(problems[0], together, draws=1)
    assert sizes == [1] and np.isfinite(first.predictions).all()


def test_only_the_runs_that_raise_fail():
    def simulator(x):
        if (x == 4).any():
            raise RuntimeError("the well ran dry")
        return x

    with pytest.warns(UserWarning, match=r"(?s)the well ran dry.*Return NaN rows"):
        predictions = jax.vmap(kzs.ExternalModel(simulator, 2, batched=True))(POINTS).block_until_ready()
    np.testing.assert_array_equal(predictions, np.where(POINTS[:, :1] == 4, np.nan, POINTS))


def test_runs_along_the_wrong_axis_are_named():
    with pytest.warns(UserWarning, match=r"must return shape \(5, 2\) for 5 runs, but it returned \(2, 5\)"):
        predictions = jax.vmap(kzs.ExternalModel(np.transpose, 2, batched=True))(POINTS).block_until_ready()
    assert np.isnan(predictions).all()


def test_one_point_is_a_batch_of_one():
    np.testing.assert_array_equal(kzs.ExternalModel(lambda x: x.sum(axis=1), (), batched=True)(POINTS[2]), 9)


ON_ONE_CORE = """
import os
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import jax, jax.numpy as jnp, numpy as np, kzs_jax as kzs
model = kzs.ExternalModel(lambda rows: rows[:, :2], 2, batched=True)
for rows in np.random.default_rng(0).normal(size=(8, 1000, 300)).astype("float32"):
    assert np.allclose(jax.jit(jax.vmap(lambda row: model(jnp.sin(row))))(rows), np.sin(rows[:, :2]), atol=1e-6)
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="It pins a process to one core.")
def test_a_large_batch_crosses_on_one_core():
    subprocess.run([sys.executable, "-c", ON_ONE_CORE], check=True, timeout=60)

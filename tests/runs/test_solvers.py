"""A Diffrax solve that runs out of steps."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import kzs_jax as kzs
from posteriors import assert_normal, sample

pytestmark = pytest.mark.slow

diffrax = pytest.importorskip("diffrax")
REACH = 1.6


def elapsed(throw, saved=lambda end: diffrax.SaveAt(ts=end[None])):
    """The model gives back its parameter, unless that is beyond the solver's reach."""

    def forward(end):
        term = diffrax.ODETerm(lambda *_: 1.0)
        settings = {"saveat": saved(end), "max_steps": 16, "throw": throw}
        return diffrax.diffeqsolve(term, diffrax.Euler(), 0.0, end, REACH / 16, jnp.zeros(()), **settings).ys[0]

    return kzs.Problem(forward, kzs.Uniform(0, 4), 1.5, kzs.GaussianNoise(0.2))


def assert_short_advice(message, capfd, caplog):
    assert "throw=False" in message and "maximum number of solver steps" in message and "\n" not in message
    assert "Traceback" not in capfd.readouterr().err + caplog.text


def test_error_at_the_start_names_the_remedy(capfd, caplog):
    with pytest.raises(ValueError, match="throw=False") as refusal:
        sample(elapsed(throw=True), kzs.AM(), start=3.0)
    assert_short_advice(str(refusal.value), capfd, caplog)


def test_error_in_mid_run_keeps_the_draws_and_the_remedy_carries_on(capfd, caplog, tmp_path):
    settings = {"start": 0.2, "warmup": 0, "checkpoint": tmp_path / "run.npz"}
    with pytest.warns(UserWarning, match="so far are kept") as caught:
        result = sample(elapsed(throw=True), kzs.AM(initial_sd=0.01), **settings)
    assert_short_advice(str(caught[-1].message), capfd, caplog)
    assert not result.finished and result.draws.shape[1] > 0
    np.testing.assert_array_equal(kzs.load(tmp_path / "run.npz").draws, result.draws)
    whole = kzs.resume(elapsed(throw=False), result, progress=False)
    assert whole.finished and whole.failures > 0 and whole.draws.max() <= REACH


def test_solve_that_does_not_throw_is_a_failed_run():
    result = sample(elapsed(throw=False), kzs.AM())
    assert result.failures > 0 and result.draws.max() <= REACH
    truncated = stats.truncnorm(-1.5 / 0.2, (REACH - 1.5) / 0.2, 1.5, 0.2)
    assert_normal(result.draws, truncated.mean(), truncated.std())

"""Outside models, whose runs are pooled over the data sets."""

import signal

import numpy as np
import pytest

import kzs_jax as kzs
from many_problems import assert_same_draws, infer_many
from posteriors import assert_normal, linear_posterior

pytestmark = pytest.mark.slow
INPUTS = {"times": np.array([[1.0, 2], [0.5, 3], [2, 2.5]]), "y": np.array([[1.0, 2.2], [0, -1], [1, np.nan]])}


def problem_of(forward, row):
    return kzs.Problem(forward, kzs.Normal(0, 1), row["y"], kzs.GaussianNoise(0.3))


def assert_right(results):
    for result, times, y in zip(results, *INPUTS.values(), strict=True):
        seen = np.isfinite(y)
        assert result.converged and result.warmup == 0
        assert_normal(result.draws[..., None], *linear_posterior(times[seen, None], y[seen], 0.09 * np.eye(seen.sum())))


def test_one_simulator_gets_wide_batches_and_repeats_no_run_after_ctrl_c(tmp_path):
    batches, stop = [], []

    def simulator(arguments):
        batches.append(arguments)
        if len(batches) in stop:
            signal.raise_signal(signal.SIGINT)
        return arguments[0][:, None] * arguments[1]

    def runs():
        return sum(len(slopes) for slopes, _ in batches)

    model = kzs.ExternalModel(simulator, 2, batched=True)

    def make_problem(row):
        return problem_of(lambda slope: model((slope, row["times"])), row)

    assert_right(whole := infer_many(INPUTS, make_problem))
    assert runs() == whole.evaluations.sum() and len(batches) < whole[0].batches * 1.5
    assert len(batches[0][0]) == 3 * 512 and len(np.unique(batches[0][1], axis=0)) == 3
    batches.clear()
    stop.append(3)
    with pytest.warns(UserWarning, match="Stopped"):
        infer_many(INPUTS, make_problem, checkpoint=tmp_path / "run.npz")
    in_flight = len(batches[-1][0])
    assert_same_draws(kzs.resume(make_problem, kzs.load(tmp_path / "run.npz"), progress=False), whole)
    assert runs() == whole.evaluations.sum() + in_flight


@pytest.mark.parametrize("batched", [False, pytest.param(True, marks=pytest.mark.long)])
def test_a_simulator_for_each_data_set_is_pooled_too(batched):
    calls = []

    def make_problem(row):
        def simulator(slope):
            calls.append(row["times"][0])
            return np.multiply.outer(slope, row["times"])

        return problem_of(kzs.ExternalModel(simulator, 2, batched=batched), row)

    assert_right(infer_many(INPUTS, make_problem))
    assert len(set(calls[: 3 * (1 if batched else 512)])) == 3

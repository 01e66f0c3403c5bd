"""The samplers as an accelerator gets them, read from the programs that are lowered for CUDA."""

from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import kzs_jax as kzs
from bench.accelerator import __main__ as command
from bench.accelerator import programs
from bench.accelerator.lowered import read
from kzs_jax._engine import generations, memory
from kzs_jax._geometry.derivatives import Lineariser
from kzs_jax._problem.model import posterior, target
from kzs_jax._problem.model.posterior import Posterior, floats
from kzs_jax._search.descent import descent_from
from kzs_jax._search.gauss_newton import gauss_newton_round
from kzs_jax._search.optimiser import Optimiser
from kzs_models import cases
from posteriors import assert_same_run, sample

CHAINS = 64
# Thin, and beyond the size up to which a GPU takes SVDs together.
SIZES = [(5, 1000), (60, 40)]


def wavy(k, n):
    matrix = np.random.default_rng(0).normal(size=(n, k))
    return kzs.Problem(lambda x: jnp.sin(matrix @ x), kzs.Normal(0, 1, shape=k), np.zeros(n), kzs.GaussianNoise(1))


def assert_thin_and_together(reading, k, n):
    assert reading.solves_in_turn == 0
    assert reading.largest <= 8 * CHAINS * (k + n) * max(k, 16) * 4


@pytest.mark.parametrize(("k", "n"), SIZES)
@pytest.mark.parametrize(
    "sampler", [kzs.ManifoldHMC(), kzs.DreamKZS(kalman=kzs.KalmanJump(1.0, "hastings", members=8), archive_every=1000)]
)
def test_moves_factorise_all_chains_together(sampler, k, n):
    (function, arguments), _ = programs.generation(wavy(k, n), sampler, np.zeros((CHAINS, k)))
    assert_thin_and_together(read(function, *arguments), k, n)


@pytest.mark.parametrize(("k", "n"), SIZES)
def test_search_factorises_all_chains_together(k, n):
    model = Posterior(wavy(k, n))
    lineariser, evaluate = Lineariser.by_derivatives(model, CHAINS, 512), model.evaluator(CHAINS)

    def search(chains):
        optimiser = Optimiser(evaluate, lineariser, np.ones(n, bool), np.zeros(2, np.uint32), 1e-3)
        descent = descent_from(optimiser, chains, chains.position, True)
        return gauss_newton_round(optimiser, descent, jnp.int32(CHAINS), jnp.zeros((), bool))

    assert_thin_and_together(read(search, evaluate.outputs), k, n)


@pytest.mark.slow
@pytest.mark.parametrize("inferring", [False, True])
@pytest.mark.usefixtures("no_direct_draws")
def test_hamiltonian_draws_are_right_with_one_loop_test_in_a_generation(inferring, monkeypatch):
    calls, program = [], generations.advance

    def advance(*arguments, **static):
        calls.append((arguments, static))
        return program(*arguments, **static)

    monkeypatch.setattr(generations, "on_accelerator", lambda: True)
    monkeypatch.setattr(generations, "advance", advance)
    case = cases.linear(k=30, n=10)
    result = (
        kzs.infer(case.problem, 0, batch=128, progress=False)
        if inferring
        else sample(case.problem, kzs.KalmanHMC(), chains=16)
    )
    assert result.converged
    # Eight draws are too few for an ESS, but groups of chains are independent.
    standard = (result.draws - case.posterior_mean) / case.posterior_sd
    means = np.concatenate([standard, standard**2 - 1], axis=-1).reshape(16, -1, 60).mean(axis=1)
    assert stats.ttest_1samp(means, 0).pvalue.min() > 2.5e-5

    def open_loops(arguments, static):
        return read(lambda *arguments: program(*arguments, **static), *arguments).open_loops

    # Tuning keeps the program whose paths have any length.
    assert (open_loops(*calls[0]), open_loops(*calls[-1])) == (2, 1)


@pytest.mark.parametrize("derivatives", [False, True])
def test_jacobians_fill_an_accelerator(derivatives, monkeypatch):
    def linearise():
        model = Posterior(wavy(60, 80))
        chosen = Lineariser.by_derivatives(model, 16, 512) if derivatives else Lineariser.by_differences(model, 16)
        return lambda positions: chosen.jacobians(positions, 1e-6, len(positions))

    narrow = linearise()
    monkeypatch.setattr(posterior, "on_accelerator", lambda: True)
    wide = linearise()
    assert read(narrow, floats(16, 60)).iterations >= 32
    assert read(wide, floats(16, 60)).iterations == 2
    # Eight together, and one left over.
    positions = np.random.default_rng(0).normal(size=(9, 60))
    np.testing.assert_allclose(wide(positions)[1], narrow(positions)[1], atol=1e-7)
    assert wide(positions)[2].evaluations == (9 if derivatives else 9 * 61)


@pytest.mark.slow
def test_jacobians_fill_a_pool_and_change_no_draw(monkeypatch):
    widths, call = [], target.Batched.__call__

    def noting_width(self, *arguments):
        widths[-1].add(self.width)
        return call(self, *arguments)

    def run(workers):
        widths.append(set())
        with ThreadPoolExecutor(workers) as pool:
            model = kzs.ExternalModel(lambda x: np.tanh(x[:3] + x[3:6]), 3, pool)
            problem = kzs.Problem(model, kzs.Normal(0, 1, shape=33), np.zeros(3), kzs.GaussianNoise(0.3))
            return sample(problem, kzs.ExactKalman(), chains=4, warmup=150, draws=5)

    monkeypatch.setattr(target.Batched, "__call__", noting_width)
    assert_same_run(run(2), run(140))
    assert [max(seen) for seen in widths] == [34, 4 * 34]


def test_warmup_that_cannot_fit_is_refused(monkeypatch):
    problem = kzs.Problem(lambda x: jnp.tile(x, 4), kzs.Normal(0, 1, shape=500), np.zeros(2000), kzs.GaussianNoise(1))
    monkeypatch.setattr(memory, "host_memory", lambda: 2e8)
    # The chains and their geometry take 0.04 GB, and sixteen Jacobians 0.13 GB before any copy is made.
    with pytest.raises(MemoryError, match=r"working memory.*max_rank"):
        sample(problem, kzs.KalmanHMC(), chains=16, draws=1)


@pytest.mark.slow
def test_command_prints_counts_and_times(monkeypatch, capsys):
    monkeypatch.setitem(command.CASES, "ring", cases.ring)
    command.main(["ring", "--samplers", "KalmanHMC", "--chains", "8", "--time"])
    *_, iterations, waits, own, solves, _, time = capsys.readouterr().out.splitlines()[-1].strip("| ").split(" | ")
    # Four steps, each with the one shift of a quadratic map in two parameters.
    assert (iterations, waits, own, solves) == ("8", "1", "1", "0") and float(time) > 0

"""The comparison benchmark's verdicts, tables and bookkeeping."""

import json
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kzs_jax as kzs
from bench.compare import report
from bench.compare.catalogue import ROOT, Row, reason_to_skip
from bench.compare.clock import Clock
from bench.compare.folder import Folder
from bench.compare.launch import Launcher
from bench.compare.posterior import Posterior
from bench.compare.samplers import history
from bench.compare.samplers.finish_line import FinishLine
from bench.compare.samplers.run import Run
from bench.compare.verdict import is_converged, judge, worst
from bench.problems import Reference
from kzs_jax._base.compiling import optimised
from kzs_jax._problem.model.posterior import Posterior as Traces


def standard(k: int) -> Reference:
    return Reference(np.zeros(k), np.ones(k))


def independent(chains: int = 4, draws: int = 500, k: int = 3) -> np.ndarray:
    return np.random.default_rng(0).normal(size=(chains, draws, k))


def row(sampler: str, status: str = "right", **figures: float) -> Row:
    return {"problem": "linear-10", "sampler": sampler, "seed": 0, "status": status, "cap_seconds": 50} | figures


def test_a_converged_run_gets_its_ess_and_errors() -> None:
    found = judge(Run(1.5 * independent() + 2, 4000, 1000), standard(3))
    assert found["status"] == "wrong"
    assert found["min_ess"] == pytest.approx(2000, rel=0.2)
    assert (found["mean_error"], found["sd_error"]) == pytest.approx((2, 0.5), abs=0.06)


@pytest.mark.parametrize(("shift", "factor", "status"), [(0, 1, "right"), (0.4, 1, "wrong"), (0, 0.65, "wrong")])
def test_one_parameter_that_is_off_makes_a_run_wrong(shift, factor, status) -> None:
    assert judge(Run(independent() * [1, 1, factor] + [0, 0, shift], 2000), standard(3))["status"] == status


def test_the_lead_takes_medians_and_counts_only_right_answers() -> None:
    times = {"infer": (1, 2, 9), "numpyro": (4, 10, 12), "emcee": (1, 1, 1)}
    rows = [row(name, seed=i, seconds=x, compile_seconds=0) for name in times for i, x in enumerate(times[name])]
    rows[-1]["status"] = rows[-2]["status"] = "wrong"
    assert report.lead(rows, False) == ("numpyro", 5, False) and "1 of 3" in report.markdown(rows)


def test_only_close_peers_get_more_seeds_when_others_are_stopped(tmp_path: Path) -> None:
    for name, seconds, compiling in (("numpyro", 1, 9), ("emcee", 5, 0), ("nutpie", 5, 5)):
        Folder(tmp_path).write(row(name, seconds=seconds, compile_seconds=compiling))
    launcher = Launcher(Folder(tmp_path), 50, None, behind=1)
    assert [launcher.earns_more_seeds("linear-10", name) for name in ("numpyro", "emcee", "nutpie")] == [1, 1, 0]


@pytest.mark.parametrize(
    ("draws", "reason"),
    [
        (independent() + np.arange(4)[:, None, None], "R-hat above 1.05"),
        (independent(1, 50, 1), "ESS below 400"),
        (np.ones((4, 500, 3)), "R-hat undefined"),
        (np.full((4, 500, 3), np.nan), "R-hat undefined"),
    ],
)
def test_a_run_that_has_not_converged_says_why(draws: np.ndarray, reason: str) -> None:
    found = json.loads(json.dumps(judge(Run(draws, 2000), standard(draws.shape[2])), allow_nan=False))
    assert (found["status"], found["reason"]) == ("not converged", reason)


def test_the_smoother_gets_errors_but_no_diagnostics() -> None:
    found = judge(Run(independent(1), 500), standard(3), exact=False)
    assert found["status"] == "inexact" and found["mean_error"] < 0.2
    assert not {"rhat", "min_ess"} & set(found)


def test_diagnostics_reach_the_last_of_many_parameters() -> None:
    draws = independent(k=300)
    draws[0, :, -1] += 5
    found = judge(Run(draws, 2000), standard(300))
    assert (found["diagnosed_parameters"], found["status"]) == (200, "not converged")


def test_the_lead_is_the_quickest_peers_time_over_ours_with_and_without_compiling() -> None:
    rows = [
        row("infer", seconds=1, compile_seconds=9),
        row("numpyro", seconds=4, compile_seconds=16),
        row("emcee", seconds=7, compile_seconds=1),
        row("spotpy", "not converged", seconds=2, compile_seconds=0),
    ]
    assert (report.lead(rows, False), report.lead(rows, True)) == (("numpyro", 4, False), ("emcee", 0.8, False))
    assert "**4×** our time. " in report.markdown(rows) and "**0.8×** our time: we lose" in report.markdown(rows)
    rows[0]["status"] = "not converged"
    assert report.lead(rows, False) is None and "we lose" in report.markdown(rows)


def test_the_lead_is_a_marked_bound_if_no_peer_was_right() -> None:
    rows = [
        row("infer", seconds=5, compile_seconds=0),
        row("numpyro", "warm-up unfinished", seconds=50, compile_seconds=0),
        row("emcee", "wrong", seconds=9, compile_seconds=0),
        row("pydream", "failed"),
        row("es-mda", "inexact", seconds=1, compile_seconds=0),
    ]
    assert report.lead(rows, False) == ("numpyro", 10, True) and "over 10×" in report.markdown(rows)
    assert report.document(rows)["leads"]["linear-10"]["with compiling"]["is_lower_bound"]


def test_only_a_peer_is_stopped_for_being_behind(tmp_path: Path) -> None:
    Folder(tmp_path).write(row("numpyro", seconds=4, compile_seconds=6))
    launcher = Launcher(Folder(tmp_path), 50, None, behind=2)
    assert [launcher.cap_for("linear-10", name, 0) for name in ("emcee", "infer")] == [20, 50]
    assert launcher.cap_for("aquifer", "emcee", 0) == launcher.cap_for("linear-10", "emcee", 1) == 50


def test_a_peer_stops_soon_after_it_converges_and_is_not_charged_for_the_checks() -> None:
    now, draws = [0.0], independent()
    clock = Clock(1000, now=lambda: now[0])

    def so_far() -> np.ndarray:
        now[0] += 1000
        return draws[:, : int(clock.seconds)]

    finish = FinishLine(clock, so_far)
    while not finish.is_reached():
        now[0] += 1
    first = next(length for length in range(500) if is_converged(*worst(draws[:, :length])))
    assert first <= clock.seconds < 1.15 * first


def test_rows_are_kept_unless_they_failed(tmp_path: Path) -> None:
    for saved in (row("emcee", "not converged"), row("spotpy", "failed")):
        Folder(tmp_path).write(saved)
    assert [Folder(tmp_path).has("linear-10", name, 0) for name in ("emcee", "spotpy", "numpyro")] == [
        True,
        False,
        False,
    ]


def test_only_arrays_too_large_are_skipped() -> None:
    assert "1.6 GB" in reason_to_skip("linear-10000", "emcee")
    assert reason_to_skip("linear-1000", "emcee") is None
    assert reason_to_skip("linear-10000", "numpyro") is None


def test_the_command_does_not_import_jax() -> None:
    code = "import sys, bench.compare.__main__; print('jax' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).strip() == "False"


def test_the_clock_keeps_compiling_apart_even_midway() -> None:
    now, seen = [0.0], []
    clock = Clock(10, now=lambda: now[0])

    @jax.jit
    def slow_to_trace(x: jax.Array) -> jax.Array:
        now[0] += 100
        seen.append(clock.seconds)
        return jax.jit(jnp.sin)(x)

    with clock.listening():
        now[0] += 1
        slow_to_trace(1.0)
        now[0] += 2
    assert (seen, clock.seconds, clock.compile_seconds, clock.left) == ([1], 3, 100, 7)


def test_the_clock_counts_every_calls_tracing_as_compiling() -> None:
    now = [0.0]
    clock = Clock(10, now=lambda: now[0])

    def slow_to_trace(x: jax.Array) -> jax.Array:
        now[0] += 100
        return x

    problem = kzs.Problem(slow_to_trace, kzs.Normal(0, 1), 0.5, kzs.GaussianNoise(1))
    with clock.listening():
        for _ in range(2):
            Traces(problem).evaluator(4)
    assert clock.seconds == 0 and clock.compile_seconds == now[0] >= 200


def test_another_threads_compiling_neither_stops_the_clock_nor_is_started() -> None:
    now, traced = [0.0], []
    clock = Clock(10, now=lambda: now[0])

    def slow_to_trace(x: jax.Array) -> jax.Array:
        now[0] += 3
        traced.append(threading.get_ident())
        return x

    with clock.listening(), ThreadPoolExecutor(1) as pool:
        pool.submit(jax.jit(slow_to_trace), 1.0).result()
        optimised(slow_to_trace).prepare(np.ones(2))
    assert (clock.seconds, clock.compile_seconds, len(traced)) == (3, 0, 1)


def test_history_keeps_the_later_half_evenly_thinned(monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setattr(history, "draw_limit", lambda *_: 20)
    kept = history.History(2, 3)
    assert kept.draws().shape == (2, 0, 3)
    for generation in range(1, 101):
        kept.add(np.full((2, 3), generation))
    np.testing.assert_array_equal(kept.draws()[1, :, 2], np.arange(52, 101, 4))


def unsorted_problem() -> kzs.Problem:
    """The posterior is normal, with means 12, 1.5 and 25 in the order written, and sd 0.1."""
    prior = {"z": kzs.Uniform(10, 14), "a": kzs.Uniform(0, 2), "m": kzs.Uniform(20, 30)}
    noise = kzs.GaussianNoise(0.1)
    return kzs.Problem(lambda p: jnp.stack([p["z"], p["a"], p["m"]]), prior, np.array([12, 1.5, 25]), noise)


def test_peers_see_a_dict_of_priors_in_the_order_written() -> None:
    posterior = Posterior("unsorted", unsorted_problem())
    np.testing.assert_array_equal([posterior.low, posterior.high], [[10, 0, 20], [14, 2, 30]])
    u, log_density = jnp.array([0.3, -0.2, 0.1]), jax.jit(posterior.log_density)
    theta = jax.jit(posterior.natural)(u)
    np.testing.assert_allclose(log_density(theta), jax.jit(posterior.log_density_in_normal)(u) + u @ u / 2, rtol=1e-4)
    assert log_density(jnp.array([12, 2.1, 25])) == -np.inf


def test_peers_see_mixed_priors_in_normal_coordinates() -> None:
    prior = {"z": kzs.LogNormal(0, 1), "a": kzs.Uniform(0, 2)}
    posterior = Posterior("mixed", kzs.Problem(lambda p: p["z"] * p["a"], prior, 1.0, kzs.GaussianNoise(0.1)))
    u = jnp.array([0.3, -0.2])
    np.testing.assert_allclose(posterior.log_density(posterior.natural(u)), posterior.log_density_in_normal(u), 1e-5)


def test_spotpy_samples_the_posterior_itself(monkeypatch: pytest.MonkeyPatch) -> None:
    pytest.importorskip("spotpy")
    from bench.compare.samplers import spotpy_dream

    monkeypatch.setattr(history, "MAX_GENERATIONS", 800)
    run = spotpy_dream.sample(Posterior("unsorted", unsorted_problem()), Clock(np.inf), {})
    assert (run.draws.shape, run.model_runs) == ((7, 400, 3), 7 * 801)
    np.testing.assert_allclose(run.draws.mean(axis=(0, 1)), [12, 1.5, 25], atol=0.04)
    # spotpy's default acceptance rule would give 0.14.
    np.testing.assert_allclose(run.draws.std(axis=(0, 1)), 0.1, rtol=0.2)

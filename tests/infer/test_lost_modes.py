"""Modes that a search can lose, and the check that finds them. Each right value is worked out here by quadrature."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import kzs_jax as kzs
from bench.random_problems import judging
from bench.random_problems.families import random_problem
from kzs_jax._base.keys import key_words
from kzs_jax._base.tally import Tally
from kzs_jax._geometry.model import Model
from kzs_jax._policy import trials
from kzs_jax._problem.model.budget import Budget
from kzs_jax._problem.model.posterior import Posterior
from kzs_jax._search.check import lost_modes as mode_check
from posteriors import assert_means, assert_same_run

slow = pytest.mark.slow


def infer(problem, key=0, **settings):
    return kzs.infer(problem, key, progress=False, **settings)


def resume(problem, result, **settings):
    return kzs.resume(problem, result, progress=False, **settings)


def share_below(edge, curve, prior, datum, sd):
    x = np.linspace(*prior.ppf([1e-9, 1 - 1e-9]), 400_001)
    weights = prior.pdf(x) * stats.norm.pdf(curve(x), datum, sd)
    return weights[x < edge].sum() / weights.sum()


def assert_share(result, edge, expected):
    assert result.converged, result.summary()
    assert_means(result.draws.reshape(*result.draws.shape[:2], -1)[..., 0] < edge, expected)


def folded():
    return kzs.Problem(jnp.abs, kzs.Normal(1.5, 1), 0.3, kzs.GaussianNoise(0.02))


FOLDED_SHARE = share_below(0, np.abs, stats.norm(1.5), 0.3, 0.02)


def kinked(k):
    """With the share of the posterior that lies beyond the kink, at -1."""
    problem = kzs.Problem(
        lambda x: x.at[0].set(abs(x[0] + 1)), kzs.Normal(0, 1, shape=k), np.ones(k), kzs.GaussianNoise(0.05)
    )
    return problem, share_below(-1, lambda x: abs(x + 1), stats.norm(), 1, 0.05)


@pytest.fixture
def blind_search(monkeypatch, no_subspace):
    """It reports only the heaviest mode that it found. A mixture that grows would find the others by itself."""
    find_modes = trials.find_modes

    def heaviest(*arguments):
        modes = find_modes(*arguments)
        own = modes.member_modes == 0
        members = {"members": modes.members[own], "member_modes": modes.member_modes[own]}
        return modes._replace(peaks=modes.peaks[:1], shares=np.ones(1), **members)

    monkeypatch.setattr(trials, "find_modes", heaviest)


def test_the_check_feeds_back_a_mode_that_the_search_lost(blind_search, tmp_path):
    problem, share = kinked(24)
    assert_share(result := infer(problem), -1, share)
    assert "starts and the check found 2 modes" in result.summary()
    result.save(tmp_path / "result.npz")
    assert kzs.load(tmp_path / "result.npz").summary() == result.summary()


def test_without_the_check_that_mode_stays_lost(blind_search, monkeypatch):
    monkeypatch.setattr(mode_check._Look, "around", lambda *_: None)
    result = infer(kinked(24)[0])
    assert result.converged and (result.draws[..., 0] > -1).all()


def test_a_lost_mode_with_no_room_to_feed_it_back_stands_against_the_draws(blind_search, monkeypatch):
    problem, _ = kinked(24)
    with monkeypatch.context() as patch:
        patch.setattr("kzs_jax._policy.automatic.Infer._starting_over", lambda *_: None)
        first = infer(problem)
    # The cap now leaves no room.
    with pytest.warns(kzs.ConvergenceWarning):
        held = resume(problem, first, until=kzs.Until(first.evaluations + 100))
    assert_same_run(held, first)
    assert not held.converged and "the draws lack a mode that the check found" in held.summary()
    assert_same_run(resume(problem, held, until=kzs.Until(10**6)), infer(problem))


@pytest.mark.parametrize("key", range(0, 20, 3))
def test_a_kink_in_the_priors_tail(key):
    assert_share(infer(folded(), key), 0, FOLDED_SHARE)


@slow
@pytest.mark.parametrize("key", [0, 2])
def test_a_fold_in_the_priors_tail(key):
    def curve(x, xp=jnp):
        return xp.where(x < 1.5, x, 1.5 - 4 * (x - 1.5))

    problem = kzs.Problem(curve, kzs.Normal(0, 1), -3.5, kzs.GaussianNoise(0.05))
    assert_share(infer(problem, key), 0, share_below(0, lambda x: curve(x, np), stats.norm(), -3.5, 0.05))


@slow
def test_a_kink_among_many_parameters():
    problem, share = kinked(40)
    assert_share(infer(problem), -1, share)


def test_a_kink_in_a_run_that_is_capped_and_resumed():
    problem, share = kinked(24)
    capped = infer(problem, max_evaluations=1500)
    assert not capped.converged and capped.evaluations <= 1500
    assert_share(resume(problem, capped, until=kzs.Until(10**6)), -1, share)


@slow
def test_a_kink_without_derivatives():
    prior, noise = kzs.Normal(1, 1, shape=25), kzs.GaussianNoise(0.02)
    problem = kzs.Problem(lambda x: x.at[0].set(abs(x[0])), prior, np.full(25, 0.3), noise)
    assert_share(infer(problem, derivatives=False), 0, share_below(0, np.abs, stats.norm(1), 0.3, 0.02))


@slow
@pytest.mark.parametrize("cap", [8000, 15_000])
def test_seven_equal_peaks_under_a_cap(cap):
    problem = kzs.Problem(jnp.sin, kzs.Uniform(0, 40), 1.0, kzs.GaussianNoise(0.01))
    result = infer(problem, max_evaluations=cap)
    assert len(result.modes) == 7 or not result.converged
    result = resume(problem, result, until=kzs.Until(10**6))
    assert result.converged
    assert_means(result.draws[..., None] // (2 * np.pi) == np.arange(7), 1 / 7)


@slow
@pytest.mark.parametrize("key", [0, 4])
def test_a_source_that_few_prior_draws_come_near(key):
    sensors, place = np.array([[70.0, 70], [72, 70], [70, 72]]), np.array([70.8, 70.6])

    def signals(x):
        return 10 * jnp.exp(-jnp.sum((sensors - x) ** 2, axis=1) / 2)

    result = infer(kzs.Problem(signals, kzs.Uniform(0, 100, shape=2), signals(place), kzs.GaussianNoise(0.1)), key)
    assert result.converged and "POOR FIT" not in result.summary()
    # The model is straight across so narrow a posterior, whose mean is then the true place.
    assert_means(result.draws, place)


@slow
def test_a_fast_wave_without_derivatives_is_neither_a_crash_nor_rough():
    times = np.random.default_rng(0).uniform(0, 100, 40)
    problem = kzs.Problem(lambda w: jnp.sin(w * times), kzs.Uniform(0, 10), np.sin(7.3 * times), kzs.GaussianNoise(0.3))
    result = infer(problem, 4, derivatives=False)
    assert result.converged, result.summary()
    assert_means(result.draws, 7.3)


@slow
def test_a_kink_in_a_plain_log_likelihood_beside_a_whole_number():
    def log_likelihood(p):
        return -(((abs(p["x"]) - 0.3) / 0.02) ** 2) / 2 - (p["n"] - 1.0) ** 2

    prior = {"x": kzs.Normal(1.5, 1), "n": kzs.Integer(0, 3)}
    result = infer(kzs.Problem(log_likelihood=log_likelihood, prior=prior))
    assert result.converged
    assert_means(result.draws["x"] < 0, FOLDED_SHARE)


def test_the_verdict_says_how_hard_it_looked_and_how_to_look_harder():
    def effort(result):
        (line,) = (line for line in result.summary().splitlines() if line.startswith("No lost mode"))
        return int(line.split()[7].replace(",", "")), line

    usual = infer(folded())
    harder = resume(folded(), usual, thoroughness=10)
    (runs, line), (more, _) = effort(usual), effort(harder)
    assert "thoroughness=10" in line and "--thoroughness 10" in line
    assert more > 5 * runs and harder.evaluations == usual.evaluations + more
    np.testing.assert_array_equal(harder.draws, usual.draws)
    assert resume(folded(), harder).evaluations == harder.evaluations
    assert effort(infer(folded(), thoroughness=10))[0] > 5 * runs
    with pytest.raises(ValueError, match="thoroughness"):
        infer(folded(), thoroughness=0)


def test_a_named_sampler_can_be_followed_by_the_check():
    problem = kzs.Problem(jnp.abs, kzs.Normal(0.1, 1), 3.0, kzs.GaussianNoise(0.05))
    settings = {"sampler": kzs.ExactKalman(), "chains": 8, "warmup": 600, "draws": 600, "start": 3.0, "progress": False}
    plain = kzs.sample(problem, 0, **settings)
    assert plain.converged
    with pytest.warns(kzs.ConvergenceWarning):
        checked = kzs.sample(problem, 0, thoroughness=1, **settings)
    np.testing.assert_array_equal(checked.draws, plain.draws)
    assert not checked.converged and "lack a mode" in checked.summary() and "Use kzs.infer" in checked.summary()


def test_a_poor_fit_follows_the_verdict_with_its_worst_observations():
    data = pd.Series([1.0, 1.0, 3.0, 1.0, np.nan, 0.0], pd.date_range("2020-01-01", periods=6))
    problem = kzs.Problem(lambda x: jnp.full(6, x), kzs.Normal(0, 10), data, kzs.GaussianNoise(0.1))
    lines = infer(problem).summary().splitlines()
    (verdict,) = (number for number, line in enumerate(lines) if line.startswith("Converged"))
    assert lines[verdict + 1].startswith("POOR FIT: the misfit is 9.8")
    assert 0 < lines[verdict + 1].index("y[2020-01-03] +1") < lines[verdict + 1].index("y[2020-01-06] -1")


def small_cases(count):
    """The first of one shape, so that they compile once."""
    cases = map(random_problem, range(200))
    return [x for x in cases if (x.size, x.spare, x.is_uniform, x.derivatives) == (1, 0, False, True)][:count]


@pytest.mark.parametrize("case", small_cases(10), ids=str)
def test_random_problems(case):
    assert judging.outcome(case).status == judging.RIGHT


def test_a_mode_just_across_a_fold_in_the_priors_tail():
    """Too few starts lie in its basin, and it is far nearer to the first mode than any prior draw is."""
    assert judging.outcome(random_problem(306)).status == judging.RIGHT


@pytest.mark.slow
def test_two_plateaus_are_not_joined_by_a_start_on_the_pass_between_them():
    assert judging.outcome(random_problem(154)).status == judging.RIGHT


@pytest.mark.slow
@pytest.mark.usefixtures("no_subspace")
def test_a_peak_that_the_search_listed_but_the_chains_never_reached():
    assert judging.outcome(random_problem(242)).status == judging.RIGHT


@pytest.mark.slow
@pytest.mark.usefixtures("no_subspace")
def test_a_tail_that_bends_away_from_the_kalman_moves():
    assert judging.outcome(random_problem(482)).status == judging.RIGHT


@pytest.mark.slow
@pytest.mark.usefixtures("no_subspace")
def test_the_stiff_ends_of_a_horseshoe_that_short_paths_do_not_diverge_in():
    assert judging.outcome(random_problem(410)).status == judging.RIGHT


@pytest.mark.parametrize(
    ("drawn", "least"), [((0, 0.84), 19), ((0.85, 1), 16)], ids=["a flat mode beside a steep one", "the steep one"]
)
def test_the_check_finds_a_mode_among_many_bounded_parameters(drawn, least):
    """A whole step leaps out of the flat mode, and every bound is a bend. Either lost half of these or more."""
    case, random = random_problem(2), np.random.default_rng(0)
    case = dataclasses.replace(case, data=np.r_[case.data[0], random.uniform(-2, 2, case.spare)])
    posterior, (edges, (below,)), found = Posterior(case.problem), case.marginals(), 0
    for key in range(20):
        first = np.interp(random.uniform(*drawn, 400), below, edges)
        draws = stats.norm.ppf(np.c_[first, random.normal(case.data[1:], case.sd, (400, case.spare))] / 5 + 0.5)
        model = Model(posterior, key_words(key), 8, 8, True, Budget(Tally()))
        peaks = mode_check.check_modes(model, draws, np.zeros(400, int), draws[:0], 1, 0, lambda _: None).peaks
        found += np.any(np.abs(peaks[:, 0] - draws[:, 0].mean()) > 0.5)
    assert found >= least


def test_the_judge_of_random_problems_fails_draws_that_lack_three_percent():
    (case,) = small_cases(1)
    edges, (below,) = case.marginals()
    levels = np.random.default_rng(0).random((4, 200, 1))
    assert judging.errors(case, edges[np.searchsorted(below, levels)]) < 1
    assert judging.errors(case, edges[np.searchsorted(below, 0.97 * levels)]) > 1

"""The outside problems, their references, and the rule that judges draws."""

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

from bench.outside import importance, nist, references, table
from bench.outside.judging import Reference, compare
from bench.outside.problems import PROBLEMS, log_concentrations
from bench.outside.samplers import Run

STANDARD = references.normal(np.zeros(20), np.ones(20))


def correlated(seed: int, memory: float = 0.8) -> np.ndarray:
    """Standard normal chains with an ESS near 440."""
    draws = np.random.default_rng(seed).normal(size=(4, 1000, 20))
    for index in range(1, 1000):
        draws[:, index] = memory * draws[:, index - 1] + np.sqrt(1 - memory**2) * draws[:, index]
    return draws


def test_right_draws_pass_and_wrong_ones_fail() -> None:
    assert all(compare(correlated(seed), STANDARD).agrees for seed in range(20))
    shifted = correlated(0) + 0.4 * (np.arange(20) == 7)
    assert not compare(shifted, STANDARD).agrees and compare(shifted, STANDARD).worst.endswith("quantity 7")
    assert not compare(0.75 * correlated(0), STANDARD).agrees
    assert not compare(np.full((4, 100, 20), np.nan), STANDARD).agrees


def test_the_references_own_error_counts() -> None:
    assert compare(correlated(0) + 0.4, Reference(np.zeros(20), np.full(20, 0.2), np.ones(20))).agrees


def test_a_heavy_tail_is_no_false_alarm() -> None:
    # The reference's chain has seen rare, huge values of the first quantity, and its error there shows it.
    mean, errors = np.eye(20)[0], np.full(20, 1e-3)
    assert compare(correlated(0), Reference(mean, errors + 0.03 * mean)).agrees
    assert not compare(correlated(0), Reference(mean, errors)).agrees


def mixture_draws(share: float) -> np.ndarray:
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(4, 500, 10))
    return np.where(rng.uniform(size=(4, 500, 1)) < share, 0.02 * noise - 3, 0.6 * noise + 3)


@pytest.mark.parametrize(
    ("run", "status"),
    [
        (Run(mixture_draws(0.25), True, 2000, 1, [0.73, 0.27]), "right"),
        (Run(mixture_draws(0.25), True, 2000, 1, [1.0]), "wrong"),
        (Run(mixture_draws(0.0), True, 200, 1), "wrong"),
        (Run(mixture_draws(0.25), True, 200, 1), "not converged"),
        (Run(None, False, 0, 1), "not converged"),
    ],
)
def test_outcomes(run: Run, status: str) -> None:
    assert table.outcome(PROBLEMS["two_gaussians"](), run)["status"] == status


def test_the_table() -> None:
    rows = [{"status": status, "cost": cost} for status, cost in zip(table.MARKS, (1000, 9000, 2000), strict=True)]
    assert "| ring | ✓ **✗** · 2,000 (9,000) | – |" in table.markdown({"ring": {"nuts": rows}}, ["nuts", "nautilus"])


@pytest.mark.parametrize("name", nist.CURVES)
def test_nist_curves_give_the_certified_fit(name: str, published) -> None:
    published(f"outside/{name}.dat")
    data = nist.read(name)
    assert np.sum((data.y - data.predict(np, abs(data.certified))) ** 2) == pytest.approx(data.certified_rss, rel=1e-5)


def test_importance_sampling_agrees_with_a_grid() -> None:
    x, y = np.arange(6.0), np.array([5.1, 3.4, 3.0, 1.9, 1.2, 1.4])
    curve = nist.Curve([0], lambda xp, x, b: [xp.exp(-b[1] * x - b[2] * x**2)])
    low, high = np.array([4.5, 0.05, 0.001, 0.1]), np.array([8, 1, 0.05, 0.5])
    data = nist.Regression(curve, x, y, np.array([5, 0.3, 0.01]), 0, low, high)
    found = references.of_weighted(*importance.sample(data, count=60_000))
    grid = np.array(np.meshgrid(*np.geomspace(low, high, 61)[1::2].T)).reshape(4, -1, 1)
    density = stats.norm.pdf(y, grid[0] * curve.terms(np, x, grid)[0], grid[3]).prod(axis=1)
    np.testing.assert_array_less(abs(found.mean - grid[..., 0] @ density / density.sum()), 4 * found.mean_error)
    np.testing.assert_array_less(found.mean_error, 0.03 * found.sd)


@pytest.mark.parametrize(("k_a", "K_m", "V_m"), [(0.76, 2.5, 1.0), (1.0, 0.001, 0.8), (0.5, 100, 15), (3, 0.3, 2)])
def test_the_fixed_steps_are_accurate_beside_the_noise(k_a: float, K_m: float, V_m: float) -> None:
    def slope(t: float, c: np.ndarray) -> np.ndarray:
        return 15 * k_a * np.exp(-k_a * t) - V_m / 2 * c / (K_m + c)

    times = np.arange(1, 21) / 2
    exact = solve_ivp(slope, (0, 10), [0], "LSODA", times, rtol=1e-10, atol=1e-12).y[0]
    found = jax.jit(lambda p: log_concentrations(p, times, 30, 2))({"k_a": k_a, "K_m": K_m, "V_m": V_m})
    # The noise sd is about 0.13.
    np.testing.assert_allclose(found, np.log(exact), atol=2e-4)

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import kzs_jax as kzs
from bench.residual_checks import FAULTS, FLOW, MISSING, SOUND, exact_fits, fit_with
from kzs_jax import plots
from kzs_jax._results.noise_advice import advice_on

SIZE = len(FLOW)


@pytest.mark.parametrize("name", FAULTS)
def test_each_fault_gets_its_noise_model_and_a_sound_fit_none(name):
    # Each is right 96% of the time or more, so one miss in five is within chance.
    found = [advice_on(fit_with(name, seed, 500)).suggestion for seed in range(5)]
    assert sum(text.startswith(FAULTS[name].suggestion) for text in found) >= 4, found


def advice(made_by, fitted, missing=MISSING):
    return advice_on(next(exact_fits(made_by, fitted, 1, missing)))


@pytest.mark.slow
@pytest.mark.parametrize("name", SOUND)
def test_every_kind_of_noise_is_quiet_on_its_own_data(name):
    assert str(advice(noise := SOUND[name](), noise)) == "The residuals show no fault. Keep this noise model."


@pytest.mark.slow
@pytest.mark.parametrize(
    ("made_by", "fitted", "suggestion"),
    [
        (lambda: kzs.NegativeBinomialNoise(3), kzs.PoissonNoise, "NegativeBinomialNoise, with its dispersion inferred"),
        (
            lambda: kzs.CensoredNoise(kzs.StudentTNoise(0.3, 2), lower=2),
            SOUND["censored"],
            "CensoredNoise around StudentTNoise",
        ),
        (lambda: kzs.ARNoise(1, [1.1, -0.5]), lambda: kzs.AR1Noise(1, 0.73), "ARNoise, with more lags"),
        (lambda: kzs.GaussianNoise(2), lambda: kzs.GaussianNoise(1), "GaussianNoise, with its sd inferred"),
        (lambda: kzs.AR1Noise(0.2, 0.7), lambda: kzs.BoxCoxNoise(0.2, 1), "AR1Noise"),
    ],
)
def test_the_suggestion_follows_from_the_present_noise(made_by, fitted, suggestion):
    assert advice(made_by(), fitted()).suggestion.startswith(f"Try {suggestion}")


def test_correlation_shows_in_a_sparse_record_and_few_data_are_not_judged():
    noises = kzs.AR1Noise(1, 0.9), kzs.GaussianNoise(1)
    assert advice(*noises, np.arange(SIZE) % 2 == 1).suggestion == "Try AR1Noise."
    assert "too few (4)" in str(advice(*noises, np.arange(SIZE) % 100 > 0))


@pytest.mark.slow
def test_figure_shows_four_panels_and_the_text():
    days = pd.date_range("2001-01-01", periods=SIZE)
    flow = np.where(MISSING, np.nan, kzs.AR1Noise(0.5, 0.8).simulate(jax.random.key(0), None, jnp.asarray(FLOW)))
    problem = kzs.Problem(
        lambda x: {"$flow$": x * FLOW, "level": x},
        kzs.Normal(1, 1),
        {"$flow$": pd.Series(flow, days), "level": 1.0},
        kzs.GaussianNoise(0.5),
    )
    result = kzs.infer(problem, key=0, progress=False)
    text, figure = kzs.residual_checks(problem, result), plots.residuals(problem, result)
    first, second = text.splitlines()
    assert first.startswith("The residuals of $flow$ are correlated") and first.endswith("Try AR1Noise.")
    assert "too few (1)" in second
    assert figure.subfigs[0].get_suptitle().replace("\n", " ") == first.replace("$", r"\$")
    assert [axis.get_xlabel() for axis in figure.axes[1:4]] == ["prediction", "lag", "quantile under the noise model"]
    np.testing.assert_array_equal(figure.axes[0].lines[0].get_xdata(), days[~MISSING])
    figure.canvas.draw()
    plt.close(figure)

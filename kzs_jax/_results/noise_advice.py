"""The faults of a variable's residuals in words, and the noise model to try next."""

from typing import NamedTuple

import numpy as np

from .._problem.noise.autoregressive import ARNoise, UniversalNoise
from .._problem.noise.base import LIMITS, POISSON, GaussianNoise, Noise
from .._problem.noise.censoring import CensoredNoise
from .._problem.noise.counts import Counts, NegativeBinomialNoise
from .._problem.noise.families import AR1Noise, BoxCoxNoise, GeneralisedNoise, StudentTNoise
from .._problem.noise.spectral import WhittleNoise
from .fits import Fit
from .residual_faults import FEWEST_DATA, Faults, faults_of
from .tables import in_words

# Correlation that takes more lags than this is more simply given as a spectrum.
_MOST_LAGS = 4


class Advice(NamedTuple):
    finding: str
    suggestion: str

    def __str__(self) -> str:
        return " ".join(filter(None, self))


def advice_on(fit: Fit) -> Advice:
    faults, count = faults_of(fit), int(np.isfinite(fit.data).sum())
    subject = "The residuals" + f" of {fit.name}" * bool(fit.name)
    if found := _findings(faults):
        assert fit.noise is not None
        return Advice(f"{subject} {in_words(found)}.", _suggestion(faults, fit.noise, bool(np.nanmin(fit.data) > 0)))
    if count < FEWEST_DATA:
        return Advice(f"{subject} are too few ({count}) to show the shape of the noise.", "")
    return Advice(f"{subject} show no fault.", "Keep this noise model.")


def _findings(faults: Faults) -> list[str]:
    pattern, partials, growth, drift, skew, tails, size = faults
    lag = int(np.argmax(np.abs(partials))) if partials else 0
    each = [
        pattern and f"follow a curve in time or in the prediction ({pattern:.0%} of their variance)",
        partials and f"are correlated ({partials[lag]:.2f} at lag {lag + 1})",
        growth and f"{'grow' if growth > 0 else 'shrink'} with the prediction",
        drift and f"{'grow' if drift > 0 else 'shrink'} with time",
        skew and f"are skewed to the {'right' if skew > 0 else 'left'}",
        tails and f"have {'heavy' if tails > 0 else 'light'} tails",
        size and f"are {1 + size:.3g} times the size that the noise model expects",
    ]
    return [part for part in each if isinstance(part, str)]


def _suggestion(faults: Faults, noise: Noise, is_positive: bool) -> str:
    if isinstance(noise, Counts) or noise.family == POISSON:
        model = _for_counts(faults, noise)
    elif isinstance(noise, CensoredNoise):
        # It takes only independent errors.
        inner = faults._replace(pattern=0, partials=())
        model = f"CensoredNoise around {_within_censoring(inner, noise.noise, is_positive)}" * any(inner)
    else:
        model = _for_measurements(faults, noise, is_positive) * any(faults._replace(pattern=0))
    if not model:
        return "Improve the model."
    return f"Improve the model if you can; otherwise try {model}." if faults.pattern else f"Try {model}."


def _for_counts(faults: Faults, noise: Noise) -> str:
    if noise.family == POISSON and max(faults.size, faults.tails, faults.growth) > 0:
        return "NegativeBinomialNoise, with its dispersion inferred"
    if isinstance(noise, NegativeBinomialNoise) and (faults.size or faults.growth):
        return "NegativeBinomialNoise, with its dispersion inferred" + " as a function of the mean" * bool(
            faults.growth
        )
    return ""


def _within_censoring(faults: Faults, noise: Noise, is_positive: bool) -> str:
    if faults.skew and is_positive:
        return "BoxCoxNoise, with its power inferred"
    return _for_measurements(faults._replace(skew=0, tails=max(faults.tails, 0)), noise, is_positive)


def _is_correlated(noise: Noise) -> bool:
    if isinstance(noise, UniversalNoise):
        return bool(noise.phi or noise.partial)
    if isinstance(noise, GeneralisedNoise):
        return callable(noise.phi) or bool(np.any(noise.phi))
    return isinstance(noise, AR1Noise | ARNoise | WhittleNoise) or getattr(noise, "cov", None) is not None


def _for_measurements(faults: Faults, noise: Noise, is_positive: bool) -> str:
    """The simplest that mends these faults and keeps what the present noise model has."""
    if noise.family == LIMITS:
        # Beside uniform errors, any others have heavy tails.
        faults, noise = faults._replace(tails=0), GaussianNoise(1)
    lags, was_correlated = len(faults.partials), _is_correlated(noise)
    is_correlated, is_heavy = lags or was_correlated, faults.tails > 0 or isinstance(noise, StudentTNoise)
    is_shaped = faults.skew or faults.tails < 0 or isinstance(noise, UniversalNoise | GeneralisedNoise)
    is_transformed = isinstance(noise, BoxCoxNoise)
    if isinstance(noise, BoxCoxNoise):
        wants_power = bool(faults.growth or faults.skew) and not callable(noise.power)
    else:
        wants_power = isinstance(noise, GaussianNoise) and faults.growth > 0 and faults.skew > 0
    if wants_power and is_positive and not is_correlated:
        return "BoxCoxNoise, with its power inferred"
    needs = []
    if is_shaped or (is_heavy and is_correlated):
        name = "UniversalNoise"
        needs += ["skew inferred"] * bool(faults.skew) + ["df and power inferred"] * bool(faults.tails)
    elif is_heavy:
        name, needs = "StudentTNoise", ["df inferred"] * bool(faults.tails)
    elif (lags > _MOST_LAGS and not faults.pattern) or isinstance(noise, WhittleNoise):
        name, needs, lags = "WhittleNoise", ["a spectrum that fits the autocorrelation"] * bool(lags), 0
    elif lags:
        name, lags = ("ARNoise", lags) if lags > 1 or was_correlated else ("AR1Noise", 0)
    else:
        name = type(noise).__name__ if was_correlated or is_transformed else "GaussianNoise"
    if lags:
        needs.append("more lags" if was_correlated else f"{min(lags, _MOST_LAGS)} lag{'s' * (lags > 1)}")
    if faults.growth or (is_transformed and name != "BoxCoxNoise"):
        needs.append(
            f"an sd that {'falls' if faults.growth < 0 and not is_transformed else 'grows'} with the prediction"
        )
    if faults.drift:
        needs.append("an sd that changes with time")
    if not needs and name != "AR1Noise":
        needs.append("its sd inferred")
    return f"{name}, with {in_words(needs)}" if needs else name

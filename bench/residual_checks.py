"""How often the residual checks suggest the right noise model, on data that were made with one fault or none.

python -m bench.residual_checks [--sets 100] [--size 500]

The fit is least squares with its Laplace draws, so that thousands of data sets take a minute.
"""

import argparse
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import signal, stats

import kzs_jax as kzs
from kzs_jax._problem.noise.base import Noise
from kzs_jax._results.fits import Fit
from kzs_jax._results.noise_advice import advice_on

_DRAWS = 200


class Fault(NamedTuple):
    errors: Callable[[np.random.Generator, np.ndarray], np.ndarray]
    """Of the flow."""
    suggestion: str
    """How the right one begins."""


def _autoregressive(phi: list[float], shocks: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
    def errors(random: np.random.Generator, flow: np.ndarray) -> np.ndarray:
        return signal.lfilter([1], [1, *-np.array(phi)], shocks(random, len(flow) + 200))[200:]

    return errors


def _normal(random: np.random.Generator, size: int) -> np.ndarray:
    return random.normal(size=size)


_GROWING = "an sd that grows with the prediction."
FAULTS = {
    "none": Fault(lambda r, y: r.normal(size=len(y)), "Keep"),
    "AR(1)": Fault(_autoregressive([0.7], _normal), "Try AR1Noise."),
    "AR(2)": Fault(_autoregressive([1.1, -0.5], _normal), "Try ARNoise, with 2 lags."),
    "weekly echo": Fault(_autoregressive([0] * 6 + [0.6], _normal), "Try WhittleNoise"),
    "growing sd": Fault(lambda r, y: 0.1 * y * r.normal(size=len(y)), f"Try GaussianNoise, with {_GROWING}"),
    "growing sd, AR(1)": Fault(
        lambda r, y: 0.1 * y * _autoregressive([0.7], _normal)(r, y), f"Try AR1Noise, with {_GROWING}"
    ),
    "sd that grows in time": Fault(
        lambda r, y: np.linspace(0.3, 2, len(y)) * r.normal(size=len(y)),
        "Try GaussianNoise, with an sd that changes with time.",
    ),
    "heavy tails": Fault(lambda r, y: r.standard_t(3, len(y)), "Try StudentTNoise, with df inferred."),
    "skew": Fault(lambda r, y: r.gamma(1.5, size=len(y)) - 1.5, "Try UniversalNoise, with skew"),
    "heavy tails, AR(1)": Fault(
        _autoregressive([0.7], lambda r, n: r.standard_t(3, n)), "Try UniversalNoise, with df and power inferred and 1"
    ),
    "log-normal": Fault(lambda r, y: y * (stats.lognorm(0.6).rvs(len(y), r) / np.exp(0.18) - 1), "Try BoxCoxNoise"),
    "a missing curve": Fault(lambda r, y: r.normal(size=len(y)) + 0.01 * (y - 15) ** 2, "Improve the model"),
}


def fit_with(fault: str, seed: int, size: int) -> Fit:
    """Of a line in the true flow, under Gaussian noise with its sd inferred. A tenth of the data are missing."""
    random = np.random.default_rng(seed)
    flow = 10 * np.exp(np.sin(np.arange(size) / 11) + 0.4 * np.sin(np.arange(size) / 4.3))
    data, seen = flow + FAULTS[fault].errors(random, flow), random.random(size) > 0.05
    seen[size // 3 : size // 3 + size // 20] = False
    design, data = np.stack([np.ones(size), flow], axis=1), np.where(seen, data, np.nan)
    best, (squares,), *_ = np.linalg.lstsq(design[seen], data[seen], rcond=None)
    sd = np.sqrt(squares / random.chisquare(seen.sum() - 2, (_DRAWS, 1)))
    scatter = random.multivariate_normal([0, 0], np.linalg.inv(design[seen].T @ design[seen]), _DRAWS)
    predictions, sound = (best + sd * scatter) @ design.T, random.normal(size=(_DRAWS, size))
    rows = predictions, predictions + sd * sound, (data - predictions) / sd, sound
    return Fit("", (), np.asarray, data, *rows, noise=kzs.GaussianNoise(1))


FLOW = 3 * np.exp(1.5 * np.sin(np.arange(400) / 11))
MISSING = np.isin(np.arange(400), [0, 57, *range(200, 220), 301])
SOUND: dict[str, Callable[[], Noise]] = {
    "Poisson": kzs.PoissonNoise,
    "censored": lambda: kzs.CensoredNoise(kzs.GaussianNoise(0.5), lower=2),
    "Cauchy": lambda: kzs.StudentTNoise(1, 1),
    "universal": lambda: kzs.UniversalNoise(0.1 * FLOW, 0.5, 1.2, 5, phi=0.8),
    "Whittle": lambda: kzs.WhittleNoise(lambda _, frequency: 1 / (frequency + 0.01), gaps=24),
    "limits": lambda: kzs.LimitsOfAcceptability(0.5, 1),
}


def exact_fits(made_by: Noise, fitted: Noise, sets: int, missing: np.ndarray = MISSING) -> Iterator[Fit]:
    """Where the model and the fitted noise have nothing unknown."""

    @jax.jit
    def rows(keys: jax.Array) -> tuple[jax.Array, jax.Array]:
        flow = jnp.asarray(FLOW)
        simulated = jax.vmap(lambda key: fitted.simulate(key, None, flow))(keys)
        data = simulated if made_by is fitted else simulated.at[0].set(made_by.simulate(keys[0], None, flow))
        data = jnp.where(missing, jnp.nan, data)
        return data, jax.vmap(lambda row: fitted.checked(None, flow, row))(data)

    for seed in range(sets):
        data, residuals = jax.device_get(rows(jax.random.split(jax.random.key(seed), 1 + _DRAWS)))
        predictions, own = (np.broadcast_to(row, data[1:].shape) for row in (FLOW, residuals[0]))
        yield Fit("", (), np.asarray, data[0], predictions, data[1:], own, residuals[1:], noise=fitted)


def _report(name: str, fits: Iterable[Fit], right: str) -> None:
    found = [advice_on(fit).suggestion for fit in fits]
    wrong = [text for text in found if not text.startswith(right)]
    print(f"{name:24}{1 - len(wrong) / len(found):5.0%}  {max(wrong, key=wrong.count, default='')}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=100)
    parser.add_argument("--size", type=int, default=500)
    options = parser.parse_args()
    for name, fault in FAULTS.items():
        _report(name, (fit_with(name, seed, options.size) for seed in range(options.sets)), fault.suggestion)
    for name, make in SOUND.items():
        _report(f"none, {name}", exact_fits(noise := make(), noise, options.sets), "Keep")


if __name__ == "__main__":
    main()

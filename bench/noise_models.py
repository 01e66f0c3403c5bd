"""Simulation-based calibration of the noise models, each with inferred settings and with gaps in its record.

python -m bench.noise_models [ar universal whittle limits] [--sets 200]
"""

import argparse
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

import kzs_jax as kzs


def _inferred(name: str) -> Callable[..., Any]:
    return lambda parameters, _: parameters[name]


def _growing(parameters: dict[str, Any], flow: Any) -> Any:
    return parameters["sd"] * (1 + flow / 2)


_SD, _PARTIAL = {"sd": kzs.LogNormal(-1.5, 0.3)}, {"partial": kzs.Uniform(-0.8, 0.8, shape=2)}
NOISES: dict[str, Callable[[], tuple[Any, dict[str, Any]]]] = {
    "ar": lambda: (kzs.ARNoise(_growing, partial=_inferred("partial")), _SD | _PARTIAL),
    "universal": lambda: (
        kzs.UniversalNoise(_growing, _inferred("skew"), df=_inferred("df"), partial=_inferred("partial")),
        _SD | _PARTIAL | {"skew": kzs.Uniform(-0.6, 0.6), "df": kzs.LogUniform(3, 30)},
    ),
    "whittle": lambda: (
        kzs.WhittleNoise(lambda p, frequency: p["sd"] ** 2 * (4 * frequency + 0.1) ** -p["slope"]),
        _SD | {"slope": kzs.Uniform(0, 2)},
    ),
    "limits": lambda: (kzs.LimitsOfAcceptability(0.3, lambda _, flow: 0.2 + 0.1 * flow), {}),
}


def problem_with(name: str, size: int = 60) -> kzs.Problem:
    """Its data serve only to mark the gaps."""
    (noise, prior), days, data = NOISES[name](), np.arange(size), np.ones(size)
    data[[0, size // 4, size // 2, size // 2 + 1, size // 2 + 3]] = np.nan
    prior |= {"level": kzs.LogNormal(0.5, 0.3), "swing": kzs.Normal(0.5, 0.3)}
    return kzs.Problem(lambda p: p["level"] * jnp.exp(p["swing"] * np.sin(days / 4)), prior, data, noise)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(NOISES))
    parser.add_argument("--sets", type=int, default=200)
    options = parser.parse_args()
    for name in options.names:
        found = kzs.calibration(problem_with(name), key=0, data_sets=options.sets, progress=False)
        runs = np.median([result.evaluations for result in found.results])
        print(f"{name}: a median of {runs:,.0f} model runs\n{found.summary()}\n", flush=True)


if __name__ == "__main__":
    main()

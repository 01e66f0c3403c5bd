"""The catalogue. Build its problems in float64. Those that read others' files raise FileNotFoundError without them.

benchmark = PROBLEMS["MGH10"]()
benchmark.judge(kzs.sample(benchmark.problem, key=0).draws)
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy import stats
from jaxtyping import Array

import kzs_jax as kzs
from kzs_models import cases

from ..problems import published_aquifer, readme_example
from ..published import PUBLISHED
from . import gym, nist, references
from .judging import Benchmark, Reference, side_by_side
from .own import OWN

OUTSIDE = PUBLISHED / "outside"
_ODE_STEPS = 8


def regression(name: str) -> Benchmark:
    data = nist.read(name)
    prior = {"b": kzs.LogUniform(data.low[:-1], data.high[:-1]), "sd": kzs.LogUniform(data.low[-1], data.high[-1])}
    problem = kzs.Problem(lambda p: data.predict(jnp, p["b"]), prior, data.y, kzs.GaussianNoise(lambda p, _: p["sd"]))
    benchmark = Benchmark(problem, lambda: references.regression(name))
    if name != "Gauss3":
        return benchmark
    # The two peaks can change places within their bounds, where the prior is flat in the logs.
    return dataclasses.replace(benchmark, mode=lambda p: p["b"][..., 3] > p["b"][..., 6], weights=(0.5, 0.5))


def eight_schools() -> Benchmark:
    file = np.load(OUTSIDE / "eight_schools.npz")
    prior = {"z": kzs.Normal(0, 1, shape=8), "mu": kzs.Normal(0, 5), "tau": dist.HalfCauchy(5.0)}

    def effects(p: dict[str, Array]) -> Array:
        return p["mu"][..., None] + p["tau"][..., None] * p["z"]

    return Benchmark(
        kzs.Problem(effects, prior, file["y"], kzs.GaussianNoise(file["sigma"])),
        lambda: references.of_chains(file["draws"][None]),
        lambda p: side_by_side(effects(p), p["mu"], p["tau"]),
    )


def log_concentrations(p: dict[str, Array], times: np.ndarray, dose: float, volume: float) -> Array:
    """Backward Euler at two step sizes, extrapolated in the logs. It is stable and positive wherever the prior reaches.

    The dose that is absorbed in a step is exact, and the implicit equation is a quadratic.
    """

    def step(concentration: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
        absorbed, capacity = given
        total = concentration + absorbed
        slope = p["K_m"] + capacity - total
        larger = (jnp.abs(slope) + jnp.sqrt(slope**2 + 4 * total * p["K_m"])) / 2
        concentration = jnp.where(slope > 0, total * p["K_m"] / larger, larger)
        return concentration, concentration

    def march(steps: int) -> Array:
        # The first interval has four times the steps, crowded at the start, where elimination switches on abruptly.
        first = times[0] * np.linspace(0, 1, 4 * steps + 1) ** 2
        mesh = np.append(first, np.linspace(times[:-1], times[1:], steps + 1, axis=1)[:, 1:])
        absorbed = -dose / volume * jnp.exp(-p["k_a"] * mesh[:-1]) * jnp.expm1(-p["k_a"] * np.diff(mesh))
        path = jax.lax.scan(step, jnp.zeros(()), (absorbed, p["V_m"] / volume * np.diff(mesh)))[1]
        return jnp.log(path[4 * steps - 1 :: steps])

    return 2 * march(2 * _ODE_STEPS) - march(_ODE_STEPS)


def centred_schools() -> Benchmark:
    file = np.load(OUTSIDE / "eight_schools.npz")

    def model() -> None:
        mu, tau = numpyro.sample("mu", dist.Normal(0, 5)), numpyro.sample("tau", dist.HalfCauchy(5.0))
        with numpyro.plate("schools", 8):
            numpyro.sample(
                "y", dist.Normal(numpyro.sample("theta", dist.Normal(mu, tau)), file["sigma"]), obs=file["y"]
            )

    return Benchmark(
        kzs.from_numpyro(model),
        lambda: references.of_chains(file["draws"][None]),
        lambda p: side_by_side(p["theta"], p["mu"], p["tau"]),
        seeds=3,
        is_rough=True,
    )


def michaelis_menten() -> Benchmark:
    file = np.load(OUTSIDE / "one_comp_mm_elim_abs.npz")
    names = file["names"].tolist()
    forward = functools.partial(log_concentrations, times=file["times"], dose=float(file["D"]), volume=float(file["V"]))
    prior, noise = dict.fromkeys(names, dist.HalfCauchy(1.0)), kzs.GaussianNoise(lambda p, _: p["sigma"])
    return Benchmark(
        kzs.Problem(forward, prior, np.log(file["C_hat"]), noise),
        lambda: references.of_chains(file["draws"][None]),
        lambda p: side_by_side(*(p[name] for name in names)),
    )


def gaussian_process() -> Benchmark:
    file = np.load(OUTSIDE / "gp_pois_regr.npz")
    squares, counts = (file["x"][:, None] - file["x"]) ** 2.0, file["k"]
    prior = {"rho": dist.Gamma(25.0, 4.0), "alpha": dist.HalfNormal(2.0), "z": kzs.Normal(0, 1, shape=11)}

    def log_rates(p: dict[str, Array]) -> Array:
        covariance = p["alpha"] ** 2 * jnp.exp(-squares / (2 * p["rho"] ** 2)) + 1e-10 * np.eye(len(counts))
        return jnp.linalg.cholesky(covariance) @ p["z"]

    return Benchmark(
        kzs.Problem(lambda p: jnp.exp(log_rates(p)), prior, counts, kzs.PoissonNoise()),
        lambda: references.of_chains(file["draws"][None]),
        lambda p: side_by_side(p["rho"], p["alpha"], jax.jit(jax.vmap(jax.vmap(log_rates)))(p)),
    )


def bimodal_source() -> Benchmark:
    return Benchmark(cases.bimodal_source().problem, None, mode=lambda p: p["y_s"] > 5, weights=(0.5, 0.5))


def ring() -> Benchmark:
    problem = cases.ring().problem
    return Benchmark(
        problem,
        lambda: references.shell(problem),
        mode=lambda x: 2 * (x[..., 0] > 0) + (x[..., 1] > 0),
        weights=(0.25,) * 4,
        separate=False,
    )


def sphere() -> Benchmark:
    problem = cases.sphere().problem
    return Benchmark(
        problem, lambda: references.shell(problem), mode=lambda x: x[..., -1] > 0, weights=(0.5, 0.5), separate=False
    )


def two_gaussians(split: bool) -> Benchmark:
    """A narrow and a wide mode, both too far from the bounds and from each other for either to matter.

    In their sum the wide one's tail is the higher everywhere but in a small ball, about 10⁻¹⁴ of the prior, so no
    slope leads to the narrow one. `kzs.infer` finds it only because it is the other's mirror image. With `split` each
    has half of the space to itself, and the posterior is the same.
    """
    k, weights, centres, sds = 10, (0.25, 0.75), np.array([-3.0, 3.0]), np.array([0.02, 0.6])

    def log_likelihood(x: Array) -> Array:
        each = np.log(weights) + stats.norm.logpdf(x[:, None], centres, sds).sum(axis=0)
        return jnp.where(x.sum() > 0, each[1], each[0]) if split else jax.nn.logsumexp(each)

    return Benchmark(
        kzs.Problem(prior=kzs.Uniform(-10, 10, shape=k), log_likelihood=log_likelihood),
        lambda: references.mixture(np.array(weights), centres, sds, k),
        mode=lambda x: x.sum(axis=-1) > 0,
        weights=weights,
    )


def readme() -> Benchmark:
    problem = readme_example()
    return Benchmark(problem, lambda: references.recession(problem), lambda p: side_by_side(p["peak"], p["delay"]))


def aristoff_bangerth() -> Benchmark:
    file = np.load(path := OUTSIDE / "aristoff_bangerth.npz")
    reference = Reference(file["mean"], file["mean_two_sigma"] / 2)
    return Benchmark(cases.aristoff_bangerth(data=path).problem, lambda: reference, seeds=3)


def aquifer() -> Benchmark:
    """Its reference has no quantiles, so the squared distances from its means are judged too."""
    problem, (mean, sd) = published_aquifer(PUBLISHED / "aquifer_posterior.npz")
    return Benchmark(problem, lambda: references.aquifer(mean, sd), lambda x: side_by_side(x, (x - mean) ** 2), seeds=3)


def hmodel() -> Benchmark:
    problem = cases.hmodel(data=PUBLISHED / "03451500.dly").problem
    return Benchmark(problem, lambda: references.long_run("hmodel", problem, side_by_side), seeds=3)


def linear() -> Benchmark:
    case = cases.linear(10_000, 200)
    return Benchmark(case.problem, lambda: references.normal(case.posterior_mean, case.posterior_sd), seeds=3)


PROBLEMS: dict[str, Callable[[], Benchmark]] = {
    **{name: functools.partial(regression, name) for name in nist.CURVES},
    **{make.__name__: make for make in (eight_schools, michaelis_menten, gaussian_process)},
    **{make.__name__: make for make in (bimodal_source, ring, sphere)},
    "two_gaussians": functools.partial(two_gaussians, split=False),
    "two_gaussians_split": functools.partial(two_gaussians, split=True),
    **{make.__name__: make for make in (readme, aristoff_bangerth, aquifer, hmodel, linear)},
    "centred_schools": centred_schools,
    "brownian": gym.brownian,
    "volatility_100": functools.partial(gym.volatility, 100),
    "volatility": gym.volatility,
    "item_response": gym.item_response,
    **OWN,
}

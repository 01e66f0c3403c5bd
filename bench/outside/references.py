"""Reference posteriors, each with its own error. python -m bench.outside.references makes and checks the NIST ones."""

import hashlib
from collections.abc import Callable
from pathlib import Path

import numpy as np
from jaxtyping import PyTree
from scipy import optimize, stats
from scipy.special import softmax

import kzs_jax as kzs

from ..published import PUBLISHED
from . import importance, nist
from .judging import LEVELS, Reference, Values, effective_size
from .samplers import nested_sampler, parameters_at

CACHE = Path(__file__).resolve().parents[1] / "out" / "outside-references"
# The smallest bulk ESS of the run behind aquifer_posterior.npz.
_AQUIFER_ESS = 1787
_LEAST_REFERENCE_ESS = 2000
_LONG_RUN = {"key": 1000, "chains": 20, "warmup": 1200, "until": kzs.Until(2_000_000, 1.01, _LEAST_REFERENCE_ESS)}


def _cached(name: str, inputs: list[np.ndarray], make: Callable[[], Reference]) -> Reference:
    digest = hashlib.sha256(np.concatenate(inputs, axis=None, dtype=float).tobytes()).hexdigest()[:8]
    if not (path := CACHE / f"{name}-{digest}.npz").exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        np.savez(partial := path.with_suffix(".partial.npz"), **make()._asdict())
        partial.replace(path)
    return Reference(**np.load(path))


def of_chains(values: Values) -> Reference:
    values = np.asarray(values, float)
    sd, quantiles = values.std(axis=(0, 1)), np.quantile(values, LEVELS, axis=(0, 1))
    sizes = np.array([effective_size((values <= quantile).astype(float)) for quantile in quantiles])
    level_error = np.sqrt((LEVELS * (1 - LEVELS))[:, None] / sizes)
    return Reference(values.mean(axis=(0, 1)), sd / np.sqrt(effective_size(values)), sd, quantiles, level_error)


def of_weighted(points: np.ndarray, weights: np.ndarray) -> Reference:
    """Independent points with weights that sum to 1. The errors are the delta method's."""
    mean = weights @ points
    quantiles = np.quantile(points, LEVELS, axis=0, weights=weights, method="inverted_cdf")
    level_error = [np.sqrt(weights**2 @ ((points <= q) - p) ** 2) for p, q in zip(LEVELS, quantiles, strict=True)]
    squares = (points - mean) ** 2
    return Reference(mean, np.sqrt(weights**2 @ squares), np.sqrt(weights @ squares), quantiles, np.array(level_error))


def _exact(mean: np.ndarray, sd: np.ndarray, quantiles: np.ndarray) -> Reference:
    return Reference(mean, np.zeros_like(mean), sd, quantiles, np.zeros_like(quantiles))


def normal(mean: np.ndarray, sd: np.ndarray) -> Reference:
    return _exact(mean, sd, stats.norm.ppf(LEVELS[:, None], mean, sd))


def mixture(weights: np.ndarray, centres: np.ndarray, sds: np.ndarray, k: int) -> Reference:
    """Of round Gaussians, each with one centre in all k coordinates."""
    mean, ends = weights @ centres, (min(centres - 10 * sds), max(centres + 10 * sds))
    sd = np.sqrt(weights @ (sds**2 + (centres - mean) ** 2))
    quantiles = [optimize.brentq(lambda x, p=p: weights @ stats.norm.cdf(x, centres, sds) - p, *ends) for p in LEVELS]
    return _exact(np.full(k, mean), np.full(k, sd), np.tile(np.array(quantiles)[:, None], k))


def recession(problem: kzs.Problem) -> Reference:
    """The README's example by the midpoint rule, for peak and delay. Its error is the change from half the points."""
    data, peak, delay = np.asarray(problem.data), problem.prior["peak"], problem.prior["delay"]

    def on_grid(cells: int) -> Reference:
        edges = [np.linspace(*map(float, (peak.low, peak.high)), cells + 1)]
        edges.append(np.geomspace(*map(float, (delay.low, delay.high)), cells + 1))
        peaks, delays = (edges[0][1:] + edges[0][:-1]) / 2, np.sqrt(edges[1][1:] * edges[1][:-1])
        squares = sum((peaks[:, None] * np.exp(-t / delays) - data[t]) ** 2 for t in np.flatnonzero(~np.isnan(data)))
        mass = np.exp(-squares / (2 * np.asarray(problem.noise.sd).item() ** 2))
        margins, middles = np.array([mass.sum(axis=1), mass.sum(axis=0)]) / mass.sum(), np.array([peaks, delays])
        mean = np.sum(margins * middles, axis=1)
        quantiles = [np.interp(LEVELS, np.cumsum(m), e[1:]) for m, e in zip(margins, edges, strict=True)]
        return _exact(mean, np.sqrt(np.sum(margins * middles**2, axis=1) - mean**2), np.transpose(quantiles))

    coarse, fine = on_grid(1000), on_grid(2000)
    level_error = abs(fine.quantiles - coarse.quantiles) / fine.sd * stats.norm.pdf(stats.norm.ppf(LEVELS[:, None]))
    return fine._replace(mean_error=abs(fine.mean - coarse.mean), level_error=level_error)


def shell(problem: kzs.Problem) -> Reference:
    """The ring or the sphere, by importance sampling from the prior times a normal whose sd suits the datum."""
    low, high = (np.broadcast_to(bound, problem.size) for bound in (problem.prior.low, problem.prior.high))
    datum, sd = np.asarray(problem.data).item(), np.asarray(problem.noise.sd).item()

    def make() -> Reference:
        rng = np.random.default_rng(0)
        s = optimize.brentq(lambda s: stats.truncnorm(low / s, high / s, scale=s).moment(2).sum() - datum, 0.3, 10)
        uniform = rng.uniform(stats.norm.cdf(low / s), stats.norm.cdf(high / s), (200_000, problem.size))
        points = s * stats.norm.ppf(uniform)
        squares = np.sum(points**2, axis=1)
        log_weights = squares / (2 * s**2) - (squares - datum) ** 2 / (2 * sd**2)
        weights = np.exp(log_weights - log_weights.max())
        return of_weighted(points, weights / weights.sum())

    return _cached("shell", [low, high, datum, sd], make)


def regression(name: str) -> Reference:
    data = nist.read(name)
    return _cached(name, [data.x, data.y, data.low, data.high], lambda: of_weighted(*importance.sample(data)))


def aquifer(mean: np.ndarray, sd: np.ndarray) -> Reference:
    """For the parameters and then their squared distances from the mean, whose spread is taken as a normal's."""
    spread = np.append(sd, np.sqrt(2) * sd**2)
    return Reference(np.append(mean, sd**2), spread / np.sqrt(_AQUIFER_ESS), spread)


def long_run(name: str, problem: kzs.Problem, quantities: Callable[[PyTree], Values]) -> Reference:
    """The only kind that rests on our own sampler, for want of a published one. It takes many minutes, once."""

    def make() -> Reference:
        result = kzs.sample(problem, sampler=kzs.ExactKalman(), progress=False, **_LONG_RUN)
        if not result.converged:
            raise RuntimeError(f"The long run on {name} cannot serve as a reference.\n{result.summary()}")
        return of_chains(quantities(result.draws))

    return _cached(name, [problem.data], make)


def nested(name: str, problem: kzs.Problem, quantities: Callable[[PyTree], Values]) -> Reference:
    """By nautilus, from a seed that the table does not use."""

    def make() -> Reference:
        sampler = nested_sampler(problem, seed=1000)
        sampler.run(discard_exploration=True)
        points, log_weights, _ = sampler.posterior()
        return of_weighted(quantities(parameters_at(problem, points[None]))[0], softmax(log_weights))

    return _cached(name, [problem.data], make)


def main() -> None:
    rough = np.load(PUBLISHED / "outside" / "nist_draws.npz")
    for name in nist.CURVES:
        reference = regression(name)
        points, weights = importance.sample(nist.read(name), seed=1, count=100_000)
        again = of_weighted(points, weights)
        errors = abs(again.mean - reference.mean) / np.hypot(again.mean_error, reference.mean_error)
        line = f"{name}: worth {np.min((reference.sd / reference.mean_error) ** 2):,.0f} draws"
        line += f"; a second seed's means are within {errors.max():.1f} standard errors"
        if name in rough:
            below = np.mean(abs(rough[name])[:, None] <= reference.quantiles[:, :-1], axis=0)
            line += f"; tempered SMC's shares below the quantiles are within {abs(below.T - LEVELS).max():.3f}"
        print(line, flush=True)


if __name__ == "__main__":
    main()

"""Each problem with the posterior that errors are measured against."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import kzs_jax as kzs
from kzs_models import cases

from ..problems import Reference, columns, published_aquifer
from ..published import PUBLISHED
from .catalogue import CACHE, LINEAR_SIZES, POSTERIORDB
from .verdict import is_converged

_LINEAR_DATA = 200
# No row uses it.
_KEY = 1000
_REFERENCE_ESS = 3000
_FILES = dict(zip(POSTERIORDB, ("eight_schools.npz", "one_comp_mm_elim_abs.npz", "gp_pois_regr.npz"), strict=True))


class Benchmark(NamedTuple):
    problem: kzs.Problem
    reference: Reference
    origin: dict[str, Any]
    quantities: Callable[[np.ndarray], np.ndarray] = np.asarray
    """What the reference is of, from draws as the samplers give them."""


def load(name: str, may_make: bool = False) -> Benchmark:
    if name in LINEAR_SIZES:
        case = cases.linear(LINEAR_SIZES[name], _LINEAR_DATA)
        return Benchmark(case.problem, Reference(case.posterior_mean, case.posterior_sd), {"source": "closed form"})
    if name in POSTERIORDB:
        return _from_posteriordb(name)
    if name == "aquifer" and (published := PUBLISHED / "aquifer_posterior.npz").exists():
        return Benchmark(*published_aquifer(published), {"source": f"{published.name}, on the authors' true field"})
    return from_long_run(name, getattr(cases, name)().problem, may_make)


def _from_posteriordb(name: str) -> Benchmark:
    """Positive quantities are judged by their logs, since some have tails too heavy for an sd."""
    # It imports NumPyro, which would count towards every other row's memory.
    from ..outside import problems, samplers

    benchmark = problems.PROBLEMS[name]()
    draws = np.load(problems.OUTSIDE / _FILES[name])["draws"]

    def logged(values: np.ndarray) -> np.ndarray:
        return np.log(values, out=np.array(values, float), where=(draws > 0).all(axis=0))

    def quantities(positions: np.ndarray) -> np.ndarray:
        return logged(benchmark.quantities(samplers.parameters_at(benchmark.problem, positions)))

    reference = Reference(logged(draws).mean(axis=0), logged(draws).std(axis=0))
    return Benchmark(benchmark.problem, reference, {"source": "Stan's draws in posteriordb"}, quantities)


def from_long_run(name: str, problem: kzs.Problem, may_make: bool) -> Benchmark:
    path = CACHE / f"reference-{name}.npz"
    saved = dict(np.load(path)) if path.exists() else None
    if saved is None or not _same_data(saved["data"], np.asarray(problem.data)):
        if not may_make:
            raise FileNotFoundError(f"There is no reference posterior for these data. See {name}.reference.log.")
        draws = columns(kzs.infer(problem, _KEY, ess=_REFERENCE_ESS, progress=False))
        rhat, ess, _ = kzs.diagnostics.convergence(draws)
        saved = {"mean": draws.mean(axis=(0, 1)), "sd": draws.std(axis=(0, 1)), "rhat": rhat.max(), "ess": ess.min()}
        CACHE.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(".partial.npz")
        np.savez(partial, data=problem.data, **saved)
        partial.replace(path)
    rhat, ess = float(saved["rhat"]), float(saved["ess"])
    source = f"a long run of our own kzs.infer on cases.{name}() (R-hat {rhat:.3f}, "
    source += f"min ESS {ess:,.0f})" if is_converged(rhat, ess) else "NOT converged, so the errors are unreliable)"
    return Benchmark(problem, Reference(saved["mean"], saved["sd"]), {"source": source, "key": _KEY})


def _same_data(saved: np.ndarray, data: np.ndarray) -> bool:
    # Generated data differ in their last digits between devices.
    return saved.shape == data.shape and np.allclose(saved, data, rtol=1e-6, equal_nan=True)

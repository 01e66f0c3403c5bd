"""What is measured, each in a process of its own. A task prints one line of JSON for each of its answers.

Imports are inside the tasks, because they are part of what is timed, and a peer must not pay for ours.
"""

import contextlib
import functools
import json
import sys
import threading
import time
import timeit
from collections.abc import Iterator
from typing import Any

_DATA, _OTHER_DATA = [5.1, 3.4, float("nan"), 1.9, 1.2], [4.8, 3.6, float("nan"), 1.7, 1.3]
# The number of draws shapes no program. The warm-up's length does, so it stays as the command has it.
_FEW_DRAWS = 10


def _report(**figures: Any) -> None:
    print(json.dumps(figures), flush=True)


@contextlib.contextmanager
def compile_seconds() -> Iterator[list[float]]:
    """Collects the durations of tracing, lowering and compiling or loading, on every thread."""
    import jax.monitoring

    durations, nesting = [], threading.local()

    def started(event: str, *_: Any, **__: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            nesting.depth = getattr(nesting, "depth", 0) + 1

    def ended(event: str, seconds: float, **_: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            nesting.depth -= 1
            # A trace inside another is part of that one's duration.
            if not nesting.depth:
                durations.append(seconds)

    jax.monitoring.register_scalar_listener(started)
    jax.monitoring.register_event_duration_secs_listener(ended)
    try:
        yield durations
    finally:
        jax.monitoring.unregister_scalar_listener(started)
        jax.monitoring.unregister_event_duration_listener(ended)


def readme(entry: str) -> None:
    """The README's example; then with its model written again; then with other data too."""
    import jax.numpy as jnp

    import kzs_jax as kzs

    for data in (_DATA, _DATA, _OTHER_DATA):
        began = time.perf_counter()
        problem = kzs.Problem(
            forward=lambda p: p["peak"] * jnp.exp(-jnp.arange(5) / p["delay"]),
            prior={"peak": kzs.Uniform(0, 10), "delay": kzs.LogUniform(0.1, 100)},
            data=data,
            noise=kzs.GaussianNoise(sd=0.2),
        )
        result = getattr(kzs, entry)(problem, key=0, progress=False)
        str(result.summary())
        _report(converged=result.converged, seconds=time.perf_counter() - began)


def priors(form: str, family: str) -> None:
    """A linear model of 120 parameters, whose prior is one `array` or a dict of `scalars`."""
    import jax
    import jax.numpy as jnp
    import numpy as np

    import kzs_jax as kzs

    jax.config.update("jax_enable_x64", True)
    random, names = np.random.default_rng(0), [f"p{number}" for number in range(120)]
    matrix, make, began = random.normal(size=(60, 120)) / 11, getattr(kzs, family), time.perf_counter()
    data, noise = matrix @ random.uniform(-1, 1, 120), kzs.GaussianNoise(0.3)
    if form == "array":
        problem = kzs.Problem(lambda x: matrix @ x, make(-1, 1, shape=120), data, noise)
    else:
        prior = {name: make(-1, 1) for name in names}
        problem = kzs.Problem(lambda p: matrix @ jnp.stack([p[name] for name in names]), prior, data, noise)
    _report(converged=kzs.infer(problem, progress=False).converged, seconds=time.perf_counter() - began)


def many_data() -> None:
    """Four parameters of a curve with a million data; and as many runs of the model alone, at its best batch size."""
    import resource

    import jax
    import jax.numpy as jnp
    import numpy as np

    import kzs_jax as kzs

    jax.config.update("jax_enable_x64", True)
    times, truth = np.linspace(0, 10, 10**6), np.array([2, 0.5, 1, 0.3])

    def curve(x: Any) -> Any:
        return x[0] * jnp.exp(-x[1] * times) + x[2] * jnp.sin(times) + x[3]

    data = np.random.default_rng(0).normal(curve(truth), 0.5)
    began = time.perf_counter()
    problem = kzs.Problem(curve, kzs.Uniform([0, 0, -3, -3], [5, 2, 3, 3]), data, kzs.GaussianNoise(0.5))
    result = kzs.infer(problem, progress=False)
    seconds, peak = time.perf_counter() - began, 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    alone, each = jax.jit(jax.vmap(curve)), []
    for width in (1, 8):
        call = functools.partial(alone, np.tile(truth, (width, 1)))
        each.append(min(timeit.repeat(lambda call=call: call().block_until_ready(), number=20, repeat=3)) / 20 / width)
    is_right = bool(np.all(np.abs(result.draws.mean(axis=(0, 1)) - truth) < 4 * result.draws.std(axis=(0, 1))))
    _report(converged=result.converged and is_right, seconds=seconds, alone=min(each) * result.evaluations, peak=peak)


def readme_nuts(chain_method: str) -> None:
    import jax
    import jax.numpy as jnp
    import numpy as np
    import numpyro
    import numpyro.distributions as dist
    from numpyro.infer import MCMC, NUTS

    days = np.flatnonzero(np.isfinite(_DATA))

    def model() -> None:
        peak, delay = numpyro.sample("peak", dist.Uniform(0, 10)), numpyro.sample("delay", dist.LogUniform(0.1, 100))
        numpyro.sample("y", dist.Normal(peak * jnp.exp(-days / delay), 0.2), obs=np.take(_DATA, days))

    lengths = {"num_warmup": 1000, "num_samples": 1000, "num_chains": 4}
    mcmc = MCMC(NUTS(model), chain_method=chain_method, progress_bar=False, **lengths)
    mcmc.run(jax.random.key(0))
    summary = numpyro.diagnostics.summary(mcmc.get_samples(group_by_chain=True))
    _report(converged=all(row["r_hat"] <= 1.05 and row["n_eff"] >= 100 for row in summary.values()))


def command(out: str) -> None:
    with compile_seconds() as durations, contextlib.redirect_stdout(sys.stderr):
        from kzs_jax._cli import main

        if code := main(["run", "hmodel", "--quiet", "--out", out]):
            raise SystemExit(code)
    _report(seconds=sum(durations))


def hmodel(sampler: str) -> None:
    """Both get the same density in float64. Building the case is left out."""
    import jax
    from numpyro.infer import MCMC, NUTS

    import kzs_jax as kzs
    from kzs_jax._problem.model.target import point_at
    from kzs_models import cases

    jax.config.update("jax_enable_x64", True)
    case = cases.hmodel()
    start = jax.random.uniform(jax.random.key(0), (case.problem.size,), minval=-2, maxval=2)
    with compile_seconds() as durations:
        if sampler == "nuts":
            # One chain is the least that NumPyro compiles. Jitting the density keeps its set-up from going op by op.
            kernel = NUTS(potential_fn=jax.jit(lambda u: -point_at(case.problem, u).log_density))
            mcmc = MCMC(kernel, num_warmup=2, num_samples=2, progress_bar=False)
            mcmc.run(jax.random.key(1), init_params=start)
            jax.block_until_ready(mcmc.get_samples())
        else:
            kzs.sample(case.problem, 0, kzs.ExactKalman(), progress=False, **{**case.lengths, "draws": _FEW_DRAWS})
    _report(seconds=sum(durations))


def per_draw() -> None:
    from ..speed_sampler import PEERS, microseconds_per_draw

    costs = microseconds_per_draw()
    _report(ours=costs["DreamKZS, kzs.run"], peers={peer: costs[peer] for peer in PEERS})


if __name__ == "__main__":
    tasks = (readme, priors, many_data, readme_nuts, command, hmodel, per_draw)
    {task.__name__: task for task in tasks}[sys.argv[1]](*sys.argv[2:])

"""nutpie's NUTS, with one chain. It calls the compiled gradient from a thread of its own."""

import contextlib
import functools
import threading

import jax
import numpy as np
import nutpie
from nutpie.compiled_pyfunc import from_pyfunc

from ..catalogue import Row
from ..clock import Clock
from ..posterior import Posterior
from . import nuts
from .finish_line import FinishLine
from .run import Run, draw_limit

# Its own lengths of warm-up, with the option that asks for each metric.
_METRICS = {
    "diagonal": (400, {}),
    "low rank": (800, {"low_rank_modified_mass_matrix": True}),
    "flow": (1500, {"transform_adapt": True}),
}


class _Chain:
    """What nutpie calls back. It sees every draw, so it can stop by the same rule as the other peers."""

    def __init__(self, posterior: Posterior, clock: Clock, warmup: int):
        self._gradient = jax.jit(jax.value_and_grad(posterior.log_density_in_normal))
        self._natural, self._clock, self._warmup = jax.vmap(posterior.natural), clock, warmup
        self._positions: list[np.ndarray] = []
        self._finish: FinishLine | None = None
        self.gradients, self.is_over = 0, threading.Event()

    def log_density(self, u: np.ndarray) -> tuple[float, np.ndarray]:
        self._clock.thread = threading.get_ident()
        self.gradients += not self.is_over.is_set()
        value, slopes = self._gradient(u)
        return float(value), np.asarray(slopes)

    def drawn(self, u: np.ndarray) -> dict[str, np.ndarray]:
        if not self.is_over.is_set():
            self._positions.append(np.array(u))
            if len(self._positions) > self._warmup:
                self._clock.warmed_up, self._finish = True, self._finish or FinishLine(self._clock, self.positions)
                if self._finish.is_reached():
                    self.is_over.set()
        return {"first": np.array(u[:1])}

    def positions(self) -> np.ndarray:
        """The diagnostics go by ranks, so they hardly depend on the units."""
        return np.array(self._positions[self._warmup :])[None]

    def run(self) -> Run:
        return Run(np.asarray(self._natural(self.positions()[0]))[None], self.gradients, self.gradients)


def _sample(posterior: Posterior, clock: Clock, settings: Row, *, metric: str) -> Run:
    (warmup, options), k, seed = _METRICS[metric], posterior.size, posterior.seed
    settings.update(
        nuts.SHARED_SETTINGS, chains=1, warmup=warmup, metric=metric, source="the defaults of nutpie.sample"
    )
    chain = _Chain(posterior, clock, warmup)
    compiled = from_pyfunc(
        k,
        lambda: chain.log_density,
        lambda *_: chain.drawn,
        [np.dtype(float)],
        [(1,)],
        ["first"],
        make_initial_point_fn=lambda stream: np.random.default_rng(stream).uniform(-2, 2, k),
        raw_logp_fn=lambda u: (posterior.log_density_in_normal(u),),
    )
    lengths = {"tune": warmup, "draws": draw_limit(1, k), "chains": 1, "cores": 1}
    sampler = nutpie.sample(compiled, **lengths, seed=seed, progress_bar=False, blocking=False, **options)
    while not chain.is_over.wait(0.5):
        # It raises this for no, and the sampler's own error if there was one.
        with contextlib.suppress(TimeoutError):
            if sampler.is_finished:
                break
    with clock.paused():
        sampler.cancel()
        return chain.run()


diagonal = functools.partial(_sample, metric="diagonal")
low_rank = functools.partial(_sample, metric="low rank")
flow = functools.partial(_sample, metric="flow")

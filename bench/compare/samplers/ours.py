"""`kzs.infer` with no settings. It makes its own checks, and their time counts against it."""

import warnings

import kzs_jax as kzs

from ..catalogue import Row
from ..clock import Clock
from ..posterior import Posterior
from .run import Run


def infer(posterior: Posterior, clock: Clock, settings: Row) -> Run:
    settings.update(source="no settings")
    with warnings.catch_warnings(action="ignore", category=kzs.ConvergenceWarning):
        result = kzs.infer(posterior.problem, posterior.seed, progress=False)
    clock.warmed_up = True
    settings.update(final_moves=list(result.acceptance), batches=result.batches)
    with clock.paused():
        return Run(posterior.columns(result), int(result.evaluations), int(result.derivative_evaluations))

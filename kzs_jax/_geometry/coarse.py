"""A cheap version of the model. It only ever suggests points, so its error costs runs and cannot bias the draws."""

import contextlib
import copy
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jaxtyping import Array, Float, PyTree

from .._base.checks import as_pytree
from .._external import Journal, notice_models, recording
from .._problem.model.budget import Budget
from .._problem.model.posterior import Posterior
from .._problem.model.target import Cost, Point, Positions
from .model import Model, Rows, Tangent


class Coarse:
    """Its runs have a journal and a budget of their own, so they are neither saved nor capped.

    In a descent it stands in for the model's `Lineariser`.
    """

    def __init__(self, forward: Callable[[PyTree], PyTree], fine: Model, journal: Journal):
        if not callable(forward):
            raise TypeError(f"coarse must be a function from parameters to predictions, not {forward!r:.60}.")
        if not fine.has_residuals:
            raise ValueError("coarse needs a problem with forward, data and noise, and not a plain log_likelihood.")
        problem, self._journal = copy.copy(fine.posterior.original), Journal()
        object.__setattr__(problem, "forward", as_pytree(forward))
        self._journal.stopped, self.rows, self.passes = journal.stopped, fine.posterior.rows, fine.k
        budget = Budget(self._journal.tally, mesh=fine.budget.mesh, between_calls=lambda: fine.budget.require(0))
        with recording(self._journal):
            posterior = Posterior(problem, fine.posterior.mesh)
            try:
                notice_models(posterior.evaluator(fine.chains).local.jaxpr)
            except (TypeError, ValueError) as error:
                kind = TypeError if isinstance(error, TypeError) else ValueError
                raise kind(f"coarse must take and give what the problem's forward does. {error}") from error
            self._model = Model(posterior, fine.key, fine.chains, fine.posterior.batch, False, budget)

    @property
    def runs(self) -> int:
        return self._model.budget.runs

    @contextlib.contextmanager
    def _running(self) -> Iterator[Model]:
        with recording(self._journal):
            yield self._model
        self._journal.clear()

    @functools.cached_property
    def _difference(self) -> float:
        """Its solver may be rougher than the model's."""
        self._model.measure_roughness(np.zeros(self.passes))
        return self._model.difference

    def run(self, positions: Rows) -> Point:
        with self._running() as model:
            return model.run(positions)

    def tangents(self, positions: Rows) -> list[Tangent]:
        with self._running() as model:
            model.difference = self._difference
            return model.tangents(positions)

    def most_runs(self, points: Any) -> int:
        return 0

    def view(self, *_: Any) -> tuple[None, Cost]:
        return None, Cost.of()

    def jacobians(
        self, positions: Positions, _: Any, count: Any, view: None
    ) -> tuple[Point, Float[Array, "points rows k"], Cost]:
        with self._running() as model:
            points, matrices = model.paid(0, model.lineariser.jacobians, positions, self._difference, count, view)
        return points, matrices, Cost.of()

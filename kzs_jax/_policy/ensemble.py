"""The first stage of `infer` where runs are few or dear: wide batches, each drawn from a fit to all the runs before."""

import functools
import math

import jax
import numpy as np

from .._base.arrays import MOST_VALUES, host_array, int32, joined, on_host, take
from .._base.compiling import running_seconds
from .._engine.loop import Engine, Segment
from .._ensemble.fit import MOST_SPLINE_PARAMETERS, Fit, change, fitted, member_count
from .._ensemble.line import Features
from .._ensemble.prior_map import changes_of_units, parameters_at, prior_features
from .._geometry.model import Model
from .._methods.pooled import Rows
from .._problem.model.budget import OutOfRuns
from .._problem.model.target import Point
from .._problem.priors.names import unpacked
from .._results import approximate
from .._results.record import Approximation, Record
from .._results.verdict import LEAST_DRAWS
from .state import Ensemble, State

# The finding that holds the user's `batch`, if one was given.
BATCH = "batch"
_BATCHES, _LEAST_BATCH, _MOST_RUNS = 10, 8, 6000
# No exact answer comes from fewer runs than this and so many for each parameter. Derivatives bound that by the third.
_EXACT_RUNS, _EXACT_RUNS_EACH, _EXACT_WITH_DERIVATIVES = 1000, 40, 3500
# Before an exact answer without derivatives, the ensemble takes so many runs for each parameter, within these bounds.
_RUNS_EACH, _USUAL_RUNS = 4, (80, 1000)
# An ensemble with an error of this many sds is no better than chains that have not mixed.
_ROUGH = 1.0


def usual_runs(k: int) -> int:
    return int(np.clip(_RUNS_EACH * k, *_USUAL_RUNS))


class EnsembleStage:
    def __init__(self, engine: Engine, model: Model):
        self.engine, self.model, self.budget, self.tally = engine, model, engine.budget, engine.journal.tally
        self._fit: Fit | None = None
        self._changes: dict[int, float] = {}
        self._widest, self._seconds_each = self.tally.widest, 0.0
        self._usual_widest: int | None = None

    def planned(self) -> int:
        """Its runs in all. Under a time limit they follow the model's measured pace."""
        model, budget = self.model, self.budget
        if not (model.has_residuals or model.k <= MOST_SPLINE_PARAMETERS):
            return 0
        # A fifth of the time is left for the fits, and for a slow last batch.
        in_time = 0.8 * budget.limit.left / self._seconds_each if self._seconds_each else math.inf
        room = min(budget.cap, budget.runs + in_time if math.isfinite(budget.limit.seconds) else math.inf)
        exact = _EXACT_RUNS + _EXACT_RUNS_EACH * model.k
        exact = exact if model.is_derivative_free else min(exact, _EXACT_WITH_DERIVATIVES)
        usual = model.is_derivative_free * usual_runs(model.k)
        runs = room if room - max(budget.runs, usual) < exact else usual
        return int(min(runs, _MOST_RUNS, 4 * MOST_VALUES // (model.k + model.posterior.rows)))

    def next(self, state: State) -> Segment | None:
        """One more batch, if that is due."""
        model, planned = self.model, self.planned()
        usual, left = max(planned / _BATCHES, _LEAST_BATCH), max(planned - self.budget.runs, 0)
        width, count = self._shape(left // max(round(left / usual), 1))
        if count < min(usual / 4, _LEAST_BATCH) or count <= 0:
            self.tally.widest, self._usual_widest = self._usual_widest or self.tally.widest, None
            if planned and self.budget.left < _EXACT_RUNS:
                raise OutOfRuns
            return None
        ensemble = state.ensemble or self._first(on_host(state.chains))
        before = self._fit or self._fitted(ensemble)
        batch = self._run(host_array(before.proposals(count), model.dtype), width)
        latest = int(np.sum(~batch.failed)) or int(ensemble.latest)
        ensemble = Ensemble(joined([ensemble.runs, batch]), np.asarray(latest), before.relevance)
        after = self._fitted(ensemble)
        # The new batch is a test of the fit before it. The last term is the members' own scatter.
        error = math.hypot(change(before.parameters, after.parameters), after.slack, (2 / len(after.members)) ** 0.5)
        self.engine.recorder.amend(approximation=self._approximation(after, ensemble, error))
        self._fit = after
        sound = take(ensemble.runs, np.resize(np.flatnonzero(~ensemble.runs.failed)[-latest:], model.chains))
        state = state._replace(generation=int32(int(state.generation) + 1), ensemble=ensemble)
        return Segment(state, Rows.idle(sound, 1), 1)

    @functools.cached_property
    def _limit(self) -> int:
        """On the runs at once, or zero. `resume` and a want of memory set theirs after this stage is made."""
        given = self.tally.widest if self.tally.widest != self._widest else self.engine.recorder.findings.get(BATCH)
        return int(given or 0)

    def _shape(self, wanted: int) -> tuple[int, int]:
        """The width of the model's calls, and the runs in the batch. Unless a limit was given, all go at once."""
        model, most = self.model, self._limit or max(wanted, 1)
        # A JAX model would be compiled anew for another width. That pays only if the ensemble is all that is to come.
        if not model.is_outside and self.planned() < self.budget.cap / 2 and most >= model.chains <= wanted:
            most = model.chains
        calls, devices = max(-(-wanted // most), 1), model.posterior.devices
        if model.is_outside and devices == 1:
            return min(wanted, most), wanted
        width = most if most == model.chains <= wanted else wanted // calls // devices * devices
        return width, wanted // max(width, 1) * width

    def _run(self, positions: np.ndarray, width: int) -> Point:
        self._usual_widest, self.tally.widest = self._usual_widest or self.tally.widest, width
        evaluate, began = self.model.posterior.evaluator(width), running_seconds()
        parts = [positions[start : start + width] for start in range(0, len(positions), width)]
        batch = joined([self.model.paid(len(some), evaluate.many, some) for some in parts])
        if self.model.is_outside:
            self._seconds_each = (running_seconds() - began) / len(positions)
        return batch

    def _first(self, chains: Point) -> Ensemble:
        runs = take(chains, np.sort(np.unique(chains.position, axis=0, return_index=True)[1]))
        return Ensemble(runs, np.asarray(0), np.ones(self.model.k))

    @functools.cached_property
    def _prior_features(self) -> list[Features]:
        return prior_features(self.model) if self.model.k > MOST_SPLINE_PARAMETERS else []

    def _fitted(self, ensemble: Ensemble) -> Fit:
        if not ensemble.latest:
            return self._prior()
        # The chains' first points are part of the first batch.
        is_first = len(ensemble.runs.position) <= ensemble.latest + self.model.chains
        latest = len(ensemble.runs.position) if is_first else int(ensemble.latest)
        return fitted(self.model, ensemble.runs, latest, ensemble.relevance, self._prior_features)

    def _prior(self) -> Fit:
        members = self.model.random(13).normal(size=(member_count(self.model), self.model.k))
        return Fit(
            members,
            parameters_at(self.model, members),
            lambda count: self.model.random(15).normal(size=(count, self.model.k)),
            np.ones(self.model.k),
            math.inf,
            (),
        )

    def _approximation(self, fit: Fit, ensemble: Ensemble, error: float) -> Approximation:
        runs = take(ensemble.runs, ~ensemble.runs.failed)
        misfit = float(np.median(runs.misfit[-int(ensemble.latest) :]))
        notes = approximate.of_ensemble(len(runs.position), int(ensemble.latest), misfit, error)
        return self._of(fit.parameters, runs, error, (*notes, *fit.warnings))

    def _of(self, parameters: object, runs: Point | None, error: float, notes: tuple[str, ...]) -> Approximation:
        """`runs` give the best point."""
        chains = self.model.chains
        draws = jax.tree.map(
            lambda leaf: leaf[: len(leaf) // chains * chains].reshape(chains, -1, *leaf.shape[1:]), parameters
        )
        if runs is None:
            return Approximation(unpacked(draws), unpacked(take(parameters, 0)), np.zeros(0), error, notes)
        best = int(np.argmax(runs.log_density + self._changes_at(np.asarray(runs.position))))
        own = parameters_at(self.model, np.asarray(runs.position[best : best + 1]))
        # Among many parameters the prior decides which run is best, so another shows how well the data can be fitted.
        residual = np.asarray(runs.residual[np.argmin(runs.misfit)])
        return Approximation(unpacked(draws), unpacked(take(own, 0)), residual, error, notes)

    def _changes_at(self, positions: np.ndarray) -> np.ndarray:
        """Each batch asks again for all the runs before it."""
        keys = [hash(position.tobytes()) for position in positions]
        if new := [row for row, key in enumerate(keys) if key not in self._changes]:
            self._changes |= zip((keys[row] for row in new), changes_of_units(self.model, positions[new]), strict=True)
        return np.array([self._changes[key] for key in keys])

    def final(self, record: Record, state: State | None) -> Approximation | None:
        """What stands in for the chains' draws at the end of a call, if anything should."""
        approximation, knowledge = record.approximation, state and state.knowledge
        is_close = approximation is not None and approximation.error < _ROUGH
        is_enough = record.kept_draws >= (LEAST_DRAWS if record.goal.draws is None else 1)
        if is_enough and not (is_close and not approximate.has_roughly_mixed(record)):
            return None
        if approximation is not None and (is_close or not knowledge):
            return approximation
        chains = state and on_host(state.chains)
        if not knowledge:
            return self._of(self._prior().parameters, chains, math.inf, (approximate.OF_PRIOR,))
        history, count = np.asarray(knowledge.history.states), int(knowledge.history.offered)
        recent = history[np.arange(count - min(count, len(history), member_count(self.model)), count) % len(history)]
        return self._of(parameters_at(self.model, recent), chains, math.inf, (approximate.OF_WARMUP,))

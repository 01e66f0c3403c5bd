"""What `infer` does next.

It searches for the modes once. Then it makes trials, each of which is fit → tune → draw with one method. A trial's
draws come from a frozen kernel, so if they are good enough they simply go on to the target. One rule decides
otherwise: when finishing at the present rate would cost well over another trial, that trial is made, and the draws
so far count as warm-up. The next trial repeats a method while that keeps improving it, then takes the next dearer
method, and at last goes back to the best.

Everything here depends on counts alone, so a key gives the same draws however the run is cut.
"""

from typing import NamedTuple

import numpy as np

from .._engine.course import Leg
from .._engine.generations import Rows
from .._samplers.base import Generation
from .covering import MOST_PARAMETERS
from .fitting import Work, can_grow, fit_cost
from .model import CURVATURE_RANK, MAX_RANK, Model
from .stages import Stages
from .state import Method, Planned, Stage
from .whole_numbers import WholeNumberStages
from .wide import MOST_VALUES

# Each method's generations of tuning, and of draws before they are judged. Both double with each of its trials.
_TUNING = dict(zip(Method, (24, 60, 30, 16, 0), strict=True))
_FIRST_CHECK = dict(zip(Method, (100, 80, 50, 24, 16), strict=True))
_MOST_DOUBLINGS = 5
# The same for many chains, which learn as much in fewer.
_CROWD_TUNING = dict(zip(Method, (8, 32, 10, 8, 0), strict=True))
_CROWD_CHECK = dict(zip(Method, (16, 32, 8, 8, 16), strict=True))
# The metric is fitted again at these shares of Hamiltonian tuning, if that costs less than this share of the rest.
_MIDWAY_SHARES, _MIDWAY_COST = (0.2, 0.4, 0.65), 0.35
_BY_GRADIENTS = Work(jacobians=False, gradients=True)
# Patch moves draw for at least this share of what was spent before them, or for this many generations.
_THOROUGH_SHARE, _THOROUGH_DRAWS = 0.25, 2500
# Another trial is made if finishing would cost this many times as much. A trial that fails to raise the yield by
# the second factor has not paid, and multiplies the first by the third.
_WORTH_A_TRIAL, _PAYS, _PATIENCE = 2.0, 1.5, 2.0
# The best ESS per draw that can be hoped for from a method that has not been tried.
_HOPED_FOR = 0.15
_FAR_CHEAPER = 3
# Chains that do not mix show a few effective draws each, however little they cost. Yields discount about this many.
_UNPROVEN = 4
# Checks are this much apart at least and at most, as factors on the draws so far.
_CHECK_GROWTH = (1.15, 2.0)
# A surrogate is first judged on this many runs for each parameter, or this share of all so far, within these bounds.
_POOL_PER_PARAMETER, _POOL_SHARE, _LEAST_POOL, _MOST_POOL = 8, 0.15, 256, 4096
# It has stalled if the least loss so far fell by less than this share of what was due. So many in a row end its trials.
_LEARNS, _MOST_STALLS = 0.3, 4
# The least ESS per run that a perfect surrogate shows, over all parameters and both tails.
_PERFECT_YIELD = 0.5
# Below this, a better surrogate changes little.
_SLIGHT_DIVERGENCE = 0.1


class Assessment(NamedTuple):
    """Of the present draws."""

    ess: float
    """The least, over the parameters and the modes' weights."""
    progress: float
    """The share of the way to the targets. It is small if more of the same draws would not answer an objection."""


class Planner:
    def __init__(self, model: Model, chains: int):
        self.model, self.chains = model, chains
        self.stages = (WholeNumberStages if model.slots else Stages)(model, chains)
        self.tuning, self.first_check, self.order = _TUNING, _FIRST_CHECK, list(Method)
        if self.stages.superchains:
            self.tuning, self.first_check = _CROWD_TUNING, _CROWD_CHECK
            # A Kalman move is cheap in runs, but a batch takes a chain less far than a batch of gradients does.
            self.order.insert(Method.KALMAN, self.order.pop(Method.HAMILTONIAN))

    def warm_up(self, state: Planned) -> Leg:
        """The next leg of any stage but the draws."""
        if state.stage == Stage.SEARCH:
            state = self.stages.search(state)
            return self.stages.idle(self._trial(state, self._best(state)))
        if state.stage == Stage.FIT:
            state = self.stages.fit(state, self._work(state, state.method))
            if not self._serves(state, state.method):
                return self.stages.idle(self._trial(state, self._best(state)))
            if state.method == Method.SURROGATE:
                return self.stages.idle(self._drawing(state, state.generation + 1))
            until = state.generation + 1 + self._length(state, self.tuning)
            return self.stages.idle(state.noting(stage=Stage.TUNE, began=state.generation + 1, until=until))
        if latest := self._rows_for_midway_fit(state):
            return self.stages.idle(self.stages.fit(state, _BY_GRADIENTS, latest))
        leg = self.stages.tune(state, self._stride(state))
        state = leg.state
        # Time or runs may be short, and some draws are better than none.
        if state.generation >= state.ledger.until or self.model.is_pressed:
            state = self._drawing(state, state.generation)
        return leg._replace(state=state)

    def _rows_for_midway_fit(self, state: Planned) -> int:
        """A better metric moves the chains further, which shows a better metric still. Zero if no such fit is due."""
        age, length = int(state.generation - state.ledger.began), int(state.ledger.until - state.ledger.began)
        if state.method != Method.HAMILTONIAN or age not in [int(share * length) for share in _MIDWAY_SHARES]:
            return 0
        rest = 2 * (length - age) * self.stages.generation_runs(state)
        is_cheap = state.mode_count * fit_cost(self.model, _BY_GRADIENTS, 0) < _MIDWAY_COST * rest
        is_due = is_cheap and self._work(state, state.method).gradients
        return is_due * self.chains * max(1, 2 * age // 3 // self._stride(state))

    def _drawing(self, state: Planned, began: Generation) -> Planned:
        until = began + self._first_check(state)
        return self.stages.frozen(state).noting(stage=Stage.DRAW, began=began, until=until, drawn=0)

    def scouts(self, state: Planned) -> int:
        """The runs that the next draws make besides their own."""
        return len(state.apprentice.scouts) if state.apprentice and state.method == Method.SURROGATE else 0

    def pool_length(self, state: Planned) -> int | None:
        """The most generations in a leg, where their number changes the draws and so must not follow the clock."""
        if state.method != Method.SURROGATE:
            return None
        return max(
            self.first_check[state.method], min(_MOST_POOL, MOST_VALUES // self.model.posterior.rows) // self.chains
        )

    def draw(self, state: Planned, count: int, has_targets: bool = True) -> Leg:
        if not has_targets and (longest := self.pool_length(state)):
            # A whole pool is made however few draws are asked for, or they would depend on where the run is cut.
            length = max(self._first_check(state), self.model.posterior.batch // self.chains)
            state = self.stages.pooled(state, min(length, longest), Rows.charged)
        count = min(count, self.stages.unoptimised_length(state) or count)
        return self.stages.draw(state, count, self._stride(state))

    def measured(self, state: Planned, draws: Assessment) -> Planned:
        ledger, length = state.ledger, state.generation - state.ledger.began
        unproven = _UNPROVEN * (self.stages.superchains or self.chains)
        yields = _with(ledger.yields, state.method, draws.ess**2 / (draws.ess + unproven) / ledger.drawn)
        return state.noting(yields=yields, paces=_with(ledger.paces, state.method, ledger.drawn / length))

    def judged(self, state: Planned, draws: Assessment) -> Planned:
        """At a check that the draws have not passed: draw on to another, or begin a new trial."""
        ledger, length = state.ledger, int(state.generation - state.ledger.began)
        if state.method == Method.SURROGATE and (state_after := self._another_surrogate(state, draws)):
            return state_after
        finishing, best = ledger.drawn * (1 / draws.progress - 1), self._best(state)
        rival, patience = self._rival(state), ledger.patience
        if best != state.method and ledger.yields[best]:
            returning = self._trial_cost(state, best) + draws.ess / draws.progress / ledger.yields[best]
            rival = best if returning < _WORTH_A_TRIAL * self._trial_cost(state, rival or best) else rival
        if rival is None:
            rival, patience = best, patience * (_PATIENCE if best == state.method else 1)
        cost = self._trial_cost(state, rival)
        # A surrogate's rivals take hundreds of batches, which only a large saving in runs makes up for. Manifold moves
        # come last, and would learn nothing from a new trial.
        if state.method == Method.SURROGATE or state.method == rival == Method.MANIFOLD:
            cost = max(cost, float(ledger.cost))
        if finishing > _WORTH_A_TRIAL * patience * cost and not self.model.limits.is_pressing(int(cost)):
            return self._trial(state.noting(patience=patience), rival)
        return state.noting(until=ledger.began + round(length * np.clip(1.05 / draws.progress, *_CHECK_GROWTH)))

    def _another_surrogate(self, state: Planned, draws: Assessment) -> Planned | None:
        """One that has learned from the present draws too, if it should reach the target sooner than they would."""
        pupil, cost = state.apprentice, int(state.ledger.cost)
        assert pupil is not None
        # Its draws need few runs, so a surrogate may learn from three quarters of them.
        if self.model.limits.is_pressing(-cost // 3):
            return None
        # Besides the surrogate's own errors, a chain may be held at one point or mix slowly on the surrogate.
        loss = max(pupil.showing.loss, np.log(_PERFECT_YIELD * state.ledger.drawn / draws.ess))
        # The loss falls about as the runs grow.
        fall = 1 - (pupil.showing.taught + self.model.k) / (len(pupil.experience.modes) + self.model.k)
        is_wrong = bool(pupil.showing.objection)
        if not (is_wrong or np.exp(-loss * fall / (1 + pupil.stalls)) < 1 - draws.progress):
            return None
        losses = np.array([max(pupil.showing.divergence, _SLIGHT_DIVERGENCE), loss])
        stalls = (pupil.stalls + 1) * np.all(losses > (1 - _LEARNS * fall) * pupil.best)
        state = state._replace(apprentice=pupil._replace(best=np.minimum(pupil.best, losses), stalls=stalls))
        if stalls < _MOST_STALLS:
            return self._trial(state, Method.SURROGATE)
        if not is_wrong:
            return None
        state = state._replace(apprentice=None).noting(yields=_with(state.ledger.yields, Method.SURROGATE, 0))
        return self._trial(state, self._best(state))

    def _serves(self, state: Planned, method: Method) -> bool:
        model = self.model
        match method:
            case Method.PATCH:
                # A cover that stops short of a valley's end would mix well within itself, and so hide what it lacks.
                covers = model.k <= MOST_PARAMETERS and bool(state.ledger.followed)
                return covers or not (model.has_residuals or model.has_gradient)
            case Method.SURROGATE:
                return state.apprentice is not None
            case Method.KALMAN:
                return model.has_residuals
            case Method.HAMILTONIAN:
                return model.has_gradient
        return model.has_residuals and model.has_gradient and min(model.k, model.posterior.rows) <= MAX_RANK

    def _best(self, state: Planned) -> Method:
        """By yield, and among equals the cheapest."""
        ranked = sorted(self.order, key=lambda method: (-state.ledger.yields[method], method != Method.SURROGATE))
        return next(method for method in ranked if self._serves(state, method))

    def _rival(self, state: Planned) -> Method | None:
        """The method for another trial, if one holds any promise."""
        ledger, method, best = state.ledger, state.method, self._best(state)
        # A Kalman move gains only from more Jacobians. Manifold moves learn only their step size.
        learns = can_grow(int(ledger.fits)) if method == Method.KALMAN else method in (Method.PATCH, Method.HAMILTONIAN)
        paid = ledger.yields[method] > _PAYS * ledger.previous or (method == Method.KALMAN and learns)
        # A first trial is short, and may not show what a method can do.
        is_owed = method == best or ledger.trials[method] == 1
        untried = self._untried(state)
        # Once Hamiltonian paths are long, one more trial of them can cost many of the manifold's.
        gives_way = (
            (method, untried) == (Method.HAMILTONIAN, Method.MANIFOLD)
            and ledger.trials[method] > 1
            and self._trial_cost(state, Method.MANIFOLD) < self._trial_cost(state, method)
        )
        return method if self._serves(state, method) and learns and paid and is_owed and not gives_way else untried

    def _untried(self, state: Planned) -> Method | None:
        """The cheapest such method that could beat the best so far."""
        ledger, best = state.ledger, self._best(state)
        for other in self.order:
            hoped_for = _HOPED_FOR * self.chains / self._pace(state, other)
            is_early = other == Method.MANIFOLD and self._paths_are_short(state)
            if (
                not (ledger.trials[other] or is_early)
                and hoped_for > ledger.yields[best]
                and self._serves(state, other)
            ):
                return other
        return None

    def _paths_are_short(self, state: Planned) -> bool:
        """Then the metric fits, and what Hamiltonian moves lack is more likely length than a metric at each step."""
        is_cheap = _FAR_CHEAPER * self._pace(state, Method.HAMILTONIAN) < self._pace(state, Method.MANIFOLD)
        return is_cheap and 0 < state.ledger.trials[Method.HAMILTONIAN] < _MOST_DOUBLINGS

    def _trial(self, state: Planned, method: Method) -> Planned:
        ledger = state.ledger
        trials = _with(ledger.trials, method, ledger.trials[method] + 1)
        if method != state.method:
            state = state._replace(tuning=None, carried=None)
        state = state._replace(labels=None)
        return state.noting(stage=Stage.FIT, method=method, trials=trials, previous=ledger.yields[method])

    def _work(self, state: Planned, method: Method, ahead: int = 0) -> Work:
        """Of a trial's fit. A method's first trial takes over the Jacobians' geometry as it is."""
        model, is_due = self.model, state.learned is None or state.ledger.trials[method] + ahead > 1
        return Work(
            jacobians=model.has_residuals and method in (Method.KALMAN, Method.HAMILTONIAN) and bool(is_due),
            gradients=method == Method.HAMILTONIAN and (model.k <= CURVATURE_RANK or not model.has_residuals),
        )

    def _length(self, state: Planned, lengths: dict[Method, int]) -> int:
        return lengths[state.method] * 2 ** min(int(state.ledger.trials[state.method]) - 1, _MOST_DOUBLINGS)

    def _first_check(self, state: Planned) -> int:
        """Patch moves mix at once, but only long draws stumble on a tail that the cover slights."""
        if state.method == Method.SURROGATE:
            runs = max(_POOL_PER_PARAMETER * self.model.k, _LEAST_POOL, _POOL_SHARE * state.ledger.cost)
            return max(self.first_check[state.method], int(min(runs, _MOST_POOL) // self.chains))
        thorough = (state.method == Method.PATCH) * _THOROUGH_SHARE * state.ledger.cost / self.chains
        return max(self._length(state, self.first_check), min(int(thorough), _THOROUGH_DRAWS))

    def _stride(self, state: Planned) -> int:
        """Of the history, so that it spans about one trial."""
        assert state.history is not None
        span = self._length(state, self.tuning) + self._length(state, self.first_check)
        return max(1, span * self.chains // len(state.history.states))

    def _pace(self, state: Planned, method: Method) -> float:
        """The cost of a generation: as measured, or else the least that it could be."""
        jacobian = min(self.model.k, self.model.posterior.rows)
        least = {Method.HAMILTONIAN: 2, Method.MANIFOLD: 3 * (jacobian + 8)}.get(method, 1)
        return max(float(state.ledger.paces[method]), least * self.chains)

    def _trial_cost(self, state: Planned, method: Method) -> float:
        doublings = 2 ** min(int(state.ledger.trials[method]), _MOST_DOUBLINGS)
        moving = (self.tuning[method] + self.first_check[method]) * doublings * self._pace(state, method)
        if method == Method.PATCH:
            return moving + self.stages.covering_cost(state)
        if method == Method.SURROGATE:
            return max(moving, _POOL_PER_PARAMETER * self.model.k)
        work = self._work(state, method, ahead=1)
        return moving + state.mode_count * fit_cost(self.model, work, int(state.ledger.fits))


def _with(values: np.ndarray, index: int, value: float) -> np.ndarray:
    return np.where(np.arange(len(values)) == index, value, values)

"""The search stage: getting every chain from the prior to the posterior.

Each chain minimises the negative log likelihood plus half its squared distance from its own starting point
(randomised maximum likelihood). It so keeps its prior draw wherever the data say nothing, and ends in the
mode whose basin it began in.

The search goes in rounds of one Jacobian and a few steps. With many parameters the chains first share one
Jacobian (`shared_search`), which is cheap and often enough. If that stalls, each takes its own (`own_search`).
"""

from typing import NamedTuple

from jaxtyping import Array, Float, Int

from .._base.arrays import host_zeros, in_groups, int32, largest_divisor, merged, numpy_for, select, take
from .._base.control import stacked, when
from .._base.keys import KeyWords
from .._problem.model.posterior import Posterior
from .._problem.model.target import Batched, Cost, Point, Target
from . import own_search, shared_search
from .linearise import Lineariser, Ruler, local_step
from .own_search import Descent
from .roughness import PROBE_RUNS, Scale, measure_roughness

SHARED, OWN, DONE = map(int32, range(3))
MOST_ROUNDS = 40
MOST_SHARED_ROUNDS = 10
# With fewer columns than this a Jacobian for each chain costs little, and is safer for keeping modes apart.
SHARED_FROM = 40
# The rounds that stragglers get once half the chains, and the best of them, have settled.
_PATIENCE = 6
# The most Jacobian entries that are held at once.
_JACOBIAN_VALUES = 2**24
# Of each chain's gain, while it is factorised.
_GAIN_COPIES = 4


class Search(NamedTuple):
    stage: Int[Array, ""]
    rounds: Int[Array, ""]
    waited: Int[Array, ""]
    """Rounds in which half the chains, and the best of them, had settled."""
    starts: Point
    descent: Descent
    difference: Float[Array, ""]
    """The step of finite differences in prior sds, or zero until the model's roughness has been measured."""


class Progress(NamedTuple):
    search: Search
    chains: Point
    cost: Cost


class Searcher(NamedTuple):
    lineariser: Lineariser
    evaluate: Batched
    """For as many chains as can hold their Jacobians at once."""

    @staticmethod
    def of(posterior: Posterior, chains: int, lineariser: Lineariser) -> "Searcher":
        at_once = posterior.devices * (_JACOBIAN_VALUES // (lineariser.rank * posterior.size))
        return Searcher(lineariser, posterior.evaluator(largest_divisor(chains, at_once)))

    def start(self, chains: Point) -> Search:
        stage = SHARED if self._shares else OWN
        zero, unknown = int32(0), host_zeros((), chains.position.dtype)
        return Search(stage, zero, zero, chains, Descent.starting_at(chains), unknown)

    def values(self, k: int) -> int:
        """About how many numbers a round holds at once, besides the model's own."""
        rank, group = self.lineariser.rank, self.evaluate.width
        return self.lineariser.values(group, k) + _GAIN_COPIES * group * (rank + k) * min(rank, k)

    def most_runs(self, chains: int) -> int:
        """A bound on the model runs of one round."""
        lineariser, group = self.lineariser, self.evaluate.width
        probe = PROBE_RUNS + lineariser.evaluate.width
        return probe + chains // group * lineariser.most_runs(group) + chains * own_search.trials(lineariser)

    def round(self, target: Target, key: KeyWords, progress: Progress) -> Progress:
        stage, xp = progress.search.stage, numpy_for(progress)
        if self._shares:
            progress = when(stage == SHARED, lambda progress: self._shared(target, key, *progress), progress)
        search, chains, cost = when(stage == OWN, lambda progress: self._own(target, key, progress), progress)
        rounds = search.rounds + 1
        return Progress(
            search._replace(rounds=rounds, stage=xp.where(rounds < MOST_ROUNDS, search.stage, DONE)), chains, cost
        )

    @property
    def _shares(self) -> bool:
        return self.lineariser.passes >= SHARED_FROM

    def _shared(self, target: Target, key: KeyWords, search: Search, chains: Point, cost: Cost) -> Progress:
        xp, first = numpy_for(chains), search.rounds == 0
        outcome, spent = shared_search.shared_round(target, self.lineariser, key, search.starts, chains, first)
        goes_on = outcome.promising & (search.rounds + 1 < MOST_SHARED_ROUNDS)
        stage = xp.where(outcome.arrived, DONE, xp.where(goes_on, SHARED, OWN))
        chains = select((stage == OWN) & outcome.misled, search.starts, outcome.chains)
        return Progress(search._replace(stage=stage), chains, cost.plus(spent))

    def _own(self, target: Target, key: KeyWords, progress: Progress) -> Progress:
        unmeasured = progress.search.difference == 0
        search, chains, cost = when(unmeasured, lambda progress: self._with_difference(key, *progress), progress)

        def one_group(number: Array, groups: tuple[Point, Array, Descent]) -> tuple[Point, Descent, Cost]:
            some, anchors, descent = take(groups, number)
            view, viewing = self.lineariser.view(key, some.position[some.log_density.argmax()])
            moved, descent, spent = own_search.own_round(
                self.evaluate, self.lineariser, target.observed, view, search.difference, some, anchors, descent
            )
            return moved, descent, spent.plus(viewing)

        groups = in_groups((chains, search.starts.position, search.descent), self.evaluate.width)
        *moved, spent = stacked(one_group, groups, len(groups[1]))
        chains, descent = merged(moved)
        waited = search.waited + ((descent.settled.mean() >= 0.5) & descent.settled[chains.log_density.argmax()])
        stage = numpy_for(chains).where(descent.settled.all() | (waited > _PATIENCE), DONE, OWN)
        return Progress(search._replace(stage=stage, waited=waited, descent=descent), chains, cost.plus(spent))

    def _with_difference(self, key: KeyWords, search: Search, chains: Point, cost: Cost) -> Progress:
        best = chains.position[chains.log_density.argmax()]
        roughness, spent = measure_roughness(self.lineariser, key, int32(0), best, Ruler(), prior_scale())
        return Progress(search._replace(difference=roughness.step), chains, cost.plus(spent))


def prior_scale() -> Scale:
    return Scale(step=local_step(), spacing=0.01, reach=0.5)

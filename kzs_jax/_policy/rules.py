"""How `infer` chooses among the methods.

It makes trials, each of which is fit → tune → draw with one method. A trial's draws come from a frozen kernel, so if
they are good enough they simply go on to the target. When finishing at the present rate would cost well over another
trial, that trial is made, and the draws so far count as warm-up. The next trial repeats a method while that keeps
improving it, then takes the most promising one that is untried, and at last goes back to the best. A repeat that is
plainly failing is dropped after a quarter of its draws.

The rules know a method only by its price and by what it was measured to cost and to give. They depend on counts
alone, so a key gives the same draws however the run is cut.
"""

from typing import NamedTuple

import numpy as np

from .._methods.knowledge import MOST_DOUBLINGS
from .._methods.pooled import Assessment
from .._methods.protocol import Price
from .state import Trials

# Another trial is made if finishing would cost this many times as much. One that fails to raise the yield by the
# second factor has not paid.
_WORTH_A_TRIAL, _PAYS = 2.0, 1.5
# A method whose steps cost this many times as much waits while the one before it is still learning.
_FAR_DEARER = 3
# Chains that do not mix show a few effective draws each, however little they cost. Yields discount about this many.
_UNPROVEN = 4
# Checks are this much apart at least and at most, as factors on the draws so far.
_CHECK_GROWTH = (1.15, 2.0)


def measured(trials: Trials, draws: Assessment, length: int, groups: int) -> Trials:
    """After `length` generations of draws, from so many independent groups of chains."""
    is_present = np.arange(len(trials.counts)) == trials.method
    yields = np.where(is_present, draws.ess**2 / (draws.ess + _UNPROVEN * groups) / trials.drawn, trials.yields)
    return trials.noting(yields=yields, paces=np.where(is_present, trials.drawn / length, trials.paces))


def interim(trials: Trials) -> int:
    """The generation of an early look at a repeated trial. Later checks at most double the draws, so it comes once."""
    return int(trials.tuned + (trials.until - trials.tuned) // 4) * bool(trials.counts[trials.method] > 1)


def next_check(length: int, draws: Assessment) -> int:
    """The generations of draws at which they should be just enough."""
    return round(length * np.clip(1.05 / draws.progress, *_CHECK_GROWTH))


class Choice(NamedTuple):
    trials: Trials
    prices: dict[int, Price]
    """Of the next trial of each method that can serve."""
    chains: int

    def pace(self, method: int) -> float:
        """The cost of a generation: as measured, or else the least that it could be."""
        return max(float(self.trials.paces[method]), self.prices[method].step * self.chains)

    def cost(self, method: int) -> float:
        price = self.prices[method]
        return price.fit + (price.tuning + price.draws) * self.pace(method)

    def stake(self, rival: int) -> float:
        """A far cheaper method that is still untried seldom wins, so the way back counts too."""
        present = int(self.trials.method)
        is_long_shot = present in self.prices and _FAR_DEARER * self.pace(rival) < self.pace(present)
        return self.cost(rival) + (self.cost(present) if is_long_shot and not self.trials.counts[rival] else 0)

    def promise(self, method: int) -> float:
        """The yield that may be hoped for, in effective draws per run or pass."""
        return self.prices[method].hope * self.chains / self.pace(method)

    def best(self) -> int:
        return max(self.prices, key=lambda method: (self.trials.yields[method], self.promise(method), -method))

    def hopeful(self, most_pace: float = np.inf) -> int | None:
        """The most promising untried method that could beat the best so far."""
        counts, least = self.trials.counts, self.trials.yields[self.best()]
        each = [m for m in self.prices if not counts[m] and self.promise(m) > least and self.pace(m) <= most_pace]
        return max(each, key=lambda method: (self.promise(method), -method), default=None)

    def untried(self) -> int | None:
        """That method, unless it should wait for a far cheaper one that is still learning."""
        counts = self.trials.counts
        dearest = max((method for method in self.prices if counts[method]), key=self.pace, default=None)
        is_learning = dearest is not None and self.prices[dearest].learns and counts[dearest] < MOST_DOUBLINGS
        return self.hopeful(_FAR_DEARER * self.pace(dearest) if dearest is not None and is_learning else np.inf)

    def instead(self, draws: Assessment) -> int | None:
        """At the early look: a method that promises far more, if what is saved would go far towards its trial."""
        if (rival := self.hopeful()) is None or _WORTH_A_TRIAL * 3 * self.trials.drawn < self.stake(rival):
            return None
        return rival if _WORTH_A_TRIAL * draws.ess < self.promise(rival) * self.trials.drawn else None

    def rival(self) -> int | None:
        """The method for another trial, if one holds any promise."""
        trials, present, untried = self.trials, int(self.trials.method), self.untried()
        if present not in self.prices or not self.prices[present].learns:
            return untried
        # A first trial is short, and may not show what a method can do.
        if trials.counts[present] == 1:
            return present
        has_paid = present == self.best() and trials.yields[present] > _PAYS * trials.previous
        return present if has_paid and (untried is None or self.cost(present) <= self.cost(untried)) else untried

    def after(self, draws: Assessment, is_pooled: bool) -> tuple[int, float, float] | None:
        """The next trial's method and its cost, with the patience from now on. None to draw on."""
        trials, present, best, rival = self.trials, int(self.trials.method), self.best(), self.rival()
        patience = float(trials.patience)
        if best != present and trials.yields[best]:
            returning = self.cost(best) + draws.ess / draws.progress / trials.yields[best]
            rival = best if rival is None or returning < _WORTH_A_TRIAL * self.cost(rival) else rival
        if rival is None:
            # Nothing new is left to try, so each repeat must promise twice as much as the last.
            rival, patience = best, patience * (2 if best == present else 1)
        cost = self.stake(rival)
        # Leaving wide pools takes hundreds of batches, and a trial that learns nothing can only be longer. Either must
        # save as much as has been spent.
        if is_pooled or (rival == present and not self.prices[rival].learns):
            cost = max(cost, float(trials.cost))
        finishing = trials.drawn * (1 / draws.progress - 1)
        return (rival, cost, patience) if finishing > _WORTH_A_TRIAL * patience * cost else None

"""The checked settings of a run."""

import dataclasses
from typing import Any, ClassVar

from .._base.checks import require_count
from .._methods.dream import DreamZS
from .._methods.exact_kalman import ExactKalman
from .._methods.named import Sampler
from .._methods.saved import Outside
from .._methods.tuned import Reused, Tuned
from .._problem.model.posterior import require_problem
from .._problem.problem import Problem, as_sampled

# From this many chains on, `infer`'s go in this many equal groups. More groups would tolerate more memory of the start.
FEWEST_SHORT_CHAINS, SUPERCHAINS = 128, 16


@dataclasses.dataclass(frozen=True)
class Automatic:
    """`infer`'s settings, in place of a sampler.

    Attributes:
        derivatives: Whether they may be used. An outside model is known from the start to have none.
        width: The model runs in one batch of the search and the fits; without derivatives, the most.
        methods: Those to choose among.
    """

    derivatives: bool
    width: int
    methods: tuple[Any, ...] = ()
    exact: ClassVar = True

    @property
    def move_names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for method in self.methods for name in method.move_names))


@dataclasses.dataclass(frozen=True)
class ABC:
    """In place of a sampler, for `infer_abc`."""

    exact: ClassVar = False
    move_names: ClassVar = ()


@dataclasses.dataclass(frozen=True)
class Plan:
    """Whatever shapes the compiled loop. The number of draws is not here: a run can be extended."""

    sampler: Any
    chains: int
    warmup: int
    thin: int

    @property
    def title(self) -> str:
        if isinstance(self.sampler, Automatic | Reused):
            return "infer" if isinstance(self.sampler, Automatic) else f"Tuned {self.sampler.method.name} moves"
        return self.sampler.name if isinstance(self.sampler, Outside) else type(self.sampler).__name__

    @property
    def superchains(self) -> int | None:
        """The groups of many short chains that began together."""
        are_many = self.chains >= FEWEST_SHORT_CHAINS and self.chains % SUPERCHAINS == 0
        return SUPERCHAINS if are_many and isinstance(self.sampler, Automatic) else None

    def keeps(self, generation: Any) -> Any:
        """Thinning keeps every `thin`th generation, counted both ways from the end of warm-up."""
        return ((generation - self.warmup + 1) % self.thin == 0) & (generation >= self.warmup % self.thin)


class _Unset(float):
    """A default, which can be told from the same number when the user gives it."""


_USUAL_RHAT, _USUAL_ESS = _Unset(1.01), _Unset(400)


@dataclasses.dataclass(frozen=True)
class Until:
    """As `until`: sample until every parameter meets both targets, or the model runs are spent.

    Args:
        max_evaluations: The cap on model runs, warm-up included. No generation starts that could pass it.
        rhat: The largest R-hat allowed.
        ess: The smallest bulk and tail ESS allowed.

    In `resume`, a target that is left out stays the run's own.
    """

    max_evaluations: int
    rhat: float = _USUAL_RHAT
    ess: float = _USUAL_ESS

    def __post_init__(self) -> None:
        require_count(self.max_evaluations, "Until's max_evaluations", 1)
        if not (self.rhat > 1 and self.ess >= 0):
            raise ValueError(f"Until needs rhat above 1 and ess of at least 0, not {self.rhat} and {self.ess}.")


def with_targets(until: Until, rhat: float, ess: float) -> Until:
    """With these in place of any that were left out."""
    return Until(
        until.max_evaluations,
        rhat if isinstance(until.rhat, _Unset) else until.rhat,
        ess if isinstance(until.ess, _Unset) else until.ess,
    )


@dataclasses.dataclass(frozen=True)
class Goal:
    """When a run ends. With `until`, `draws` is an upper bound or None."""

    draws: int | None
    until: Until | None = None

    @property
    def certain_draws(self) -> int:
        """Those that will be made whatever the diagnostics say."""
        return 0 if self.until else self.draws or 0


def make_plan(
    problem: Problem,
    sampler: Sampler | Tuned | None,
    chains: int | None,
    warmup: int | None,
    draws: int | None,
    thin: int,
) -> tuple[Plan, int]:
    require_problem(problem)
    problem = as_sampled(problem)
    if sampler is None:
        sampler = DreamZS() if problem.forward is None else ExactKalman()
    if not isinstance(sampler, Sampler | Tuned):
        raise TypeError(f"sampler must be a sampler such as kzs.DreamKZS(), with its brackets, not {sampler!r:.60}.")
    sampler._check(problem)
    defaults = sampler.defaults
    chains = require_count(defaults.chains if chains is None else chains, "chains", 1)
    warmup = require_count(defaults.warmup if warmup is None else warmup, "warmup", 0)
    draws = require_count(defaults.draws if draws is None else draws, "draws", 0)
    thin = require_count(thin, "thin", 1)
    if 0 < draws < thin:
        raise ValueError(f"thin={thin} would keep none of {draws} draws. Lower thin, or raise draws.")
    return Plan(sampler.settings if isinstance(sampler, Tuned) else sampler, chains, warmup, thin), draws

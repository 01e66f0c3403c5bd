"""Where a run stands: all that `resume` needs besides the rows already made."""

import typing
from typing import Any, NamedTuple

from jaxtyping import Array, Float, Int

from .._problem.model.target import Cost, Point
from .._samplers.base import Generation, Sampler, Walkers
from .._warmup.search import Search
from ..moves._whole_numbers import Atlas


class Clock(NamedTuple):
    """The place in a staged warm-up, which after the search is a series of stretches: fit, rest, tune."""

    fits: Int[Array, ""]
    until: Generation
    """Where this stretch ends."""
    rest: Int[Array, ""]
    """Generations of it that are still to rest."""
    debt: Int[Array, ""]
    """Model runs spent beyond one for each chain and generation."""
    moves: Int[Array, ""]
    """Generations that made a move."""
    age: Int[Array, ""]
    """Those since the last fit."""


class Warmup(NamedTuple):
    search: Search
    clock: Clock
    owed: Cost
    """Spent since the last row, and to be shown in the next."""


class State(NamedTuple):
    generation: Generation
    chains: Point
    carried: Any
    kernel: Any
    warmup: Warmup | None
    """Only while a staged sampler warms up."""
    roughness: Float[Array, ""]
    """Of the model's output in noise sds, as last measured."""
    atlas: Atlas | None = None
    """Only where there are whole numbers."""

    @property
    def walkers(self) -> Walkers:
        return Walkers(self.chains, self.carried)

    @property
    def owed_runs(self) -> int:
        return 0 if self.warmup is None else int(self.warmup.owed.evaluations)

    def with_walkers(self, walkers: Walkers) -> "State":
        return self._replace(chains=walkers.chains, carried=walkers.carried)


def state_of(sampler: Sampler, leaves: dict[str, Any]) -> State:
    """The inverse of `named_leaves`."""
    return rebuilt(State, leaves, carried=sampler.carried_type, kernel=sampler.kernel_type)


def rebuilt(kind: Any, leaves: dict[str, Any], name: str = "", **kinds: Any) -> Any:
    """A nest of named tuples and modules from its leaves by name, by their annotations. What has no leaves is None."""
    if name in leaves:
        return leaves[name]
    prefix = f"{name}." if name else ""
    if not any(leaf.startswith(prefix) for leaf in leaves):
        return None
    kind = next(iter(typing.get_args(kind)), kind)
    kinds = kind.__annotations__ | kinds
    return kind(*(rebuilt(kinds[field], leaves, prefix + field) for field in kind.__annotations__))

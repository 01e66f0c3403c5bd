"""What a stage needs of whatever runs the model, and the form of that which compiles into the stage."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._base.arrays import Tree, in_groups, largest_divisor, merged
from .._problem.model.target import Cost, Point


class Request(NamedTuple):
    positions: Float[Array, "rows k"]
    wanted: Bool[Array, " rows"]
    """The others count as failed, and need not be run."""
    notes: Any = None
    """For whoever is told the answer."""


Ask = Callable[[Tree], Request]
Tell = Callable[[Tree, Request, Point], Tree]


class Runner(Protocol):
    """A stage hands it pure functions of one data set, none of which calls the model."""

    def apply(self, function: Callable[..., Any], *arguments: Any) -> Any: ...

    def passes(self, ask: Ask, tell: Tell, work: Tree, most: int, residuals: bool = True) -> tuple[Tree, Cost]:
        """Ask for points, run them and tell the outcome: `most` times, or until none is wanted."""


def without_residuals(points: Point) -> Point:
    return points._replace(residual=points.residual[..., :0], log_scale=points.log_scale[..., :0])


class Inline(NamedTuple):
    """For one data set under `vmap`. Rows that are not wanted are run all the same, and so are counted."""

    point: Callable[[Array], Point]
    at_once: int

    def apply(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return function(*arguments)

    def passes(self, ask: Ask, tell: Tell, work: Tree, most: int, residuals: bool = True) -> tuple[Tree, Cost]:
        def one(carry: tuple[Tree, Cost, Array]) -> tuple[Tree, Cost, Array]:
            work, cost, _ = carry
            points = self._run((request := ask(work)).positions, residuals)
            cost = cost.plus(Cost.of(len(request.wanted), 0, jnp.sum(points.failed & request.wanted), 1))
            points = points._replace(log_density=jnp.where(request.wanted, points.log_density, -jnp.inf))
            return tell(work, request, points), cost, request.wanted.any()

        first = (work, Cost.of(), jnp.ones((), bool))
        return jax.lax.while_loop(lambda carry: carry[2] & (carry[1].batches < most), one, first)[:2]

    def _run(self, positions: Array, residuals: bool) -> Point:
        def together(rows: Array) -> Point:
            points = jax.vmap(self.point)(rows)
            return points if residuals else without_residuals(points)

        if len(positions) <= self.at_once:
            return together(positions)
        return merged(jax.lax.map(together, in_groups(positions, largest_divisor(len(positions), self.at_once))))

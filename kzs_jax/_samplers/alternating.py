"""For a problem with whole numbers: moves that change them, and then another sampler's move with them held."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._base.arrays import select, take
from .._base.keys import KeyWords
from .._base.random import as_normal, random_bits, unit_interval
from .._problem.target import Batched, Cost, Point, Positions, Target
from ..moves import Proposal
from ..moves._whole_numbers import STEP_WORDS, Atlas, jump, jump_words, step
from .base import Block, Feedback, Generation, Sampler, Staged, Step, Walkers, accept_or_stay
from .patchwork import PATCH_MOVE

# A generation begins with this many jumps. Then each whole number takes a step, or this many of them do.
_JUMPS, _MOST_STEPS = 2, 32
# Of the jumps: those that draw the other parameters anew, and those that keep their standard coordinates. The rest
# stay at their entry, and refresh a share of the variance that is between this and 1.
_FRESH, _KEEPING, _LEAST_REFRESHED = 0.5, 0.3, 1e-3
# Sets these moves' keys apart from the other sampler's.
_OWN_STREAMS = np.uint32(0x9E3779B9)


class Kernel(NamedTuple):
    atlas: Atlas
    inner: Any


@dataclasses.dataclass(frozen=True)
class Held:
    """The model with each chain's whole numbers held. Their coordinates pass for normals that it ignores."""

    batched: Batched
    whole: Int[Array, " d"]
    values: Float[Array, "chains d"]

    def __call__(self, positions: Positions) -> Any:
        outputs = self.batched(positions.at[:, self.whole].set(self.values))
        idle = positions[:, self.whole]
        if isinstance(outputs, Point):
            return _with_coordinates(outputs, self.whole, idle)
        if not isinstance(outputs[0], Point):
            return outputs
        return _with_coordinates(outputs[0], self.whole, idle), outputs[1].at[:, self.whole].set(-idle)


def _with_coordinates(points: Point, whole: Array, values: Array) -> Point:
    """As if the model's output did not depend on them."""
    change = jnp.sum(points.position[:, whole] ** 2 - values**2, axis=1) / 2
    return points._replace(position=points.position.at[:, whole].set(values), log_density=points.log_density + change)


def _tries(atlas: Atlas) -> int:
    return _JUMPS + min(len(atlas.slots.whole), _MOST_STEPS)


class Alternating(Sampler):
    inner: Staged | None
    move_names: ClassVar = ("patch",)
    gives_feedback: ClassVar = True

    def most_runs(self, kernel: Kernel) -> int:
        """Fetching the derivatives anew takes no more than a move does."""
        return _tries(kernel.atlas) + (0 if self.inner is None else 2 * self.inner.most_runs(kernel.inner))

    def move(
        self, target: Target, kernel: Kernel, walkers: Walkers, key: KeyWords, generation: Generation
    ) -> tuple[Walkers, Step]:
        def bits(number: Any, words: int) -> Array:
            own = key.at[0].set((key[0] ^ _OWN_STREAMS) + jnp.asarray(number, jnp.uint32))
            return random_bits(own, generation, (target.chains, words))

        atlas, key, d = kernel.atlas, jnp.asarray(key), len(kernel.atlas.slots.whole)
        shared = bits(_tries(atlas), 1 + d)
        first = (unit_interval(shared[:, 0]) * d).astype(jnp.int32)

        def one_try(number: Array, carry: tuple[Point, Array, Cost]) -> tuple[Point, Array, Cost]:
            before, words = carry[0], bits(number, 3 + max(jump_words(atlas.slots), STEP_WORDS))
            proposal = jax.lax.cond(
                number < _JUMPS,
                lambda: _jumps(atlas, words[:, 1:], before.position),
                lambda: jax.vmap(step, (None, 0, 0, 0))(
                    atlas.slots, words[:, 1:], before.position, (first + number) % d
                ),
            )
            candidates = target.evaluate(proposal.position)
            chains, accepted, _ = accept_or_stay(words[:, 0], before, candidates, proposal.log_correction)
            return chains, carry[1] | accepted, carry[2].plus(Cost.of_running(candidates))

        start = (walkers.chains, jnp.zeros(target.chains, bool), Cost.of())
        chains, moved, cost = jax.lax.fori_loop(jnp.int32(0), jnp.int32(_tries(atlas)), one_try, start)
        if self.inner is None:
            nothing = Feedback(jnp.zeros(target.chains, jnp.int32), *jnp.zeros((2, target.chains)))
            return Walkers(chains, None), Step.of(PATCH_MOVE, moved, cost, feedback=nothing)
        walkers = walkers._replace(chains=chains)
        walkers, made = self._holding(target, kernel, walkers, as_normal(shared[:, 1:]), key, generation)
        return walkers, made._replace(cost=made.cost.plus(cost))

    def _holding(
        self, target: Target, kernel: Kernel, walkers: Walkers, idle: Array, key: KeyWords, generation: Generation
    ) -> tuple[Walkers, Step]:
        """The other sampler moves `idle` normals in the whole numbers' place, which are then thrown away."""
        (before, carried), whole, inner = walkers, kernel.atlas.slots.whole, self.inner
        assert inner is not None
        values, own = before.position[:, whole], _centred(kernel, before.position)
        evaluate: Any = Held(target.evaluate, whole, values)
        derivatives: Any = target.derivatives and Held(target.derivatives, whole, values)
        target = target._replace(evaluate=evaluate, derivatives=derivatives)

        def move(walkers: Walkers, _: None = None) -> tuple[Walkers, Step]:
            return inner.move(target, own, walkers, key, generation)

        walkers = Walkers(_with_coordinates(before, whole, idle), carried)
        if carried is None:
            walkers, made = move(walkers)
        else:
            # The first of these two only fetches the derivatives at the chains' new points.
            stale = walkers._replace(carried=carried._replace(stale=jnp.ones((), bool)))
            walkers, both = jax.lax.scan(move, stale, length=2)
            made = take(both, 1)._replace(cost=Cost.of().plus(both.cost))
        chains = select(made.accepted, _with_coordinates(walkers.chains, whole, values), before)
        return walkers._replace(chains=chains), made

    def adapt(self, kernel: Kernel, block: Block) -> Any:
        """The other sampler's tuning."""
        if self.inner is None:
            return None
        (chains, carried), whole = block.after, kernel.atlas.slots.whole
        if hasattr(carried, "gradients"):
            carried = carried._replace(gradients=carried.gradients.at[:, whole].set(0))
        after = Walkers(chains._replace(position=chains.position.at[:, whole].set(0)), carried)
        return self.inner.adapt(_centred(kernel, chains.position), block._replace(after=after))


def _jumps(atlas: Atlas, words: Array, positions: Positions) -> Proposal:
    kind, length = unit_interval(words[:, :2].T)
    leaves = kind < _FRESH + _KEEPING
    refreshed = jnp.where(leaves, kind < _FRESH, _LEAST_REFRESHED**length)
    return jax.vmap(jump, (None, 0, 0, 0, 0))(atlas, words[:, 2:], positions, refreshed, leaves)


def _centred(kernel: Kernel, positions: Positions) -> Any:
    """A chain's own Gaussian centre would be left behind by a jump, so it takes the one for its whole numbers.

    It may depend on nothing else, since only those are the same on the way back.
    """
    atlas, inner = kernel
    if not hasattr(inner.tuning, "centres"):
        return inner

    def centre(position: Array) -> Array:
        entry = jnp.argmax(atlas.log_weights + 4 * atlas.log_nearness(atlas.slots.choice_at(position)))
        return inner.learned.geometry.shear.straighten(atlas.position(entry).at[atlas.slots.whole].set(0))

    return inner._replace(tuning=inner.tuning._replace(centres=jax.vmap(centre)(positions)))

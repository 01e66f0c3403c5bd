"""For a problem with whole numbers: moves that change them, and then another sampler's move with them held."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import select, take
from .._base.keys import KeyWords
from .._base.random import as_normal, random_bits, unit_interval
from .._problem.model.target import Batched, Cost, Point, Positions, Target
from ..moves import Proposal
from ..moves._whole_numbers import STEP_WORDS, Atlas, jump, jump_words, step
from .base import Block, Feedback, Generation, Sampler, SelfTuning, Staged, Step, Walkers, accept_or_stay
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
    inner: Sampler | None
    move_names: ClassVar = ("patch",)

    @property
    def gives_feedback(self) -> bool:  # type: ignore[override]  # It follows the other sampler.
        return self.inner is None or self.inner.gives_feedback

    def most_runs(self, kernel: Kernel) -> int:
        """Fetching the derivatives anew takes no more than a move does."""
        return _tries(kernel.atlas) + (0 if self.inner is None else 2 * self.inner.most_runs(kernel.inner))

    def move(
        self, target: Target, kernel: Kernel, walkers: Walkers, key: KeyWords, generation: Generation
    ) -> tuple[Walkers, Step]:
        if (inner := self.inner) is None:
            chains, moved, cost = _changed(target, kernel.atlas, walkers.chains, key, generation)
            nothing = Feedback(jnp.zeros(target.chains, jnp.int32), *jnp.zeros((2, target.chains)))
            return Walkers(chains, None), Step.of(PATCH_MOVE, moved, cost, feedback=nothing)

        def held_move(held: Target, own: Any, walkers: Walkers) -> tuple[Any, Walkers, Step]:
            if not hasattr(walkers.carried, "stale"):
                return own, *inner.move(held, own, walkers, key, generation)
            # The first of these two only fetches the derivatives at the chains' new points.
            stale = walkers._replace(carried=walkers.carried._replace(stale=jnp.ones((), bool)))
            keys = jnp.stack([_fetching_key(key, kernel.atlas), key])
            walkers, both = jax.lax.scan(lambda at, key: inner.move(held, own, at, key, generation), stale, keys)
            return own, walkers, take(both, 1)._replace(cost=Cost.of().plus(both.cost))

        return _generation(held_move, target, kernel, walkers, key, generation)[1:]

    def warm(
        self, target: Target, kernel: Kernel, walkers: Walkers, key: KeyWords, generation: Generation, warmup: int
    ) -> tuple[Kernel, Walkers, Step]:
        assert isinstance(self.inner, SelfTuning)
        warm = functools.partial(self.inner.warm, key=key, generation=generation, warmup=warmup)
        own, walkers, made = _generation(warm, target, kernel, walkers, key, generation)
        return kernel._replace(inner=own), walkers, made

    def adapt(self, kernel: Kernel, block: Block) -> Any:
        """The other sampler's tuning."""
        if not isinstance(self.inner, Staged):
            return None
        (chains, carried), whole = block.after, kernel.atlas.slots.whole
        if hasattr(carried, "gradients"):
            carried = carried._replace(gradients=carried.gradients.at[:, whole].set(0))
        after = Walkers(chains._replace(position=chains.position.at[:, whole].set(0)), carried)
        return self.inner.adapt(_centred(kernel, chains.position), block._replace(after=after))


def _own_key(key: KeyWords, number: Any) -> KeyWords:
    return jnp.asarray(key).at[0].set((key[0] ^ _OWN_STREAMS) + jnp.asarray(number, jnp.uint32))


def _fetching_key(key: KeyWords, atlas: Atlas) -> KeyWords:
    """A manifold move draws momenta as it fetches. The next move mixes them with noise, which must be other noise."""
    return _own_key(key, _tries(atlas) + 2)


def _bits(key: KeyWords, generation: Generation, number: Any, shape: tuple[int, int]) -> Array:
    return random_bits(_own_key(key, number), generation, shape)


def _generation(
    held_move: Callable[[Target, Any, Walkers], tuple[Any, Walkers, Step]],
    target: Target,
    kernel: Kernel,
    walkers: Walkers,
    key: KeyWords,
    generation: Generation,
) -> tuple[Any, Walkers, Step]:
    """The other sampler moves fresh normals in the whole numbers' place, which are then thrown away."""
    before, _, cost = _changed(target, kernel.atlas, walkers.chains, key, generation)
    whole = kernel.atlas.slots.whole
    values = before.position[:, whole]
    evaluate: Any = Held(target.evaluate, whole, values)
    derivatives: Any = target.derivatives and Held(target.derivatives, whole, values)
    idle = as_normal(_bits(key, generation, _tries(kernel.atlas) + 1, (target.chains, len(whole))))
    own, walkers, made = held_move(
        target._replace(evaluate=evaluate, derivatives=derivatives),
        _centred(kernel, before.position),
        walkers._replace(chains=_with_coordinates(before, whole, idle)),
    )
    chains = select(made.accepted, _with_coordinates(walkers.chains, whole, values), before)
    return own, walkers._replace(chains=chains), made._replace(cost=made.cost.plus(cost))


def _changed(
    target: Target, atlas: Atlas, chains: Point, key: KeyWords, generation: Generation
) -> tuple[Point, Bool[Array, " chains"], Cost]:
    """After the jumps and the steps, with who has moved."""
    d, tries = len(atlas.slots.whole), _tries(atlas)
    first = (unit_interval(_bits(key, generation, tries, (target.chains, 1))[:, 0]) * d).astype(jnp.int32)

    def one_try(number: Array, carry: tuple[Point, Array, Cost]) -> tuple[Point, Array, Cost]:
        before, moved, cost = carry
        words = _bits(key, generation, number, (target.chains, 3 + max(jump_words(atlas.slots), STEP_WORDS)))
        proposal = jax.lax.cond(
            number < _JUMPS,
            lambda: _jumps(atlas, words[:, 1:], before.position),
            lambda: jax.vmap(step, (None, 0, 0, 0))(atlas.slots, words[:, 1:], before.position, (first + number) % d),
        )
        candidates = target.evaluate(proposal.position)
        chains, accepted, _ = accept_or_stay(words[:, 0], before, candidates, proposal.log_correction)
        return chains, moved | accepted, cost.plus(Cost.of_running(candidates))

    start = (chains, jnp.zeros(target.chains, bool), Cost.of())
    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(tries), one_try, start)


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
    if not hasattr(getattr(inner, "tuning", None), "centres"):
        return inner

    def centre(position: Array) -> Array:
        entry = jnp.argmax(atlas.log_weights + 4 * atlas.log_nearness(atlas.slots.choice_at(position)))
        return inner.learned.geometry.shear.straighten(atlas.position(entry).at[atlas.slots.whole].set(0))

    return inner._replace(tuning=inner.tuning._replace(centres=jax.vmap(centre)(positions)))

"""For a problem with whole numbers: moves that change them, and then another sampler's move with them held."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import select, take
from .._base.keys import KeyWords
from .._base.random import as_normal, random_bits, unit_interval
from .._problem.model.target import Batched, Cost, Point, Positions, Target
from ..moves import Proposal
from ..moves._whole_numbers import STEP_WORDS, ChoiceTable, jump, jump_words, step
from .mixture_moves import MixtureMoves
from .protocol import Generation, Kernel, Method, Step, Walkers, accept_or_stay

# A generation begins with this many jumps. Then each whole number takes a step, or this many of them do.
_JUMPS, _MOST_STEPS = 2, 32
# Of the jumps: those that draw the other parameters anew, and those that keep their standard coordinates. The rest
# stay at their entry, and refresh a share of the variance that is between this and 1.
_FRESH, _KEEPING, _LEAST_REFRESHED = 0.5, 0.3, 1e-3
# Sets these moves' keys apart from the other sampler's.
_OWN_STREAMS = np.uint32(0x9E3779B9)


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


def _tries(table: ChoiceTable) -> int:
    return _JUMPS + min(len(table.slots.whole), _MOST_STEPS)


class Alternating(Method):
    """`learned` holds the table of choices, and then the other method's own. With mixture moves the jumps are all."""

    inner: Method

    @property
    def move_names(self) -> tuple[str, ...]:
        return self.inner.move_names

    @property
    def _is_alone(self) -> bool:
        return isinstance(self.inner, MixtureMoves)

    def most_runs(self, kernel: Kernel) -> Any:
        """Fetching the derivatives anew takes no more than a move does."""
        table, learned = kernel.learned
        return _tries(table) + (0 if self._is_alone else 2 * self.inner.most_runs(kernel._replace(learned=learned)))

    def step(
        self, target: Target, kernel: Kernel, walkers: Walkers, key: KeyWords, generation: Generation
    ) -> tuple[Walkers, Step]:
        if self._is_alone:
            chains, moved, cost = _changed(target, kernel.learned[0], walkers.chains, key, generation)
            return Walkers(chains), Step._of(0, moved, cost)

        def held_move(held: Target, own: Kernel, walkers: Walkers) -> tuple[None, Walkers, Step]:
            if not hasattr(walkers.carried, "stale"):
                return None, *self.inner.step(held, own, walkers, key, generation)
            # The first of these two only fetches the derivatives at the chains' new points.
            stale = walkers._replace(carried=walkers.carried._replace(stale=jnp.ones((), bool)))
            keys = jnp.stack([_fetching_key(key, kernel.learned[0]), key])
            walkers, both = jax.lax.scan(lambda at, key: self.inner.step(held, own, at, key, generation), stale, keys)
            return None, walkers, take(both, 1)._replace(cost=Cost.of().plus(both.cost))

        return _generation(held_move, target, kernel, walkers, key, generation)[1:]

    def _warm(
        self, target: Target, kernel: Kernel, walkers: Walkers, key: KeyWords, generation: Generation, warmup: Array
    ) -> tuple[Any, Walkers, Step]:
        if not self.inner._warms_apart:
            return super()._warm(target, kernel, walkers, key, generation, warmup)
        warm = functools.partial(self.inner._warm, key=key, generation=generation, warmup=warmup)
        return _generation(warm, target, kernel, walkers, key, generation)

    @property
    def _warms_apart(self) -> bool:
        return self.inner._warms_apart

    def adapt(self, kernel: Kernel, before: Positions, after: Walkers, step: Step) -> Any:
        if self._is_alone:
            return kernel.tuning
        (chains, carried), whole = after, kernel.learned[0].slots.whole
        if hasattr(carried, "gradients"):
            carried = carried._replace(gradients=carried.gradients.at[:, whole].set(0))
            after = Walkers(chains._replace(position=chains.position.at[:, whole].set(0)), carried)
        return self.inner.adapt(_centred(kernel, chains.position), before, after, step)


def _own_key(key: KeyWords, number: Any) -> KeyWords:
    return jnp.asarray(key).at[0].set((key[0] ^ _OWN_STREAMS) + jnp.asarray(number, jnp.uint32))


def _fetching_key(key: KeyWords, table: ChoiceTable) -> KeyWords:
    """A manifold move draws momenta as it fetches. The next move mixes them with noise, which must be other noise."""
    return _own_key(key, _tries(table) + 2)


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
    before, _, cost = _changed(target, table := kernel.learned[0], walkers.chains, key, generation)
    whole = table.slots.whole
    values = before.position[:, whole]
    evaluate: Any = Held(target.evaluate, whole, values)
    derivatives: Any = target.derivatives and Held(target.derivatives, whole, values)
    idle = as_normal(_bits(key, generation, _tries(table) + 1, (target.chains, len(whole))))
    tuning, walkers, made = held_move(
        target._replace(evaluate=evaluate, derivatives=derivatives),
        _centred(kernel, before.position),
        walkers._replace(chains=_with_coordinates(before, whole, idle)),
    )
    chains = select(made.accepted, _with_coordinates(walkers.chains, whole, values), before)
    return tuning, walkers._replace(chains=chains), made._replace(cost=made.cost.plus(cost))


def _changed(
    target: Target, table: ChoiceTable, chains: Point, key: KeyWords, generation: Generation
) -> tuple[Point, Bool[Array, " chains"], Cost]:
    """After the jumps and the steps, with who has moved."""
    d, tries = len(table.slots.whole), _tries(table)
    first = (unit_interval(_bits(key, generation, tries, (target.chains, 1))[:, 0]) * d).astype(jnp.int32)

    def one_try(number: Array, carry: tuple[Point, Array, Cost]) -> tuple[Point, Array, Cost]:
        before, moved, cost = carry
        words = _bits(key, generation, number, (target.chains, 3 + max(jump_words(table.slots), STEP_WORDS)))
        proposal = jax.lax.cond(
            number < _JUMPS,
            lambda: _jumps(table, words[:, 1:], before.position),
            lambda: jax.vmap(step, (None, 0, 0, 0))(table.slots, words[:, 1:], before.position, (first + number) % d),
        )
        candidates = target.evaluate(proposal.position)
        chains, accepted, _ = accept_or_stay(words[:, 0], before, candidates, proposal.log_correction)
        return chains, moved | accepted, cost.plus(Cost.of_running(candidates))

    start = (chains, jnp.zeros(target.chains, bool), Cost.of())
    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(tries), one_try, start)


def _jumps(table: ChoiceTable, words: Array, positions: Positions) -> Proposal:
    kind, length = unit_interval(words[:, :2].T)
    leaves = kind < _FRESH + _KEEPING
    refreshed = jnp.where(leaves, kind < _FRESH, _LEAST_REFRESHED**length)
    return jax.vmap(jump, (None, 0, 0, 0, 0))(table, words[:, 2:], positions, refreshed, leaves)


def _centred(kernel: Kernel, positions: Positions) -> Kernel:
    """A chain's own Gaussian centre would be left behind by a jump, so it takes the one for its whole numbers.

    It may depend on nothing else, since only those are the same on the way back.
    """
    table, inner = kernel.learned[0], kernel._replace(learned=kernel.learned[1])
    if not hasattr(inner.tuning, "centres"):
        return inner

    def centre(position: Array) -> Array:
        entry = jnp.argmax(table.log_weights + 4 * table.log_nearness(table.slots.choice_at(position)))
        return inner.learned.geometry.quadratic.straighten(table.position(entry).at[table.slots.whole].set(0))

    return inner._replace(tuning=inner.tuning._replace(centres=jax.vmap(centre)(positions)))

"""Making a table: descents of the other parameters for every choice of the whole numbers, or for many good ones.

No slope leads from one choice to another, and a choice that fits badly with one's parameters may be the best with its
own. So the starts go in passes over all the choices. Where those are too many, each start climbs from a random one.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._base.arrays import MOST_VALUES, matmul, numpy_for, select, take
from ..._base.checks import is_traced
from ..._base.compiling import quick
from ..._base.control import times
from ..._base.keys import KeyWords
from ..._base.random import CHOICES, as_normal, pick, random_bits, unit_interval
from ..._geometry.derivatives import Gaussians
from ..._problem.model.target import Cost, Point, Positions
from ..._problem.priors.slots import Slots
from ...moves._mixture import Mixture
from ...moves._whole_numbers import STEP_WORDS, ChoiceTable, step

_MOST_ENTRIES, _FEWEST_ENTRIES = 128, 4
# Every choice is tried if there are at most this many, or the second number where each descent is dear.
_LISTED, _LISTED_IF_DEAR, _DEAR_FROM = 1024, 128, 20
# The starts in a pass: at least, and where the choices are too many to list.
_FEWEST_STARTS, _CLIMBING_STARTS = 32, 64
# A climb alternates so often between a descent and this many steps of each whole number, up to a limit.
_CLIMBS, _STEPS_EACH, _MOST_STEPS = 3, 24, 256
# Stands in for the log of zero, which would make NaN of a table that has nothing else.
_NO_MASS = -1e30
# An entry matters if it holds this share of the mass.
HEAVY = 1e-3


def is_listed(slots: Slots) -> Bool[Array, ""]:
    return slots.combinations <= (_LISTED if len(slots.smooth) <= _DEAR_FROM else _LISTED_IF_DEAR)


def pass_length(slots: Slots) -> Int[Array, ""]:
    xp = numpy_for(slots)
    return xp.where(is_listed(slots), xp.maximum(slots.combinations, _FEWEST_STARTS), _CLIMBING_STARTS).astype("int32")


def climbing_steps(slots: Slots) -> int:
    return min(_STEPS_EACH * len(slots.whole), _MOST_STEPS)


def most_descents(slots: Slots) -> int:
    return 1 + _CLIMBS * (not is_listed(slots))


def blank_table(slots: Slots, rows: int, dtype: Any) -> ChoiceTable:
    """Shaped like the prior, with room for Jacobians of so many rows."""
    others, xp = len(slots.smooth), numpy_for(slots)
    rank = min(rows, others)
    entries = int(np.clip(MOST_VALUES // 4 // max(rank * others, 1), _FEWEST_ENTRIES, _MOST_ENTRIES))
    directions, none = xp.broadcast_to(xp.eye(rank, others, dtype=dtype), (entries, rank, others)), np.zeros(entries)
    centres, sds, masses = (xp.asarray(x, dtype) for x in (np.zeros((entries, others)), np.ones((entries, rank)), none))
    mixture = Mixture(centres, directions, sds, masses + _NO_MASS, xp.asarray(none, "int32"))
    return ChoiceTable(slots, xp.zeros((entries, len(slots.whole)), "int32"), mixture, xp.asarray(none, "int32"))


def _bits(key: KeyWords, number: Array, turn: Array | int, shape: tuple[int, ...]) -> Array:
    own = jnp.asarray(key).at[0].add(jnp.asarray(turn, jnp.uint32) * np.uint32(0x9E3779B9))
    return random_bits(own, CHOICES + jnp.asarray(number, jnp.uint32), shape)


@quick
def starts(table: ChoiceTable, key: KeyWords, first: Int[Array, ""], *, count: int) -> Positions:
    """From the `first` on. In the second pass, the other parameters begin at the best places found so far."""
    slots, numbers, d = table.slots, first + jnp.arange(count, dtype=jnp.int32), len(table.slots.whole)
    bits = _bits(key, first, 0, (count, 1 + d + len(slots.smooth)))
    strides = jnp.where(is_listed(slots), jnp.cumprod(slots.counts) // slots.counts, 1)
    drawn = (unit_interval(bits[:, 1 : 1 + d]) * slots.counts).astype(jnp.int32)
    choices = jnp.where(is_listed(slots), numbers[:, None] // strides, drawn) % slots.counts
    borrowed = table.mixture.centres[pick(unit_interval(bits[:, 0]), jnp.exp(table.log_weights / 4))]
    smooth = select(numbers // pass_length(slots) == 1, borrowed, as_normal(bits[:, 1 + d :]))
    return jax.vmap(lambda choice, rest: slots.position(slots.coordinates(choice), rest))(choices, smooth)


def anchors(slots: Slots, positions: Positions) -> Positions:
    """For descents to the peak, which leave the whole numbers where they are."""
    xp = numpy_for(slots, positions)
    return xp.where(xp.isin(xp.arange(positions.shape[1]), slots.whole), positions, 0)


def climbed(
    slots: Slots,
    key: KeyWords,
    number: Int[Array, ""],
    points: Point,
    evaluate: Callable[[Positions], Point],
    descend: Callable[[Point], tuple[Point, Cost]],
) -> tuple[Point, Cost]:
    """Each point at a peak of the other parameters, and of its whole numbers too unless those are all listed."""
    steps, xp = climbing_steps(slots), numpy_for(slots)

    def one_round(round_number: Array, carry: tuple[Point, Cost]) -> tuple[Point, Cost]:
        def one_step(turn: Array, carry: tuple[Point, Cost]) -> tuple[Point, Cost]:
            points, cost = carry
            positions, correction = _steps(slots, key, number, round_number * steps + turn, points.position)
            tried = evaluate(positions)
            with np.errstate(invalid="ignore"):
                better = tried.log_density + correction > points.log_density
            return select(better, tried, points), cost.plus(Cost.of_running(tried))

        points, cost = times((round_number > 0) * steps, one_step, carry)
        points, spent = descend(points) if len(slots.smooth) else (points, Cost.of())
        return points, cost.plus(spent)

    rounds = xp.where(is_listed(slots), 1, 1 + _CLIMBS)
    return times(rounds if is_traced(rounds) else int(rounds), one_round, (points, Cost.of()))


@quick
def _steps(slots: Slots, key: KeyWords, number: Array, turn: Array, positions: Positions) -> tuple[Positions, Array]:
    bits = _bits(key, number, turn, (len(positions), STEP_WORDS))
    return jax.vmap(step, (None, 0, 0, None))(slots, bits, positions, turn % len(slots.whole))


@quick
def enlarged(table: ChoiceTable, found: Gaussians) -> ChoiceTable:
    """With the points that are among its heaviest."""
    slots, entries = table.slots, len(table.hits)

    def entry(point: Point, gradient: Array, root: Array) -> tuple[Array, Mixture, Array]:
        _, strengths, directions = jnp.linalg.svd(root[:, slots.smooth], full_matrices=False)
        home, sds, centre = slots.choice_at(point.position), (1 + strengths**2) ** -0.5, point.position[slots.smooth]
        component = Mixture(centre, directions, sds, point.log_density, jnp.int32(0))
        # A short Newton step makes up for a descent that stopped early.
        white = component.scaled(1, gradient[slots.smooth])
        climb, most = matmul(white, white) / 2, 1.0 + len(centre)
        log_mass = point.log_density + jnp.minimum(climb, most) + jnp.log(sds).sum()
        log_mass += slots.log_widths(home, point.position[slots.whole]).sum()
        component = component._replace(
            centres=centre + (climb < most) * component.scaled(1, white), log_weights=log_mass
        )
        sound = jnp.isfinite(log_mass)
        return (
            home,
            select(sound, component, take(table.mixture, -1)._replace(log_weights=jnp.full((), _NO_MASS))),
            sound,
        )

    homes, mixture, sound = jax.vmap(entry)(found.points, found.gradients, found.roots)
    both = jax.tree.map(lambda *parts: jnp.concatenate(parts), table[1:], (homes, mixture, sound.astype(jnp.int32)))
    homes, mixture, hits = take(both, jnp.argsort(-both[1].log_weights))
    same = (homes[:, None] == homes).all(axis=2) & (squares_between(mixture) < 4 + len(slots.smooth))
    owners = (same | jnp.eye(len(hits), dtype=bool)).argmax(axis=0)
    is_first = owners == jnp.arange(len(hits))
    mixture = mixture._replace(log_weights=jnp.where(is_first, mixture.log_weights, _NO_MASS))
    hits = is_first * jnp.zeros_like(hits).at[owners].add(hits)
    return ChoiceTable(slots, *take((homes, mixture, hits), jnp.argsort(-mixture.log_weights)[:entries]))


def squares_between(mixture: Mixture) -> Float[Array, "components centres"]:
    """The squared distance of each centre from each component, in that component's sds."""

    return jax.lax.map(mixture.squares, mixture.centres).T


@quick
def places(table: ChoiceTable, *, count: int) -> Positions:
    """Where chains begin: entries that matter, far apart, so that R-hat sees any that they cannot leave."""
    apart = squares_between(table.mixture) - jax.vmap(table.log_nearness)(table.homes)
    matters = (jax.nn.softmax(table.mixture.log_weights) > HEAVY).at[0].set(True)

    def farthest(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        distances, uses = carry
        entry = jnp.argmax(jnp.where(matters, distances - uses, -jnp.inf))
        return (jnp.minimum(distances, apart[entry]), uses.at[entry].add(1)), entry

    start = (jnp.full(len(matters), -_NO_MASS), jnp.zeros(len(matters)))
    return jax.vmap(table.position)(jax.lax.scan(farthest, start, length=count)[1])

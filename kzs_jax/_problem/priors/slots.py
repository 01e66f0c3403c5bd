"""The coordinates of a problem's whole numbers, each cut into slots that the moves treat as its values.

For a plain prior a slot is a value. A `Conditional` one's values shift with the other parameters, so it gets equal
slots that are fine enough to tell them apart. No move's exactness depends on how the two match.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._base.arrays import numpy_for, on_host
from ..._base.reading import float_type
from .base import Prior
from .conditional import Linked, kind_of, size
from .discrete import Categorical, Discrete, Integer
from .parameters import HasPrior, priors_of
from .quantiles import normal_between

Choice = Int[Array, " d"]
"""A slot for each whole number."""
# For each choice of a conditional Categorical, and in all where tracing hid the number of values.
_SLOTS_EACH, _UNKNOWN_COUNT = 4, 128


def whole_coordinates(problem: HasPrior) -> Bool[np.ndarray, " k"]:
    return np.concatenate([np.full(size(prior), issubclass(kind_of(prior), Discrete)) for prior in priors_of(problem)])


class Slots(NamedTuple):
    whole: Int[Array, " d"]
    """Where the whole numbers are in a position, and `smooth` where the others are."""
    smooth: Int[Array, " others"]
    counts: Int[Array, " d"]
    ordered: Bool[Array, " d"]
    """Whether neighbouring slots are likely to fit alike."""
    masses: Float[Array, "d most"]
    """Of a Categorical's slots. A row of zeros means equal ones."""

    @staticmethod
    def of(problem: HasPrior) -> "Slots | None":
        if not (whole := whole_coordinates(problem)).any():
            return None
        priors = [on_host(prior) for prior in priors_of(problem) if issubclass(kind_of(prior), Discrete)]
        xp = numpy_for(priors)
        most = max((prior.probabilities.shape[-1] for prior in priors if isinstance(prior, Categorical)), default=1)

        def columns(prior: Prior) -> tuple[Any, ...]:
            masses = prior.probabilities if isinstance(prior, Categorical) else xp.zeros(1, float_type())
            masses = xp.broadcast_to(masses, (*prior.shape, masses.shape[-1])).reshape(size(prior), -1)
            return (
                xp.broadcast_to(_count(prior), prior.shape).ravel().astype("int32"),
                xp.full(size(prior), kind_of(prior) is Integer),
                xp.pad(masses, ((0, 0), (0, most - masses.shape[1]))),
            )

        places = (np.flatnonzero(side).astype(np.int32) for side in (whole, ~whole))
        return Slots._make((*places, *map(xp.concatenate, zip(*map(columns, priors), strict=True))))

    @property
    def combinations(self) -> Float[Array, ""]:
        xp = numpy_for(self)
        return xp.round(xp.exp(xp.minimum(xp.log(self.counts.astype("float32")).sum(), 50)))

    def _sides(self, choice: Choice) -> tuple[Array, Array, Array]:
        """The prior's mass below each slot, in it and above it."""
        order = jnp.arange(self.masses.shape[1]) - choice[:, None]
        listed = (jnp.where(side, self.masses, 0).sum(axis=1) for side in (order < 0, order == 0, order > 0))
        equal = (number.astype(float) / self.counts for number in (choice, 1 + 0 * choice, self.counts - 1 - choice))
        below, own, above = (jnp.where(self.masses.any(axis=1), *both) for both in zip(listed, equal, strict=True))
        return below, own, above

    def choice_at(self, position: Float[Array, " k"]) -> Choice:
        u = position[self.whole]
        steps = (self.counts * ndtr(-jnp.abs(u))).astype(jnp.int32)
        equal = jnp.where(u < 0, steps, self.counts - 1 - steps)
        edges = normal_between(jnp.cumsum(self.masses, axis=1)[:, :-1], jnp.cumsum(self.masses[:, :0:-1], 1)[:, ::-1])
        return jnp.where(self.masses.any(axis=1), jnp.sum(u[:, None] >= edges, axis=1, dtype=jnp.int32), equal)

    def coordinates(self, choice: Choice, share: ArrayLike = 0.5) -> Float[Array, " d"]:
        """This share of the way through each slot's mass. They are finite even for a slot that has none."""
        below, own, above = self._sides(choice)
        return jnp.nan_to_num(normal_between(below + share * own, above + (1 - share) * own), posinf=9, neginf=-9)

    def log_widths(self, choice: Choice, u: Float[Array, " d"]) -> Float[Array, " d"]:
        """What turns a log density at these coordinates into the log mass of their slots."""
        return jnp.log(self._sides(choice)[1]) + u**2 / 2

    def position(self, whole: Float[Array, " d"], smooth: Float[Array, " others"]) -> Float[Array, " k"]:
        return jnp.zeros(len(whole) + len(smooth)).at[self.whole].set(whole).at[self.smooth].set(smooth)


def _count(prior: Any) -> Any:
    if isinstance(prior, Linked):
        return prior.choices * (1 if prior.gives is Integer else _SLOTS_EACH) or _UNKNOWN_COUNT
    return prior.count if isinstance(prior, Integer) else prior.probabilities.shape[-1]

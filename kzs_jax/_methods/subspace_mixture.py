"""Mixture moves for a posterior of many parameters that bends in only a few directions."""

from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._base.random import Bits
from .._geometry.mixture_em import typed
from .._problem.model.target import Point
from .._search.check.slices import Slice
from ..moves._metropolis import Proposal
from ..moves._mixture import Mixture, mixture_words
from ..moves._subspace import Subspace, subspace_move
from .knowledge import Context, Knowledge
from .mixture_moves import MixtureMoves
from .protocol import Kernel, Price


class Learned(NamedTuple):
    subspace: Subspace
    mixture: Mixture


class SubspaceMixture(MixtureMoves):
    """The mixture is fitted along the directions that bend, and the rest is drawn from the local Gaussian.

    The move is reversible for the product of the two, so the Metropolis rule makes it exact even if the posterior is no
    such product. Cui, Law and Marzouk (2016) split a posterior in the same way about its prior.
    """

    name: ClassVar = "subspace mixture"
    learned_type: ClassVar = Learned

    def cost(self, context: Context) -> Price | None:
        return None if context.knowledge.subspace is None else super().cost(_inside(context))

    def fit(self, context: Context) -> Context:
        model, subspace = context.model, context.knowledge.subspace
        assert subspace is not None
        _, found, inside, _, kernel, *_ = super().fit(_inside(context))
        normals = model.random(19, context.generation).normal(size=context.chains.position.shape)
        starts = model.run(subspace.position(inside.position, normals))
        modes = context.knowledge.modes._replace(shares=found.modes.shares)
        return context._replace(
            knowledge=context.knowledge._replace(modes=modes, subspace_mixture=found.mixture, is_whole=found.is_whole),
            chains=context.chains if starts.failed.any() else starts,
            kernel=kernel._replace(learned=Learned(typed(subspace, model.dtype), kernel.learned)),
        )

    def covers(self, knowledge: Knowledge, peaks: Point) -> bool:
        assert knowledge.subspace is not None
        # A peak that the subspace passes by is a mode that no proposal would reach.
        coordinates, rest = knowledge.subspace.parts(peaks.position - knowledge.subspace.origin)
        is_inside = bool(np.all(np.linalg.norm(knowledge.subspace.scaled(-1, rest), axis=1) < 1))
        inside = knowledge._replace(mixture=knowledge.subspace_mixture)
        return is_inside and super().covers(inside, peaks._replace(position=coordinates))

    def _words(self, learned: Any) -> int:
        directions, k = learned.subspace.basis.shape
        return k + mixture_words(directions)

    def _move(self, learned: Any, bits: Bits, position: Array, refreshed: Array, leaves: Array) -> Proposal:
        return subspace_move(learned.subspace, learned.mixture, bits, position, refreshed, leaves)

    def shifted(self, kernel: Kernel, shifts: Float[Array, "modes k"]) -> Kernel:
        subspace, mixture = kernel.learned
        along, rest = subspace.parts(shifts)
        mixture = super().shifted(kernel._replace(learned=mixture), along).learned
        return kernel._replace(learned=Learned(subspace._replace(origin=subspace.origin + rest[0]), mixture))


def _inside(context: Context) -> Context:
    """The same as a problem of only the subspace's coordinates."""
    knowledge, subspace = context.knowledge, context.knowledge.subspace
    assert subspace is not None
    view: Any = Slice(context.model, np.asarray(subspace.origin), np.asarray(subspace.basis))
    modes = knowledge.modes._replace(peaks=subspace.coordinates(knowledge.modes.peaks))
    return context._replace(
        model=view,
        knowledge=knowledge._replace(modes=modes, mixture=knowledge.subspace_mixture),
        chains=context.chains._replace(position=subspace.coordinates(context.chains.position)),
        states=subspace.coordinates(context.states),
    )

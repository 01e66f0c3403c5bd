"""The sampler that `infer` builds: moves on a mixture of patches, in turns with another sampler's."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import select, take
from .._base.keys import KeyWords
from .._base.random import random_bits, unit_interval
from .._problem.model.target import Cost, Point, Positions, Target
from ..moves._patches import Patches, patch_move, patch_words
from .base import Block, Feedback, Generation, Sampler, Staged, Step, Walkers, accept_or_stay

CYCLE = 8
PATCH_MOVE = 100
_INDEPENDENT, _JUMP, _LOCAL = range(3)
_LOCAL_ACCEPTANCE = 0.35
# Each local step is the tuned one times e to a power in this range. The short ones free a chain from a tail.
_LOG_JITTER = (-3.0, 0.5)
# Independent proposals get from the least to the most of these shares, as their acceptance rises to the last.
_LEAST_INDEPENDENT, _MOST_INDEPENDENT, _GOOD_ACCEPTANCE = 0.15, 0.85, 0.2


class PatchTuning(NamedTuple):
    log_step: Float[Array, ""]
    acceptance: Float[Array, ""]
    """Of independent proposals."""
    jumps: Float[Array, ""]
    """The share of the other moves that jump to another patch."""
    turns: Int[Array, ""]
    """The generations of each cycle that make patch moves."""


class Kernel(NamedTuple):
    patches: Patches
    tuning: PatchTuning
    inner: Any
    """The other sampler's kernel. With several modes, its geometry has a first axis of modes."""


class Patchwork(Sampler):
    inner: Staged | None
    move_names: ClassVar = ("patch",)
    gives_feedback: ClassVar = True

    def most_runs(self, kernel: Kernel) -> int:
        return 1 if self.inner is None else self.inner.most_runs(kernel.inner)

    def without_waits(self, kernel: Kernel) -> Sampler:
        inner: Any = self.inner and self.inner.without_waits(kernel.inner)
        return Patchwork(inner)

    def move(
        self, target: Target, kernel: Kernel, walkers: Walkers, key: KeyWords, generation: Generation
    ) -> tuple[Walkers, Step]:
        arguments = (target, kernel, walkers, key, generation)
        if self.inner is None:
            return _on_patches(*arguments)
        return jax.lax.cond(generation % CYCLE < kernel.tuning.turns, _on_patches, self._within_modes, *arguments)

    def _within_modes(
        self, target: Target, kernel: Kernel, walkers: Walkers, key: KeyWords, generation: Generation
    ) -> tuple[Walkers, Step]:
        assert self.inner is not None
        if not _has_modes(kernel.inner):
            return self.inner.move(target, kernel.inner, walkers, key, generation)
        modes = jax.vmap(kernel.patches.mode_of)(walkers.chains.position)
        moved, step = self.inner.move(target, _for_chains(kernel.inner, modes), walkers, key, generation)
        stayed = _stayed(kernel.patches, moved.chains.position, modes)
        kept = jax.tree.map(lambda new, old: select(stayed, new, old) if new.ndim else new, moved, walkers)
        return kept, step._replace(accepted=step.accepted & stayed)

    def adapt(self, kernel: Kernel, block: Block) -> Any:
        """The tuning of the other sampler if there is one, since patch moves take no turns while it is tuned."""
        if self.inner is None:
            return _adapted(kernel.tuning, block)
        if not _has_modes(kernel.inner):
            return self.inner.adapt(kernel.inner, block)
        modes = jax.vmap(kernel.patches.mode_of)(block.before)
        return self.inner.adapt(_for_chains(kernel.inner, modes), block)


def _stayed(patches: Patches, positions: Positions, modes: Int[Array, " chains"]) -> Bool[Array, " chains"]:
    """The way back from another mode would be made with another geometry, so a move must end in its own."""
    return jax.vmap(patches.mode_of)(positions) == modes


def _has_modes(inner: Any) -> bool:
    return inner.learned is not None and inner.learned.geometry.is_per_chain


def _for_chains(inner: Any, modes: Int[Array, " chains"]) -> Any:
    geometry, tuning = take(inner.learned.geometry, modes), inner.tuning
    if hasattr(tuning, "centres"):
        # A chain's own centre would be left behind by its first jump.
        tuning = tuning._replace(centres=geometry.shear.centre)
    return inner._replace(learned=inner.learned._replace(geometry=geometry), tuning=tuning)


def _on_patches(
    target: Target, kernel: Kernel, walkers: Walkers, key: KeyWords, generation: Generation
) -> tuple[Walkers, Step]:
    before: Point = walkers.chains
    (count, k), tuning = before.position.shape, kernel.tuning
    bits = random_bits(key, generation, (count, 4 + patch_words(k)))
    choice, jumping, length = unit_interval(bits[:, :3].T)
    earned = jnp.minimum(tuning.acceptance / _GOOD_ACCEPTANCE, 1) * (_MOST_INDEPENDENT - _LEAST_INDEPENDENT)
    variant = jnp.where(
        choice < _LEAST_INDEPENDENT + earned, _INDEPENDENT, jnp.where(jumping < tuning.jumps, _JUMP, _LOCAL)
    )
    step = jnp.minimum(0.9, jnp.exp(tuning.log_step + _LOG_JITTER[0] + length * (_LOG_JITTER[1] - _LOG_JITTER[0])))
    refreshed = jnp.where(variant == _LOCAL, step, variant == _INDEPENDENT)
    proposal = jax.vmap(patch_move, (None, 0, 0, 0, 0))(
        kernel.patches, bits[:, 4:], before.position, refreshed, variant != _LOCAL
    )
    candidates = target.evaluate(proposal.position)
    chains, accepted, probability = accept_or_stay(bits[:, 3], before, candidates, proposal.log_correction)
    # Gradients or frames no longer belong to the chains' points.
    carried = walkers.carried and walkers.carried._replace(stale=jnp.ones((), bool))
    feedback = Feedback(variant.astype(jnp.int32), probability, probability)
    return Walkers(chains, carried), Step.of(PATCH_MOVE, accepted, Cost.of_running(candidates), feedback=feedback)


def _adapted(tuning: PatchTuning, block: Block) -> PatchTuning:
    assert block.steps.feedback is not None
    variant, probability, _ = block.steps.feedback
    filled = jnp.arange(len(variant))[:, None] < block.count

    def mean(kind: int, otherwise: Array | float) -> Array:
        """With a few made-up tries at `otherwise`, so that a short block changes little."""
        tried = filled & (variant == kind)
        return (jnp.sum(probability, where=tried) + 8 * otherwise) / (tried.sum() + 8)

    log_step = jnp.minimum(tuning.log_step + 3 * (mean(_LOCAL, _LOCAL_ACCEPTANCE) - _LOCAL_ACCEPTANCE), 1)
    return tuning._replace(
        log_step=log_step, acceptance=(tuning.acceptance + mean(_INDEPENDENT, tuning.acceptance)) / 2
    )

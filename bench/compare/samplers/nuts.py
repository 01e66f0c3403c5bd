"""What the gradient samplers share: the chains, and a compiled loop that stops for each check."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from ..clock import Clock
from ..posterior import Posterior
from .finish_line import FinishLine
from .run import Run, draw_limit

Step = Callable[[PRNGKeyArray, PyTree], tuple[PyTree, Array, Array]]
"""One chain's key and state, to its next state, its position and the gradients that this took."""

SHARED_SETTINGS = {"coordinates": "standard normal", "start": "uniform in (-2, 2), as in Stan and NumPyro"}
_ACCELERATOR_CHAINS = 16
_BLOCK_SECONDS, _BLOCK_VALUES, _BLOCK_DRAWS = 0.5, 2**20, 1000


def chain_count() -> int:
    """On a CPU each further chain pays for its own warm-up, and batched chains all wait for the deepest tree."""
    return 1 if jax.default_backend() == "cpu" else _ACCELERATOR_CHAINS


def starts(chains: int, posterior: Posterior) -> tuple[PRNGKeyArray, Array]:
    """A key and a position for each chain."""
    positions = np.random.default_rng(posterior.seed).uniform(-2, 2, (chains, posterior.size))
    return jax.random.split(jax.random.key(posterior.seed), chains), jnp.asarray(positions)


def over_chains(function: Callable[..., PyTree], chains: int) -> Callable[..., PyTree]:
    """`vmap`, but not for one chain, where it would only make the branches run both ways."""

    def single(*arguments: Any) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], function(*jax.tree.map(lambda x: x[0], arguments)))

    return single if chains == 1 else jax.vmap(function)


class Chains:
    def __init__(self, step: Step, states: PyTree, chains: int, posterior: Posterior, gradients: int):
        self._states, self._gradients, self._steps = states, gradients, 0
        self._limit = draw_limit(chains, posterior.size)
        self._capacity = max(1, min(_BLOCK_DRAWS, _BLOCK_VALUES // (chains * posterior.size)))

        # The length is an argument, so that one compiled program serves every block.
        @jax.jit
        def block(states: PyTree, first: Array, length: Array) -> tuple[PyTree, Array, Array]:
            def advance(index: Array, carry: tuple[PyTree, Array, Array]) -> tuple[PyTree, Array, Array]:
                states, draws, gradients = carry
                keys = jax.random.split(
                    jax.random.fold_in(jax.random.key(posterior.seed + 1000), first + index), chains
                )
                states, positions, spent = over_chains(step, chains)(keys, states)
                return states, draws.at[index].set(jax.vmap(posterior.natural)(positions)), gradients + spent.sum()

            draws = jnp.zeros((self._capacity, chains, posterior.size))
            return jax.lax.fori_loop(0, length, advance, (states, draws, jnp.zeros((), int)))

        self._block = block

    def discard(self, steps: int) -> None:
        while steps:
            steps -= len(self._advance(steps))

    def sample(self, clock: Clock) -> Run:
        clock.warmed_up = True
        blocks, room, rate = [], self._limit, 0.0
        finish = FinishLine(clock, lambda: np.concatenate(blocks).swapaxes(0, 1))
        while not blocks or (room and not finish.is_reached()):
            length = max(1, int(min(_BLOCK_SECONDS, finish.seconds_to_check) * rate))
            began = clock.seconds
            blocks.append(self._advance(min(length, room)))
            room, rate = room - len(blocks[-1]), len(blocks[-1]) / (clock.seconds - began)
        return Run(np.concatenate(blocks).swapaxes(0, 1), self._gradients, self._gradients)

    def _advance(self, wanted: int) -> np.ndarray:
        length = min(wanted, self._capacity)
        self._states, draws, gradients = self._block(self._states, self._steps, length)
        self._steps += length
        self._gradients += int(gradients)
        # A copy, since a view would keep the whole buffer alive.
        return np.asarray(draws)[:length].copy()

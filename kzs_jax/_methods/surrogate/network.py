"""A cheap approximation of the likelihood near one mode, learned from the model's runs.

It predicts a few readings z of the residuals, and one more number t, so that the log likelihood is t − |z|²/2.
That holds for any readings, since t is simply what is left. The readings carry the posterior's stiff and curved
shape, which a line and a small network learn far more easily than they would the log likelihood itself.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..._base.arrays import host_array, matmul

WIDTH = 256
_BATCH, _LEARNING_RATE = 128, 1e-2
# The weights decay by this much times the parameters per run, up to a limit. Few runs are otherwise learned by heart.
_DECAY, _MOST_DECAY = 7.0, 0.3
_EPOCHS, _LEAST_STEPS, _MOST_STEPS = 250, 2000, 16000
# A reading's errors count by its own spread over the posterior, but at least as if it had this variance.
_LEAST_VARIANCE = 0.2
_FEWEST_EXAMPLES, _MOST_INPUTS, _MOST_SOLVED = 30, 2048, 1024


class Surrogate(eqx.Module):
    """A line plus one hidden layer. The last output is t."""

    centre: Float[Array, "*modes k"]
    offset: Float[Array, "*modes outputs"]
    slopes: Float[Array, "*modes k outputs"]
    inner: Float[Array, "*modes k width"]
    bias: Float[Array, "*modes width"]
    outer: Float[Array, "*modes width outputs"]

    def __call__(self, positions: Float[Array, "*points k"]) -> Float[Array, "*points outputs"]:
        offsets = positions - self.centre
        hidden = jax.nn.gelu(matmul(offsets, self.inner) + self.bias)
        return self.offset + matmul(offsets, self.slopes) + matmul(hidden, self.outer)

    def log_likelihood(self, positions: Float[Array, "*points k"]) -> Float[Array, "*points"]:
        outputs = self(positions)
        return outputs[..., -1] - jnp.sum(outputs[..., :-1] ** 2, axis=-1) / 2


class Plane(NamedTuple):
    """At a mode's peak, where the readings and the log likelihood are taken as zero."""

    peak: Float[np.ndarray, " k"]
    slopes: Float[np.ndarray, "k readings"]
    gradient: Float[np.ndarray, " k"]
    """Of the log likelihood."""


class Examples(NamedTuple):
    positions: Float[np.ndarray, "runs k"]
    readings: Float[np.ndarray, "runs readings"]
    log_likelihoods: Float[np.ndarray, " runs"]
    weights: Float[np.ndarray, " runs"]
    """Near 1 within the posterior, and small where only a rough answer is needed."""


def _on_host(*parts: Any) -> Surrogate:
    return Surrogate(*map(host_array, parts))


def _line(centre: Float[Any, " k"], slopes: Float[Any, "k outputs"]) -> Surrogate:
    k, outputs = slopes.shape
    return _on_host(
        centre, np.zeros(outputs), slopes, np.zeros((k, WIDTH)), np.zeros(WIDTH), np.zeros((WIDTH, outputs))
    )


def straight(tangent: Plane) -> Surrogate:
    return _line(tangent.peak, np.column_stack([tangent.slopes, tangent.gradient]))


def learned(tangent: Plane, examples: Examples, random: np.random.Generator, base: Surrogate | None) -> Surrogate:
    """In float64 on the host, but for the network's training. With a `base`, the network learns its error."""
    if len(examples.weights) <= _FEWEST_EXAMPLES:
        return straight(tangent) if base is None else _summed(base, _line(base.centre, 0 * base.slopes))
    positions, readings, log_likelihoods, weights = (np.asarray(leaf, float) for leaf in examples)

    def average(values: np.ndarray) -> np.ndarray:
        return np.average(values, axis=0, weights=weights)

    def spread(values: np.ndarray) -> np.ndarray:
        return average((values - average(values)) ** 2)

    known = np.zeros((1, readings.shape[1] + 1)).repeat(len(weights), axis=0)
    if base is not None:
        known = np.asarray(base(host_array(positions)), float)
        if not spread(readings - known[:, :-1]).sum() < spread(readings - positions @ tangent.slopes).sum():
            # The coarse model has misled it.
            return _summed(_line(base.centre, 0 * base.slopes), learned(tangent, examples, random, None))
    # Around their mean, the readings' errors do the least harm. The misfit that every draw shares goes into t.
    mean, centre = average(readings - known[:, :-1]), average(positions)
    readings, offsets = readings - mean, positions - centre
    targets = np.column_stack([readings, log_likelihoods + np.sum(readings**2, axis=1) / 2]) - known
    slopes = np.column_stack([tangent.slopes, tangent.gradient - tangent.slopes @ mean]) * (base is None)
    importance = np.sqrt(np.append(np.clip(spread(readings), _LEAST_VARIANCE, 1), 1))

    scaling = _Scaling.of(tangent.slopes)
    scaling = scaling._replace(each=scaling.each / np.sqrt(average(scaling.inputs(offsets) ** 2).mean()))
    inputs, errors = scaling.inputs(offsets), (targets - offsets @ slopes) * importance
    level, line, size, network = average(errors), 0 * slopes, 0, _line(centre, 0 * slopes)
    # Fewer runs than this would be learned by heart, and show only how far the model lies from its tangent on average.
    # A base is harder to improve on.
    if len(weights) > _FEWEST_EXAMPLES + (2 if base is None else 8) * min(len(centre), _MOST_INPUTS):
        # The network has a line of its own, which serves where this one's k × k matrix would be too large.
        line = _ridge(inputs, errors - level, weights) if len(centre) <= _MOST_SOLVED else line
        errors -= level + inputs @ line
        size = np.sqrt(average(errors**2).sum()) + 1e-30
        network = _trained(inputs, errors / size, weights, random)
    own = _on_host(
        centre,
        (level + size * network.offset) / importance,
        slopes + scaling.weights(line + size * network.slopes) / importance,
        scaling.weights(network.inner),
        network.bias,
        size * network.outer / importance,
    )
    return own if base is None else _summed(base, own)


def _summed(first: Surrogate, second: Surrogate) -> Surrogate:
    """With the hidden units of both."""
    shift = second.centre - first.centre
    return _on_host(
        second.centre,
        first.offset + shift @ first.slopes + second.offset,
        first.slopes + second.slopes,
        np.hstack([first.inner, second.inner]),
        np.hstack([first.bias + shift @ first.inner, second.bias]),
        np.vstack([first.outer, second.outer]),
    )


class _Scaling(NamedTuple):
    """Of the inputs. A model bends most in the parameters, and the directions, that move its output most."""

    each: Float[np.ndarray, " k"]
    directions: Float[np.ndarray, "k rank"]
    stretches: Float[np.ndarray, " rank"]

    @staticmethod
    def of(slopes: Float[np.ndarray, "k readings"]) -> "_Scaling":
        directions, strengths, _ = np.linalg.svd(slopes, full_matrices=False)
        return _Scaling((1 + np.sum(slopes**2, axis=1)) ** 0.3, directions, (1 + strengths**2) ** 0.1 - 1)

    def _stretched(self, rows: np.ndarray) -> np.ndarray:
        return rows + rows @ self.directions * self.stretches @ self.directions.T

    def inputs(self, offsets: Float[np.ndarray, "runs k"]) -> Float[np.ndarray, "runs k"]:
        return self._stretched(offsets * self.each)

    def weights(self, on_inputs: Float[Any, "k units"]) -> Float[np.ndarray, "k units"]:
        """That do to the offsets what these do to the inputs."""
        return (self._stretched(on_inputs.T) * self.each).T


def _ridge(inputs: np.ndarray, targets: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each slope is held to zero as firmly as by one run."""
    gram = inputs.T * weights @ inputs
    return np.linalg.solve(gram + np.diag(np.diag(gram) / weights.sum() + 1e-30), inputs.T * weights @ targets)


def _trained(inputs: np.ndarray, targets: np.ndarray, weights: np.ndarray, random: np.random.Generator) -> Surrogate:
    (count, k), outputs = inputs.shape, targets.shape[1]
    inner, bias = random.normal(size=(k, WIDTH)) / k**0.5, random.normal(size=WIDTH) / 2
    first = _on_host(np.zeros(k), np.zeros(outputs), np.zeros((k, outputs)), inner, bias, np.zeros((WIDTH, outputs)))
    # Room in powers of four, so that a growing set seldom compiles anew.
    rows = np.resize(np.arange(count), 4 ** int(np.ceil(np.log2(max(count, 1024)) / 2)))
    data = (inputs[rows], targets[rows], weights[rows] / weights.mean())
    steps = np.clip(_EPOCHS * count // _BATCH, _LEAST_STEPS, _MOST_STEPS)
    first, data = jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), (first, data))
    network = _train(first, data, np.int32(count), np.int32(steps), jax.random.key(random.integers(2**31)))
    return jax.tree.map(lambda leaf: np.asarray(leaf, float), network)


@jax.jit
def _train(
    network: Surrogate, data: tuple[Array, ...], count: Int[Array, ""], steps: Int[Array, ""], key: PRNGKeyArray
) -> Surrogate:
    import optax  # Slow to import, and most runs never need it.

    decay = jnp.minimum(_DECAY * len(network.centre) / count, _MOST_DECAY).astype(jnp.float32)
    optimizer = optax.chain(optax.clip_by_global_norm(3.0), optax.adamw(1.0, b2=0.99, weight_decay=decay))

    def loss(network: Surrogate, inputs: Array, targets: Array, weights: Array) -> Array:
        network = eqx.tree_at(lambda network: network.centre, network, jnp.zeros_like(network.centre))
        return jnp.mean(weights * jnp.sum((network(inputs) - targets) ** 2, axis=1))

    def step(number: Array, carry: tuple[Surrogate, optax.OptState]) -> tuple[Surrogate, optax.OptState]:
        network, state = carry
        rows = jax.random.randint(jax.random.fold_in(key, number), (_BATCH,), 0, count)
        updates, state = optimizer.update(jax.grad(loss)(network, *(leaf[rows] for leaf in data)), state, network)
        rate = (_LEARNING_RATE * jnp.minimum(20 * (number + 1) / steps, 1 - number / steps)).astype(jnp.float32)
        return jax.tree.map(lambda leaf, update: leaf + rate * update, network, updates), state

    return jax.lax.fori_loop(jnp.int32(0), steps, step, (network, optimizer.init(network)))[0]

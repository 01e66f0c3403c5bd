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


def straight(tangent: Plane) -> Surrogate:
    slopes = np.column_stack([tangent.slopes, tangent.gradient])
    k, outputs = slopes.shape
    idle = np.zeros((k, WIDTH)), np.zeros(WIDTH), np.zeros((WIDTH, outputs))
    return _on_host(tangent.peak, np.zeros(outputs), slopes, *idle)


def learned(tangent: Plane, examples: Examples, random: np.random.Generator) -> Surrogate:
    """In float64 on the host, but for the network's training."""
    positions, readings, log_likelihoods, weights = (np.asarray(leaf, float) for leaf in examples)
    mean, centre = (np.average(values, axis=0, weights=weights) for values in (readings, positions))
    # Around their mean, the readings' errors do the least harm. The misfit that every draw shares goes into t.
    readings = readings - mean
    targets = np.column_stack([readings, log_likelihoods + np.sum(readings**2, axis=1) / 2])
    slopes = np.column_stack([tangent.slopes, tangent.gradient - tangent.slopes @ mean])
    variances = np.average(readings**2, axis=0, weights=weights)
    importance = np.sqrt(np.append(np.clip(variances, _LEAST_VARIANCE, 1), 1))

    scaling = _scaling(tangent.slopes)
    scaling /= np.sqrt(np.average(((positions - centre) @ scaling) ** 2, axis=0, weights=weights).mean())
    inputs = (positions - centre) @ scaling
    errors = (targets - (positions - centre) @ slopes) * importance
    level = np.average(errors, axis=0, weights=weights)
    line = _ridge(inputs, errors - level, weights)
    errors -= level + inputs @ line
    size = np.sqrt(np.average(errors**2, axis=0, weights=weights).sum()) + 1e-30

    network = _trained(inputs, errors / size, weights, random)
    return _on_host(
        centre,
        (level + size * network.offset) / importance,
        slopes + scaling @ (line + size * network.slopes) / importance,
        scaling @ network.inner,
        network.bias,
        size * network.outer / importance,
    )


def _scaling(slopes: Float[np.ndarray, "k readings"]) -> Float[np.ndarray, "k k"]:
    """Of the inputs. A model bends most in the parameters, and the directions, that move its output most."""
    directions, strengths, _ = np.linalg.svd(slopes, full_matrices=False)
    each = (1 + np.sum(slopes**2, axis=1, keepdims=True)) ** 0.3
    return each * (np.eye(len(slopes)) + directions * ((1 + strengths**2) ** 0.1 - 1) @ directions.T)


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

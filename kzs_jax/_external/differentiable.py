"""The rules by which JAX differentiates an outside model that has an adjoint or a Jacobian."""

import dataclasses
import math
import threading
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base.arrays import matmul
from .._base.variables import split
from .callback import Callback, FlatModel, call_outside, crossed
from .host import DerivativeHost, Keeper
from .journal import journal_of

Arrays = list[Array]


@dataclasses.dataclass(frozen=True)
class _FlatDerivative:
    """As a function of one float64 vector: the model's own, and then any weights of its outputs."""

    model: FlatModel
    shape: tuple[int, int]

    def predict(
        self, batch: Float[np.ndarray, "batch k"], stopped: threading.Event, *keep: Keeper
    ) -> Float[np.ndarray, "batch rows columns"]:
        k = sum(map(math.prod, self.model.shapes))
        arguments = [(self.model.tree(vector), vector[k:]) for vector in batch]
        return DerivativeHost(self.model.host, self.shape).predict(arguments, stopped, *keep)


@dataclasses.dataclass(frozen=True)
class _DerivativeCallback(Callback):
    """A marker of NaN says that a row is not needed."""

    def outputs(self, marker: np.ndarray, batch: np.ndarray) -> np.ndarray:
        derivative = _FlatDerivative(self.model, (self.shape[0], self.shape[1]))
        needed = ~np.isnan(marker).reshape(len(marker) if marker.ndim else 1, -1)
        outputs = np.zeros((len(batch), *self.shape))
        if (journal := journal_of(self.model)) is None:
            outputs[needed.ravel()] = derivative.predict(batch[needed.ravel()], threading.Event())
        else:
            sources = np.arange(len(needed))
            if (wanted := journal.tally.wanted) and marker.shape[:1] == wanted[:1]:
                needed[wanted[1] :], sources = False, np.minimum(sources, wanted[1] - 1)
            journal.count_passes(int(needed.sum()), spared=int(np.sum(~needed.any(axis=1))))
            outputs[needed.ravel()] = journal.predict(self.model, batch[needed.ravel()], derivative)
            outputs = outputs.reshape(len(needed), -1)[sources]
        if complaint := self.model.host.misshapen:
            if journal is None:
                raise ValueError(complaint)
            # From a callback it would come out as another error.
            journal.tally.complaint = complaint
        return outputs


def _derivative(model: FlatModel, arrays: Arrays, weights: Arrays, needed: Bool[Array, ""]) -> Float[Array, "rows k"]:
    """vᵀJ if there are weights, or else J. Zero unless `needed`."""
    k = sum(array.size for array in arrays if _is_real(array))
    return crossed(
        _DerivativeCallback, model, (1 if weights else math.prod(model.host.shape), k), arrays + weights, needed
    )


def _is_real(array: Array) -> bool:
    return bool(jnp.issubdtype(array.dtype, jnp.floating))


def with_vjp(model: FlatModel, arrays: Arrays) -> Float[Array, "..."]:
    """The output, with a call of the adjoint for each product."""

    @jax.custom_vjp
    def run(arrays: Arrays) -> Array:
        return call_outside(model, arrays)

    def forward(arrays: Arrays) -> tuple[Array, tuple[Arrays, Array]]:
        output = run(arrays)
        return output, (arrays, jnp.isfinite(output).any())

    def backward(kept: tuple[Arrays, Array], weights: Array) -> tuple[list[Any]]:
        arrays, has_run = kept
        is_sound = has_run & jnp.isfinite(weights).all()
        product = _derivative(model, arrays, [weights], is_sound & jnp.any(weights != 0))[0]
        parts = iter(split(jnp.where(is_sound, product, jnp.nan), [x.shape for x in arrays if _is_real(x)]))
        return ([next(parts).astype(array.dtype) if _is_real(array) else None for array in arrays],)

    run.defvjp(forward, backward)
    return run(arrays)


def with_jacobian(model: FlatModel, arrays: Arrays) -> Float[Array, "..."]:
    """The output, with one call of the Jacobian for all the products, in forward mode or in reverse."""

    @jax.custom_jvp
    def run(arrays: Arrays) -> Array:
        return call_outside(model, arrays)

    @run.defjvp
    def with_tangent(primals: tuple[Arrays], tangents: tuple[Arrays]) -> tuple[Array, Array]:
        output = run(*primals)
        has_run = jnp.isfinite(output).any()
        matrix = _derivative(model, *primals, [], has_run)
        # An output that is NaN may stand where there is no datum, and must not spoil the other rows' sum.
        matrix = jnp.where(jnp.isnan(output).reshape(-1, 1) & has_run, 0, jnp.where(has_run, matrix, jnp.nan))
        change = jnp.concatenate([tangent.ravel() for tangent in tangents[0] if _is_real(tangent)])
        return output, matmul(matrix, change).reshape(output.shape).astype(output.dtype)

    return run(arrays)

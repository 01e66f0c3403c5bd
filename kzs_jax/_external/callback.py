"""The crossing from compiled code to an outside model, and back."""

import dataclasses
import math
import threading
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import buffer_callback
from jaxtyping import Array, Float, PyTree

from .._base.devices import on_accelerator, usable_cores
from .._base.jax_versions import jaxprs_in_params
from .host import Host, Keeper
from .journal import current_journal, journal_of


@dataclasses.dataclass(frozen=True)
class FlatModel:
    """An outside model as a function of one float64 vector.

    `fixed` has each leaf that is not a number, and None for the others. `shapes` has the shapes of those others,
    and `whole` says which of them are integers.
    """

    host: Host
    structure: Any
    fixed: tuple[Any, ...] = dataclasses.field(hash=False)
    shapes: tuple[tuple[int, ...], ...]
    whole: tuple[bool, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.host.shape

    def predict(
        self, batch: Float[np.ndarray, "batch k"], stopped: threading.Event, *keep: Keeper
    ) -> Float[np.ndarray, "batch ..."]:
        return self.host.predict([self.tree(vector) for vector in batch], stopped, *keep)

    def tree(self, vector: Float[np.ndarray, " k"]) -> PyTree:
        leaves, start, shapes = [], 0, zip(self.shapes, self.whole, strict=True)
        for leaf in self.fixed:
            if leaf is None:
                shape, whole = next(shapes)
                end = start + math.prod(shape)
                # A copy, because a model may write to its input.
                leaf, start = vector[start:end].reshape(shape).astype(int if whole else float)[()], end
            leaves.append(leaf)
        return jax.tree.unflatten(self.structure, leaves)

    def join_call(self, renumber: bool = False) -> None:
        """Take the model as it is now. Its failures are forgotten once for each journal, or always if there is none."""
        journal = current_journal.get()
        self.host.refresh()
        if journal is None or all(model.host is not self.host for model in journal.models):
            self.host.forget()
        if journal is not None:
            journal.enrol(self, renumber)


@dataclasses.dataclass(frozen=True)
class Callback:
    """A value and not a closure, so that two traces of one model are equal and can share compiled code."""

    model: FlatModel
    leaf_types: tuple[np.dtype, ...]
    shape: tuple[int, ...]
    output_type: np.dtype

    def __call__(self, marker: Any, *leaves: Any) -> np.ndarray:
        columns = [
            np.ascontiguousarray(leaf).view(dtype).reshape(marker.size, -1 if marker.size else 0)
            for leaf, dtype in zip(leaves, self.leaf_types, strict=True)
        ]
        outputs = self.outputs(np.asarray(marker), np.concatenate(columns, axis=1, dtype=float))
        with np.errstate(over="ignore"):
            outputs = outputs.reshape(marker.shape + self.shape).astype(self.output_type)
        return outputs[..., None].view(np.uint32) if _is_wide(self.output_type) else outputs

    def outputs(self, marker: np.ndarray, batch: Float[np.ndarray, "batch k"]) -> np.ndarray:
        if (journal := journal_of(self.model)) is None:
            return self.model.predict(batch, threading.Event())
        if (wanted := journal.tally.wanted) and marker.shape[:1] == wanted[:1]:
            # The model may be called for several cases in each run, so padding is told by the first axis.
            predictions = journal.predict(self.model, batch[: len(batch) // wanted[0] * wanted[1]])
            return predictions.reshape(wanted[1], -1)[np.minimum(np.arange(wanted[0]), wanted[1] - 1)]
        return journal.predict(self.model, batch)


@dataclasses.dataclass(frozen=True)
class _InPlace:
    """For `buffer_callback`. Its field has the name under which `pure_callback` keeps its function."""

    callback_func: Callback

    def __call__(self, context: Any, output: Any, *inputs: Any) -> None:
        np.asarray(output)[...] = self.callback_func(*map(np.asarray, inputs))


def _called_back(callback: Callback, output: jax.ShapeDtypeStruct, *inputs: Array) -> Array:
    """`pure_callback` has a second thread copy inputs of over 100 kB, and on one core waits for it for ever."""
    if usable_cores() == 1 and not on_accelerator():
        return buffer_callback(_InPlace(callback), output, vmap_method="broadcast_all")(*inputs)
    return jax.pure_callback(callback, output, *inputs, vmap_method="broadcast_all")


def _is_wide(dtype: np.dtype) -> bool:
    """Whether it must cross as pairs of uint32.

    `jax.enable_x64` holds for one thread. On the callback's thread JAX may round 64-bit values to 32, both ways.
    """
    return dtype.itemsize == 8


def flattened(host: Host, parameters: PyTree) -> tuple[FlatModel, list[Array]]:
    """The model as one of these parameters' arrays, with those arrays. It joins the current call."""
    leaves, structure = jax.tree.flatten(parameters)
    arrays = [jnp.asarray(leaf) for leaf in leaves if eqx.is_array_like(leaf)]
    if not arrays or any(jnp.iscomplexobj(array) for array in arrays):
        raise TypeError(f"An ExternalModel takes real numbers, or a tree of them, not {parameters!r:.60}.")
    fixed = tuple(None if eqx.is_array_like(leaf) else leaf for leaf in leaves)
    whole = tuple(array.dtype.kind == "i" for array in arrays)
    model = FlatModel(host, structure, fixed, tuple(array.shape for array in arrays), whole)
    model.join_call()
    return model, arrays


def call_outside(model: FlatModel, arrays: list[Array]) -> Float[Array, "..."]:
    return crossed(Callback, model, model.shape, arrays)


def crossed(
    kind: type[Callback], model: FlatModel, shape: tuple[int, ...], arrays: list[Array], needed: Array | None = None
) -> Float[Array, "..."]:
    dtype = jnp.result_type(float)
    # JAX takes the derivative of raw bits to be zero. This float makes it refuse instead, and shows the batch's shape.
    marker = jnp.asarray(sum(array.astype(jnp.float32).sum() for array in arrays))
    output = _called_back(
        kind(model, tuple(array.dtype for array in arrays), shape, dtype),
        jax.ShapeDtypeStruct(*(((*shape, 2), jnp.uint32) if _is_wide(dtype) else (shape, dtype))),
        marker if needed is None else jnp.where(needed, jnp.nan_to_num(marker), jnp.nan),
        *(jax.lax.bitcast_convert_type(array, jnp.uint32) if _is_wide(array.dtype) else array for array in arrays),
    )
    return jax.lax.bitcast_convert_type(output, dtype) if _is_wide(dtype) else output


def notice_models(jaxpr: Any) -> None:
    """Bring every outside model of a trace into the current call.

    Tracing does so by itself, except under a user's own `jax.jit`, where JAX reuses an earlier trace.
    """
    for model in dict.fromkeys(_models_in(getattr(jaxpr, "jaxpr", jaxpr))):
        model.join_call(renumber=True)


def _models_in(jaxpr: Any) -> Iterator[FlatModel]:
    for equation in jaxpr.eqns:
        callback = getattr(equation.params.get("callback"), "callback_func", None)
        if isinstance(callback, Callback):
            yield callback.model
        for inner in jaxprs_in_params(equation.params):
            yield from _models_in(inner)

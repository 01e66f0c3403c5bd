"""Sparing XLA the work of taking a vector apart, where a user's function only puts it together again."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Var, jaxpr_as_fun
from jaxtyping import Array, Float, PyTree

# On scalars and vectors these keep the order of the entries. `jnp.stack`, `jnp.array` and `jnp.concatenate` use them.
_JOINING, _RESHAPING = ("stack", "concatenate"), ("broadcast_in_dim", "reshape", "squeeze")


def with_entries(
    function: Callable[[Sequence[Array]], PyTree], entries: Sequence[Array], vector: Float[Array, " count"]
) -> PyTree:
    """`function(entries)`, where any vector that it makes of those alone is read straight from `vector`."""
    closed, outputs = jax.make_jaxpr(function, return_shape=True)(entries)
    jaxpr = closed.jaxpr
    places: dict[Var, list[int]] = {variable: [place] for place, variable in enumerate(jaxpr.invars)}
    kept, joined = [], []
    for equation in jaxpr.eqns:
        name, inputs = equation.primitive.name, equation.invars
        if name in _JOINING + _RESHAPING and all(isinstance(one, Var) and one in places for one in inputs):
            output: Any = equation.outvars[0]
            own = [place for one in inputs for place in places[one]]
            if output.aval.ndim <= 1 and output.aval.size == len(own):
                places[output] = own
                if name in _JOINING:
                    joined.append(output)
                    continue
        kept.append(equation)
    shorter = jaxpr.replace(constvars=[*jaxpr.constvars, *joined], eqns=kept)
    constants = [*closed.consts, *(vector[np.array(places[variable])] for variable in joined)]
    return jax.tree.unflatten(jax.tree.structure(outputs), jaxpr_as_fun(ClosedJaxpr(shorter, constants))(*entries))
